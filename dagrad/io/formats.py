"""What kind of file this is, judged by its contents, and what to say when it is damaged."""

import bz2
import gzip
import importlib
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from dagrad._core import limits
from dagrad._core.paths import existing
from dagrad.errors import InputError

Format = Literal["netCDF", "Zarr", "GRIB", "BUFR", "DART", "Excel", "text"]

_ZARR = (".zgroup", ".zarray", "zarr.json")
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


def format_of(path: Path) -> Format:
    if any((path / name).is_file() for name in _ZARR):
        return "Zarr"
    with existing(path).open("rb") as file:
        head = file.read(2048)
    if not head:
        raise InputError(f"{path} is empty.")
    if re.match(rb"CDF[\x01\x02\x05]|\x89HDF", head):
        return "netCDF"
    if head.startswith(b"PK\x03\x04"):
        with reading(path, "zip or Excel"), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        return (
            "Zarr" if set(_ZARR) & set(names) else "Excel" if "xl/workbook.xml" in names else "text"
        )
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return "Excel"
    # A bulletin's heading may come before its first message, whose eighth byte is its edition.
    if found := re.search(rb"(GRIB|BUFR)...[\x01-\x04]", head, re.S):
        return "GRIB" if found[1] == b"GRIB" else "BUFR"
    return "DART" if re.match(rb"(\s*|....)obs_sequence", head, re.S) else "text"


@contextmanager
def reading(source: object, kind: str) -> Iterator[None]:
    """Name the file in whatever a library raises about it, and keep the library quiet."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"{source} is not a readable {kind} file: it is cut short or corrupt. Fetch or save it "
            f"again. ({type(error).__name__}: {error!s:.200})"
        ) from None


def check_bytes(size: int, path: Path) -> None:
    cure = "Keep only the times and columns that you need, or save it as netCDF."
    limits.check_count(size, limits.TABLE_BYTES, f"bytes in {path}", cure)
    limits.check_memory(25 * size, f"Reading {path}", cure)


def contents(path: Path) -> bytes:
    """A whole file, unpacked if it is gzip, bzip2, xz, or a zip archive of one file."""
    check_bytes(path.stat().st_size, path)
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        with reading(path, "zip"), zipfile.ZipFile(path) as archive:
            files = [
                i for i in archive.infolist() if not i.is_dir() and "__MACOSX" not in i.filename
            ]
            if len(files) != 1:
                raise InputError(
                    f"{path} holds {len(files)} files. Give one table, as CSV or .xlsx."
                )
            check_bytes(files[0].file_size, path)
            return archive.read(files[0])
    for magic, unpack in _PACKED.items():
        if raw.startswith(magic):
            with reading(path, "compressed"), unpack(path) as file:
                raw = file.read(limits.TABLE_BYTES + 1)
            check_bytes(len(raw), path)
            break
    return raw


def from_grib_extra(module: str, path: Path) -> Any:
    # ecCodes and pyproj each bring a PROJ, and pyproj's must load first.
    import pyproj  # noqa: F401

    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError):
        raise InputError(
            f'{path} is GRIB or BUFR, which need ecCodes. Install it: `pip install ".[grib]"` in '
            "dagrad's folder, or `pip install cfgrib eccodes`."
        ) from None


def check_last_message(path: Path, kind: str) -> None:
    """ecCodes passes over a GRIB or BUFR message that stops within its first bytes."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**16))
        tail = file.read()
    start = kind.encode()
    if (
        b"7777" not in tail
        or start in (rest := tail.rpartition(b"7777")[2])
        or ((stub := rest.strip(b"\0")) and start.startswith(stub))
    ):
        raise InputError(
            f"{path} is cut short: its last {kind} message has no end. Fetch it again."
        )
