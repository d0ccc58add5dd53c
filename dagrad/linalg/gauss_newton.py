"""The incremental method: Gauss-Newton outer loops around conjugate gradients.

After Courtier, Thépaut and Hollingsworth (1994), with a line search, so that
the cost never rises by more than its own rounding error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad.linalg import tree
from dagrad.linalg.cg import CGResult, combine, conjugate_gradients, project
from dagrad.linalg.minimum import ROUNDING_MARGIN, Expansion, Minimum, Objective
from dagrad.linalg.status import RUNNING, History, Status, append, close, empty_history, first_of
from dagrad.linalg.tree import Scalar, Vector

_FIRST_RATIO = 1e-2  # of the first inner loop, before anything is known of the nonlinearity
_LOOSEST_RATIO = 0.1
_MAX_RETREATS = 20


class _Spectral(NamedTuple):
    """The preconditioner I + Σ (1/λ − 1) v vᵀ, which moves known eigenvalues to 1."""

    vectors: Vector
    shrink: Float[Array, " m"]

    def __call__(self, r: Vector) -> Vector:
        return tree.add(r, combine(self.vectors, self.shrink * project(self.vectors, r)))


def _learn(inner: CGResult) -> _Spectral:
    values, vectors, errors = inner.eigenpairs()
    # A pair with |A v − λ v|² above λ would create a small eigenvalue as it removes a large one.
    floor = jnp.finfo(values.dtype).eps ** 0.5
    useful = (values > 1) & (errors**2 < values)
    shrink = jnp.maximum(1 / jnp.where(useful, values, 1), floor) - 1
    return _Spectral(vectors, shrink)


class _Step(NamedTuple):
    """An accepted point, and the step that the quadratic problem proposes from it."""

    origin: Vector
    cost: Scalar
    gradient_norm: Scalar
    direction: Vector
    gain: Scalar  # the fall in cost that the whole step promises
    promised_norm: Scalar  # the gradient norm that it promises


class _State(NamedTuple):
    step: _Step
    fraction: Scalar
    retreats: Int[Array, ""]
    target: Scalar
    preconditioner: _Spectral
    history: History
    inner_history: History
    status: Int[Array, ""]


def _judge(step: _Step, fraction: Scalar, cost: Scalar, norm: Scalar, rounding: Scalar) -> Array:
    """Whether a trial point is good enough to move to."""
    expected = step.gain * fraction * (2 - fraction)
    fall = step.cost - cost
    # Close to the minimum the cost is flat to rounding, but the gradient still tells.
    by_gradient = (norm < step.gradient_norm) & (fall >= -rounding)
    return jnp.where(expected <= rounding, by_gradient, fall >= expected / 4)


def _retreat(step: _Step, fraction: Scalar, cost: Scalar) -> Scalar:
    """The minimum of the parabola through the origin and the failed trial, within bounds."""
    descent = 2 * step.gain * fraction
    excess = cost - step.cost + descent
    shorter = jnp.where(excess > 0, descent / (2 * jnp.where(excess > 0, excess, 1)), 0.25)
    return fraction * jnp.clip(shorter, 0.1, 0.6)


def gauss_newton(
    objective: Objective,
    start: Vector,
    *,
    tolerance: ArrayLike,
    max_iterations: int,
    outer_loops: int,
    inner_iterations: int,
    lanczos_vectors: int,
    precondition: bool,
) -> Minimum:
    """Minimise until the gradient norm is `tolerance` times its first value.

    Each pass of the loop tries one point. If it is accepted, the pass also solves
    the quadratic problem there; if not, it shortens the step. So the model, its
    tangent and its adjoint are compiled once, and not again for the line search.
    """
    pairs = lanczos_vectors if precondition and objective.has_background else 0

    def inner_loop(
        s: _State, at: Vector, local: Expansion, ratio: Scalar, budget: Array
    ) -> CGResult:
        def monitor(history: History, dx: Vector, residual: Vector) -> History:
            change = tree.dot(dx, tree.add(local.gradient, residual, -1)) / 2
            Jb = objective.background_cost(tree.add(at, dx))
            Jo = local.background_cost + local.observation_cost + change - Jb
            return append(history, Jb, Jo, tree.norm(residual))

        return conjugate_gradients(
            local.hessian,
            tree.scale(-1, local.gradient),
            tolerance=ratio,
            max_iterations=budget,
            preconditioner=s.preconditioner if pairs else None,
            lanczos_vectors=lanczos_vectors,
            monitor=monitor,
            log=s.inner_history,
        )

    def attempt(s: _State) -> _State:
        first = s.history.length == 0
        trial = tree.add(s.step.origin, s.step.direction, s.fraction)
        local = objective._expand(trial)
        cost = local.background_cost + local.observation_cost
        norm = tree.norm(local.gradient)
        finite = jnp.isfinite(cost) & jnp.isfinite(norm)
        accepted = finite & (first | _judge(s.step, s.fraction, cost, norm, local.rounding))
        target = jnp.where(first, tolerance * norm, s.target)
        budget = jnp.minimum(inner_iterations, max_iterations - s.inner_history.length)
        at_rounding = finite & (s.step.gain <= ROUNDING_MARGIN * local.rounding)
        status = first_of(
            (first & ~finite, Status.NOT_FINITE),
            (accepted & (norm <= target), Status.CONVERGED),
            (accepted & ((budget == 0) | (s.history.length == outer_loops)), Status.MAX_ITERATIONS),
            (accepted, RUNNING),
            (at_rounding & (s.retreats >= 1), Status.CONVERGED),
            ((s.retreats >= _MAX_RETREATS) & ~finite, Status.NOT_FINITE),
            (s.retreats >= _MAX_RETREATS, Status.STALLED),
        )

        # Solve only as far as the last quadratic problem proved true (Eisenstat and
        # Walker 1996). A linear problem then runs straight to the target.
        surprise = jnp.abs(norm - s.step.promised_norm) / s.step.gradient_norm
        ratio = jnp.where(first, _FIRST_RATIO, jnp.minimum(surprise, _LOOSEST_RATIO))
        ratio = jnp.maximum(ratio, target / (2 * jnp.where(norm > 0, norm, 1)))
        ratio = jnp.maximum(ratio, jnp.finfo(ratio.dtype).eps)
        solving = accepted & (status == RUNNING)
        if pairs:
            # Eigenpairs of a Hessian that has since changed do more harm than good.
            moved = jnp.abs(s.step.cost - cost - s.step.gain) > 0.02 * s.step.gain + local.rounding
            shrink = jnp.where(moved & (s.step.gain > 1), 0, s.preconditioner.shrink)
            s = s._replace(preconditioner=s.preconditioner._replace(shrink=shrink))
        inner = inner_loop(s, trial, local, ratio, jnp.where(solving, budget, 0))
        preconditioner = s.preconditioner
        if pairs:
            unknown = solving & (preconditioner.shrink == 0).all()
            preconditioner = jax.lax.cond(unknown, lambda: _learn(inner), lambda: s.preconditioner)

        gain = -tree.dot(local.gradient, inner.solution) / 2
        proposal = _Step(trial, cost, norm, inner.solution, gain, inner.residual_norm)
        entry = local.background_cost, local.observation_cost, norm
        return _State(
            tree.where(accepted, proposal, s.step),
            jnp.where(accepted, 1, _retreat(s.step, s.fraction, cost)),
            jnp.where(accepted, 0, s.retreats + 1),
            target,
            preconditioner,
            append(s.history, *entry, when=accepted | first),
            inner.log,
            first_of(
                (solving & ~jnp.isfinite(inner.residual_norm), Status.NOT_FINITE), otherwise=status
            ),
        )

    one = jnp.ones((), tree.dtype(start))
    initial = _State(
        _Step(start, one, one, tree.zeros(start), one, one),
        one,
        jnp.zeros((), jnp.int32),
        one,
        _Spectral(tree.zeros(start, pairs), jnp.zeros(pairs, one.dtype)),
        empty_history(outer_loops + 1, one.dtype),
        empty_history(max_iterations, one.dtype),
        jnp.asarray(RUNNING, jnp.int32),
    )
    end = jax.lax.while_loop(lambda s: s.status == RUNNING, attempt, initial)
    inner_history = close(end.inner_history)
    return Minimum(
        end.step.origin, end.status, inner_history.length, close(end.history), inner_history
    )
