"""Further attempts, for a minimum that may be false.

The first attempt starts at the background. The second starts a little way from its result, in case
that is a saddle. If the fit is still far worse than the statistics allow, the others lengthen the
window by stages, each from the last one's minimum (Pires, Vautard and Talagrand 1996).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from dagrad._core import tree
from dagrad._core.status import History, Status, first_of
from dagrad._core.tree import Scalar, Vector
from dagrad._minimise.minimum import Minimiser, Minimum, Objective
from dagrad.linalg.precision import epsilon

_FIRST, _NUDGED, _STAGED, DONE = 0, 1, 2, -1
_NUDGE = 0.1  # standard deviations
_MOST_STAGES = 10
_PAIRED = 256  # entries. Among more, some would be equal by chance in float32.


def exceeds(cost: Scalar, count: Int[Array, ""], factor: float) -> Bool[Array, ""]:
    """Whether 2J passes this multiple of the number of observations, by more than chance."""
    return 2 * cost > factor * count + 3 * jnp.sqrt(2.0 * count)


def is_absurd(cost: Scalar, count: Int[Array, ""]) -> Bool[Array, ""]:
    return exceeds(cost, count + 2, 3)


class Attempt(NamedTuple):
    number: Int[Array, ""]
    start: Vector
    best: Minimum  # so far, with the iterations of all


@dataclass(frozen=True)
class Restarts:
    times: int  # of the observations, at most; or 0 for no further attempt
    is_budgeted: bool  # whether the limit on iterations is to end the solve

    def minimise(self, minimiser: Minimiser, objective: Objective, start: Vector) -> Minimum:
        def attempt(now: Attempt) -> Attempt:
            part = self.objective(objective, now)
            found = minimiser.minimise(part, now.start, lambda so_far: self.enough(now, so_far))
            return self.after(now, found, objective)

        first = self.first(minimiser, objective, start)
        return jax.lax.while_loop(lambda now: now.number != DONE, attempt, first).best

    def first(self, minimiser: Minimiser, objective: Objective, start: Vector) -> Attempt:
        like = jax.eval_shape(lambda: minimiser.result(minimiser.begin(objective, start)))
        return Attempt(jnp.int32(_FIRST), start, tree.zeros(like))

    def objective(self, whole: Objective, now: Attempt) -> Objective:
        return whole.until(self._share(now)) if self.times > 1 else whole

    def enough(self, now: Attempt, history: History) -> Bool[Array, ""]:
        """A short window need only lead near the next one's minimum."""
        is_near = (history.length > 0) & (history.gradient_norm[history.length - 1] < 1)
        return ((self._share(now) < 1) & is_near) | _is_unseen(now, history)

    def after(self, now: Attempt, found: Minimum, whole: Objective) -> Attempt:
        is_first, is_whole = now.number == _FIRST, self._share(now) == 1
        cost, least = found.history.cost[-1], now.best.history.cost[-1]
        is_sound = (found.status == Status.CONVERGED) | (found.status == Status.IMPRECISE)
        is_sound |= found.status == now.best.status
        is_better = is_whole & is_sound & (cost < least - 1e-3 * (1 + abs(least)))
        spent = now.best.iterations + ~_is_unseen(now, found.history) * found.iterations
        best = tree.where(is_first | is_better, found, now.best)._replace(iterations=spent)

        least, count = best.history.cost[-1], whole.count
        is_spent = self.is_budgeted & (best.status == Status.MAX_ITERATIONS)
        lengthens = (self.times > 1) & exceeds(least, count, 1.1) & ~is_spent
        everywhere = (self.times == 1) & is_absurd(least, count)
        stuck = jax.tree.map(lambda a: a | everywhere, symmetric(best.control))
        nudges = (
            is_first
            & (self.times > 0)
            & (best.status == Status.CONVERGED)
            & tree.flatten(stuck).any()
        )
        # If a part fits as badly as the whole, then the statistics are wrong, and not the minimum.
        part = self.objective(whole, now).count
        is_hopeless = exceeds(cost, part, 1.1) & (cost * count > 0.7 * least * part)
        goes_on = ~is_whole & ~is_hopeless & (cost < least)
        number = first_of(
            (nudges, _NUDGED),
            ((now.number < _STAGED) & lengthens, _STAGED),
            (goes_on, now.number + 1),
            otherwise=DONE,
        )
        # Any pattern with no symmetry serves, and this one is quicker to compile than a draw.
        wave = jnp.cos(1 + 2.4 * jnp.arange(tree.size(stuck), dtype=cost.dtype))
        noise = tree.multiply(stuck, tree.unflatten(wave, best.control))
        start = tree.where(number == _STAGED, tree.zeros(best.control), found.control)
        return Attempt(
            number, tree.add(start, noise, nudges * jnp.asarray(_NUDGE, cost.dtype)), best
        )

    def _share(self, now: Attempt) -> Scalar:
        stage = now.number - _STAGED + 1
        return jnp.where(stage > 0, stage / min(self.times or 1, _MOST_STAGES), 1)


def symmetric(control: Vector, first_gradient: Vector = None) -> PyTree[Bool[Array, "..."]]:
    """The entries that a symmetry may have held on a saddle: they stayed at 0, or moved as one.

    Such a pair had equal gradients too, which rules out nearly all that are equal by chance.
    """

    def ties(vector: Vector, roundings: int) -> Bool[Array, "n n"]:
        x = abs(tree.flatten(vector))
        return abs(x[:, None] - x) <= roundings * epsilon(x.dtype) * x

    x = tree.flatten(control)
    found = x == 0
    if len(x) <= _PAIRED:
        pairs = ties(control, 30) & (first_gradient is None or ties(first_gradient, 3000))
        found |= pairs.sum(1) > 1
    return jax.tree.map(lambda a: a > 0, tree.unflatten(found.astype(x.dtype), control))


def _is_unseen(now: Attempt, history: History) -> Bool[Array, ""]:
    """Whether the nudge moved only entries that no observation depends on."""
    before, after = now.best.history.observation_cost[-1], history.observation_cost[0]
    same = abs(after - before) <= 100 * epsilon(before.dtype) * abs(before)
    return (now.number == _NUDGED) & (history.length > 0) & same
