"""The incremental method: Gauss-Newton outer loops around conjugate gradients.

After Courtier, Thépaut and Hollingsworth (1994), with a line search, so that
the cost never rises by more than its own rounding error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Int

from dagrad._core import tree
from dagrad._core.status import RUNNING, History, Status, append, close, empty_history, first_of
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._minimise.jacobian import LowRank, from_jacobian, identity
from dagrad._minimise.minimum import ROUNDING_MARGIN, Expansion, Goal, Minimiser, Minimum, Objective
from dagrad.linalg.cg import CGProgress, CGResult, iterate_until
from dagrad.linalg.precision import ACCURACY, epsilon, negligible

_FIRST_RATIO = 1e-2  # of the first inner loop, before anything is known of the nonlinearity
_LOOSEST_RATIO = 0.1
_MAX_RETREATS = 20
_PATIENCE = 3  # trials whose progress rounding hides


def _learn(inner: CGResult) -> LowRank:
    """It moves the eigenvalues that an inner loop has found to 1."""
    values, vectors, errors = inner.eigenpairs()
    # A pair with |A v − λ v|² above λ would create a small eigenvalue as it removes a large one.
    floor = jnp.finfo(values.dtype).eps ** 0.5
    useful = (values > 1) & (errors**2 < values)
    shrink = jnp.maximum(1 / jnp.where(useful, values, 1), floor) - 1
    return LowRank(vectors, shrink)


class _Proposal(NamedTuple):
    """An accepted point, and the step that the quadratic problem proposes from it."""

    origin: Vector
    cost: Scalar
    gradient_norm: Scalar
    direction: Vector
    gain: Scalar  # the fall in cost that the whole step promises
    promised_norm: Scalar  # the gradient norm that it promises
    distance: Scalar  # a bound on that to the minimum, in analysis standard deviations


class _OuterLoop(NamedTuple):
    step: _Proposal
    fraction: Scalar
    retreats: Int[Array, ""]
    least_distance: Scalar
    idle: Int[Array, ""]
    preconditioner: LowRank
    history: History
    inner_history: History
    status: Int[Array, ""]

    @property
    def learnt(self) -> Map:
        return self.preconditioner


def _fall(step: _Proposal, fraction: Scalar, cost: Scalar, local: Expansion) -> Scalar:
    """How much lower a trial point is. Where the cost is flat to rounding, its slope tells."""
    measured, hidden = step.cost - cost, ROUNDING_MARGIN * local.rounding
    by_slope = fraction * (step.gain - tree.dot(local.gradient, step.direction) / 2)
    flat = (step.gain * fraction * (2 - fraction) <= hidden) & (measured >= -hidden)
    return jnp.where(flat, by_slope, measured)


def _retreat(step: _Proposal, fraction: Scalar, fall: Scalar) -> Scalar:
    """The minimum of the parabola through the origin and the failed trial, within bounds."""
    descent = 2 * step.gain * fraction
    excess = descent - fall
    shorter = jnp.where(excess > 0, descent / (2 * jnp.where(excess > 0, excess, 1)), 0.25)
    return fraction * jnp.clip(shorter, 0.1, 0.6)


@dataclass(frozen=True)
class GaussNewton(Minimiser[_OuterLoop]):
    """It runs until the goal is met, or rounding hides any further gain."""

    goal: Goal
    max_iterations: int
    outer_loops: int
    inner_iterations: int
    lanczos_vectors: int
    precondition: bool  # with the eigenpairs that those vectors give
    jacobian_rows: int = 0  # or with the whole Jacobian, if it has any

    def begin(self, objective: Objective, start: Vector) -> _OuterLoop:
        one = jnp.ones((), tree.dtype(start))
        pairs = self.lanczos_vectors if self.precondition else 0
        return _OuterLoop(
            _Proposal(start, one, one, tree.zeros(start), one, one, one),
            one,
            jnp.zeros((), jnp.int32),
            jnp.inf * one,
            jnp.zeros((), jnp.int32),
            identity(start, self.jacobian_rows or pairs),
            empty_history(self.outer_loops + 1, one.dtype),
            empty_history(self.max_iterations, one.dtype),
            jnp.asarray(RUNNING, jnp.int32),
        )

    def step(self, objective: Objective, search: _OuterLoop) -> _OuterLoop:
        """Try one point. If it is accepted, solve the quadratic problem there; if not, go back."""
        goal, s = self.goal, search
        first = s.history.length == 0
        trial = tree.add(s.step.origin, s.step.direction, s.fraction)
        local = objective.expand(trial)
        cost = local.background_cost + local.observation_cost
        norm = tree.norm(local.gradient)
        finite = jnp.isfinite(cost) & jnp.isfinite(norm)
        fall, expected = _fall(s.step, s.fraction, cost, local), s.fraction * (2 - s.fraction)
        accepted = finite & (first | (fall >= s.step.gain * expected / 4))
        first_norm = jnp.where(first, norm, s.history.gradient_norm[0])
        target = goal.certain(first_norm, cost)
        budget = jnp.minimum(self.inner_iterations, self.max_iterations - s.inner_history.length)
        status = first_of(
            (first & ~finite, Status.NOT_FINITE),
            (accepted & (norm <= target), Status.CONVERGED),
            (
                accepted & ((budget == 0) | (s.history.length == self.outer_loops)),
                Status.MAX_ITERATIONS,
            ),
            (~accepted & (s.retreats >= _MAX_RETREATS) & ~finite, Status.NOT_FINITE),
        )

        # Solve only as far as the last quadratic problem proved true (Eisenstat and
        # Walker 1996). A linear problem then runs straight to the target.
        surprise = jnp.abs(norm - s.step.promised_norm) / s.step.gradient_norm
        ratio = jnp.where(first, _FIRST_RATIO, jnp.minimum(surprise, _LOOSEST_RATIO))
        solving = accepted & (status == RUNNING)
        if self.precondition:
            # Eigenpairs of a Hessian that has since changed do more harm than good.
            moved = jnp.abs(s.step.cost - cost - s.step.gain) > 0.02 * s.step.gain + local.rounding
            s = s._replace(preconditioner=s.preconditioner.forgotten(moved & (s.step.gain > 1)))
        known, learns = s.preconditioner, solving & ~s.preconditioner.is_known
        if self.jacobian_rows:

            def formed() -> LowRank:
                return tree.where(
                    learns, from_jacobian(local.whitened, trial, objective.nbytes), known
                )

            s = s._replace(preconditioner=jax.lax.cond(unvmap_any(learns), formed, lambda: known))
        inner = self._inner_loop(
            objective, s, trial, local, ratio, target, jnp.where(solving, budget, 0)
        )
        preconditioner = s.preconditioner
        if self.precondition and not self.jacobian_rows:
            preconditioner = jax.lax.cond(learns, lambda: _learn(inner), lambda: known)

        # The true gradient of a stiff problem is never small, for rounding. This bound is.
        distance = jnp.hypot(inner.energy, inner.residual_norm / goal.least)
        proposal = _Proposal(
            trial, cost, norm, inner.solution, inner.energy**2 / 2, inner.residual_norm, distance
        )
        step = tree.where(accepted, proposal, s.step)
        flat = finite & (step.gain <= ROUNDING_MARGIN * local.rounding)
        closer = accepted & ((distance < 0.98 * s.least_distance) | ~inner.converged)
        idle = jnp.where(closer | ~flat, 0, s.idle + 1)
        near = solving & (distance <= goal.distance(cost)) & (norm <= goal.gradient(first_norm))
        stuck = (idle >= _PATIENCE) | (~accepted & (s.retreats >= _MAX_RETREATS))
        allowed = jnp.maximum(negligible(tree.size(trial)) + 4 * local.noise, goal.distance(cost))
        # A large gradient is rounded in every direction, and so is the step that it proposes.
        sharp = 0.1 * epsilon(cost.dtype) * step.gradient_norm <= negligible(tree.size(trial))
        status = first_of(
            (status != RUNNING, status),
            (solving & ~jnp.isfinite(inner.residual_norm), Status.NOT_FINITE),
            (near | (stuck & sharp & (step.distance <= allowed)), Status.CONVERGED),
            (stuck & flat, Status.IMPRECISE),
            (stuck, Status.STALLED),
        )
        # Noise in one direction may hide what is left in others, which the last step would fit.
        last = stuck & flat & (step.distance > ACCURACY / 16)
        origin = tree.where(last, tree.add(step.origin, step.direction), step.origin)
        entry = local.background_cost, local.observation_cost, norm
        return _OuterLoop(
            step._replace(origin=origin),
            jnp.where(accepted, 1, _retreat(s.step, s.fraction, fall)),
            jnp.where(accepted, 0, s.retreats + 1),
            jnp.where(flat, jnp.minimum(step.distance, s.least_distance), step.distance),
            idle,
            preconditioner,
            append(s.history, *entry, when=accepted | first),
            inner.log,
            status,
        )

    def result(self, search: _OuterLoop) -> Minimum:
        history, inner = close(search.history), close(search.inner_history)
        jacobian = search.preconditioner if self.jacobian_rows else None
        return Minimum(search.step.origin, search.status, inner.length, history, inner, jacobian)

    def _inner_loop(
        self,
        objective: Objective,
        s: _OuterLoop,
        at: Vector,
        local: Expansion,
        ratio: Scalar,
        target: Scalar,
        budget: Array,
    ) -> CGResult:
        norm, eps = tree.norm(local.gradient), jnp.finfo(ratio.dtype).eps
        # With no background the Hessian may be singular, and rounding then never goes away.
        target = jnp.maximum(target / 2, 0 if objective.has_background else 10 * eps * norm)

        def enough(now: CGProgress) -> Array:
            # A gradient may be nearly all in stiff directions, which cost little to remove. So
            # the residual must be small beside the step too, and tiny if this may be the last.
            last = now.energy**2 / 2 <= ROUNDING_MARGIN * local.rounding
            small = jnp.minimum(3 * now.energy, jnp.where(last, ACCURACY / 16, jnp.inf))
            wanted = jnp.minimum(jnp.maximum(ratio, eps) * norm, self.goal.least * small)
            return now.residual_norm <= jnp.maximum(wanted, target)

        def monitor(history: History, dx: Vector, residual: Vector) -> History:
            change = tree.dot(dx, tree.add(local.gradient, residual, -1)) / 2
            Jb = objective.background_cost(tree.add(at, dx))
            Jo = local.background_cost + local.observation_cost + change - Jb
            return append(history, Jb, Jo, tree.norm(residual))

        return iterate_until(
            local.hessian,
            tree.scale(-1, local.gradient),
            enough,
            max_iterations=budget,
            preconditioner=s.preconditioner if self.precondition else None,
            lanczos_vectors=self.lanczos_vectors,
            monitor=monitor,
            log=s.inner_history,
        )
