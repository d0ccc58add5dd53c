"""The analysis error covariance of the variational methods."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from dagrad._core import tree
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.cost import Cost
from dagrad.analysis._base.gain import either, exact_variances, forgets_error, remaining
from dagrad.analysis._base.posterior import EXACT_VARIANCES, AnalysisCovariance, Variances
from dagrad.analysis._base.square_root import SquareRoot, is_affordable
from dagrad.errors import InputError
from dagrad.forecast import Storage
from dagrad.linalg import implicit
from dagrad.linalg.dense import whiten
from dagrad.linalg.maps import linearise, matrix_of, prepared, sum_of_squares, transpose
from dagrad.linalg.precision import ACCURACY, epsilon
from dagrad.system import System

_SMALL = 512
_FAILURE = (
    "The solve for the analysis error did not converge: the Hessian is singular or nearly so. "
    "Give a `background_error`, or use float64."
)


class Hessian:
    """The pieces of A = I + Uᵀ Hᵀ R⁻¹ H U at one state."""

    def __init__(self, problem: System, at: Vector, storage: Storage, throw: bool) -> None:
        self.failure = _FAILURE if throw else None
        cost = Cost(problem, storage)
        self.window, self.control = cost.window, cost.start
        self.U, self.weigh, self.prior = (
            cost.increment,
            cost.misfit.weigh,
            float(cost.has_background),
        )
        self.Ut = transpose(self.U, self.control)
        self.predicted, self.H, self.Ht = linearise(self.window.observe, at)

    def hessian(self, v: Vector) -> Vector:
        return tree.add(self.Ut(self.Ht(self.weigh(self.H(self.U(v))))), v, self.prior)

    def solve(
        self, v: Vector, tolerance: ArrayLike | None = None, limit: int = implicit.MAX_ITERATIONS
    ) -> Vector:
        """A⁻¹ v: to rounding, or roughly to a given tolerance."""
        rough = tolerance is not None
        return implicit.solve(
            self.hessian, v, failure=self.failure, tolerance=tolerance, rough=rough, limit=limit
        )


class InverseHessian(AnalysisCovariance):
    """U A⁻¹ Uᵀ, where A is the Gauss-Newton Hessian of the cost, and B = U Uᵀ.

    A product or a sample costs one conjugate-gradient solve. The root is
    U χ + U A⁻¹ Uᵀ Hᵀ R⁻¹ (R^½ η − H U χ): the error of an analysis of perturbed data.
    In this form a `rough` solve, which stops early, errs towards the background error.
    It needs a background, and never raises: JAX does not cache a program that can.
    """

    at: Vector
    storage: Storage = eqx.field(default="auto", static=True)
    rough: bool = eqx.field(default=False, static=True)

    def _linearised(self) -> Hessian:
        return Hessian(self.problem, self.at, self.storage, self.throw)

    @compiled
    def apply(self, x: Vector) -> Vector:
        local = self._linearised()
        return local.U(local.solve(local.Ut(x)))

    @compiled
    def root(self, control: Vector) -> Vector:
        local = self._linearised()
        prior = local.control if control[0] is None else control[0]
        innovation = tree.add(local.window.R.root(control[1]), local.H(local.U(prior)), -1)
        forcing, tolerance = local.Ut(local.Ht(local.weigh(innovation))), None
        if self.rough:
            # A ≥ I, so a residual of about 1 for each observation is within the sample's own size.
            tolerance = jnp.minimum(0.03, tree.size(innovation) ** 0.5 / tree.norm(forcing))
        return local.U(tree.add(prior, local.solve(forcing, tolerance)))

    @compiled
    def variances(self) -> Variances:
        local = self._linearised()
        window, unknowns = local.window, tree.size(local.control)
        count = tree.size(window.values)
        dual = window.B is not None and count < unknowns and unknowns > _SMALL
        if (count if dual else unknowns) > EXACT_VARIANCES:
            raise InputError(
                f"Exact variances need at most {EXACT_VARIANCES} observations or unknowns, but "
                f"there are {count} and {unknowns}. Estimate them from `sample(key, count)`."
            )
        item_bytes = tree.nbytes(local.control) + 4 * tree.nbytes(self.at)
        if not dual and is_affordable(window):
            return exact_variances(SquareRoot(window, self.at))
        if window.B is None or not dual:
            like, spread = local.control, local.U
            S = matrix_of(local.hessian, like, item_bytes)
            stiff = jnp.asarray(False)
        else:
            # In observation space the same matrix is B − B Hᵀ (H B Hᵀ + R)⁻¹ H B.
            B, R = prepared(window.B.apply, self.at), prepared(window.R.apply, window.values)
            like, spread = window.values, lambda w: B(local.Ht(w))
            S = matrix_of(lambda w: tree.add(local.H(spread(w)), R(w)), like, item_bytes)
            stiff = forgets_error(window, S)

        def usual() -> Variances:
            factor = jnp.linalg.cholesky(S)
            rows = whiten(factor, jnp.eye(len(S), dtype=S.dtype))
            sums = sum_of_squares(
                lambda i: spread(tree.unflatten(rows[i], like)), len(S), item_bytes
            )
            if dual:
                return remaining(window, sums)
            kept = jnp.diag(factor) ** 2 / jnp.diag(S)
            return sums, ~(kept > epsilon(S.dtype) / ACCURACY).all() | ~tree.finite(sums)

        return either(window, stiff, exact_variances, usual, self.at)
