"""Fields from netCDF."""

from dataclasses import dataclass
from pathlib import Path

import cf_xarray  # noqa: F401  (adds the `.cf` accessor)
import numpy as np
import xarray as xr

from dagrad.errors import InputError
from dagrad.experiments.reports import Field
from dagrad.grids import LatLon
from dagrad.linalg.checks import naming
from dagrad.paths import existing


@dataclass(frozen=True, kw_only=True)
class FileField(Field):
    """A field that remembers its file, so that results go back onto the same coordinates."""

    source: Path
    template: xr.DataArray  # as in the file, with dimensions (latitude, longitude)
    columns: np.ndarray  # the grid's column for each of the file's


def read_background(path: str | Path, variable: str) -> Field:
    """One latitude-longitude field. Other dimensions must have length 1."""
    path = existing(path)
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
            array = _variable(dataset, variable, path).load()
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a readable netCDF file; is it cut short? {error}"
        ) from None
    lat, lon = _axis(array, "latitude", path), _axis(array, "longitude", path)
    extra = {name: size for name, size in array.sizes.items() if name not in (lat.dims + lon.dims)}
    if any(size != 1 for size in extra.values()):
        raise InputError(
            f"{variable} in {path} has more dimensions than latitude and longitude: {extra}. "
            "Save the one time and level to use as its own file."
        )
    array = array.squeeze(list(extra)).transpose(*lat.dims, *lon.dims)
    kept, columns = _eastward(lon.to_numpy().astype(float))
    with naming(str(path)):
        grid = LatLon(lat.to_numpy(), lon.to_numpy()[kept])
    values = array.to_numpy()[:, kept].astype(float)
    values[~(abs(values) < 9e36)] = np.nan  # netCDF's default fill, where none is declared
    units = array.attrs.get("units")
    return FileField(
        grid, values, units and str(units), source=path, template=array, columns=columns
    )


def _variable(dataset: xr.Dataset, variable: str, path: Path) -> xr.DataArray:
    names = [str(name) for name in dataset.data_vars]
    alike = [name for name in names if name.casefold() == variable.casefold()]
    if variable not in names and len(alike) != 1:
        raise InputError(f"{path} has no variable {variable!r}. It has: {', '.join(names)}.")
    return dataset[variable if variable in names else alike[0]]


def _axis(array: xr.DataArray, kind: str, path: Path) -> xr.DataArray:
    by_name = [name for name in array.coords if str(name).lower() in (kind, kind[:3])]
    for name in [*array.cf.coordinates.get(kind, []), *by_name]:
        if array[name].ndim == 1:
            return array[name]
    raise InputError(
        f"{array.name} in {path} has no one-dimensional {kind}; its dimensions are {array.dims}. "
        "Regrid it to latitude and longitude."
    )


def _eastward(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that run east without repeats, and the place of each column among them."""
    circle, kept, columns = np.unique(lon.round(4) % 360, return_index=True, return_inverse=True)
    gaps = np.diff(circle, prepend=circle[-1] - 360)
    start = gaps.argmax() if gaps.max() > 1.01 * np.median(gaps) else columns[0]
    return np.roll(kept, -start), (columns - start) % len(kept)
