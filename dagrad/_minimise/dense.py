"""Gauss-Newton with the Hessian as a matrix, for a batch of small problems.

A batch waits for its slowest case at every iteration, so a few dear ones beat many cheap ones. It
takes only whole steps, and gives up on a problem that needs more care.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from dagrad._core import tree
from dagrad._core.status import RUNNING, History, Status, append, close, empty_history, first_of
from dagrad._core.tree import Scalar, Vector
from dagrad._minimise.minimum import ROUNDING_MARGIN, Goal, Minimiser, Minimum, Objective
from dagrad._minimise.restarts import is_absurd, symmetric
from dagrad.linalg.dense import cholesky_solve, matmul
from dagrad.linalg.precision import epsilon, negligible

LARGEST = 128  # entries of the control
_PATIENCE = 30  # iterations


class _Point(NamedTuple):
    origin: Vector
    step: Vector
    cost: Scalar
    distance: Scalar  # the length of the step, in analysis standard deviations
    first_gradient: Vector
    history: History
    status: Int[Array, ""]

    @property
    def learnt(self) -> None:
        return None


@dataclass(frozen=True)
class DenseNewton(Minimiser[_Point]):
    """For a cost with a background and Gaussian errors."""

    goal: Goal
    is_wary: bool  # whether it gives up on what may be a saddle or a false minimum, too

    def begin(self, objective: Objective, start: Vector) -> _Point:
        far = jnp.full((), jnp.inf, tree.dtype(start))
        history = empty_history(_PATIENCE + 1, far.dtype)
        return _Point(
            start, tree.zeros(start), far, far, tree.zeros(start), history, jnp.int32(RUNNING)
        )

    def step(self, objective: Objective, search: _Point) -> _Point:
        x, goal = tree.add(search.origin, search.step), self.goal
        local, layout = objective.expand(x), tree.Layout(x)
        cost, gradient = (
            local.background_cost + local.observation_cost,
            tree.flatten(local.gradient),
        )
        identity = jnp.eye(layout.size, dtype=cost.dtype)
        rows = jax.vmap(lambda v: local.whitened(layout.unflatten(v)))(identity)
        hessian = identity + matmul(rows, rows.T)
        factor = jax.lax.linalg.cholesky(hessian, symmetrize_input=False)
        step = -cholesky_solve(factor, gradient)
        distance, norm = jnp.sqrt(abs(tree.dot(step, gradient))), tree.norm(gradient)

        is_lower = cost <= search.cost + ROUNDING_MARGIN * local.rounding
        history = append(search.history, *local[:2], norm, when=is_lower | jnp.isinf(search.cost))
        # Each step shortens the next by this ratio, so it tells what this one will leave.
        ratio = jnp.where(jnp.isinf(search.distance), 1, distance / search.distance)
        is_near = (ratio < 0.5) & (distance * ratio <= goal.distance(cost) / 2)
        is_flat = (norm <= goal.gradient(history.gradient_norm[0])) | (distance <= 4 * local.noise)
        is_near &= (is_flat | (distance * ratio <= local.noise)) & (distance <= negligible(1))
        is_stiff = epsilon(cost.dtype) * jnp.diag(hessian).max() > 1e-3
        status = first_of(
            (~is_lower | ~jnp.isfinite(distance), Status.STALLED),
            (is_stiff | (history.length > _PATIENCE), Status.IMPRECISE),
            (is_near | (is_flat & (distance <= goal.distance(cost))), Status.CONVERGED),
        )
        origin = tree.where(is_lower, x, search.origin)
        first = tree.where(jnp.isinf(search.cost), local.gradient, search.first_gradient)
        return _Point(origin, layout.unflatten(step), cost, distance, first, history, status)

    def result(self, search: _Point) -> Minimum:
        history, last = close(search.history), tree.add(search.origin, search.step)
        control = tree.where(search.status == Status.CONVERGED, last, search.origin)
        is_doubtful = tree.flatten(symmetric(control, search.first_gradient)).any()
        is_doubtful |= is_absurd(history.cost[-1], jnp.asarray(self.goal.observations))
        status = first_of((self.is_wary & is_doubtful, Status.STALLED), otherwise=search.status)
        return Minimum(control, status, history.length, history, history)
