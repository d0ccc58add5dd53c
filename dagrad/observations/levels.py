"""Columns of fields on levels that follow the ground."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dagrad._core.checks import inspectable, is_traced, not_finite, refuse
from dagrad._core.conversion import as_float
from dagrad._core.tree import Vector
from dagrad.errors import InputError
from dagrad.grids.base import Grid
from dagrad.observations.operators import Interpolate, pick

Profiles = Float[Array, "p levels"]
Values = Float[Array, " p"]


def at_places(grid: Grid, field: Array, places: Float[Array, "p d"]) -> Array:
    """A field with no levels at each place, or the column of one that has them."""
    read = Interpolate(grid)
    if field.shape == grid.shape:
        return read(field, places)
    indices, weights, inside = read.stencil(grid.shape, places)
    weights = weights.astype(jnp.result_type(field, 0.0))
    columns = field.reshape(len(field), -1).T[indices]  # so that each column is read in one piece
    return unless(~inside[:, None], (weights[..., None] * columns).sum(1))


def between(at: Values, levels: Profiles, values: Profiles) -> Values:
    """Linearly between levels that increase, and constant beyond them."""
    if levels.shape[1] == 1:
        return values[:, 0]
    low, high = levels[:, :-1], levels[:, 1:]
    shares = jnp.clip((at[:, None] - low) / (high - low), 0, 1)
    return values[:, 0] + (shares * jnp.diff(values, axis=1)).sum(1)


def unless(outside: Array, values: Values) -> Values:
    """NaN is added, not selected, so that derivatives stay finite."""
    return values + jnp.where(outside, jnp.nan, 0).astype(values.dtype)


def as_levels(grid: Grid, given: ArrayLike, name: str) -> Float[Array, " levels"]:
    levels = as_float(given, name)
    if not isinstance(grid, Grid) or levels.ndim != 1:
        raise InputError(f"Give a horizontal grid, and then {name}: a number for each level.")
    refuse([not_finite(levels, name)])
    return levels


def as_ground(grid: Grid, given: ArrayLike, name: str) -> Float[Array, "..."]:
    ground = as_float(given, name)
    if ground.shape not in ((), grid.shape):
        raise InputError(f"{name} has shape {ground.shape}, but the grid has {grid.shape}.")
    xp, known = inspectable(ground)
    return as_float(xp.broadcast_to(ground if is_traced(ground) else known, grid.shape), name)


class OnLevels(eqx.Module):
    grid: Grid
    sigma: Float[Array, " levels"]
    offset: Float[Array, "*levels"]


def profiles(levels: OnLevels, state: Vector, field: str, places: Array) -> Profiles:
    """A field's columns at these places, from the top down."""
    values, shape = jnp.asarray(pick(state, field)), (len(levels.sigma), *levels.grid.shape)
    if values.shape != shape:
        raise InputError(
            f"{field!r} has shape {values.shape}, but the levels and the grid have {shape}."
        )
    return downwards(levels, at_places(levels.grid, values, places))


def downwards(levels: OnLevels, columns: Profiles) -> Profiles:
    return jnp.where(levels.sigma[0] <= levels.sigma[-1], columns, columns[:, ::-1])
