"""Fields from netCDF."""

from dataclasses import dataclass
from pathlib import Path

import cf_xarray  # noqa: F401  (adds the `.cf` accessor)
import numpy as np
import xarray as xr
from jaxtyping import Float

from dagrad.errors import InputError
from dagrad.experiments.reports import Field, regrid
from dagrad.grids import LatLon
from dagrad.linalg.checks import naming
from dagrad.paths import existing


@dataclass(frozen=True, kw_only=True)
class FileField(Field):
    """A field that remembers its file, so that results go back onto the same coordinates."""

    source: Path
    template: xr.DataArray  # as in the file, with dimensions (latitude, longitude)
    columns: np.ndarray  # the grid's column for each of the file's


def read_background(path: str | Path, variable: str | None = None) -> Field:
    """One latitude-longitude field, by default the only one. Other dimensions must be of 1."""
    return _fields(path, variable, several=False)[0]


def read_ensemble(path: str | Path, variable: str, grid: LatLon) -> Float[np.ndarray, "N lat lon"]:
    """The fields along a variable's one further dimension, interpolated to a grid."""
    fields = _fields(path, variable, several=True)
    return regrid(np.stack([field.values for field in fields]), fields[0].grid, grid)


def _fields(path: str | Path, variable: str | None, several: bool) -> list[FileField]:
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
    long = [name for name, size in extra.items() if size != 1]
    if several and len(long) != 1:
        raise InputError(f"{array.name} in {path} needs one dimension of members, but has {extra}.")
    if long and not several:
        raise InputError(
            f"{array.name} in {path} has more dimensions than latitude and longitude: {extra}. "
            "Save the one time and level to use as its own file."
        )
    array = array.squeeze([name for name in extra if name not in long]).transpose(
        *long, *lat.dims, *lon.dims
    )
    kept, columns = _eastward(lon.to_numpy().astype(float))
    with naming(str(path)):
        grid = LatLon(lat.to_numpy(), lon.to_numpy()[kept])
    values = array.to_numpy()[..., kept].astype(float).reshape(-1, *grid.shape)
    values[~(abs(values) < 9e36)] = np.nan  # netCDF's default fill, where none is declared
    units = array.attrs.get("units")
    origin = {"source": path, "template": array, "columns": columns}
    return [FileField(grid, each, units and str(units), **origin) for each in values]


def _variable(dataset: xr.Dataset, variable: str | None, path: Path) -> xr.DataArray:
    names = [str(name) for name in dataset.data_vars]
    if variable is None:
        if len(fields := [name for name in names if dataset[name].ndim > 1]) != 1:
            raise InputError(
                f"{path} must hold one field, or be FILE:NAME. It has: {', '.join(names)}."
            )
        variable = fields[0]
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
