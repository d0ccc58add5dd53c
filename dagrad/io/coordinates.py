"""Where the values of a variable lie on Earth."""

import re
from typing import Any

import numpy as np
import xarray as xr

from dagrad._data.scattered import Scattered
from dagrad._data.units import factor_to
from dagrad.errors import InputError
from dagrad.grids import LatLon
from dagrad.io.datasets import units_of

CF_AXES = (
    {"standard_name": "latitude", "units": "degrees_north"},
    {"standard_name": "longitude", "units": "degrees_east"},
)
_NAMES = {
    "latitude": r"lat|x?lat_?(m|0|rho)?|nav_lat|lats",
    "longitude": r"lon|x?long?_?(m|0|rho)?|nav_lon|lons",
}
_UNITS = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?"}
_AXES = {
    "X": ("projection_x_coordinate", "grid_longitude", "x", "rlon"),
    "Y": ("projection_y_coordinate", "grid_latitude", "y", "rlat"),
}


def located(array: xr.DataArray, dataset: xr.Dataset, where: str) -> tuple[xr.DataArray, Any, Any]:
    """The variable with its latitude and longitude as coordinates, and the names of those."""
    lat, lon = (_find(array, dataset, kind) for kind in _NAMES)
    if (mapping := grid_mapping(array, dataset)) is not None:
        array = array.assign_coords({mapping: dataset[mapping].variable})
    if lat is not None and lon is not None:
        return array.assign_coords({name: dataset[name].variable for name in (lat, lon)}), lat, lon
    x, y = (_axis(array, axis) for axis in _AXES)
    if mapping is None or x is None or y is None:
        raise InputError(
            f"{where} has no latitude and longitude, and no grid_mapping to find them from; its "
            f"dimensions are {array.dims}. Add them as coordinates named lat and lon."
        )
    north, east = _unprojected(x, y, dataset[mapping].attrs, where)
    dims = (y.dims[0], x.dims[0])
    coords = {"latitude": (dims, north, CF_AXES[0]), "longitude": (dims, east, CF_AXES[1])}
    return array.assign_coords(coords), "latitude", "longitude"


def grid_mapping(array: xr.DataArray, dataset: xr.Dataset) -> str | None:
    name = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping", "spatial_ref"))
    return name if name in dataset.variables else None


def _find(array: xr.DataArray, dataset: xr.Dataset, kind: str) -> Any:
    for name in (*array.coords, *dataset.variables):
        candidate = dataset[name]
        standard = candidate.attrs.get("standard_name", "")
        if not candidate.ndim or not set(candidate.dims) <= set(array.dims) or "grid_" in standard:
            continue
        if (
            kind in (standard, str(name).lower())
            or re.fullmatch(_NAMES[kind], str(name), re.I)
            or re.fullmatch(_UNITS[kind], units_of(candidate) or "", re.I)
        ):
            return name
    return None


def _axis(array: xr.DataArray, axis: str) -> xr.DataArray | None:
    for name in (name for name in array.dims if name in array.coords):
        attrs = array[name].attrs
        if attrs.get("axis") == axis or {attrs.get("standard_name"), name} & set(_AXES[axis]):
            return array[name]
    return None


def _unprojected(
    x: xr.DataArray, y: xr.DataArray, attrs: dict, where: str
) -> tuple[np.ndarray, np.ndarray]:
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError) as error:  # type: ignore
        raise InputError(f"{where} has a grid_mapping that cannot be read: {error}") from None
    own = crs.axis_info[0].unit_conversion_factor
    axes = [
        a.to_numpy() * ((factor_to("m", units_of(a)) or own) / own if crs.is_projected else 1)
        for a in (x, y)
    ]
    columns, rows = np.meshgrid(*axes)
    inverse = pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True)
    east, north = inverse.transform(columns, rows)
    return north, east


def arrangement(
    lat: xr.DataArray, lon: xr.DataArray, dims: tuple
) -> tuple[LatLon | Scattered, np.ndarray | None, np.ndarray | None]:
    """Points; or a grid, the columns that it keeps, and the place of each column among them."""
    if (units_of(lat) or "").startswith("rad"):
        lat, lon = (each.copy(data=np.rad2deg(each.to_numpy())) for each in (lat, lon))
    north, east = lat.to_numpy().astype(float), lon.to_numpy().astype(float)
    if not (abs(north) <= 90 + 1e-4).all() or not (abs(east) <= 720).all():
        raise InputError(
            "its latitudes and longitudes are not all degrees on Earth. Are they swapped, missing "
            "or in metres?"
        )
    if len(dims) == 2 and north.ndim == east.ndim == 1:
        kept, columns = _eastward(east)
        try:
            return LatLon(north, east[kept]), kept, columns
        except InputError:  # uneven or unsorted axes are still points
            if min(len(north), len(kept)) < 2:
                raise
    pair = xr.broadcast(lat, lon)
    return (
        Scattered(*(a.transpose(*dims).to_numpy().astype(float).ravel() for a in pair)),
        None,
        None,
    )


def _eastward(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that run east without repeats, and the place of each column among them."""
    circle, kept, columns = np.unique(lon.round(4) % 360, return_index=True, return_inverse=True)
    gaps = np.diff(circle, prepend=circle[-1] - 360)
    start = gaps.argmax() if gaps.max() > 1.01 * np.median(gaps) else columns[0]
    return np.roll(kept, -start), (columns - start) % len(kept)


def check_wind(array: xr.DataArray, where: str) -> None:
    """On a turned grid, u and v may run along its rows, and observed winds never do."""
    turned = re.fullmatch(r"grid_\w+ward_wind|[xy]_wind", array.attrs.get("standard_name", ""))
    wind = re.fullmatch(r"[uv](10|100)?", str(array.name))
    if turned or (wind and array.attrs.get("GRIB_uvRelativeToGrid")):
        raise InputError(
            f"{where} is a wind along the axes of its grid. Rotate it to east and north first."
        )
