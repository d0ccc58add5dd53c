"""NumPy archives, in which checkpoints, parameters and cycles are stored."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dagrad._core.paths import replacing
from dagrad.errors import InputError


def write_archive(path: str | Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


@contextmanager
def reading_archive(path: Path, damaged: str, *also: type[Exception]) -> Iterator[Any]:
    """If the block finds an entry missing or unreadable, `damaged` is the error's message."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            yield archive
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile, *also):
        raise InputError(damaged) from None
