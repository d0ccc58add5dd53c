"""3D-Var and 4D-Var."""

import functools
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from dagrad._core import tree
from dagrad._core.checks import as_count, check_choice, naming
from dagrad._core.partition import replaced
from dagrad._core.status import Status
from dagrad._core.tree import Vector
from dagrad._minimise.descent import descend
from dagrad._minimise.gauss_newton import gauss_newton
from dagrad._minimise.lbfgs import lbfgs
from dagrad._minimise.minimum import Goal, Minimum
from dagrad._minimise.optimisers import as_optimiser, rule_of
from dagrad._minimise.pairs import SHORT, Pairs, affordable, no_pairs
from dagrad._minimise.unrolled import unrolled
from dagrad._tracing.callables import as_callable
from dagrad._tracing.products import has_tangents
from dagrad.analysis._base.cost import Cost
from dagrad.analysis._base.inverse_hessian import InverseHessian
from dagrad.analysis._base.method import (
    Fallback,
    Iterative,
    Solution,
    Windowed,
    continued,
    failure,
    is_held_back,
    require_one_time,
)
from dagrad.analysis._base.window import Window
from dagrad.covariance import Covariance
from dagrad.covariance.damping import damping
from dagrad.covariance.nonlinear import is_linear
from dagrad.errors import InputError
from dagrad.forecast import STORAGES, Storage, check_model
from dagrad.linalg.cg import (
    conjugate_gradients,
    default_lanczos_vectors,
    default_tolerance,
    tight_tolerance,
)
from dagrad.linalg.implicit import MAX_ITERATIONS, as_minimum, detached
from dagrad.linalg.precision import epsilon, rarely
from dagrad.problem import Problem, has_laws

_OUTER_LOOPS = 200
_PATIENCE = 1000  # iterations of a long memory, before conjugate gradients take over


