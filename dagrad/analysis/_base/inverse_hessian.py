"""The analysis error covariance of the variational methods."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dagrad._core import tree
from dagrad._core.checks import is_traced
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.gain import either, exact_variances, remaining
from dagrad.analysis._base.hessian import Hessian
from dagrad.analysis._base.posterior import EXACT_VARIANCES, AnalysisCovariance, Variances
from dagrad.analysis._base.square_root import SquareRoot, is_affordable
from dagrad.analysis._base.window import required_background
from dagrad.covariance import Dense
from dagrad.errors import InputError
from dagrad.forecast import Storage
from dagrad.linalg.dense import matmul, whiten
from dagrad.linalg.maps import matrix_of, prepared, sum_of_squares
from dagrad.linalg.precision import ACCURACY, epsilon, is_stiff
from dagrad.system import System, background_error_of

_SMALL = 512


def count_of_values(system: System) -> int:
    """Without padding and gaps where those are known, rounded up so that programs are shared."""
    values = [each.values for each in system.instruments]
    if is_traced(values) or tree.size(values) <= _SMALL:
        return tree.size(values)
    present = sum(int(np.isfinite(each).sum()) for each in values)
    return min(tree.size(values), _SMALL * max(1, -(-present // _SMALL)))


def _without_padding(system: System, count: int) -> System:
    """With B as a matrix, if its control is far longer than the state and than `count` values."""
    B, size = background_error_of(system), tree.size(system.background)
    length = 0 if B is None else min(count, tree.size(B.control_structure))
    if B is None or size > EXACT_VARIANCES or length <= min(2 * size + _SMALL, EXACT_VARIANCES):
        return system
    return dataclasses.replace(system, background_error=Dense(B.dense()))


class _Form(NamedTuple):
    """A matrix S to factorise, and the map that takes a row of its inverse root to the state."""

    matrix: Float[Array, "m m"]
    spread: Callable[[Array], Vector]
    is_stiff: Bool[Array, ""]


def _in_control_space(local: Hessian, is_small: bool, item_bytes: int) -> _Form:
    like = local.control
    if is_small:
        whitened = local.window.whitener()
        G = matrix_of(lambda v: whitened(local.H(local.U(v))), like, item_bytes)
        S = jnp.eye(G.shape[1], dtype=G.dtype) + matmul(G.T, G)
    else:
        S = matrix_of(local.hessian, like, item_bytes)
    return _Form(S, lambda v: local.U(tree.unflatten(v, like)), is_stiff(jnp.diag(S) / 8))


def _in_observation_space(local: Hessian, count: int, item_bytes: int) -> _Form:
    """B − B Hᵀ (H B Hᵀ + R)⁻¹ H B, on `count` values that include all those present."""
    window, B = local.window, required_background(local.window, "This form")
    B, R = prepared(B.apply, window.background), prepared(window.R.apply, window.values)
    present = tree.flatten(window.present)
    kept = jnp.argsort(~present)[:count]

    def observed(w: Array) -> Vector:
        return tree.unflatten(jnp.zeros(len(present), w.dtype).at[kept].set(w), window.values)

    def spread(w: Array) -> Vector:
        return B(local.Ht(observed(w)))

    def innovation(w: Array) -> Array:
        return tree.flatten(tree.add(local.H(spread(w)), R(observed(w))))[kept]

    S = matrix_of(innovation, jax.ShapeDtypeStruct((count,), window.dtype), item_bytes)
    return _Form(S, spread, is_stiff(jnp.diag(S) / tree.flatten(window.R.diagonal())[kept]))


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

    def variances(self) -> Variances:
        return self._variances(count_of_values(self.problem))

    @compiled
    def _variances(self, count: int) -> Variances:
        local = Hessian(_without_padding(self.problem, count), self.at, self.storage, self.throw)
        window, unknowns = local.window, tree.size(local.control)
        dual = window.B is not None and count < unknowns and unknowns > _SMALL
        if (count if dual else unknowns) > EXACT_VARIANCES:
            raise InputError(
                f"Exact variances need at most {EXACT_VARIANCES} observations or unknowns, but "
                f"there are {count} and {tree.size(self.at)}. Use `analysis.spread()`."
            )
        item_bytes = tree.nbytes(local.control) + 4 * tree.nbytes(self.at)
        # Cholesky's factor is quicker than QR, but has no derivative at a variance of zero.
        in_haste = self.problem.is_batched and local.prior and not self.problem.errors_may_move
        is_small = not dual and is_affordable(window)
        if is_small and not in_haste:
            return exact_variances(SquareRoot(window, self.at))
        if dual:
            S, spread, stiff = _in_observation_space(local, count, item_bytes)
        else:
            S, spread, stiff = _in_control_space(local, is_small, item_bytes)

        def usual() -> Variances:
            factor = jnp.linalg.cholesky(S)
            rows = whiten(factor, jnp.eye(len(S), dtype=S.dtype))
            sums = sum_of_squares(lambda i: spread(rows[i]), len(S), item_bytes)
            if dual:
                return remaining(window, sums)
            pivots = jnp.diag(factor) ** 2 / jnp.diag(S)
            return sums, ~(pivots > epsilon(S.dtype) / ACCURACY).all() | ~tree.finite(sums)

        return either(window, stiff, exact_variances, usual, self.at)
