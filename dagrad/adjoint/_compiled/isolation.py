"""A check in a process of its own, so that a routine that crashes or hangs gives a message.

The child writes the name of the routine that it is in to a small shared file. The parent
watches that file, and so knows whom to blame.
"""

import mmap
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TypeVar

import cloudpickle

from dagrad.adjoint.report import Finding, Report
from dagrad.errors import AnalysisError, InputError

Result = TypeVar("Result")

_SLOT = 512
_slot: mmap.mmap | None = None
_calls = count()


@contextmanager
def running(name: str) -> Iterator[None]:
    if _slot is None:
        yield
        return
    outer = _slot[:]
    _slot[:] = f"{next(_calls)} {name}".encode()[:_SLOT].ljust(_SLOT)
    try:
        yield
    except SystemExit as stop:
        os._exit(stop.code if isinstance(stop.code, int) else 1)
    finally:
        _slot[:] = outer


def isolated(work: Callable[[], Result], timeout: float) -> Result | Report:
    """The result of `work()`, or a report of how it died. It prints to standard error."""
    if not timeout > 0:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    environment = dict(os.environ, PYTHONPATH=os.pathsep.join(map(os.path.abspath, sys.path)))
    jax = sys.modules.get("jax")
    if jax is not None:
        environment["JAX_ENABLE_X64"] = str(jax.config.read("jax_enable_x64"))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            (folder / "work").write_bytes(cloudpickle.dumps(work))
        except Exception as error:
            raise InputError(
                f"The routines cannot be sent to another process ({error}); use isolate=False."
            ) from None
        (folder / "slot").write_bytes(b"".ljust(_SLOT))
        command = [sys.executable, "-c", f"import {__name__} as it; it._serve()", name]
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=2, env=environment
        ) as child:
            try:
                death = _watch(child, folder / "slot", timeout)
            finally:
                child.kill()
        if (folder / "result").exists():
            result = pickle.loads((folder / "result").read_bytes())
            if isinstance(result, Exception):
                raise result
            return result
    return Report("failed", (death,))


def _watch(child: subprocess.Popen, slot: Path, timeout: float) -> Finding:
    call = ""
    since = time.monotonic()
    while True:
        with suppress(subprocess.TimeoutExpired):
            child.wait(0.05)
        now = slot.read_bytes().decode(errors="replace").strip()
        if now != call:
            call, since = now, time.monotonic()
        name = call.partition(" ")[2]
        role = name.partition(" ")[0] or "routines"
        if child.returncode is not None:
            return Finding("crash", role, _obituary(name, child.returncode))
        if call and time.monotonic() - since > timeout:
            message = f"The {name} hangs: one call ran past the timeout of {timeout:g} s."
            return Finding("hang", role, f"{message} If it is only slow, raise the timeout.")


def _obituary(name: str, code: int) -> str:
    if code >= 0:
        how = f"stopped the program, with exit code {code}. See what it printed."
    else:
        how = (
            f"crashed with {signal.Signals(-code).name} ({signal.strsignal(-code)}). From source, "
            "look for an array that nothing allocates, and for a size that is too small. For a "
            "library, check the order, types and sizes of the arguments. An assumed-shape array "
            "such as x(:), an optional argument or a derived type cannot be passed to a library."
        )
    if name:
        return f"The {name} {how}"
    return f"The check {how} It was between calls, so a routine may have spoilt memory earlier."


def _serve() -> None:
    global _slot
    folder = Path(sys.argv[1])
    with (folder / "slot").open("r+b") as file:
        _slot = mmap.mmap(file.fileno(), _SLOT)
    try:
        result = pickle.loads((folder / "work").read_bytes())()
    except InputError as error:
        result = type(error)(str(error))
    except Exception as error:
        result = AnalysisError(f"The check failed: {type(error).__name__}: {error}")
    (folder / "part").write_bytes(pickle.dumps(result))
    (folder / "part").rename(folder / "result")
