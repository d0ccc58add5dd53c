"""L-BFGS, with a line search that evaluates the cost in one place.

optax's own line searches evaluate it in several, and each is another copy of the
model and its adjoint to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from dagrad._core import tree
from dagrad._core.status import RUNNING, History, Status, append, close, empty_history, first_of
from dagrad._core.tree import Scalar, Vector
from dagrad._minimise.minimum import ROUNDING_MARGIN, Goal, Minimum, Objective

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=20)
_MAX_TRIALS = 40
_CRAWL = 50
_PATIENCE = 10  # iterations whose progress rounding hides


class _Line(NamedTuple):
    """An accepted point, and the direction to search from it."""

    origin: Vector
    cost: Scalar
    direction: Vector
    slope: Scalar
    memory: Any
    least_norm: Scalar
    idle: Int[Array, ""]


class _Search(NamedTuple):
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    trials: Int[Array, ""]


class _State(NamedTuple):
    line: _Line
    search: _Search
    history: History
    fallen: Int[Array, ""]  # the last iteration before the gradient had fallen by `tolerance`
    status: Int[Array, ""]


def _narrow(search: _Search, line: _Line, short: Array, slope: Scalar) -> _Search:
    """The next step to try: where the slope would vanish if it were linear, within bounds."""
    low = jnp.where(short, search.step, search.too_short)
    high = jnp.where(short, search.too_long, search.step)
    secant = jnp.where(slope > line.slope, search.step * line.slope / (line.slope - slope), 0)
    within = jnp.clip(secant, low + 0.1 * (high - low), low + 0.5 * (high - low))
    beyond = jnp.where(secant > 0, jnp.clip(secant, 2 * low, 100 * low), 10 * low)
    return _Search(jnp.where(jnp.isinf(high), beyond, within), low, high, search.trials + 1)


def lbfgs(
    objective: Objective, start: Vector, goal: Goal, *, max_iterations: int, patient: bool
) -> Minimum:
    """Unless `patient`, it gives up as imprecise where a stiff direction makes it crawl."""
    dtype = tree.dtype(start)
    one, zero = jnp.ones((), dtype), jnp.zeros((), jnp.int32)
    new_search = _Search(one, 0 * one, jnp.inf * one, zero)

    def attempt(s: _State) -> _State:
        line, step, first = s.line, s.search.step, s.history.length == 0
        x = tree.add(line.origin, line.direction, step)
        Jb, Jo, rounding, _, gradient, _ = objective.expand(x)
        cost, norm, slope = Jb + Jo, tree.norm(gradient), tree.dot(gradient, line.direction)
        finite, fall = jnp.isfinite(cost + norm), line.cost - cost
        # Wolfe's conditions. Where the cost is flat to rounding, its slope stands in for it
        # (Hager and Zhang 2005).
        flat = -line.slope * step <= ROUNDING_MARGIN * rounding
        by_slope = (fall >= -rounding) & (slope <= -0.8 * line.slope)
        lower = finite & ((fall >= -1e-4 * step * line.slope) | (flat & by_slope))
        short = lower & (slope < 0.9 * line.slope) & (s.search.trials < _MAX_TRIALS // 2)
        accepted = finite & (first | (lower & ~short))

        def turn() -> _Line:
            uphill, memory = _DIRECTIONS.update(gradient, line.memory, x)
            direction = tree.cast(tree.scale(-1, uphill), dtype)
            progress = (norm < line.least_norm) | (fall > rounding)
            return _Line(
                x,
                cost,
                direction,
                tree.dot(gradient, direction),
                tree.cast(memory, dtype),
                jnp.minimum(norm, line.least_norm),
                jnp.where(progress, 0, line.idle + 1),
            )

        history = append(s.history, Jb, Jo, norm, when=accepted | first)
        after = jax.lax.cond(accepted, turn, lambda: line)
        at_rounding = finite & (-line.slope <= ROUNDING_MARGIN * rounding)
        stuck = (after.idle >= _PATIENCE) | (~accepted & (s.search.trials >= _MAX_TRIALS))
        first_norm, norm = history.gradient_norm[0], history.gradient_norm[history.length - 1]
        fallen = jnp.where(norm <= goal.gradient(first_norm), s.fallen, history.length)
        crawling = (history.length > 2 * fallen + _CRAWL) & (not patient)
        status = first_of(
            (first & ~finite, Status.NOT_FINITE),
            (accepted & (norm <= goal.certain(first_norm, cost)), Status.CONVERGED),
            ((stuck & at_rounding) | crawling, goal.when_stuck(norm, after.cost, tree.size(x))),
            (stuck & ~finite, Status.NOT_FINITE),
            (stuck & ~accepted, Status.STALLED),
            (history.length > max_iterations, Status.MAX_ITERATIONS),
        )
        search = tree.where(accepted, new_search, _narrow(s.search, line, short, slope))
        return _State(after, search, history, fallen, status)

    memory = tree.cast(_DIRECTIONS.init(start), dtype)
    initial = _State(
        _Line(start, one, tree.zeros(start), -one, memory, jnp.inf * one, zero),
        new_search,
        empty_history(max_iterations + 1, dtype),
        zero,
        jnp.asarray(RUNNING, jnp.int32),
    )
    end = jax.lax.while_loop(lambda s: s.status == RUNNING, attempt, initial)
    return Minimum(end.line.origin, end.status, end.history.length - 1, close(end.history), None)
