"""Levels above any horizontal geometry."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._core.checks import not_finite, not_positive, refuse
from dagrad.errors import InputError
from dagrad.grids.base import Grid, length, library_of


class Layered(Grid):
    """The geometry of fields of shape (level, *horizontal).

    Args:
        horizontal: the geometry of one level.
        levels: the vertical coordinate of each level, such as height or log pressure.
        stretch: the horizontal distance that counts as much as one unit of `levels`.

    A position is the vertical coordinate, then the horizontal ones.
    """

    horizontal: Grid
    levels: tuple[float, ...] = eqx.field(static=True)
    stretch: float = eqx.field(static=True)

    def __init__(self, horizontal: Grid, levels: ArrayLike, *, stretch: float = 1.0) -> None:
        if not isinstance(horizontal, Grid) or np.ndim(levels) != 1 or not np.size(levels):
            raise InputError(
                "Layered takes a geometry, then a list with one number for each level."
            )
        refuse([not_finite(np.asarray(levels, float), "levels"), not_positive(stretch, "stretch")])
        self.horizontal, self.stretch = horizontal, float(stretch)
        self.levels = tuple(np.asarray(levels, float).tolist())

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.levels), *self.horizontal.shape

    def distance(self, i: Int[Array, "..."], j: Int[Array, "..."], dtype: Any = float) -> Array:
        size, height = self.horizontal.size, self.stretch * jnp.asarray(self.levels, dtype)
        across = self.horizontal.distance(i % size, j % size, dtype)
        return length(across, height[i // size] - height[j // size])

    @property
    def positions(self) -> Float[Any, "size d"]:
        across = self.horizontal.positions
        xp, up = library_of(across), np.repeat(self.levels, len(across))
        return xp.column_stack([up, xp.tile(across, (len(self.levels), 1))])

    def embed(self, positions: Float[Any, "... d"]) -> Float[Any, "... e"]:
        parts = [self.horizontal.embed(positions[..., 1:]), self.stretch * positions[..., :1]]
        return library_of(positions).concatenate(parts, axis=-1)

    @property
    def periods(self) -> tuple[float | None, ...]:
        return *self.horizontal.periods, None
