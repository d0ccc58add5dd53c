"""What every geometry offers."""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dagrad._core.checks import inspectable
from dagrad.errors import InputError
from dagrad.linalg.dense import NumpyOrJax, safe_sqrt

EARTH_RADIUS = 6.371e6  # m
ROTATION = 7.292e-5  # s⁻¹
GRAVITY = 9.80665  # m/s²


Periods: TypeAlias = tuple[float | None, ...]


class Stencil(NamedTuple):
    """Each of p values as a weighted sum of s entries of a flattened field.

    Args:
        indices: of those entries, with shape (p, s).
        weights: theirs, with the same shape.
        inside: whether each value lies within the grid. One that does not is NaN.
    """

    indices: Int[Array, "p s"]
    weights: Float[Array, "p s"]
    inside: Bool[Array, " p"]


class Grid(eqx.Module):
    """The positions of the entries of a field.

    A subclass defines `positions`, as a field or a property. It then serves in `Spatial`, in
    localisation and in optimal interpolation. Distances are straight lines between the positions,
    unless it overrides `embed` or `periods`.

    Attributes:
        positions: shape (size, d), in the order of a flattened field, and in the coordinates that
            users give for observations.
    """

    positions: eqx.AbstractVar[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field on this grid. By default it is a vector."""
        return (len(self.positions),)

    @property
    def size(self) -> int:
        """The number of entries in a field."""
        return math.prod(self.shape)

    def embed(self, positions: Float[NumpyOrJax, "... d"]) -> Float[NumpyOrJax, "... e"]:
        """Places in the grid's coordinates, moved to a space where distances are straight lines."""
        return positions

    @property
    def periods(self) -> Periods:
        """The period of each axis of that flat space, or None for one that does not wrap."""
        return (None,) * places_of(self).shape[1]

    def distance(
        self, i: Int[Array, "..."], j: Int[Array, "..."], dtype: DTypeLike = float
    ) -> Array:
        """The distances, in the grid's unit, between flat indices that broadcast together."""
        places = jnp.asarray(self.embed(self.positions))
        return length(*offsets(places[i], places[j], self.periods)).astype(dtype)

    def transposed(self, *axes: int) -> "Grid":
        """The same places, for fields whose axes are reordered as by `numpy.transpose`."""
        from dagrad.grids.transposed import Transposed

        return Transposed(self, axes or tuple(reversed(range(len(self.shape)))))

    def stencil(self, points: Float[Array | np.ndarray, "p d"]) -> Stencil:
        """The weights at points in the grid's coordinates. Only `Interpolate` needs them."""
        raise InputError(
            f"{type(self).__name__} cannot interpolate. Use `grids.Regular`, `LatLon` or `Mesh`, "
            "or give your own grid a `stencil`."
        )


def places_of(grid: Grid) -> Float[Any, "size e"]:
    """Where each entry lies in the grid's flat space."""
    positions = inspectable(grid.positions)[1]
    if np.ndim(positions) != 2:
        raise InputError(f"A grid's positions must have shape (size, d), not {positions.shape}.")
    with jax.ensure_compile_time_eval():
        return inspectable(grid.embed(positions))[1]


def offsets(
    a: Float[Array | np.ndarray, "... e"], b: Float[Array | np.ndarray, "... e"], periods: Periods
) -> Iterator[Any]:
    """Along each axis, between places that broadcast together, and the shorter way round."""
    for axis, period in enumerate(periods):
        lag = a[..., axis] - b[..., axis]
        yield lag if period is None else lag - period * library_of(lag).round(lag / period)


def coriolis_at(lat: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return 2 * ROTATION * np.sin(np.deg2rad(lat))


def library_of(array: ArrayLike) -> ModuleType:
    """NumPy for its own arrays, so that set-up work compiles nothing."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def mesh(*axes: np.ndarray) -> Float[np.ndarray, "size d"]:
    """Every combination of one value from each axis, in the order of a flattened field."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def on_sphere(positions: Float[NumpyOrJax, "... 2"], radius: float) -> Float[NumpyOrJax, "... 3"]:
    xp = library_of(positions)
    return radius * xp.stack(unit_vectors(positions[..., 0], positions[..., 1], xp), axis=-1)


def length(*components: Array) -> Array:
    """The Euclidean length, with derivative zero at zero."""
    return safe_sqrt(jnp.asarray(sum(component**2 for component in components)))


def unit_vectors(lat: ArrayLike, lon: ArrayLike, xp: ModuleType = jnp) -> tuple[Any, Any, Any]:
    """Cartesian coordinates on the unit sphere, from degrees."""
    phi, lam = xp.deg2rad(lat), xp.deg2rad(lon)
    return xp.cos(phi) * xp.cos(lam), xp.cos(phi) * xp.sin(lam), xp.sin(phi) + 0 * lam
