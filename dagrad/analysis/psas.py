"""The Physical-space Statistical Analysis System (Cohn and others 1998)."""

import equinox as eqx
import jax
import jax.numpy as jnp

from dagrad.analysis.inverse_hessian import InverseHessian
from dagrad.analysis.method import Solution, Windowed, check_tolerance, required_background
from dagrad.covariance import Covariance
from dagrad.linalg import tree
from dagrad.linalg.cg import CGResult, conjugate_gradients, default_lanczos_vectors
from dagrad.linalg.checks import as_count
from dagrad.linalg.implicit import as_solution, detached
from dagrad.linalg.maps import linearise, prepared
from dagrad.linalg.status import History, Status, append, close, empty_history, first_of
from dagrad.linalg.tree import Vector
from dagrad.problem import Problem
from dagrad.window import Window


class PSAS(Windowed):
    """Solve (H B Hᵀ + R) w = y − H(xb) by conjugate gradients; then xa = xb + B Hᵀ w.

    It works in observation space, and needs no root of B. A model or an operator that
    is not linear is linearised once, at the background.

    Args:
        tolerance: stop when the residual is this fraction of its first value. By
            default 1e-9 in float64, 1e-7 in float32.
        max_iterations: the limit on iterations.
        lanczos_vectors: residuals kept for re-orthogonalisation, as in `Var4D`.
    """

    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    max_iterations: int = eqx.field(default=5000, static=True, kw_only=True)
    lanczos_vectors: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_tolerance(self.tolerance)
        as_count(self.max_iterations, "max_iterations")
        if self.lanczos_vectors is not None:
            as_count(self.lanczos_vectors, "lanczos_vectors", least=0)

    def _solve(self, problem: Problem, throw: bool) -> Solution:
        window = Window(problem)
        B = prepared(required_background(window, "PSAS")._apply, window.background)
        R = prepared(window.R._apply, window.values)
        weigh = prepared(window.R._solve, window.values)
        predicted, H, Ht = linearise(window.observe, window.background)
        d = window.departures(predicted)
        # The unknown is u = σ w, so that instruments in any units count alike.
        scale = jax.lax.stop_gradient(jax.tree.map(jax.lax.rsqrt, window.R._diagonal()))
        b = tree.multiply(scale, d)

        def product(u: Vector) -> Vector:
            w = tree.multiply(scale, u)
            return tree.multiply(scale, tree.add(H(B(Ht(w))), R(w)))

        def monitor(history: History, u: Vector, residual: Vector) -> History:
            w = tree.multiply(scale, u)
            misfit = tree.add(R(w), jax.tree.map(jnp.divide, residual, scale))  # y − H x
            Jb = tree.dot(w, tree.add(d, misfit, -1)) / 2
            return append(history, Jb, tree.dot(misfit, weigh(misfit)) / 2, tree.norm(residual))

        default = 1e-9 if window.dtype == jnp.float64 else 1e-7
        tolerance = default if self.tolerance is None else self.tolerance
        kept = default_lanczos_vectors(b) if self.lanczos_vectors is None else self.lanczos_vectors

        def iterate() -> CGResult:
            history = empty_history(self.max_iterations + 1, window.dtype)
            return conjugate_gradients(
                product,
                b,
                tolerance=max(tolerance, float(jnp.finfo(window.dtype).eps) / 2),
                max_iterations=self.max_iterations,
                lanczos_vectors=kept,
                monitor=monitor,
                log=monitor(history, tree.zeros(b), b),
            )

        result = detached(iterate)
        u = as_solution(product, b, result.solution, result.converged, throw=throw)
        state = tree.add(window.background, B(Ht(tree.multiply(scale, u))))
        status = first_of(
            (~(tree.finite(state) & jnp.isfinite(result.residual_norm)), Status.NOT_FINITE),
            (result.converged, Status.CONVERGED),
            (result.iterations >= self.max_iterations, Status.MAX_ITERATIONS),
            otherwise=Status.STALLED,
        )
        return Solution(state, status, result.iterations, close(result.log))

    def _covariance(self, problem: Problem, state: Vector) -> Covariance:
        return InverseHessian(problem, tree.cast(problem.background, tree.dtype(state)))
