"""Levels above any horizontal geometry."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._core.checks import not_finite, not_positive, refuse
from dagrad.errors import InputError
from dagrad.grids.base import Grid, Stencil, length, library_of
from dagrad.grids.latlon import LatLon
from dagrad.grids.regular import axis_stencil, cross
from dagrad.grids.transposed import untransposed
from dagrad.linalg.dense import NumpyOrJax


class Layered(Grid):
    """The geometry of fields of shape (level, *horizontal).

    Args:
        horizontal: the geometry of one level.
        levels: the vertical coordinate of each level, such as height, pressure or sigma. They may
            run up or down.
        stretch: the horizontal distance that counts as much as one unit of `levels`.
        surface: the vertical coordinate of fields that have no levels, such as 0 for height and 1
            for sigma. By default it is the level nearest to 0 if none is above that, or if one is
            0; the largest of sigma levels, or with `log`; and otherwise the first.
        log: measure vertical distances, and interpolate, in the logarithm of the coordinate.

    A position is the vertical coordinate, then the horizontal ones.
    """

    horizontal: Grid
    levels: tuple[float, ...] = eqx.field(static=True)
    stretch: float = eqx.field(static=True)
    surface: float | None = eqx.field(static=True)
    log: bool = eqx.field(static=True)

    def __init__(
        self,
        horizontal: Grid,
        levels: ArrayLike | Sequence[float],
        *,
        stretch: float = 1.0,
        surface: float | None = None,
        log: bool = False,
    ) -> None:
        if not isinstance(horizontal, Grid) or np.ndim(levels) != 1 or not np.size(levels):
            raise InputError(
                "Layered takes a geometry, then a list with one number for each level."
            )
        refuse([not_finite(np.asarray(levels, float), "levels"), not_positive(stretch, "stretch")])
        self.horizontal = horizontal
        self.stretch = float(stretch)
        self.levels = tuple(np.asarray(levels, float).tolist())
        self.surface = None if surface is None else float(surface)
        self.log = bool(log)
        every = np.array(self.levels + (self.surface,) * (surface is not None))
        refuse(
            [not_positive(every, "With `log`, each level") if log else not_finite(every, "surface")]
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.levels), *self.horizontal.shape

    def distance(
        self, i: Int[Array, "..."], j: Int[Array, "..."], dtype: DTypeLike = float
    ) -> Array:
        size = self.horizontal.size
        height = jnp.asarray(self.stretch * heights_of(self), dtype)
        across = self.horizontal.distance(i % size, j % size, dtype)
        return length(across, height[i // size] - height[j // size])

    @property
    def positions(self) -> Float[Array | np.ndarray, "size d"]:
        across = self.horizontal.positions
        xp = library_of(across)
        up = np.repeat(self.levels, len(across))
        return xp.column_stack([up, xp.tile(across, (len(self.levels), 1))])

    def embed(self, positions: Float[NumpyOrJax, "... d"]) -> Float[NumpyOrJax, "... e"]:
        up = self.stretch * heights_of(self, positions[..., :1])
        parts = [self.horizontal.embed(positions[..., 1:]), up]
        return library_of(positions).concatenate(parts, axis=-1)

    @property
    def periods(self) -> tuple[float | None, ...]:
        return *self.horizontal.periods, None

    def stencil(self, points: Float[Array | np.ndarray, "p d"]) -> Stencil:
        """Linear between levels. A point beyond the first or the last is outside."""
        xp = library_of(points)
        order = np.argsort(heights_of(self))
        nodes = xp.asarray(heights_of(self)[order], points.dtype)
        z = heights_of(self, points[:, 0])
        slack = 4 * np.finfo(np.float32).eps * abs(nodes).max()
        inside = (z >= nodes[0] - slack) & (z <= nodes[-1] + slack)
        place = xp.interp(
            xp.where(inside, z, nodes[0]), nodes, xp.arange(len(order), dtype=z.dtype)
        )
        up = axis_stencil(place, len(order), periodic=False)
        up = Stencil(xp.asarray(order, xp.int32)[up.indices], up.weights, inside)
        return cross(up, self.horizontal.stencil(points[:, 1:]), self.horizontal.size)


def heights_of(grid: Layered, coordinate: Array | np.ndarray | None = None) -> Any:
    """The measure of vertical distance: at these coordinates, by default at the levels."""
    coordinate = np.array(grid.levels) if coordinate is None else coordinate
    return library_of(coordinate).log(coordinate) if grid.log else coordinate


def surface_of(grid: Layered) -> float:
    if grid.surface is not None:
        return grid.surface
    low, high = min(grid.levels), max(grid.levels)
    if 0 in (low, high):
        return 0.0
    if high < 0 or grid.log or (low > 0 and high <= 1):  # depth; pressure; sigma
        return high
    if low < high:
        message = (
            f"Fields with no levels are taken to lie at the first level, {grid.levels[0]:g}. Say "
            "where they do, with `Layered(surface=...)`."
        )
        warnings.warn(message, stacklevel=2)
    return grid.levels[0]


def sphere_of(grid: Grid) -> LatLon | None:
    """The latitudes and longitudes under any levels and any order of axes, if it has them."""
    grid = untransposed(grid)
    grid = untransposed(grid.horizontal) if isinstance(grid, Layered) else grid
    return grid if isinstance(grid, LatLon) else None
