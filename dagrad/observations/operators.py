"""The common observation operators. Most give weighted sums of a few entries of one field."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import is_traced, not_finite, refuse
from dagrad._core.conversion import as_coordinates, as_float, is_sparse, labels_of, owned, unmasked
from dagrad._core.tree import Vector
from dagrad._tracing.callables import as_callable
from dagrad.errors import InputError
from dagrad.grids import LatLon, SpherePoints
from dagrad.grids.base import Grid, Stencil
from dagrad.grids.fields import is_field, is_surface, without_levels
from dagrad.grids.layered import Layered
from dagrad.grids.regular import Regular
from dagrad.grids.transposed import untransposed
from dagrad.linalg.dense import einsum, matmul
from dagrad.linalg.shards import Sharding, take


def pick(state: PyTree, field: str | int | None) -> Any:
    """The array that `field` names: a key, an index or an attribute of the state."""
    try:
        if field is None:
            part = state
        elif isinstance(field, int) or isinstance(state, Mapping):
            part = state[field]
        else:
            part = getattr(state, field)
    except (KeyError, IndexError, AttributeError, TypeError):
        part = None
    if not hasattr(part, "shape"):
        raise InputError(
            f"field={field!r} does not name an array in the state {tree.shapes(state)}; "
            "give the key of the observed field."
        )
    return part


class Sparse(eqx.Module):
    """An operator that can state its weights, so that a method need not probe for them."""

    field: eqx.AbstractVar[str | int | None]
    sharding: Sharding = eqx.field(default=None, static=True, kw_only=True, repr=False)

    @abc.abstractmethod
    def stencil(self, shape: tuple[int, ...], where: PyTree) -> Stencil:
        """The entries of the field that each value reads, and their weights.

        Args:
            shape: of the field.
            where: this time's slice of `Observations(where=...)`, or None.
        """

    def __call__(self, state: Vector, where: PyTree = None) -> Float[Array, " p"]:
        values = jnp.asarray(pick(state, self.field))
        indices, weights, inside = self.stencil(values.shape, where)
        dtype = jnp.result_type(values, 0.0)
        flat = values.ravel()
        read = flat[indices] if self.sharding is None else take(flat, indices, self.sharding)
        observed = (weights.astype(dtype) * read).sum(1)
        # NaN is added, not selected, so that the operator stays linear for autodiff.
        return observed + jnp.where(inside, 0, jnp.nan).astype(dtype)


class Select(Sparse):
    """Entries of the state.

    Args:
        indices: flat ones of shape (p,), or (p, d) with a column for each axis. By default they
            come from `Observations(where=...)` at each time.
        field: the key or the index of the array to read, in a state that has several.
    """

    indices: Int[Array, "p ..."] | None
    field: str | int | None = eqx.field(static=True)

    def __init__(self, indices: ArrayLike | None = None, *, field: str | int | None = None) -> None:
        self.indices = None if indices is None else _as_indices(indices)
        self.field = field

    def stencil(self, shape: tuple[int, ...], where: PyTree) -> Stencil:
        given = _given(self.indices, where, "Select", "indices")
        xp = jnp if is_traced(given) else np
        indices = xp.asarray(given).reshape(len(given), -1)
        sizes = np.array(shape if indices.shape[1] > 1 else [np.prod(shape, dtype=int)])
        if indices.shape[1] != len(sizes):
            raise InputError(f"indices has shape {given.shape}, but the field has {shape}.")
        inside = ((indices >= -sizes) & (indices < sizes)).all(1)
        if where is None and xp is np and not inside.all():
            raise InputError(
                f"index {indices[~inside][0].squeeze()} is outside a field of shape {shape}."
            )
        strides = np.cumprod([1, *sizes[:0:-1]])[::-1]
        flat = (jnp.asarray(indices % sizes, jnp.int32) * strides).sum(1, keepdims=True)
        return Stencil(flat, jnp.ones(flat.shape), jnp.asarray(inside))


class Interpolate(Sparse):
    """A field, interpolated linearly along each axis of its grid.

    Args:
        grid: a `Regular`, `LatLon` or `Layered` one; or a `Mesh`, which is linear in each triangle.
        points: of shape (p, d), or (p,) on a line, in the grid's coordinates. On `LatLon` the
            columns are latitude and longitude in degrees. On `Layered` the level comes first, and
            for a surface field it may be left out. By default they come from
            `Observations(where=...)`.
        field: as in `Select`.
    """

    grid: Grid
    points: Float[Array, "p d"] | None
    field: str | int | None = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        points: ArrayLike | SpherePoints | None = None,
        *,
        field: str | int | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError("Interpolate takes a grid first, such as `grids.Regular`.")
        if isinstance(points, SpherePoints):
            points = points.positions
        self.grid, self.field = grid, field
        self.points = None if points is None else as_coordinates(points, "points")
        if self.points is not None and not is_traced(self.points):
            outside = np.flatnonzero(~self._stencil(np.asarray(self.points)).inside)
            if outside.size:
                order = " Columns are latitude, longitude." * isinstance(untransposed(grid), LatLon)
                raise InputError(
                    f"{outside.size} of the points lie outside the grid; the first is number "
                    f"{outside[0]}, at {np.asarray(self.points)[outside[0]]}. Drop them.{order}"
                )

    def _stencil(self, points: Array | np.ndarray, at_surface: bool | None = None) -> Stencil:
        grid = self.grid
        d = _coordinates(self.grid)
        points = points[:, None] if points.ndim == 1 and d <= 2 else points
        flat = without_levels(grid)
        on_ground = getattr(untransposed(grid), "surface", np.nan)
        if flat is not None and points.ndim == 2 and points.shape[1] in (d - 1, d):
            if at_surface is None:  # until a field is given
                at_surface = points.shape[1] < d or bool((points[:, 0] == on_ground).all())
            if at_surface:
                return flat.stencil(points[:, 1 - d :])
        if points.ndim != 2 or points.shape[1] != d:
            raise InputError(
                f"points has shape {points.shape}, but a grid of {grid.shape} needs (p, {d})."
            )
        return grid.stencil(points)

    def stencil(self, shape: tuple[int, ...], where: PyTree) -> Stencil:
        grid = self.grid
        if not is_surface(grid, shape) and not (
            math.prod(shape) == grid.size and is_field(grid, shape)
        ):
            raise InputError(
                f"the field has shape {shape}, but its grid has {grid.shape}. If its axes come in "
                "another order, say so with `grid.transposed()`."
            )
        points = as_float(_given(self.points, where, "Interpolate", "points"), "points")
        return self._stencil(points, is_surface(grid, shape))


def _coordinates(grid: Grid) -> int:
    """How many a position has."""
    grid = untransposed(grid)
    if isinstance(grid, Layered):
        return 1 + _coordinates(grid.horizontal)
    return len(grid.shape) if isinstance(grid, LatLon | Regular) else grid.positions.shape[1]


class Integrate(eqx.Module):
    """Weighted sums along the first axis of a field, such as a sounder's channels.

    Values run by place, then by channel.

    Args:
        weights: of shape (levels,) or (channels, levels). They include the layer thicknesses.
        at: an operator on one level that places the profiles. Without it every column is observed.
        field: as in `Select`.
    """

    weights: Float[Array, "channels levels"]
    at: Callable[..., Array] | None
    field: str | int | None = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike,
        at: Callable[..., Array] | None = None,
        *,
        field: str | int | None = None,
    ) -> None:
        array = as_float(weights, "weights")
        if array.ndim not in (1, 2):
            raise InputError(f"weights must be (levels,) or (channels, levels), not {array.shape}.")
        refuse([not_finite(array, "weights")])
        self.weights = array.reshape(-1, array.shape[-1])
        self.field = field
        self.at = None if at is None else as_callable(at, "at")

    def __call__(self, state: Vector, *where: PyTree) -> Float[Array, " p"]:
        levels = jnp.asarray(pick(state, self.field))
        if levels.shape[:1] != self.weights.shape[1:]:
            raise InputError(
                f"weights has shape {self.weights.shape}, but the field has {levels.shape}; "
                "its first axis must be the levels."
            )
        at = self.at
        if at is not None:
            levels = jax.vmap(lambda level: at(level, *where))(levels)
        weights = self.weights.astype(jnp.result_type(levels, 0.0))
        return einsum("cl,l...->...c", weights, levels).ravel()


class Speed(eqx.Module):
    """The speed of a wind or a current. In a calm its derivative is zero.

    Args:
        u, v: the operators of its two components, which take the same `where`.
    """

    u: Callable[..., Array]
    v: Callable[..., Array]

    def __init__(self, u: Callable[..., Array], v: Callable[..., Array]) -> None:
        self.u, self.v = as_callable(u, "u"), as_callable(v, "v")

    def __call__(self, state: Vector, *where: PyTree) -> Float[Array, " p"]:
        squared = self.u(state, *where) ** 2 + self.v(state, *where) ** 2
        return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


class Matrix(eqx.Module):
    """H x on the flattened state: what a matrix given as an operator becomes.

    Of a sparse one, `matrix` holds the stored values, and `entries` their rows and columns.
    """

    matrix: Float[Array, "p n"] | Float[Array, " stored"]
    entries: Int[Array, "2 stored"] | None
    shape: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, matrix: Any) -> None:
        self.labels = labels_of(matrix)
        self.entries = None
        shape = None
        if is_sparse(matrix):
            table = matrix.tocoo()
            matrix = table.data
            entries = np.stack([table.row, table.col])
            shape = table.shape
            self.entries = owned(entries, jnp.int32)
        self.matrix = as_float(matrix, "operator")
        if shape is None and self.matrix.ndim == 1:
            self.matrix = self.matrix[None]
        self.shape = shape or self.matrix.shape
        if len(self.shape) != 2:
            raise InputError(f"operator must be a function or a (p, n) matrix, not {self.shape}.")

    def __call__(self, state: Vector) -> Float[Array, " p"]:
        shape = self.matrix.shape if self.entries is None else self.shape
        if shape[1] != tree.size(state):  # then it leaves out the leaves that are carried
            state = eqx.filter(state, eqx.is_inexact_array)
        if shape[1] != tree.size(state):
            raise InputError(
                f"the matrix has shape {shape}, but the state has {tree.shapes(state)}."
            )
        matrix = self.matrix.astype(tree.dtype(state))
        x = tree.flatten(state)
        if self.entries is None:
            return matmul(matrix, x)
        return jax.ops.segment_sum(matrix * x[self.entries[1]], self.entries[0], shape[0])


class Absent(eqx.Module):
    """Stands in for an operator that the user runs."""

    size: int = eqx.field(static=True)

    def __call__(self, *_: PyTree) -> Float[Array, " p"]:
        return jnp.zeros(self.size)


def _given(fixed: Array | None, where: PyTree, operator: str, name: str) -> Array:
    if (fixed is None) == (where is None):
        raise InputError(f"{operator} needs its {name} once: as an argument, or from `where`.")
    return where if fixed is None else fixed


def _as_indices(indices: ArrayLike) -> Int[Array, "p ..."]:
    if is_traced(indices):
        array = jnp.atleast_1d(jnp.asarray(indices))
    else:
        array = np.atleast_1d(unmasked(indices, "indices"))
    if array.dtype == bool and not is_traced(array):
        array = np.flatnonzero(array)
    if not jnp.issubdtype(array.dtype, jnp.integer) or not array.size:
        raise InputError("indices must be whole numbers, at least one; or use `Interpolate`.")
    return owned(array, jnp.int32)
