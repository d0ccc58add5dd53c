"""netCDF, GRIB and Zarr, opened as xarray datasets that have not been read yet."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dagrad.errors import InputError
from dagrad.io.classic import classic_size
from dagrad.io.formats import check_last_message, format_of, from_grib_extra, reading
from dagrad.io.headings import plain

_RAW: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def label(source: Any) -> str:
    return str(source) if isinstance(source, str | Path) else f"the {type(source).__name__}"


@contextmanager
def opened(source: Any) -> Iterator[dict[str, xr.Dataset]]:
    """The groups of a file by name, the root first; or the parts of a GRIB file."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="field" if source.name is None else source.name)
    if isinstance(source, xr.Dataset | xr.DataTree):
        yield {"/": source} if isinstance(source, xr.Dataset) else source.to_dict()
        return
    if not isinstance(source, str | Path):
        raise InputError(f"Give a path or an xarray object, not {label(source)}.")
    kind = format_of(path := Path(source))
    if kind not in ("netCDF", "GRIB", "Zarr"):
        raise InputError(
            f"{path} is not a readable netCDF, GRIB or Zarr file. If it is compressed, unpack it."
        )
    with reading(path, kind), ExitStack() as stack:
        groups = {"netCDF": _netcdf, "GRIB": _grib, "Zarr": _zarr}[kind](path, stack)
        for dataset in groups.values():
            stack.enter_context(dataset)
        yield groups


def _netcdf(path: Path, _: ExitStack) -> dict[str, xr.Dataset]:
    if (promised := classic_size(path)) > path.stat().st_size:
        raise EOFError(f"its header promises {promised:,} bytes")
    return xr.open_groups(path, engine="netcdf4", **_RAW)


def _grib(path: Path, _: ExitStack) -> dict[str, xr.Dataset]:
    check_last_message(path, "GRIB")
    cfgrib = from_grib_extra("cfgrib", path)
    logging.getLogger("cfgrib").setLevel(logging.CRITICAL)
    # With no index path, nothing is written beside the input.
    parts = cfgrib.open_datasets(str(path), {"indexpath": "", "errors": "raise"}, **_RAW)
    return {f"/{i}": part for i, part in enumerate(parts)}


def _zarr(path: Path, stack: ExitStack) -> dict[str, xr.Dataset]:
    from zarr.storage import ZipStore

    store: Any = path if path.is_dir() else stack.enter_context(ZipStore(path, mode="r"))
    return xr.open_groups(store, engine="zarr", chunks=None, **_RAW)


def names_of(array: xr.DataArray) -> list[str]:
    """What else a variable is called."""
    keys = ("standard_name", "long_name", "GRIB_shortName", "short_name", "cf_role")
    return [str(array.attrs[key]) for key in keys if array.attrs.get(key, "unknown") != "unknown"]


def named(arrays: list[xr.DataArray], name: str) -> list[xr.DataArray]:
    """Those of this name; failing that, in any case; failing that, by another of their names."""
    return (
        [array for array in arrays if array.name == name]
        or [array for array in arrays if plain(str(array.name)) == plain(name)]
        or [array for array in arrays if plain(name) in map(plain, names_of(array))]
    )


def units_of(array: xr.DataArray) -> str | None:
    units = str(array.attrs.get("units", array.attrs.get("unit", ""))).strip()
    return None if units.lower() in ("", "unknown", "none", "-", "~") else units


def values_of(array: xr.DataArray) -> np.ndarray:
    """Unpacked, with NaN for fill values that were never declared and outside the valid range."""
    values = array.to_numpy().astype(float)
    low, high = array.attrs.get("valid_min", -9e36), array.attrs.get("valid_max", 9e36)
    if np.size(given := array.attrs.get("valid_range", ())) == 2:
        low, high = given
    # Files differ on whether a packed variable's range is packed too.
    if {"scale_factor", "add_offset"} & set(array.encoding) or isinstance(low, str):
        low, high = -9e36, 9e36
    return np.where((values >= low) & (values <= high), values, np.nan)
