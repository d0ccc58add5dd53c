"""Dense matrix algebra at full precision.

GPUs and TPUs round the factors of a float32 product unless told not to, which
can make a covariance indefinite. Every product here asks for full precision.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._tracing.rules import vanishing, with_rule

# For a function that keeps NumPy's arrays in NumPy, so that set-up work compiles nothing.
NumpyOrJax = TypeVar("NumpyOrJax", bound=Array | np.ndarray)

TINY = 12  # rows of a matrix, up to which a call of a library costs more than its work


def matmul(*factors: ArrayLike) -> Array:
    """The product of the `factors`, from the left, at full precision on GPUs and TPUs too."""
    product = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
    return jnp.asarray(functools.reduce(product, factors))


def small_matmul(a: Float[Array, "*batch i k"], b: Float[Array, "*batch k j"]) -> Array:
    """The same, without a library call for each of many tiny matrices."""
    if a.ndim == 2 or a.shape[-1] > TINY:
        return matmul(a, b)
    return functools.reduce(
        jnp.add, (a[..., k, None] * b[..., k, None, :] for k in range(a.shape[-1]))
    )


def column_sums(rows: Float[Array, "N *rest"]) -> Float[Array, "*rest"]:
    """`rows.sum(0)`, as a product. A CPU takes 40 times as long to sum a few long rows."""
    return einsum("i,i...->...", jnp.ones(len(rows), rows.dtype), rows)


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√x, with value and derivative zero where x ≤ 0."""
    # The compiler may compute x twice and round it differently, so the two tests can disagree
    # about a zero. The stand-in is so small that this does no harm.
    stand_in = float(jnp.finfo(jnp.result_type(x, float)).tiny) ** 0.5
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, stand_in, x)))


def cholesky(matrix: Float[Array | np.ndarray, "n n"]) -> Float[Any, "n n"]:
    """The lower factor. A NumPy matrix stays in NumPy, here and in `whiten`."""
    if isinstance(matrix, np.ndarray):
        return scipy.linalg.cholesky(matrix.T, lower=True, check_finite=False)
    return jnp.linalg.cholesky(matrix)


