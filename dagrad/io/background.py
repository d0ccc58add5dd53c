"""Backgrounds and ensembles."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from dagrad._core import limits
from dagrad._core.checks import naming
from dagrad._data.fields import Field, Native, check_size, gridded, regrid
from dagrad._data.scattered import Scattered
from dagrad._data.units import Conversion, conversion
from dagrad.errors import InputError
from dagrad.grids import LatLon
from dagrad.io.coordinates import arrangement, check_wind, located
from dagrad.io.datasets import label, named, opened, units_of, values_of
from dagrad.io.selection import Choice, Level, choose, valid_times


class Origin(NamedTuple):
    """How a field lay in its file, so that results go back onto the same coordinates."""

    path: Path | None
    template: xr.DataArray
    dims: tuple  # the horizontal ones, in the order of our arrays
    columns: np.ndarray | None  # the grid's column for each of the file's; None if scattered
    bounds: dict[Any, xr.Variable]
    attrs: dict[str, Any]
    time: np.datetime64 | None


@dataclass(frozen=True, kw_only=True)
class FileField(Field):
    origin: Origin


def read_background(
    source: Any,
    variable: str | None = None,
    *,
    time: Any = None,
    level: Level | None = None,
    member: int | str | None = None,
    select: Mapping[str, Any] | None = None,
    units: str | None = None,
) -> Field:
    """One field, by default the only one, from netCDF, GRIB, Zarr or an xarray object.

    A field on any but a latitude-longitude grid comes with one that covers it, to analyse on. The
    result is written back onto its own points.

    Args:
        time, level, member: which, where there are several. Pressures are in hPa, and the member
            may be "mean".
        select: the same for other dimensions, by name.
        units: in place of what the source says.
    """
    return field_of(source, variable, Choice(time, level, member, select or {}), units)


def read_ensemble(
    source: Any,
    variable: str | None,
    like: Field,
    *,
    time: Any = None,
    level: Level | None = None,
    select: Mapping[str, Any] | None = None,
) -> Float[np.ndarray, "N lat lon"]:
    """The members of a variable, or if it has none its times, in the grid and units of `like`."""
    return members_of(source, variable, like, Choice(time, level, None, select or {}))


def field_of(source: Any, variable: str | None, choice: Choice, units: str | None = None) -> Field:
    values, place, stated, origin = _read(source, variable, choice, several=False)
    if isinstance(place, LatLon):
        return FileField(place, values, units or stated, origin=origin)
    check_size((grid := place.covering_grid()).size)
    extras = {"internals": Native(place, values), "origin": origin}
    return FileField(grid, gridded(place, values, grid), units or stated, **extras)


def members_of(source: Any, variable: str | None, like: Field, choice: Choice) -> np.ndarray:
    values, place, units, _ = _read(source, variable, choice, several=True)
    limits.check_memory(100 * len(values) * like.grid.size, "The ensemble", "Use fewer members.")
    with naming(label(source)):
        values = (conversion(units, like.units) or Conversion())(values)
    onto = like.grid
    values = (
        regrid(values, place, onto) if isinstance(place, LatLon) else gridded(place, values, onto)
    )
    # A field that is wholly missing is no member.
    values = values[~np.isnan(values).all((1, 2))]
    if like.internals is not None:
        values = np.where(np.isnan(values).any(0), 0, values)
    if len(values) < 2 or np.isnan(values[:, ~np.isnan(like.values)]).any():
        raise InputError(f"{label(source)} needs two members or more that cover the background.")
    return values


def _read(
    source: Any, variable: str | None, choice: Choice, several: bool
) -> tuple[np.ndarray, LatLon | Scattered, str | None, Origin]:
    with opened(source) as groups:
        array, dataset = _variable(list(groups.values()), variable, choice, label(source))
        where = f"{array.name} in {label(source)}"
        if array.dtype.kind not in "biuf":
            raise InputError(f"{where} holds {array.dtype}, not numbers.")
        array, lat, lon = located(array, dataset, where)
        dims = tuple(dict.fromkeys([*array[lat].dims, *array[lon].dims]))[-2:]
        check_size(int(np.prod([array.sizes[dim] for dim in dims])))
        array = choose(array, dims, choice, where, several)
        limits.check_memory(32 * array.size, f"Reading {where}", "Save a part of it.")
        array = array.load()
        names = {array[name].attrs.get("bounds") for name in array.coords if array[name].ndim}
        bounds = {
            name: dataset[name].variable.load() for name in names if name in dataset.variables
        }
    values = values_of(array.transpose(..., *dims))
    if np.isnan(values).all():
        raise InputError(f"{where} is wholly missing here. Choose another time or level.")
    with naming(where):
        place, kept, columns = arrangement(array[lat], array[lon], dims)
    if kept is None and array[lat].ndim == 2:
        check_wind(array, where)
    values = values.reshape(*values.shape[: -len(dims)], -1) if kept is None else values[..., kept]
    valid = valid_times(array)
    time: Any = None if valid is None or valid.ndim else valid.to_numpy().astype("M8[s]")[()]
    path = Path(source) if isinstance(source, str | Path) else None
    origin = Origin(path, array, dims, columns, bounds, dict(dataset.attrs), time)
    return values, place, units_of(array), origin


def _variable(
    datasets: list[xr.Dataset], variable: str | None, choice: Choice, source: str
) -> tuple[xr.DataArray, xr.Dataset]:
    pairs = [(dataset[name], dataset) for dataset in datasets for name in dataset.data_vars]
    rank = max((array.ndim for array, _ in pairs), default=0)
    fields = [
        array for array, _ in pairs if array.ndim >= min(rank, 2) and array.dtype.kind in "biuf"
    ]
    fields = [a for a in fields if not str(a.name).endswith(("bnds", "bounds"))]
    found = fields if variable is None else named([array for array, _ in pairs], variable)
    for key, value in choice.select.items():
        found = [a for a in found if str(a.attrs.get(f"GRIB_{key}", value)) == str(value)]
    if len(found) > 1 and choice.level is not None:
        found = [a for a in found if "isobaricInhPa" in a.coords] or found
    if len(found) == 1:
        return next(pair for pair in pairs if pair[0] is found[0])
    names = ", ".join(dict.fromkeys(str(array.name) for array in found or fields))
    if not found and variable is not None:
        raise InputError(
            f"{source} has no variable {variable!r}. It has: {names:.900}. To pair a column with a "
            f"field of another name, give --variable {variable}=FIELD."
        )
    for key in ("typeOfLevel", "stepType", "dataType", "gridType"):
        kinds = sorted({str(array.attrs.get(f"GRIB_{key}")) for array in found})
        if len(kinds) > 1 and "," not in names:
            raise InputError(
                f"{source} has several {names}. "
                f"Choose with --select {key}=VALUE: {', '.join(kinds)}."
            )
    raise InputError(f"Name one field of {source}. It has: {names or 'none':.900}.")
