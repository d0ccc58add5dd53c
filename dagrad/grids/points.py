"""Scattered points."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._core.checks import Fault, inspectable, not_finite, not_positive, refuse
from dagrad._core.conversion import as_coordinates, as_float
from dagrad.errors import InputError
from dagrad.grids.base import EARTH_RADIUS, Grid, length, on_sphere, unit_vectors


class Points(Grid):
    """n points in space, with `coordinates` of shape (n,) or (n, d)."""

    coordinates: Float[Array, "n d"]

    def __init__(self, coordinates: ArrayLike) -> None:
        array = as_coordinates(coordinates, "coordinates")
        if array.ndim not in (1, 2):
            raise InputError(f"coordinates must have shape (n,) or (n, d), not {array.shape}.")
        refuse([not_finite(array, "coordinates")])
        self.coordinates = array.reshape(len(array), -1)

    @property
    def shape(self) -> tuple[int]:
        return (len(self.coordinates),)

    def distance(self, i: Int[Array, "..."], j: Int[Array, "..."], dtype: Any = float) -> Array:
        return length(*(axis[i] - axis[j] for axis in self.coordinates.T)).astype(dtype)

    def _positions(self) -> Float[Any, "n d"]:
        return inspectable(self.coordinates)[1]

    @property
    def _periods(self) -> tuple[None, ...]:
        return (None,) * self.coordinates.shape[1]


class SpherePoints(Grid):
    """n points on the sphere, in degrees. Distances are chords, as on `LatLon`."""

    lat: Float[Array, " n"]
    lon: Float[Array, " n"]
    radius: float = eqx.field(static=True)

    def __init__(self, lat: ArrayLike, lon: ArrayLike, *, radius: float = EARTH_RADIUS) -> None:
        self.lat, self.lon, self.radius = as_float(lat, "lat"), as_float(lon, "lon"), float(radius)
        if self.lat.ndim != 1 or self.lat.shape != self.lon.shape:
            raise InputError(
                f"lat and lon must both have shape (n,), not {self.lat.shape} and {self.lon.shape}."
            )
        beyond = (abs(inspectable(self.lat)[1]) > 90).any()
        refuse(
            [
                not_finite(self.lat, "lat"),
                not_finite(self.lon, "lon"),
                not_positive(radius, "radius"),
                Fault(beyond, "lat must lie between -90 and 90 degrees. Are lat and lon swapped?"),
            ]
        )

    @property
    def shape(self) -> tuple[int]:
        return (len(self.lat),)

    def distance(self, i: Int[Array, "..."], j: Int[Array, "..."], dtype: Any = float) -> Array:
        axes = unit_vectors(self.lat, self.lon)
        return jnp.asarray(self.radius * length(*(axis[i] - axis[j] for axis in axes)), dtype)

    def _positions(self) -> Float[Any, "n 2"]:
        xp, columns = inspectable([self.lat, self.lon])
        return xp.stack(columns, axis=1)

    def _embed(self, positions: Float[Any, "... 2"]) -> Float[Any, "... 3"]:
        return on_sphere(positions, self.radius)

    @property
    def _periods(self) -> tuple[None, ...]:
        return (None,) * 3
