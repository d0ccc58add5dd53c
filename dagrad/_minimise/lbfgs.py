"""L-BFGS, with a line search that evaluates the cost in one place.

optax's own line searches evaluate it in several, and each is another copy of the
model and its adjoint to compile.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Int

from dagrad._core import tree
from dagrad._core.status import RUNNING, History, Status, append, close, empty_history, first_of
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._minimise.minimum import ROUNDING_MARGIN, Goal, Minimiser, Minimum, Objective
from dagrad._minimise.pairs import CurvaturePairs, inverse_hessian, newton_step, no_pairs, with_pair
from dagrad.linalg.floor import Floor, raised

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


class _Bracket(NamedTuple):
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    trials: Int[Array, ""]


class _LineSearch(NamedTuple):
    line: _Line
    bracket: _Bracket
    pairs: CurvaturePairs
    floor: Floor | None
    history: History
    fallen: Int[Array, ""]  # the last iteration before the gradient had fallen by `tolerance`
    status: Int[Array, ""]

    @property
    def learnt(self) -> Map:
        return Partial(inverse_hessian, self.pairs)


def _narrow(bracket: _Bracket, line: _Line, short: Array, slope: Scalar) -> _Bracket:
    """The next step to try: where the slope would vanish if it were linear, within bounds."""
    low = jnp.where(short, bracket.step, bracket.too_short)
    high = jnp.where(short, bracket.too_long, bracket.step)
    secant = jnp.where(slope > line.slope, bracket.step * line.slope / (line.slope - slope), 0)
    within = jnp.clip(secant, low + 0.1 * (high - low), low + 0.5 * (high - low))
    beyond = jnp.where(secant > 0, jnp.clip(secant, 2 * low, 100 * low), 10 * low)
    return _Bracket(jnp.where(jnp.isinf(high), beyond, within), low, high, bracket.trials + 1)


def _new_bracket(like: Vector) -> _Bracket:
    one = jnp.ones((), tree.dtype(like))
    return _Bracket(one, 0 * one, jnp.inf * one, jnp.zeros((), jnp.int32))


@dataclass(frozen=True)
class LBFGS(Minimiser[_LineSearch]):
    """With a `patience`, it gives up as imprecise after so many iterations, or sooner where a stiff
    direction makes it crawl.
    """

    goal: Goal
    max_iterations: int
    pairs: int
    patience: int | None = None
    preconditioner: Map | None = None

    def begin(self, objective: Objective, start: Vector) -> _LineSearch:
        one, zero = jnp.ones((), tree.dtype(start)), jnp.zeros((), jnp.int32)
        nothing = tree.zeros(start)
        floored = self.goal.accuracy is not None and objective.has_floor
        return _LineSearch(
            _Line(start, one, nothing, -one, nothing, jnp.inf * one, zero),
            _new_bracket(start),
            no_pairs(start, self.pairs),
            Floor(-jnp.inf * one, nothing) if floored else None,
            empty_history(self.max_iterations + 1, one.dtype),
            zero,
            jnp.asarray(RUNNING, jnp.int32),
        )

    def step(self, objective: Objective, search: _LineSearch) -> _LineSearch:
        """Try one point on the line, and if it is accepted, turn to a new line."""
        goal, s = self.goal, search
        precondition = self.preconditioner or (lambda g: g)
        line, step, first = s.line, s.bracket.step, s.history.length == 0
        x = tree.add(line.origin, line.direction, step)
        Jb, Jo, rounding, _, gradient, *_ = objective.expand(x)
        cost, norm, slope = Jb + Jo, tree.norm(gradient), tree.dot(gradient, line.direction)
        finite, fall = jnp.isfinite(cost + norm), line.cost - cost
        # Wolfe's conditions. Where the cost is flat to rounding, its slope stands in for it
        # (Hager and Zhang 2005).
        flat = -line.slope * step <= ROUNDING_MARGIN * rounding
        by_slope = (fall >= -rounding) & (slope <= -0.8 * line.slope)
        lower = finite & ((fall >= -1e-4 * step * line.slope) | (flat & by_slope))
        short = lower & (slope < 0.9 * line.slope) & (s.bracket.trials < _MAX_TRIALS // 2)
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
            floor = tree.where(accepted, raised(floor, x, gradient, fall), floor)
            near = 2 * (floor.gap + ROUNDING_MARGIN * rounding) <= goal.distance(cost) ** 2
        at_rounding = finite & (-line.slope <= ROUNDING_MARGIN * rounding)
        stuck = (after.idle >= _PATIENCE) | (~accepted & (s.bracket.trials >= _MAX_TRIALS))
        first_norm, norm = history.gradient_norm[0], history.gradient_norm[history.length - 1]
        fallen = jnp.where(norm <= goal.tolerance * first_norm, s.fallen, history.length)
        crawling = (history.length > 2 * fallen + _CRAWL) & (self.patience is not None)
        status = first_of(
            (first & ~finite, Status.NOT_FINITE),
            (accepted & (near | (norm <= goal.certain(first_norm, cost))), Status.CONVERGED),
            ((stuck & at_rounding) | crawling, goal.when_stuck(norm, after.cost, tree.size(x))),
            (stuck & ~finite, Status.NOT_FINITE),
            (stuck & ~accepted, Status.STALLED),
            (history.length > self.max_iterations, Status.MAX_ITERATIONS),
            (history.length > (self.patience or self.max_iterations), Status.IMPRECISE),
        )
        bracket = tree.where(accepted, _new_bracket(x), _narrow(s.bracket, line, short, slope))
        return _LineSearch(after, bracket, pairs, floor, history, fallen, status)

    def result(self, search: _LineSearch) -> Minimum:
        iterations = search.history.length - 1
        return Minimum(search.line.origin, search.status, iterations, close(search.history), None)
