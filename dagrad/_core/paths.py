"""Checks on file names, and writes that never leave half a file."""

import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dagrad.errors import InputError

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
TABLES = (".csv", ".tsv", ".xlsx")


def check_suffix(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in one of {', '.join(suffixes)}.")


def existing(path: str | Path) -> Path:
    path = Path(path)
    if not path.exists() or path.is_dir():
        raise InputError(
            f"{path} {'is a folder' if path.is_dir() else 'does not exist'}; give a file."
        )
    return path


def check_writable(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    folder = path.resolve().parent
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file; give the name of a file to write.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder does not exist or is read-only.")
    for other in filter(None, inputs):
        linked = path.exists() and other.exists() and path.samefile(other)
        if linked or path.resolve().is_relative_to(other.resolve()):  # a Zarr store is a folder
            raise InputError(f"Writing {path} would overwrite {other}; choose another name.")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A scratch name to write to. It takes the place of `path` only if the block succeeds."""
    path = Path(path)
    check_writable(path)
    path = path.resolve()
    scratch = path.with_name(f"{_prefix(path)}{secrets.token_hex(6)}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def clear_scratch(path: Path) -> None:
    """Delete what writes to this path left when they were killed."""
    path = path.resolve()
    for scratch in path.parent.glob(f"{_prefix(path)}*"):
        scratch.unlink(missing_ok=True)


def _prefix(path: Path) -> str:
    return f".dagrad-{zlib.crc32(os.fsencode(path.name)):08x}-"


def cache_folder() -> Path | None:
    """Where compiled code is kept between runs. None if there is nowhere to write."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dagrad"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder.absolute() if os.access(folder, os.W_OK) else None
