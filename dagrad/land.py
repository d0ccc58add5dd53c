"""NaN cells in a gridded background, such as land in an ocean's, which take no part."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad.covariance.base import Covariance, Entries, Marginal
from dagrad.grids.base import Stencil
from dagrad.models.stepping import Wrapper, step_of
from dagrad.observations import tables
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Sparse, pick
from dagrad.states import covered
from dagrad.view import PLAIN

if TYPE_CHECKING:
    from dagrad.problem import Problem

Land = PyTree[Bool[Array, "..."]]


def at_sea(problem: "Problem") -> tuple[dict[str, Any], list[Fault]]:
    """Fields of the problem with a typical value on land, which nothing reads."""
    land, anchor = problem.land, problem.view or PLAIN
    given = jax.lax.stop_gradient(problem.background)
    typical = jax.tree.map(lambda a: jnp.nan_to_num(jnp.nanmean(a)), given)
    fills = typical, jax.tree.map(lambda a: 2 * a + jnp.where(a < 0, -1, 1), typical)
    # Stirred, since a function may happen not to feel the land where the sea is level.
    stirred = jax.tree.map(
        lambda a: a + 1e-3 * (abs(a) + (a == 0)) * jnp.cos(jnp.arange(a.size)).reshape(a.shape),
        given,
    )
    trials = jax.tree.map(
        lambda *each: jnp.stack(each).astype(each[-1].dtype),
        *(covered(land, stirred, fill) for fill in fills),
        given,
    )

    def felt(function: Callable[[Vector], Array]) -> tuple[Array, Array]:
        """Which results depend on the land's value, and which of those NaN there would spoil."""
        one, other, with_nan = jax.lax.stop_gradient(jax.lax.map(function, trials))
        depends = one != other
        return depends, depends & jnp.isnan(with_nan)

    def fill(needs_nan: Array) -> Vector:
        # A function that looks for NaN gets it. Any other gets a number, for finite derivatives.
        return jax.tree.map(lambda a: jnp.where(needs_nan, jnp.nan, a), typical)

    def instrument(each: Observations) -> Observations:
        places, rows = (
            tables.places(each),
            jnp.arange(1 if each.where is None else tables.shape(each)[0]),
        )
        if isinstance(each.operator, Sparse):
            mask = pick(land, field := each.operator.field)
            operator = _Coastal(inner=each.operator, land=mask.ravel(), field=field)  # type: ignore
            shape = mask.shape
            lost = jax.vmap(lambda at: operator.stranded(shape, at), axis_size=len(rows))(places)
        else:
            depends, lost = felt(
                lambda x: jax.vmap(
                    functools.partial(tables.predict, each), (None, 0), axis_size=len(rows)
                )(anchor.seen(x), places)
            )
            operator = _Filled(each.operator, land, fill((depends & ~lost).any()))
        values = jnp.where(lost, jnp.nan, each.values.reshape(tables.shape(each)))
        return replaced(each, operator=operator, values=values.reshape(each.values.shape))

    model, faults = problem.model, []
    if (step := model) is not None and anchor is PLAIN:
        key = jax.random.key(0)
        at_each = jax.vmap(lambda x, s: covered(land, step_of(step, x, s, key), 0), (None, 0))
        depends, spoiled = felt(lambda x: tree.flatten(at_each(x, jnp.arange(2, dtype=jnp.int32))))
        model = _Dry(model, land, fill(depends.any()))
        message = (
            "model carries the background's NaN cells into others. Mask them in the model, as "
            "with `jnp.where(land, 0, state)`."
        )
        faults.append(Fault(spoiled.any(), message))
    background = covered(land, problem.background, typical)
    # Under a view the model keeps its own NaN, which the anchor hides.
    view = problem.view and replaced(
        anchor, land=land, origin=covered(land, anchor.origin, typical)
    )
    seen = list(map(instrument, problem.instruments))
    return {"background": background, "model": model, "observations": seen, "view": view}, faults


class _Filled(eqx.Module):
    inner: Any
    land: Land
    fill: Vector

    def __call__(self, state: Vector, *where: Any) -> Array:
        return self.inner(covered(self.land, state, self.fill), *where)


class _Dry(Wrapper):
    model: Any
    land: Land
    fill: Vector

    def __call__(self, state: Vector, step: Array, key: Any = None) -> Vector:
        after = step_of(self.model, covered(self.land, state, self.fill), step, key)
        return covered(self.land, after, state)


class _Coastal(Sparse):
    """Beside a coast, the weights of the land go to the sea."""

    inner: Sparse
    land: Bool[Array, " n"]
    field: str | int | None = eqx.field(static=True)

    def stencil(self, shape: tuple[int, ...], where: Any) -> Stencil:
        indices, weights, inside = self.inner.stencil(shape, where)
        weights = jnp.where(self.land[indices], 0, weights)
        total = weights.sum(1, keepdims=True)
        return Stencil(indices, weights / jnp.where(total > 0, total, 1), inside)

    def stranded(self, shape: tuple[int, ...], where: Any) -> Bool[Array, " p"]:
        _, weights, inside = self.stencil(shape, where)
        return inside & ~weights.any(1)


class OffLand(Marginal):
    """The covariance of the sea's entries, and zero elsewhere."""

    land: Land

    def __init__(self, inner: Covariance, land: Land) -> None:
        self.inner, self.land, self.select = inner, land, Partial(_at_sea_only, land)

    def entries(self) -> Entries:
        entries, land = self.inner.entries(), tree.flatten(self.land)
        return lambda i, j: jnp.where(land[i] | land[j], 0, entries(i, j))


def _at_sea_only(land: Land, x: Vector) -> Vector:
    return covered(land, x, 0)


class WithLand(OffLand):
    """The same as a result, whose variances on land are NaN as the state is."""

    def diagonal(self) -> Vector:
        return covered(self.land, super().diagonal())

    def adapted(self, like: PyTree) -> Covariance:
        return OffLand(self.inner, self.land).adapted(like)


def without_gaps(variances: Any, land: Land) -> Any:
    """Plain variances may be NaN on land too."""
    if isinstance(variances, dict) and isinstance(land, dict) and variances.keys() == land.keys():
        return {key: without_gaps(variances[key], land[key]) for key in land}
    if not isinstance(variances, jax.Array) or variances.shape != getattr(land, "shape", None):
        return variances
    return jnp.where(jnp.logical_and(land, jnp.isnan(variances)), 0, variances)  # type: ignore
