"""Reports at scattered places, and fields on a grid."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from dagrad.errors import InputError
from dagrad.grids import LatLon

_MAX_POINTS = 2 * 10**7


@dataclass(frozen=True, kw_only=True)
class Reports:
    """One variable's values, as read: NaN and NaT mark what is missing.

    `time` is UTC, as `datetime64`. It may be left out, and so may `station`, and `elevation`
    in metres.
    """

    lat: Float[np.ndarray, " p"]
    lon: Float[np.ndarray, " p"]
    values: Float[np.ndarray, " p"]
    time: np.ndarray | None = None
    station: np.ndarray | None = None
    elevation: Float[np.ndarray, " p"] | None = None

    def __post_init__(self) -> None:
        kinds = {"values": float, "lat": float, "lon": float, "time": "M8[s]", "station": str}
        for name, kind in (kinds | {"elevation": float}).items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, column := np.asarray(getattr(self, name), kind))
                if column.ndim != 1 or column.shape != self.values.shape:
                    raise InputError(
                        f"{name} has shape {column.shape} and values has {self.values.shape}; "
                        "both must be (p,)."
                    )

    def __len__(self) -> int:
        return len(self.values)

    def take(self, index: np.ndarray) -> "Reports":
        return Reports(**{k: v[index] for k, v in vars(self).items() if v is not None})


@dataclass(frozen=True)
class Field:
    """Values on a grid, NaN where it is masked."""

    grid: LatLon
    values: Float[np.ndarray, "lat lon"]
    units: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, float))
        if self.values.shape != self.grid.shape:
            raise InputError(
                f"values has shape {self.values.shape}, but grid has {self.grid.shape}."
            )


def as_field(background: Field | LatLon) -> Field:
    if isinstance(background, LatLon):
        return Field(background, np.zeros(background.shape))
    return background


class Sampler:
    """Bilinear interpolation of NumPy fields to places, with NaN outside the grid."""

    def __init__(self, grid: LatLon, lat: np.ndarray, lon: np.ndarray) -> None:
        self.shape = np.broadcast_shapes(lat.shape, lon.shape)
        points = np.stack(np.broadcast_arrays(lat, lon), axis=-1).reshape(-1, 2)
        self.indices, self.weights, inside = map(np.asarray, grid.stencil(points))
        self.inside: Bool[np.ndarray, " p"] = inside

    def __call__(self, fields: Float[np.ndarray, "*batch lat lon"]) -> np.ndarray:
        batch = fields.shape[:-2]
        corners = np.where(self.weights > 0, fields.reshape(*batch, -1)[..., self.indices], 0)
        values = np.where(self.inside, (corners * self.weights).sum(-1), np.nan)
        return values.reshape(*batch, *self.shape)


def regrid(fields: np.ndarray, source: LatLon, target: LatLon) -> np.ndarray:
    if source == target:
        return fields
    return Sampler(source, target.lat[:, None], target.lon)(fields)


def region_grid(south: float, north: float, west: float, east: float, resolution: float) -> LatLon:
    """The grid that starts at the south-west corner and covers the region."""
    if not -90 <= south < north <= 90 or not np.isfinite(west + east) or west == east:
        raise InputError(
            "The region must be SOUTH,NORTH,WEST,EAST in degrees, with -90 ≤ SOUTH < NORTH ≤ 90, "
            f"not {south:g},{north:g},{west:g},{east:g}."
        )
    if not 0 < resolution < np.inf:
        raise InputError(f"The resolution must be a positive number of degrees, not {resolution}.")
    spans = north - south, (east - west) % 360 or 360
    rows, columns = (int(np.ceil(span / resolution - 1e-6)) + 1 for span in spans)
    if rows * columns > _MAX_POINTS:
        raise InputError(
            f"A grid of {rows} × {columns} points is beyond the limit of {_MAX_POINTS:,}. "
            "Use a coarser resolution or a smaller region."
        )
    columns = min(columns, int(360 / resolution + 1e-6))
    lat = np.minimum(south + resolution * np.arange(rows), 90)
    return LatLon(lat.round(9), (west + resolution * np.arange(columns)).round(9))
