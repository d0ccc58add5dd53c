"""What every geometry offers."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dagrad.linalg.dense import safe_sqrt

EARTH_RADIUS = 6.371e6  # m
ROTATION = 7.292e-5  # s⁻¹
GRAVITY = 9.80665  # m/s²


class Stencil(NamedTuple):
    """Each of p values as a weighted sum of s entries of a flattened field."""

    indices: Int[Array, "p s"]
    weights: Float[Array, "p s"]
    inside: Bool[Array, " p"]


class Grid(eqx.Module):
    """The positions of the entries of a field."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a field on this grid."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abc.abstractmethod
    def distance(self, i: Int[Array, "..."], j: Int[Array, "..."], dtype: Any = float) -> Array:
        """The distances between entries, given by flat indices that broadcast together."""

    # Searches see a grid as points in a flat space, with the same distances as above.

    @abc.abstractmethod
    def _positions(self) -> Float[Array | np.ndarray, "size d"]:
        """Where each entry lies, in the coordinates that users give."""

    def _embed(self, positions: Float[Array | np.ndarray, "... d"]) -> Float[Any, "... e"]:
        """Those coordinates, in the flat space."""
        return positions

    @property
    @abc.abstractmethod
    def _periods(self) -> tuple[float | None, ...]:
        """The period of each axis of the flat space, if it has one."""


class Mesh(Grid):
    """A grid with axes, between whose points a field can be interpolated."""

    @abc.abstractmethod
    def stencil(self, points: Float[Array | np.ndarray, "p d"]) -> Stencil:
        """Multilinear interpolation to these points."""


def coriolis_at(lat: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return 2 * ROTATION * np.sin(np.deg2rad(lat))


def library_of(array: Any) -> Any:
    """NumPy for its own arrays, so that set-up work compiles nothing."""
    return np if isinstance(array, np.ndarray) else jnp


def mesh(*axes: np.ndarray) -> Float[np.ndarray, "size d"]:
    """Every combination of one value from each axis, in the order of a flattened field."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def on_sphere(positions: Float[Any, "... 2"], radius: float) -> Float[Any, "... 3"]:
    xp = library_of(positions)
    return radius * xp.stack(unit_vectors(positions[..., 0], positions[..., 1], xp), axis=-1)


def length(*components: Array) -> Array:
    """The Euclidean length, with derivative zero at zero."""
    return safe_sqrt(jnp.asarray(sum(component**2 for component in components)))


def unit_vectors(lat: Any, lon: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
    """Cartesian coordinates on the unit sphere, from degrees."""
    lat, lon = xp.deg2rad(lat), xp.deg2rad(lon)
    return xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat) + 0 * lon
