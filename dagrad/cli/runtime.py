"""What every command does before and while it works."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

from dagrad.errors import InputError

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def start_jax(precision: str = "float64") -> None:
    import jax

    jax.config.update("jax_enable_x64", precision == "float64")


def progress_printer() -> Callable[[str], None]:
    start = time.monotonic()
    return lambda message: print(f"[{time.monotonic() - start:5.1f} s] {message}", file=sys.stderr)


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {path} must end in one of {', '.join(_PICTURES)}.")