class Variational(Iterative):
    incremental: bool | None = eqx.field(default=None, static=True, kw_only=True)
    optimiser: Any = eqx.field(default=None, kw_only=True, converter=as_optimiser)
    accuracy: float | None = eqx.field(default=None, static=True, kw_only=True)
    outer_loops: int = eqx.field(default=_OUTER_LOOPS, static=True, kw_only=True)
    inner_iterations: int | None = eqx.field(default=None, static=True, kw_only=True)
    precondition: bool = eqx.field(default=True, static=True, kw_only=True)
    derivative: Literal["exact", "gauss-newton"] = eqx.field(
        default="exact", static=True, kw_only=True
    )
    unroll: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_choice(self.derivative, "derivative", ("exact", "gauss-newton"))
        if self.unroll is not None:
            as_count(self.unroll, "unroll")
            if self.incremental or self.derivative != "exact":
                raise InputError("`unroll` goes without `incremental` and `derivative`.")
        if self.accuracy is not None:
            if not 0 < self.accuracy <= 1:
                raise InputError(f"accuracy is a share, above 0 and up to 1, not {self.accuracy}.")
            if self.tolerance is not None or self.unroll is not None:
                raise InputError("`accuracy` goes without `tolerance` and `unroll`.")
        as_count(self.outer_loops, "outer_loops")
        if self.inner_iterations is not None:
            as_count(self.inner_iterations, "inner_iterations")
        if self.optimiser is not None and self.incremental:
            raise InputError("An optimiser minimises the full cost; leave out `incremental`.")

    takes_laws = relinearises = True

    @property
    def is_optimal(self) -> bool:  # type: ignore[override]
        return self.unroll is None

    def _cost(self, problem: Problem) -> Cost:
        return Cost(problem, "auto")

    def solve(self, window: Window) -> Solution:
        return self.resume(window, None)[0]

    def memory(self, window: Window) -> Pairs | None:
        """An empty long memory, if L-BFGS with one is the better solver here.

        Args:
            window: as in `solve`.
        """
        return None

    def resume(self, window: Window, pairs: Pairs | None) -> tuple[Solution, Pairs | None]:
        """`solve`, with the `memory` that a similar window has filled; and that memory after.

        Args:
            window: as in `solve`.
            pairs: the steps and changes of gradient that L-BFGS remembers, from `memory` or from
                the last call.
        """
        cost, later = self._cost(window.problem), self.fallback(window) is not None
        # An optimiser's step sizes are in the units that the user chose.
        cost = cost if self.optimiser is not None or self.unroll else cost.equilibrated()
        pairs = pairs or self.memory(window)
        at_once = pairs is not None and not later and _has_tangents(window)

        def search() -> Minimum:
            found = self._search(cost, not (later or at_once), pairs)
            if not at_once:
                return found
            first = found._replace(pairs=None)
            again = functools.partial(self._minimise, cost, first.control, True, None, True)
            both = rarely(is_held_back(first), lambda: continued(first, again()), lambda: first)
            return both._replace(pairs=found.pairs)

        minimum = search() if self.unroll else detached(search)
        return self._solution(cost, minimum, window.throw, later), minimum.pairs

    def covariance(self, problem: Problem, state: Vector) -> Covariance:
        return InverseHessian(problem, state, getattr(self, "trajectory", "auto"))

    def _is_incremental(self, problem: Problem) -> bool:
        if self.incremental is not None or self.optimiser is not None:
            return bool(self.incremental)
        # Reweighting converges slowly, so laws go to L-BFGS unless the user says otherwise.
        return not has_laws(problem) or getattr(self, "inner_model", None) is not None

    def fallback(self, window: Window) -> Fallback | None:
        """Gradients alone cannot fit a stiff problem, nor prove that they have."""
        long = jax.eval_shape(lambda: self.memory(window)) is not None
        # Under a transformation, `resume` hands over, so that one derivative serves both solvers.
        if long and window.problem.internals.may_be_batched:
            return None
        if not long and (self.unroll or self.accuracy or self._is_incremental(window.problem)):
            return None

        def by_newton(first: Solution) -> Solution:
            cost, start = self._cost(window.problem).equilibrated(), first.control
            if not cost.has_background:
                start = jax.tree.map(jnp.divide, first.increment, cost.increment(tree.ones(start)))
            minimum = detached(lambda: self._minimise(cost, start, True, None, by_newton=True))
            second = self._solution(cost, minimum, window.throw, True)
            # The first status says more about a cost that is not smooth.
            settled = long | (second.status == Status.CONVERGED)
            status = jnp.where(settled, second.status, first.status)
            return second._replace(status=status)

        return by_newton if _has_tangents(window) else None

    def _search(self, cost: Cost, patient: bool, pairs: Pairs | None) -> Minimum:
        """Where the cost has false minima, start from the minimum of a convex stand-in."""
        if cost.misfit.is_convex:
            return self._minimise(cost, cost.start, patient, pairs)

        def stage(start: Vector, first: Array) -> tuple[Vector, Minimum]:
            minimum = self._minimise(replaced(cost, _first=first), start, patient, None)
            return minimum.control, minimum._replace(control=None)

        control, both = jax.lax.scan(stage, cost.start, jnp.array([True, False]))
        last = tree.take(both, 1)
        return last._replace(control=control, iterations=both.iterations.sum(dtype=jnp.int32))

    def _minimise(
        self, cost: Cost, start: Vector, patient: bool, pairs: Pairs | None, by_newton: bool = False
    ) -> Minimum:
        optimiser = None if by_newton else rule_of(self.optimiser)
        if self.unroll is not None:
            return unrolled(cost, start, optimiser, self.unroll)
        # With no background, nothing bounds the Hessian below, and a small gradient says less.
        default = default_tolerance(start) if cost.has_background else tight_tolerance(start)
        tolerance = default if self.tolerance is None else self.tolerance
        # A Hessian with a unit diagonal and a smaller eigenvalue leaves the state undetermined.
        least = 1.0 if cost.has_background else (100 * epsilon(tree.dtype(start))) ** 0.5
        goal = Goal(tolerance, self.accuracy, tree.size(cost.window.values), least)
        limit = self.max_iterations
        if optimiser is not None:
            return descend(cost, start, optimiser, goal, max_iterations=limit)
        if pairs is not None:
            found = lbfgs(
                cost,
                start,
                goal,
                pairs,
                max_iterations=limit,
                patience=None if patient else _PATIENCE,
                preconditioner=cost.window.B and damping(cost.window.B),
            )
            return found._replace(
                inner_history=None if self.incremental is False else found.history
            )
        if not by_newton and not self._is_incremental(cost.window.problem):
            pairs, patience = no_pairs(start, SHORT), None if patient else limit
            found = lbfgs(cost, start, goal, pairs, max_iterations=limit, patience=patience)
            return found._replace(pairs=None)
        return gauss_newton(
            cost,
            start,
            goal,
            max_iterations=limit,
            outer_loops=self.outer_loops,
            inner_iterations=self.inner_iterations or limit,
            lanczos_vectors=self._vectors(start),
            precondition=self.precondition,
        )

    def _solution(self, cost: Cost, minimum: Minimum, throw: bool, keep: bool) -> Solution:
        control, status = minimum.control, minimum.status
        if not cost.has_background:
            unseen = ~detached(lambda: _is_determined(cost, minimum.control))
            status = jnp.where(unseen & (status != Status.NOT_FINITE), Status.UNDETERMINED, status)
        if not self.unroll:
            cost = cost.shifted(control)
            J = cost.__call__ if self.derivative == "exact" else cost.quadratic(control)
            accuracy = max(tight_tolerance(cost.start), min(self.tolerance or 1, 1e-8))
            # A result that was asked for within a budget is differentiated as if it were final.
            found = failure(self, status) == Status.CONVERGED
            control = as_minimum(J, control, found, tolerance=accuracy, throw=throw)
        kept = control if keep or not is_linear(cost.window.B) else None
        state, increment = cost.state(control), cost.increment(control)
        return Solution(state, status.astype(jnp.int32), *minimum[2:5], kept, increment)


def _has_tangents(window: Window) -> bool:
    return has_tangents(jax.make_jaxpr(window.observe)(window.background).jaxpr)


