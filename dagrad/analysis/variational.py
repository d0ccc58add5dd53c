"""3D-Var and 4D-Var."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from dagrad.analysis.cost import CostFunction
from dagrad.analysis.inverse_hessian import InverseHessian
from dagrad.analysis.method import Method, Solution, Windowed, check_tolerance, require_one_time
from dagrad.covariance import Covariance
from dagrad.covariance.nonlinear import is_linear
from dagrad.errors import InputError
from dagrad.forecast import STORAGES, Storage, check_model
from dagrad.linalg import tree
from dagrad.linalg.cg import (
    conjugate_gradients,
    default_lanczos_vectors,
    default_tolerance,
    tight_tolerance,
)
from dagrad.linalg.checks import as_callable, as_count, check_choice, naming
from dagrad.linalg.descent import descend
from dagrad.linalg.gauss_newton import gauss_newton
from dagrad.linalg.implicit import MAX_ITERATIONS, as_minimum, detached
from dagrad.linalg.lbfgs import lbfgs
from dagrad.linalg.minimum import Minimum
from dagrad.linalg.partition import replaced
from dagrad.linalg.status import Status
from dagrad.linalg.tree import Vector
from dagrad.linalg.unrolled import unrolled
from dagrad.problem import Problem
from dagrad.window import Window


class _Fixed(eqx.Module):
    """An optax optimiser, whose functions could not otherwise pass through `jax.jit`."""

    rule: optax.GradientTransformation = eqx.field(static=True)


def _as_optimiser(value: Any) -> Any:
    if value is None or isinstance(value, _Fixed):
        return value
    if not (hasattr(value, "init") and hasattr(value, "update")):
        raise InputError(
            "optimiser must be an optax optimiser, such as `optax.lbfgs()`, or a module with the "
            "same `init` and `update`."
        )
    return value if isinstance(value, eqx.Module) else _Fixed(value)


class Variational(Method):
    incremental: bool | None = eqx.field(default=None, static=True, kw_only=True)
    optimiser: Any = eqx.field(default=None, kw_only=True, converter=_as_optimiser)
    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    max_iterations: int = eqx.field(default=5000, static=True, kw_only=True)
    outer_loops: int = eqx.field(default=200, static=True, kw_only=True)
    inner_iterations: int | None = eqx.field(default=None, static=True, kw_only=True)
    lanczos_vectors: int | None = eqx.field(default=None, static=True, kw_only=True)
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
        check_tolerance(self.tolerance)
        as_count(self.max_iterations, "max_iterations")
        as_count(self.outer_loops, "outer_loops")
        if self.inner_iterations is not None:
            as_count(self.inner_iterations, "inner_iterations")
        if self.lanczos_vectors is not None:
            as_count(self.lanczos_vectors, "lanczos_vectors", least=0)
        if self.optimiser is not None and self.incremental:
            raise InputError("An optimiser minimises the full cost; leave out `incremental`.")

    def _takes_laws(self) -> bool:
        return True

    def _search(self, cost: CostFunction) -> Minimum:
        """Where the cost has false minima, start from the minimum of a convex stand-in."""
        if cost._misfit.is_convex:
            return self._minimise(cost, cost.start)

        def stage(start: Vector, first: Array) -> tuple[Vector, Minimum]:
            minimum = self._minimise(replaced(cost, _first=first), start)
            return minimum.control, minimum._replace(control=None)

        control, both = jax.lax.scan(stage, cost.start, jnp.array([True, False]))
        last = jax.tree.map(lambda a: a[1], both)
        return last._replace(control=control, iterations=both.iterations.sum(dtype=jnp.int32))

    def _minimise(self, cost: CostFunction, start: Vector) -> Minimum:
        optimiser = self.optimiser
        optimiser = optimiser.rule if isinstance(optimiser, _Fixed) else optimiser
        if self.unroll is not None:
            return unrolled(cost, start, optimiser, self.unroll)
        # With no background, nothing bounds the Hessian below, and a small gradient says less.
        default = default_tolerance(start) if cost.has_background else tight_tolerance(start)
        tolerance = default if self.tolerance is None else self.tolerance
        limits = {"tolerance": tolerance, "max_iterations": self.max_iterations}
        if optimiser is not None:
            return descend(cost, start, optimiser, **limits)
        # Reweighting converges slowly, so laws go to L-BFGS unless the user says otherwise.
        usual = cost._misfit.is_gaussian or cost._inner is not cost._window
        if not (usual if self.incremental is None else self.incremental):
            return lbfgs(cost, start, **limits)
        kept = self.lanczos_vectors
        return gauss_newton(
            cost,
            start,
            **limits,
            outer_loops=self.outer_loops,
            inner_iterations=self.inner_iterations or self.max_iterations,
            lanczos_vectors=default_lanczos_vectors(start) if kept is None else kept,
            precondition=self.precondition,
        )

    def _solution(self, cost: CostFunction, throw: bool) -> Solution:
        minimum = self._search(cost) if self.unroll else detached(lambda: self._search(cost))
        control, status = minimum.control, minimum.status
        if not cost.has_background:
            unseen = ~detached(lambda: _is_determined(cost, minimum.control))
            status = jnp.where(unseen & (status != Status.NOT_FINITE), Status.UNDETERMINED, status)
        if not self.unroll:
            J = cost.__call__ if self.derivative == "exact" else cost._quadratic(control)
            accuracy = max(tight_tolerance(cost.start), min(self.tolerance or 1, 1e-8))
            found = status == Status.CONVERGED
            control = as_minimum(J, control, found, tolerance=accuracy, throw=throw)
        kept = None if is_linear(cost._window.B) else control
        return Solution(cost.state(control), status.astype(jnp.int32), *minimum[2:], kept)


def _is_determined(cost: CostFunction, control: Vector) -> Bool[Array, ""]:
    """A random right-hand side has a part in any null space, which no solve can remove."""
    hessian = cost._expand(control).hessian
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

    The operators may be nonlinear. The settings are those of `Var4D`, less the last three.
    """

    def _solve(self, problem: Problem, throw: bool) -> Solution:
        require_one_time(problem, "Var3D")
        return self._solution(CostFunction(problem), throw)

    def _covariance(self, problem: Problem, state: Vector) -> Covariance:
        return InverseHessian(problem, state)


class Var4D(Variational, Windowed):
    """Fit a model trajectory to a window of observations (Le Dimet and Talagrand 1986).

    Args:
        incremental: outer loops that linearise, with conjugate gradients inside (the
            default). If false, L-BFGS minimises the full nonlinear cost.
        optimiser: any optax optimiser, for the full cost. Build it once: a new one compiles again.
        tolerance: stop when the gradient norm is this fraction of its first value, or when
            rounding hides any further gain. By default 1e-6 in float32, and 1e-7 in float64
            (1e-12 with no background).
        max_iterations: the limit on iterations, inner ones in all.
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

    def _solve(self, problem: Problem, throw: bool) -> Solution:
        cost = CostFunction(problem, trajectory=self.trajectory)
        if self.inner_model is not None:
            with naming("inner_model"):
                check_model(self.inner_model, self._initial(problem.background))
            cost._inner = Window(replaced(problem, model=self.inner_model), self.trajectory)
        return self._solution(cost, throw)

    def _covariance(self, problem: Problem, state: Vector) -> Covariance:
        return InverseHessian(problem, state, self.trajectory)
