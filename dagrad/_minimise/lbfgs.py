"""L-BFGS, with a line search that evaluates the cost in one place.

optax's own line searches evaluate it in several, and each is another copy of the
model and its adjoint to compile.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from dagrad._core import tree
from dagrad._core.status import RUNNING, History, Status, append, close, empty_history, first_of
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._minimise.minimum import ROUNDING_MARGIN, Goal, Minimum, Objective
from dagrad._minimise.pairs import Pairs, newton_step, with_pair

_MAX_TRIALS = 40
_CRAWL = 50
_PATIENCE = 10  # iterations whose progress rounding hides


class _Line(NamedTuple):
    """An accepted point, and the direction to search from it."""

    origin: Vector
    cost: Scalar
    direction: Vector
    slope: Scalar
    gradient: Vector
    least_norm: Scalar
    idle: Int[Array, ""]


class _Floor(NamedTuple):
    """The cost is nowhere below J − gap + ½ |x − centre|², where J is the latest one."""

    gap: Scalar
    centre: Vector


class _Search(NamedTuple):
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    trials: Int[Array, ""]


class _State(NamedTuple):
    line: _Line
    search: _Search
    pairs: Pairs
    floor: _Floor | None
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


def _raised(floor: _Floor, x: Vector, gradient: Vector, fall: Scalar) -> _Floor:
    """The highest average with the floor at a new point (Drusvyatskiy, Fazel and Roy 2018).

    It asks no more than |g|² / 2 does, that Jo be convex, and is several times nearer the truth.
    """
    new, old = _Floor(tree.dot(gradient, gradient) / 2, tree.add(x, gradient, -1)), floor.gap - fall
    apart = tree.add(floor.centre, new.centre, -1)
    squared = tree.dot(apart, apart)
    share = jnp.clip(0.5 + (new.gap - old) / squared, 0, 1)
    gap = share * old + (1 - share) * (new.gap - share * squared / 2)
    # A floor above the cost shows that Jo is not convex, back where that floor came from.
    return tree.where((old > 0) & (gap > 0), _Floor(gap, tree.add(new.centre, apart, share)), new)


def lbfgs(
    objective: Objective,
    start: Vector,
    goal: Goal,
    pairs: Pairs,
    *,
    max_iterations: int,
    patience: int | None,
    preconditioner: Map | None = None,
) -> Minimum:
    """It starts from `pairs`, which may come from a similar problem, and adds its own to them.

    With a `patience`, it gives up as imprecise after so many iterations, or sooner where a stiff
    direction makes it crawl.
    """
    dtype, precondition = tree.dtype(start), preconditioner or (lambda g: g)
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

        pair = tree.scale(step, line.direction), tree.add(gradient, line.gradient, -1)
        pairs = with_pair(s.pairs, *pair, accepted & ~first, precondition)
        direction = newton_step(pairs, gradient, precondition)
        # The cost can fall by no more than itself (Polyak 1969). Others may have false minima.
        blind = abs(cost / tree.dot(gradient, direction)) if objective.has_floor else 1 / norm
        direction = tree.scale(jnp.where(pairs.length == 0, jnp.fmin(1, blind), 1), direction)
        idle = jnp.where((norm < line.least_norm) | (fall > rounding), 0, line.idle + 1)
        least = jnp.minimum(norm, line.least_norm)
        turned = _Line(x, cost, direction, tree.dot(gradient, direction), gradient, least, idle)
        after = tree.where(accepted, turned, line)
        history = append(s.history, Jb, Jo, norm, when=accepted | first)
        floor, near = s.floor, False
        if floor is not None:
            floor = tree.where(accepted, _raised(floor, x, gradient, fall), floor)
            near = 2 * (floor.gap + ROUNDING_MARGIN * rounding) <= goal.distance(cost) ** 2
        at_rounding = finite & (-line.slope <= ROUNDING_MARGIN * rounding)
        stuck = (after.idle >= _PATIENCE) | (~accepted & (s.search.trials >= _MAX_TRIALS))
        first_norm, norm = history.gradient_norm[0], history.gradient_norm[history.length - 1]
        fallen = jnp.where(norm <= goal.tolerance * first_norm, s.fallen, history.length)
        crawling = (history.length > 2 * fallen + _CRAWL) & (patience is not None)
        status = first_of(
            (first & ~finite, Status.NOT_FINITE),
            (accepted & (near | (norm <= goal.certain(first_norm, cost))), Status.CONVERGED),
            ((stuck & at_rounding) | crawling, goal.when_stuck(norm, after.cost, tree.size(x))),
            (stuck & ~finite, Status.NOT_FINITE),
            (stuck & ~accepted, Status.STALLED),
            (history.length > max_iterations, Status.MAX_ITERATIONS),
            (history.length > (patience or max_iterations), Status.IMPRECISE),
        )
        search = tree.where(accepted, new_search, _narrow(s.search, line, short, slope))
        return _State(after, search, pairs, floor, history, fallen, status)

    nothing, floored = tree.zeros(start), goal.accuracy is not None and objective.has_floor
    initial = _State(
        _Line(start, one, nothing, -one, nothing, jnp.inf * one, zero),
        new_search,
        pairs,
        _Floor(-jnp.inf * one, nothing) if floored else None,
        empty_history(max_iterations + 1, dtype),
        zero,
        jnp.asarray(RUNNING, jnp.int32),
    )
    end = jax.lax.while_loop(lambda s: s.status == RUNNING, attempt, initial)
    count = end.history.length - 1
    return Minimum(end.line.origin, end.status, count, close(end.history), None, end.pairs)
