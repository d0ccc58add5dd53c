"""Reports at places where the state is not known, which are left out."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from dagrad._core import tree
from dagrad._core.checks import fail_if, inspectable, is_traced
from dagrad._core.partition import replaced
from dagrad._tracing.compiled import compiled
from dagrad.errors import InputError
from dagrad.observations import tables
from dagrad.observations.instrument import Observations
from dagrad.observations.packing import in_given_order, leaving_out
from dagrad.system import Ingredients, System, anchor_of, names_of

_OUTSIDE = "outside the grid"
_ALL = "Every value lies outside the grid; check the order and the units of `where`."
# NaN is put down to the place only if it comes at all these multiples of the state too.
_SCALES = (1.0, 1e4, 1e-4, -1e4)


def without_outside(problem: Ingredients, system: System) -> list[Observations]:
    """The problem's instruments, less what the operators of its system give NaN for."""
    found = list(map(_lost, problem.instruments, _outside(system)))
    instruments = list(map(_without, problem.instruments, found))
    if is_traced(found):
        is_left = jnp.stack([~jnp.isnan(each.values).all() for each in instruments]).any()
        is_any_lost = jnp.stack([lost.any() for lost in found]).any()
        values = fail_if([each.values for each in instruments], is_any_lost & ~is_left, _ALL)
        return [replaced(each, values=a) for each, a in zip(instruments, values, strict=True)]
    values = [each.values for each in instruments]
    is_empty = not is_traced(values) and all(np.isnan(a).all() for a in values)
    for name, each, lost in zip(names_of(problem), problem.instruments, found, strict=True):
        if not lost.any():
            continue
        first = np.argwhere(lost)[0]
        place = jax.tree.map(lambda a, at=tuple(first): _entry(a, at), each.where)
        cause = (
            f"{name}: {lost.sum()} of the values lie outside the grid, or where the operator gives "
            f"NaN; the first is number {first.squeeze()}, at {place}."
        )
        if is_empty and each.rows is not None:  # others may be a `Stepper`'s placeholders
            raise InputError(f"{cause} {_ALL}")
        warnings.warn(f"{cause} They are left out.", stacklevel=5)
    return list(map(_without_land, instruments, problem.instruments, system.instruments))


def _entry(where: Array, at: tuple[int, ...]) -> object:
    shared = [n for n, (i, size) in enumerate(zip(at, where.shape, strict=False)) if i < size]
    return np.asarray(where)[at[: len(shared)]].tolist()


@compiled
def _outside(system: System) -> list[Bool[Array, "k p"] | None]:
    system = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, system)

    def outside(each: Observations) -> Array:
        def tried(so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            i, lost = so_far
            scale = jnp.array([0, *_SCALES], tree.dtype(system.background))[i]
            x = jax.tree.map(lambda a: jnp.where(i, scale * (abs(a) + 1), a), system.background)
            seen, places = anchor_of(system).seen(x), tables.places(each)
            found = jax.lax.map(lambda at: tables.predict(each, seen, at), places)
            return i + 1, lost & jnp.isnan(found)

        def is_open(so_far: tuple[Array, Array]) -> Array:
            return (so_far[0] <= len(_SCALES)) & so_far[1].any()

        return jax.lax.while_loop(is_open, tried, (jnp.int32(0), tables.present(each)))[1]

    return [None if each.where is None else outside(each) for each in system.instruments]


def _lost(each: Observations, outside: Array | None) -> Bool[Array | np.ndarray, "..."]:
    """Shaped like the values."""
    if outside is None:
        return np.zeros(each.values.shape, bool)
    lost = outside if each.rows is None else in_given_order(each.rows, outside, False)
    return inspectable(lost)[1].reshape(each.values.shape)


def _without(each: Observations, lost: Bool[Array | np.ndarray, "..."]) -> Observations:
    if not is_traced(lost) and not lost.any():
        return each
    if each.rows is not None and not is_traced(lost):
        return leaving_out(each, np.asarray(lost), _OUTSIDE)

    def forgotten(where: Array) -> Array:
        """A missing value with no place borrows one, so that no derivative meets the NaN."""
        if where.shape[: lost.ndim] != lost.shape or not eqx.is_inexact_array(where):
            return where
        return jnp.where(lost.reshape(lost.shape + (1,) * (where.ndim - lost.ndim)), jnp.nan, where)

    values = jnp.where(lost, jnp.nan, each.values)
    return replaced(each, values=values, where=jax.tree.map(forgotten, each.where))


def _without_land(each: Observations, given: Observations, packed: Observations) -> Observations:
    """A table with a reason for the reports that the system has lost to land."""
    if given.rows is None or is_traced(packed.values):
        return each
    lost = np.isnan(in_given_order(given.rows, packed.values, np.nan)) > np.isnan(each.values)
    return leaving_out(each, lost, _OUTSIDE) if lost.any() else each
