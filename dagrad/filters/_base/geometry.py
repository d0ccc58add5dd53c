"""Where the state lies."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad._core.tree import Scalar, Vector
from dagrad.covariance import GaspariCohn
from dagrad.errors import InputError
from dagrad.grids import Layered
from dagrad.grids.base import Grid, library_of, places_of
from dagrad.grids.neighbours import squared_distance
from dagrad.linalg.dense import safe_sqrt
from dagrad.problem import Augmented, Problem, grids_of

GLOBAL = -1


class Geometry(eqx.Module):
    """The grid's points in a flat space, and the point that each entry of the state lies at."""

    grid: Grid
    points: Float[Array, "g e"]
    sites: Int[Array | np.ndarray, " n"]  # GLOBAL for entries with no place, such as parameters
    half_width: Scalar

    def taper(self, a: Float[Array, "... e"], b: Float[Array, "... e"]) -> Float[Array, "..."]:
        distance = safe_sqrt(squared_distance(a, b, self.grid.periods))
        return GaspariCohn(1.0).profile(distance / self.half_width)


def geometry_of(problem: Problem, half_width: Any, members: int) -> Geometry:
    for grid in grids_of(problem):
        if (sites := _sites(problem.background, grid)) is not None:
            points, width = places_of(grid), half_width
            width = _default_width(points, grid, members) if width is None else width
            return Geometry(grid, points, sites, width)
    if problem.grid is None:
        raise InputError(
            "Localisation needs the positions of the state. Give a grid, as in "
            "`Problem(grid=grids.Regular(n, periodic=True))`, or use ETKF."
        )
    raise InputError(
        f"Localisation needs the positions of the state, but its shape "
        f"{tree.shapes(problem.background)} does not fit the grid's, {problem.grid.shape}."
    )


def _sites(state: Vector, grid: Grid) -> Int[np.ndarray, " n"] | None:
    if isinstance(state, Augmented):
        # A parameter has a place only if it is a field on the grid. A bias never has.
        parts = [_sites(state.state, grid)]
        for name, value in sorted(state.parameters.items()):
            for leaf in jax.tree.leaves(value):
                placed = leaf.shape == grid.shape and name.startswith("model")
                parts.append(np.arange(leaf.size) if placed else np.full(leaf.size, GLOBAL))
        return None if parts[0] is None else np.concatenate(parts, dtype=np.int32)  # type: ignore
    if tree.size(state) == grid.size:
        return np.arange(grid.size, dtype=np.int32)
    surface = grid.horizontal.shape if isinstance(grid, Layered) else None
    parts = []
    for leaf in jax.tree.leaves(state):
        index, axes = np.arange(leaf.size, dtype=np.int32), len(grid.shape)
        if leaf.shape[-axes:] != grid.shape and leaf.shape[:axes] == grid.shape:
            parts.append(index // (leaf.size // grid.size))
        elif leaf.size % grid.size == 0 or leaf.shape == surface:
            parts.append(index % grid.size)
        elif 2 * leaf.size <= grid.size:
            parts.append(np.full_like(index, GLOBAL))
        else:
            return None
    sites = np.concatenate(parts)
    return sites if (sites != GLOBAL).any() else None


def _default_width(points: Any, grid: Grid, members: int) -> Any:
    """The distance within which a typical point has twice as many neighbours as members."""
    xp, sample = library_of(points), points[:: -(-len(points) // 9)]
    squared = xp.sort(squared_distance(sample[:, None], points, grid.periods), axis=1)
    width = xp.sqrt(xp.median(squared[:, min(2 * members, len(points) - 1)]))
    # On a grid with fewer points than that, the width goes beyond its far side.
    return xp.where(width > 0, width, 1) * max(1, 2 * members / len(points))