def _is_determined(cost: Cost, control: Vector) -> Bool[Array, ""]:
    """A random right-hand side has a part in any null space, which no solve can remove."""
    hessian = cost.expand(control).hessian
    probe = tree.normal(jax.random.key(0), control)
    tolerance = 0.001 / tree.size(control) ** 0.5
    result = conjugate_gradients(
        hessian,
        probe,
        tolerance=tolerance,
        max_iterations=min(MAX_ITERATIONS, 20 * tree.size(control)),
        lanczos_vectors=default_lanczos_vectors(control),
    )
    # The solver's own residual drifts from the true one when the matrix is singular.
    residual = tree.norm(tree.add(probe, hessian(result.solution), -1))
    curvature = tree.norm(hessian(probe)) * tree.norm(result.solution) / tree.dot(probe, probe)
    resolved = curvature * jnp.finfo(curvature.dtype).eps < 0.01
    return (residual <= 10 * tolerance * tree.norm(probe)) & resolved


class Var3D(Variational):
    """Minimise the cost of observations at one time, in the control variable (Lorenc 1986).

    The operators may be nonlinear. The settings are those of `Var4D`.
    """

    def _cost(self, problem: Problem) -> Cost:
        require_one_time(problem, "Var3D")
        return super()._cost(problem)


class Var4D(Variational, Windowed):  # type: ignore[override]
    """Fit a model trajectory to a window of observations (Le Dimet and Talagrand 1986).

    Args:
        incremental: if true, outer loops linearise, with conjugate gradients inside. If false,
            L-BFGS minimises the full nonlinear cost. By default L-BFGS takes costly models, and
            errors that are not Gaussian. It hands a stiff problem over to the outer loops.
        optimiser: any optax optimiser, for the full cost. Build it once: a new one compiles again.
        tolerance: stop when the gradient norm is this fraction of its first value, and the
            analysis is within √tolerance standard deviations of the minimum; or when rounding
            hides any further gain. By default 1e-6 in float32, and 1e-7 in float64 (1e-12 with
            no background).
        accuracy: in place of that, stop once J − J* ≤ accuracy² J*, where J* is the least cost.
            With 0.1, what is left is about a tenth of the error that the statistics imply.
        max_iterations: the limit on iterations, inner ones in all.
        on_limit: "return" makes the limits a budget. The result so far then comes back with
            `Status.MAX_ITERATIONS`, and any other failure still raises.
        outer_loops: the limit on outer loops.
        inner_iterations: the limit on iterations in one outer loop.
        lanczos_vectors: residuals kept for re-orthogonalisation and eigenpairs. By
            default up to 64, within 16 MiB.
        precondition: precondition later outer loops with eigenpairs from earlier ones.
        derivative: the Hessian in the implicit derivative of the analysis. "gauss-newton"
            neglects the curvature of the model and the operators, and costs less.
        unroll: take exactly this many steps of `optimiser`, or of Nesterov's method, and
            differentiate those steps. The optimiser may be a module with weights to learn.
        trajectory: what the adjoint keeps: "store" (everything), "recompute" (one state
            for each step) or "checkpoint" (about 2√steps states). "auto" goes by size.
        sub_window: with a `model_error`, the constraint is weak: an error of that covariance is
            added at each step, and stays the same for this many. "whole" makes it one bias.
        inner_model: a cheaper model of the same state and step, for the inner loops. Each outer
            loop still takes the full model's gradient, so the analysis is the same.
    """

    trajectory: Storage = eqx.field(default="auto", static=True, kw_only=True)
    inner_model: Any = eqx.field(
        default=None, kw_only=True, converter=lambda m: m and as_callable(m, "inner_model")
    )

    def __check_init__(self) -> None:
        check_choice(self.trajectory, "trajectory", STORAGES)
        if self.inner_model and (self.incremental is False or self.optimiser or self.unroll):
            raise InputError("inner_model is for the inner loops of the incremental method.")

    def memory(self, window: Window) -> Pairs | None:
        """A product with the Hessian costs no less than a gradient, and outer loops start afresh.

        So L-BFGS wins if it can keep most of its pairs, and the model costs more than they do.
        """
        problem, size = window.problem, tree.size(self.initial(window.background))
        settings = self.inner_iterations, self.lanczos_vectors, self.inner_model, self.unroll
        chosen = any(each is not None for each in (*settings, self.optimiser)) or self.incremental
        if chosen or self.outer_loops != _OUTER_LOOPS or not self.precondition:
            return None
        if (
            window.B is None
            or has_laws(problem)
            or size < 2**10
            or size * problem.last_step < 2**15
        ):
            return None
        capacity = affordable(like := window.B.control_structure)
        return no_pairs(like, capacity) if capacity >= SHORT else None

    def _cost(self, problem: Problem) -> Cost:
        if self.inner_model is not None:
            with naming("inner_model"):
                fields = self.initial(problem.background)
                check_model(self.inner_model, getattr(problem.view, "state", fields))
        return Cost(problem, self.trajectory, self.inner_model)
