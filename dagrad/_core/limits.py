"""The largest inputs that dagrad takes, and the memory that it may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

from dagrad.errors import InputError

TABLE_BYTES = 2**29  # unpacked
OBSERVATIONS = 2 * 10**7
GRID_POINTS = 5 * 10**7
_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_count(count: int, limit: int, what: str, cure: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are beyond the limit of {limit:,}. {cure}")


def memory() -> float:
    """In bytes: the machine's, or less in a container or under `ulimit`."""
    sizes = [math.inf]
    with suppress(AttributeError, ImportError, ValueError):  # Windows has neither
        import resource

        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        sizes += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CONTAINER:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)


def check_memory(needed: float, what: str, cure: str) -> None:
    if needed > (available := memory()):
        raise InputError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and there are "
            f"{available / 2**30:,.1f}. {cure}"
        )
