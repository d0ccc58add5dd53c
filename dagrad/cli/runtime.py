"""What every command does before and while it works."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dagrad._core.paths import cache_folder

CACHE_BYTES = 2**29


def start_jax(precision: str = "float64", *, can_narrow: bool = True) -> None:
    """A TPU has no float64. There a command takes float32 if it can, and otherwise the host."""
    import jax

    from dagrad._core.devices import has_float64

    if precision == "float64" and not has_float64():
        precision, place = ("float32", "in float32") if can_narrow else (precision, "on the CPU")
        print(f"dagrad: a TPU has no float64, so this runs {place}.", file=sys.stderr)
        if not can_narrow:
            jax.config.update("jax_default_device", "cpu")
    jax.config.update("jax_enable_x64", precision == "float64")
    # JAX's own setting wins, and JAX_ENABLE_COMPILATION_CACHE=0 turns this off.
    folder = cache_folder() if jax.config.jax_compilation_cache_dir is None else None  # type: ignore
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
        with suppress(OSError):
            prune(folder, CACHE_BYTES)


def prune(folder: Path, most: int) -> None:
    """Delete the compiled programs that were used longest ago, until the rest fit.

    JAX's own limit needs a further package, and reads the whole folder at each write.
    """
    programs = {path: path.stat() for path in folder.glob("*-cache")}
    for path in sorted(programs, key=lambda p: -max(programs[p].st_atime, programs[p].st_mtime)):
        most -= programs[path].st_size
        if most < 0:
            path.unlink(missing_ok=True)
            path.with_name(path.name.removesuffix("cache") + "atime").unlink(missing_ok=True)


def progress_printer() -> Callable[[str], None]:
    start = time.monotonic()
    return lambda message: print(f"[{time.monotonic() - start:5.1f} s] {message}", file=sys.stderr)
