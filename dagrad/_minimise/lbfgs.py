"""L-BFGS, with a line search that evaluates the cost in one place.

optax's own line searches evaluate it in several, and each is another copy of the
model and its adjoint to compile.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Int

from dagrad._core import tree
from dagrad._core.devices import either
from dagrad._core.status import RUNNING, History, Status, append, close, empty_history, first_of
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._minimise.jacobian import LowRank
from dagrad._minimise.line import MAX_TRIALS, Line, Point, line_from, narrowed, secant, wolfe
from dagrad._minimise.minimum import ROUNDING_MARGIN, Goal, Minimiser, Minimum, Objective
from dagrad._minimise.pairs import (
    CurvaturePairs,
    emptied,
    inverse_hessian,
    newton_step,
    no_pairs,
    with_pair,
)
from dagrad.linalg.floor import Floor, raised

_CRAWL = 50
_PATIENCE = 10  # iterations whose progress rounding hides
_DOUBT = 3  # failures, after which an estimate of the gradient is no longer trusted
_SMOOTHER, _EASED = 0.89, 0.3  # once steps are so much smoother, this share goes undamped


class _Guess(NamedTuple):
    """The inverse Hessian where no pair has been: a `scale` times the damping, while that helps.

    Where smooth waves are poorly observed, damping makes them the slowest to converge. The steps
    then grow smoother, so that less of each passes the damping.
    """

    scale: Scalar  # the largest that a pair has shown, since the stiff directions are met first
    passing: Scalar  # that share of recent steps
    most_passing: Scalar  # infinite, once the damping has been eased

    def shaped(self, damping: Map | None, v: Vector) -> Vector:
        eased = _EASED * jnp.isinf(self.most_passing).astype(self.scale.dtype)
        return tree.add(tree.scale(1 - eased, damping(v)), v, eased) if damping else v

    def after(self, damping: Map | None, s: Vector, y: Vector) -> "_Guess":
        scale = jnp.fmax(self.scale, tree.dot(s, y) / tree.dot(y, self.shaped(damping, y)))
        if damping is None:
            return self._replace(scale=scale)
        passing = self.passing + (tree.dot(s, damping(s)) / tree.dot(s, s) - self.passing) / 4
        harms = passing < _SMOOTHER * self.most_passing
        return _Guess(
            scale, passing, jnp.where(harms, jnp.inf, jnp.fmax(passing, self.most_passing))
        )


class LineSearch(NamedTuple):
    line: Line  # a step of 0 evaluates its origin, to confirm an estimate
    is_estimate: Bool[Array, ""]  # whether the secant gave that origin
    lowest: tuple[Vector, Scalar]  # of the points that were evaluated, and its cost
    least_norm: Scalar
    idle: Int[Array, ""]
    pairs: CurvaturePairs
    guess: _Guess
    floor: Floor | None
    history: History
    fallen: Int[Array, ""]  # the last iteration before the gradient had fallen by `tolerance`
    status: Int[Array, ""]

    @property
    def learnt(self) -> Map:
        return Partial(inverse_hessian, self.pairs)


@dataclass(frozen=True)
class LBFGS(Minimiser[LineSearch]):
    """With a `patience`, it gives up as imprecise after so many iterations, or sooner where a stiff
    direction makes it crawl.
    """

    goal: Goal
    max_iterations: int
    pairs: int
    patience: int | None = None
    damping: Map | None = None
    jacobian: LowRank | None = None  # where it is known, it replaces the guess

    def begin(self, objective: Objective, start: Vector) -> LineSearch:
        zero, none, nothing = jnp.zeros((), tree.dtype(start)), jnp.int32(0), tree.zeros(start)
        floored = self.goal.accuracy is not None and objective.has_floor
        return LineSearch(
            line_from(Point(start, zero, nothing), nothing)._replace(step=zero),
            jnp.asarray(False),
            (start, jnp.inf + zero),
            jnp.inf + zero,
            none,
            no_pairs(start, self.pairs),
            _Guess(zero, zero, zero),
            Floor(zero - jnp.inf, nothing) if floored else None,
            empty_history(self.max_iterations + 1, zero.dtype),
            none,
            jnp.int32(RUNNING),
        )

    def step(self, objective: Objective, search: LineSearch) -> LineSearch:
        """Try one point on the line, and if it is accepted, turn to a new line."""
        goal, s, line = self.goal, search, search.line
        first, confirms = s.history.length == 0, line.step == 0
        x = tree.where(confirms, line.origin.x, tree.add(line.origin.x, line.direction, line.step))
        Jb, Jo, rounding, _, gradient, *_ = objective.expand(x)
        trial, norm = Point(x, Jb + Jo, gradient), tree.norm(gradient)
        finite = jnp.isfinite(trial.cost + norm)
        first_norm = jnp.where(first, norm, s.history.gradient_norm[0])
        target = goal.certain(first_norm, trial.cost)
        is_near = norm <= target
        floor = s.floor and raised(s.floor, x, gradient, line.origin.cost - trial.cost)
        if floor is not None:
            is_near |= (
                2 * (floor.gap + ROUNDING_MARGIN * rounding) <= goal.distance(trial.cost) ** 2
            )

        is_lower, is_short = wolfe(line, trial, rounding)
        is_lost = (
            confirms
            & s.is_estimate
            & ~(finite & (trial.cost <= s.lowest[1] + ROUNDING_MARGIN * rounding))
        )
        is_fine = finite & ~is_lost & (confirms | (is_lower & ~is_short))
        estimate, moves = secant(line, trial, rounding)
        moves &= finite & ~(is_fine & is_near) & (s.idle < _DOUBT)
        accepted, point = is_fine | moves, tree.where(moves, estimate, trial)
        if floor is not None:
            floor = floor._replace(gap=floor.gap - (trial.cost - point.cost))
        Jb, norm = objective.background_cost(point.x), tree.norm(point.gradient)
        earlier = History(s.history.table, s.history.length - (confirms & ~first))
        entry = Jb, jnp.where(moves, point.cost - Jb, Jo), norm
        history = tree.where(accepted | first, append(earlier, *entry), s.history)

        pair = tree.scale(line.step, line.direction), tree.add(gradient, line.origin.gradient, -1)
        is_curved = accepted & (tree.dot(*pair) > 0)
        pairs = with_pair(s.pairs, *pair, is_curved)
        guess = tree.where(is_curved, s.guess.after(self.damping, *pair), s.guess)
        gains = (norm < s.least_norm) | (line.origin.cost - point.cost > rounding)
        after = s._replace(
            line=self._line(objective, point, pairs, guess),
            is_estimate=moves,
            least_norm=jnp.minimum(norm, s.least_norm),
            idle=jnp.where(gains, 0, s.idle + 1),
            floor=floor,
            pairs=None,
        )
        failed = s._replace(line=narrowed(line, trial, is_short), pairs=None)
        after = tree.where(accepted, after, failed)
        norm = history.gradient_norm[history.length - 1]
        fallen = jnp.where(norm <= goal.tolerance * first_norm, s.fallen, history.length)
        lowest = tree.where(finite & (trial.cost < s.lowest[1]), (x, trial.cost), s.lowest)
        after = after._replace(
            lowest=lowest, pairs=pairs, guess=guess, history=history, fallen=fallen
        )

        at_rounding = finite & (-line.slope <= ROUNDING_MARGIN * rounding)
        stuck = (after.idle >= _PATIENCE) | (~accepted & (line.trials >= MAX_TRIALS))
        crawling = (history.length > 2 * fallen + _CRAWL) & (self.patience is not None)
        at_limit = goal.when_stuck(norm, after.line.origin.cost, tree.size(x))
        status = first_of(
            (confirms & ~finite & ~s.is_estimate, Status.NOT_FINITE),
            ((is_fine & is_near) | (moves & (norm <= target)), Status.CONVERGED),
            ((stuck & at_rounding) | crawling, at_limit),
            (stuck & ~finite, Status.NOT_FINITE),
            (stuck & ~accepted, Status.STALLED),
            (history.length > self.max_iterations, Status.MAX_ITERATIONS),
            (history.length > (self.patience or self.max_iterations), Status.IMPRECISE),
        )
        return _confirming(after._replace(status=status), is_lost)

    def afresh(self, objective: Objective, search: LineSearch, when: Array) -> LineSearch:
        """From the same point with no memory, `when` the Jacobian has changed."""
        pairs, guess = emptied(search.pairs, when), tree.zeros(search.guess)
        line = self._line(objective, search.line.origin, pairs, guess)
        fresh = line._replace(step=line.step * (search.line.step != 0)), guess
        line, guess = tree.where(when, fresh, (search.line, search.guess))
        return search._replace(line=line, pairs=pairs, guess=guess)

    def result(self, search: LineSearch) -> Minimum:
        iterations = search.history.length - 1
        return Minimum(search.line.origin.x, search.status, iterations, close(search.history), None)

    def _line(
        self, objective: Objective, point: Point, pairs: CurvaturePairs, guess: _Guess
    ) -> Line:
        def precondition(v: Vector) -> Vector:
            def guessed() -> Vector:
                scale = jnp.where(guess.scale > 0, guess.scale, 1)
                return tree.scale(scale, guess.shaped(self.damping, v))

            jacobian = self.jacobian
            return (
                either(jacobian.is_known, lambda: jacobian(v), guessed) if jacobian else guessed()
            )

        direction = newton_step(pairs, point.gradient, precondition)
        # The cost can fall by no more than itself (Polyak 1969). Others may have false minima.
        blind = 1 / tree.norm(point.gradient)
        if objective.has_floor:
            blind = abs(2 * point.cost / tree.dot(point.gradient, direction))
        scale = jnp.where(pairs.length == 0, jnp.fmin(1, blind), 1)
        return line_from(point, tree.scale(scale, direction))


def _confirming(search: LineSearch, is_lost: Array) -> LineSearch:
    """No search ends on an estimate, nor goes on failing from one. If that proves false, it
    goes back to the lowest point that it has evaluated."""
    line, status = search.line, search.status
    doubts = search.is_estimate & (is_lost | (status != RUNNING) | (line.trials >= _DOUBT))
    origin = line.origin._replace(x=tree.where(is_lost, search.lowest[0], line.origin.x))
    return search._replace(
        line=line._replace(origin=origin, step=jnp.where(doubts, 0, line.step)),
        is_estimate=search.is_estimate & ~is_lost,
        status=jnp.where(doubts, RUNNING, status),
    )