def lower_factor(symmetric: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's, of a matrix that is symmetric as it stands. LAPACK then takes it with no copy."""
    return jax.lax.linalg.cholesky(symmetric.T, symmetrize_input=False)


def whiten(
    factor: Float[Array | np.ndarray, "n n"], x: Float[ArrayLike, "n ..."]
) -> Float[Any, "n ..."]:
    """factor⁻¹ x, for a lower Cholesky factor."""
    library = scipy if isinstance(factor, np.ndarray) else jax.scipy
    return library.linalg.solve_triangular(factor, x, lower=True, check_finite=False)


def cholesky_solve(factor: Float[Array, "n n"], x: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """(factor factorᵀ)⁻¹ x"""
    return jax.scipy.linalg.cho_solve((factor, True), x)


def _sylvester(
    operator: Callable[[Array], Array], vectors: Array, weights: Array, right: Array
) -> Array:
    """X with operator(X) = right, for an operator that divides by `weights` in this basis.

    Its derivatives come from the operator. Those of the basis would be infinite wherever two
    eigenvalues are equal.
    """

    def solve(_: Callable[[Array], Array], C: Array) -> Array:
        return matmul(vectors, weights * matmul(vectors.mT, C, vectors), vectors.mT)

    return jax.lax.custom_linear_solve(operator, right, solve, symmetric=True)


def _anticommutator(S: Array) -> Callable[[Array], Array]:
    return lambda X: matmul(S, X) + matmul(X, S)


def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # S dS + dS S = dA
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(primals[0]))
    roots = safe_sqrt(values)
    sums = roots[..., :, None] + roots[..., None, :]
    resolved = sums > jnp.sqrt(jnp.finfo(roots.dtype).eps) * roots[..., -1:, None]
    weights = resolved / jnp.where(resolved, sums, 1)
    root = matmul(vectors * roots[..., None, :], vectors.mT) + vanishing(symmetric_root(primals[0]))
    change = (tangents[0] + tangents[0].mT) / 2
    return root, _sylvester(_anticommutator(root), vectors, weights, change)


@with_rule(_symmetric_root_jvp)
def symmetric_root(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The symmetric square root of a positive semi-definite matrix."""
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * safe_sqrt(values)[..., None, :], vectors.mT)


def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # With F = S P and dP = Ω P: S Ω + Ω S = dF Pᵀ − P dFᵀ
    vectors, values, _ = jnp.linalg.svd(jax.lax.stop_gradient(primals[0]))
    P = polar(primals[0])
    S, change = matmul(primals[0], P.T), matmul(tangents[0], P.T)
    weights = 1 / jnp.maximum(values[:, None] + values, jnp.finfo(P.dtype).eps * values[0])
    spin = _sylvester(_anticommutator((S + S.T) / 2), vectors, weights, change - change.T)
    return P, matmul((spin - spin.T) / 2, P)


@with_rule(_polar_jvp)
def polar(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The orthogonal P for which matrix Pᵀ is symmetric and positive definite."""
    left, _, right = jnp.linalg.svd(matrix)
    return matmul(left, right)


def covariance_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L with L Lᵀ = matrix, accurate for variables of any mix of scales."""
    std = safe_sqrt(jnp.diag(matrix))
    divisor = jnp.where(std > 0, std, 1)
    return std[:, None] * symmetric_root(matrix / divisor[:, None] / divisor)


def root_and_excess(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """S, and E = matrix − SᵀS. E is zero, but has the derivatives that a singular root lacks."""
    root = covariance_root(matrix).T
    variances = jax.lax.stop_gradient(jnp.diag(matrix))
    known = variances <= 0
    std = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    values = jnp.linalg.eigvalsh(
        jax.lax.stop_gradient(matrix) / std / std[:, None] + jnp.diag(known)
    )
    # Elsewhere E would hold only rounding, which a vague prior would make large.
    lacking = known | known[:, None] | (values[0] < jnp.finfo(std.dtype).eps ** 0.5 * values[-1])
    return root, vanishing(jnp.where(lacking, matrix - matmul(root.T, root), 0))


def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    # With A = I + gram and S = A T: A dT S + S dT A = −dA. The value comes from the same
    # eigenvectors: with the iteration's, float32 gradients lose digits when the spread is far
    # above the observation error.
    (gram,) = primals
    change = (tangents[0] + tangents[0].mT) / 2
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(gram))
    roots = jnp.sqrt(1 + jnp.maximum(values, 0))
    a, b = roots[..., :, None], roots[..., None, :]
    higher = vanishing(inverse_root(gram))
    T = matmul(vectors / b, vectors.mT) + higher[0]
    log_det = 2 * jnp.log(roots).sum(-1) + higher[1]
    A = jnp.eye(gram.shape[-1], dtype=gram.dtype) + gram
    S = matmul(A, T)
    dT = _sylvester(
        lambda X: matmul(A, X, S) + matmul(S, X, A), vectors, 1 / (a * b * (a + b)), -change
    )
    return (T, log_det), (dT, (small_matmul(T, T) * change).sum((-2, -1)))


@with_rule(_inverse_root_jvp)
def inverse_root(gram: Float[Array, "*batch n n"]) -> tuple[Array, Float[Array, "*batch"]]:
    """(I + gram)^-½ and log det(I + gram), for a positive semi-definite `gram`."""
    n = gram.shape[-1]
    eps = jnp.finfo(gram.dtype).eps
    identity = jnp.eye(n, dtype=gram.dtype)
    largest = jnp.minimum(abs(gram).sum(-1).max(-1), jnp.sqrt((gram**2).sum((-2, -1))))
    # Rounding can leave a huge `gram` indefinite by more than 1.
    floor = jnp.maximum(1, 4 * eps * largest)[..., None, None]
    matrix = floor * identity + gram
    top = floor + largest[..., None, None]
    factor = jnp.linalg.cholesky(matrix)
    log_det = 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)
    least = floor / jnp.where(floor > 1, 2 * top, top)
    return _newton_schulz(matrix / top, least) * jax.lax.rsqrt(top), log_det


def _newton_schulz(matrix: Float[Array, "*batch n n"], least: Array) -> Float[Array, "*batch n n"]:
    """matrix^-½ by products alone, for eigenvalues between `least` and 1 (Chen and Chow 2014).

    Small `eigh` calls are slow on every device. Many tiny matrices go with the batch last.
    """
    n = matrix.shape[-1]
    eps = jnp.finfo(matrix.dtype).eps
    identity = jnp.eye(n, dtype=matrix.dtype)
    batch_last = matrix.ndim == 3 and n <= TINY
    product = _batch_last_matmul if batch_last else matmul
    if batch_last:
        matrix, least, identity = (jnp.moveaxis(a, 0, -1) for a in (matrix, least, identity[None]))

    def factor(ZY: Array, low: Array) -> tuple[Array, Array]:
        """The step that brings both ends of the spectrum [low, 1] closest to 1; the new low."""
        scale = jnp.minimum(jnp.sqrt(3 / (1 + low + low**2)), 1.7)
        step = scale * (3 * identity - scale**2 * ZY) / 2
        return step, scale * low * (3 - (scale * low) ** 2) / 2

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        Y, Z, T, low = carry
        Y = product(Y, T)
        T, low = factor(product(Z, Y), low)
        return Y, product(T, Z), T, low

    T, low = factor(matrix, jnp.sqrt(jnp.maximum(least, eps)))
    Z = jax.lax.while_loop(lambda c: (c[3] < 1 - 16 * eps).any(), iterate, (matrix, T, T, low))[1]
    return jnp.moveaxis(Z, -1, 0) if batch_last else Z


def _batch_last_matmul(a: Float[Array, "i k batch"], b: Float[Array, "k j batch"]) -> Array:
    return functools.reduce(jnp.add, (a[:, k, None] * b[k] for k in range(len(b))))


def _compress_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    basis, triangle = positive_qr(primals[0])
    return triangle, matmul(basis.T, tangents[0])


@with_rule(_compress_jvp)
def compress(rows: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """A square S with SᵀS = rowsᵀ rows, for m ≥ n.

    Its derivative is right for any function of SᵀS, and unlike that of QR it is finite
    when the rank is not full.
    """
    return jnp.linalg.qr(rows, mode="r")


def compress_with_excess(rows: Float[Array, "m n"]) -> tuple[Array, Float[Array, "n n"]]:
    """The same S, and E = rowsᵀ rows − SᵀS. Together they have every derivative, at any rank."""
    basis, triangle = jnp.linalg.qr(jax.lax.stop_gradient(rows))
    inside = matmul(basis.T, rows)
    outside = vanishing(rows - matmul(basis, inside))
    return triangle + vanishing(inside), matmul(outside.T, outside)


def graded_qr(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
    """`positive_qr`, with the largest rows first so that the others keep their digits."""
    order = largest_first(matrix)
    basis, triangle = positive_qr(matrix[order])
    return basis[jnp.argsort(order)], triangle


def largest_first(rows: Float[Array, "m n"]) -> Int[Array, " m"]:
    return jnp.argsort(-abs(jax.lax.stop_gradient(rows)).max(1))


def _positive_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    # The usual rule, but a column that depends on earlier ones is taken to stay so. Its
    # direction in Q is arbitrary, and would otherwise have an infinite derivative.
    Q, R = positive_qr(primals[0])
    independent = jnp.diag(R) > 16 * jnp.finfo(R.dtype).eps * abs(R).max(0) * len(Q) ** 0.5
    safe = jnp.where(independent[:, None] & independent, R, jnp.eye(len(R), dtype=R.dtype))
    M = whiten(safe.T, (tangents[0] * independent).T).T
    inside = matmul(Q.T, M)
    lower = jnp.tril(inside, -1)
    dQ = M + matmul(Q, lower - lower.T - inside)
    return (Q, R), (dQ, jnp.triu(matmul(Q.T, tangents[0]) + matmul(dQ.T, primals[0])))


@with_rule(_positive_qr_jvp)
def positive_qr(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
    """The QR factors with no negative diagonal entry, which makes them unique, for m ≥ n."""
    basis, triangle = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diag(triangle) < 0, -1, 1).astype(matrix.dtype)
    return basis * signs, triangle * signs[:, None]
