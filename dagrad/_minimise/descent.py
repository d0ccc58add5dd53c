"""Minimisation of the full nonlinear cost by any optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from dagrad._core import tree
from dagrad._core.status import RUNNING, History, Status, append, close, empty_history, first_of
from dagrad._core.tree import Scalar, Vector
from dagrad._minimise.minimum import ROUNDING_MARGIN, Goal, Minimum, Objective

_PATIENCE = 25  # iterations without progress before rounding is suspected


class _State(NamedTuple):
    x: Vector
    cost: Scalar
    gradient: Vector
    optimiser: Any
    least_cost: Scalar
    least_norm: Scalar
    idle: Int[Array, ""]
    history: History
    status: Int[Array, ""]


def descend(
    objective: Objective,
    start: Vector,
    optimiser: optax.GradientTransformation,
    goal: Goal,
    *,
    max_iterations: int,
) -> Minimum:
    stepper = optax.with_extra_args_support(optimiser)
    first = objective.expand(start)
    # optax's line searches work at JAX's default precision, whatever that of the cost.
    own, wide = tree.dtype(start), jnp.result_type(float)

    def value(x: Vector) -> Scalar:
        return objective(tree.cast(x, own)).astype(wide)

    start, first = tree.cast((start, first), wide)
    first_cost = first.background_cost + first.observation_cost
    first_norm = tree.norm(first.gradient)

    def evaluate(x: Vector, state: Any) -> tuple[Any, Vector]:
        # A line search has evaluated the new point already.
        if optax.tree.get(state, "grad") is not None:
            return optax.value_and_grad_from_state(value)(x, state=state)
        return jax.value_and_grad(value)(x)

    def at_rounding(norm: Scalar) -> Array:
        # What is left to gain, judged by the curvature that the first gradient implies,
        # or by the background term's, which is 1.
        left = (norm / first_norm) ** 2 * first_cost
        if objective.has_background:
            left = jnp.minimum(left, norm**2 / 2)
        return left <= ROUNDING_MARGIN * first.rounding

    def iterate(s: _State) -> _State:
        updates, state = stepper.update(
            s.gradient, s.optimiser, s.x, value=s.cost, grad=s.gradient, value_fn=value
        )
        x = optax.apply_updates(s.x, updates)
        cost, gradient = evaluate(x, state)
        norm = tree.norm(gradient)
        finite = jnp.isfinite(cost) & jnp.isfinite(norm)
        progress = (norm < 0.99 * s.least_norm) | (cost < s.least_cost - first.rounding)
        idle = jnp.where(progress, 0, s.idle + 1)
        status = first_of(
            (~finite, Status.NOT_FINITE),
            (norm <= goal.certain(first_norm, cost), Status.CONVERGED),
            ((idle >= _PATIENCE) & at_rounding(norm), goal.when_stuck(norm, cost, tree.size(x))),
            ((idle >= _PATIENCE) & (cost == s.cost), Status.STALLED),
            (s.history.length >= max_iterations, Status.MAX_ITERATIONS),
        )
        Jb = objective.background_cost(x).astype(wide)
        return _State(
            tree.where(finite, x, s.x),
            cost,
            gradient,
            jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, s.optimiser),
            jnp.where(progress, jnp.minimum(cost, s.least_cost), s.least_cost),
            jnp.where(progress, jnp.minimum(norm, s.least_norm), s.least_norm),
            idle,
            append(s.history, Jb, cost - Jb, norm, when=finite),
            status,
        )

    history = empty_history(max_iterations + 1, first_cost.dtype)
    initial = _State(
        start,
        first_cost,
        first.gradient,
        tree.cast(jax.tree.map(jnp.asarray, stepper.init(start)), first_cost.dtype),
        first_cost,
        first_norm,
        jnp.zeros((), jnp.int32),
        append(history, first.background_cost, first.observation_cost, first_norm),
        first_of(
            (~jnp.isfinite(first_cost + first_norm), Status.NOT_FINITE),
            (first_norm == 0, Status.CONVERGED),
        ),
    )
    end = jax.lax.while_loop(lambda s: s.status == RUNNING, iterate, initial)
    minimum = Minimum(end.x, end.status, end.history.length - 1, close(end.history), None)
    return tree.cast(minimum, own)
