"""Minimisation of the full nonlinear cost by any optax optimiser."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from dagrad._core import tree
from dagrad._core.status import History, Status, append, close, empty_history, first_of
from dagrad._core.tree import Scalar, Vector
from dagrad._minimise.minimum import ROUNDING_MARGIN, Goal, Minimiser, Minimum, Objective

_PATIENCE = 25  # iterations without progress before rounding is suspected


class _Descending(NamedTuple):
    """At JAX's default precision, at which optax's line searches work."""

    x: Vector
    cost: Scalar
    gradient: Vector
    optimiser: optax.OptState
    least_cost: Scalar
    least_norm: Scalar
    rounding: Scalar  # of the first cost, and at the cost's own precision
    idle: Int[Array, ""]
    history: History
    status: Int[Array, ""]

    @property
    def learnt(self) -> None:
        return None


def _cost(objective: Objective, dtype: jnp.dtype, x: Vector) -> Scalar:
    return objective(tree.cast(x, dtype)).astype(jnp.result_type(float))


@dataclass(frozen=True)
class Descent(Minimiser[_Descending]):
    goal: Goal
    max_iterations: int
    optimiser: optax.GradientTransformation

    def begin(self, objective: Objective, start: Vector) -> _Descending:
        expansion, wide = objective.expand(start), jnp.result_type(float)
        start, first = tree.cast((start, expansion), wide)
        cost, norm = first.background_cost + first.observation_cost, tree.norm(first.gradient)
        history = empty_history(self.max_iterations + 1, wide)
        return _Descending(
            start,
            cost,
            first.gradient,
            tree.cast(jax.tree.map(jnp.asarray, self.optimiser.init(start)), wide),
            cost,
            norm,
            expansion.rounding,
            jnp.zeros((), jnp.int32),
            append(history, first.background_cost, first.observation_cost, norm),
            first_of(
                (~jnp.isfinite(cost + norm), Status.NOT_FINITE), (norm == 0, Status.CONVERGED)
            ),
        )

    def step(self, objective: Objective, search: _Descending) -> _Descending:
        goal, s = self.goal, search
        value = functools.partial(_cost, objective, s.rounding.dtype)
        updates, state = optax.with_extra_args_support(self.optimiser).update(
            s.gradient, s.optimiser, s.x, value=s.cost, grad=s.gradient, value_fn=value
        )
        x = optax.apply_updates(s.x, updates)
        if optax.tree.get(state, "grad") is None:
            cost, gradient = jax.value_and_grad(value)(x)
        else:  # a line search has evaluated the new point already
            cost, gradient = optax.value_and_grad_from_state(value)(x, state=state)
        cost, norm = jnp.asarray(cost), tree.norm(gradient)
        first_norm = s.history.gradient_norm[0]
        finite = jnp.isfinite(cost) & jnp.isfinite(norm)
        progress = (norm < 0.99 * s.least_norm) | (cost < s.least_cost - s.rounding)
        idle = jnp.where(progress, 0, s.idle + 1)
        # What is left to gain, judged by the curvature that the first gradient implies,
        # or by the background term's, which is 1.
        left = (norm / first_norm) ** 2 * s.history.cost[0]
        if objective.has_background:
            left = jnp.minimum(left, norm**2 / 2)
        at_rounding = left <= ROUNDING_MARGIN * s.rounding
        status = first_of(
            (~finite, Status.NOT_FINITE),
            (norm <= goal.certain(first_norm, cost), Status.CONVERGED),
            ((idle >= _PATIENCE) & at_rounding, goal.when_stuck(norm, cost, tree.size(x))),
            ((idle >= _PATIENCE) & (cost == s.cost), Status.STALLED),
            (s.history.length >= self.max_iterations, Status.MAX_ITERATIONS),
        )
        Jb = objective.background_cost(x).astype(norm.dtype)
        return _Descending(
            tree.where(finite, x, s.x),
            cost,
            gradient,
            tree.typed(state, s.optimiser),
            jnp.where(progress, jnp.minimum(cost, s.least_cost), s.least_cost),
            jnp.where(progress, jnp.minimum(norm, s.least_norm), s.least_norm),
            s.rounding,
            idle,
            append(s.history, Jb, cost - Jb, norm, when=finite),
            status,
        )

    def result(self, search: _Descending) -> Minimum:
        history = close(search.history)
        minimum = Minimum(search.x, search.status, history.length - 1, history, None)
        return tree.cast(minimum, search.rounding.dtype)
