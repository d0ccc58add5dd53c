"""Conjugate gradients, and the Lanczos eigenpairs that come with them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.devices import on_cpu
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._tracing.branches import fall_back_if
from dagrad.errors import InputError
from dagrad.linalg.dense import einsum


def project(basis: Vector, x: Vector) -> Float[Array, " m"]:
    """The dot product of x with each of m vectors stacked on a leading axis."""
    parts = jax.tree.map(lambda q, a: einsum("m...,...->m", q, a), basis, x)
    return jnp.asarray(sum(jax.tree.leaves(parts)))


def combine(basis: Vector, weights: Float[Array, " m"]) -> Vector:
    return jax.tree.map(lambda q: einsum("m,m...->...", weights, q), basis)


class Eigenpairs(NamedTuple):
    """Ritz pairs, largest first, with `errors` = |A v − λ v|.

    Places beyond the number of iterations hold value 0 and an infinite error.
    """

    values: Float[Array, " m"]
    vectors: Vector
    errors: Float[Array, " m"]


class _Lanczos(NamedTuple):
    basis: Vector
    alphas: Float[Array, " m"]
    betas: Float[Array, " m"]


class CGResult(eqx.Module):
    """The result of `conjugate_gradients`.

    Attributes:
        solution: x, shaped like b.
        residual_norm: |b − A x|.
        iterations, converged: how many were taken, and whether the tolerance was reached.
        log: what `monitor` last returned.
        energy: √(xᵀA x).
    """

    solution: Vector
    residual_norm: Scalar
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    log: PyTree
    _lanczos: _Lanczos
    energy: Scalar

    def eigenpairs(self) -> Eigenpairs:
        """Approximate eigenpairs of the matrix, from a solve with no preconditioner."""
        basis, alphas, betas = self._lanczos
        if not len(alphas):
            raise InputError("Eigenpairs need a solve with `lanczos_vectors` above 0.")
        count = jnp.minimum(self.iterations, len(alphas))
        used = jnp.arange(len(alphas)) < count
        diagonal = 1 / alphas + jnp.concatenate([jnp.zeros_like(betas[:1]), (betas / alphas)[:-1]])
        beside = -jnp.sqrt(betas) / alphas
        inner = jnp.diag(jnp.where(used[1:], beside[:-1], 0), 1)
        # Unused places get a negative value, which sorts them behind every true one.
        tridiagonal = jnp.diag(jnp.where(used, diagonal, -diagonal[0])) + inner + inner.T
        values, rotation = jnp.linalg.eigh(tridiagonal)
        values = values[::-1]
        rotation = rotation[:, ::-1] * used
        return Eigenpairs(
            jnp.where(used, values, 0),
            jax.tree.map(lambda q: einsum("ji,j...->i...", rotation, q), basis),
            jnp.where(used, jnp.abs(beside[count - 1] * rotation[count - 1]), jnp.inf),
        )


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    rho: Scalar
    residual_norm: Scalar
    energy: Scalar
    finished: Bool[Array, ""]
    iteration: Int[Array, ""]
    definite: Bool[Array, ""]
    lanczos: _Lanczos
    log: PyTree


class CGProgress(NamedTuple):
    """What a stopping rule may look at.

    If no eigenvalue is below 1, the error of x in the norm of A is at most `residual_norm`.
    """

    x: Vector
    residual: Vector
    residual_norm: Scalar
    energy: Scalar  # √(xᵀA x)


def conjugate_gradients(
    matvec: Map,
    b: Vector,
    *,
    tolerance: ArrayLike = 1e-6,
    max_iterations: ArrayLike = 1000,
    preconditioner: Map | None = None,
    lanczos_vectors: int = 0,
    reorthogonalise: bool = True,
    monitor: Callable[[PyTree, Vector, Vector], PyTree] | None = None,
    log: PyTree = None,
) -> CGResult:
    """Solve A x = b for a symmetric positive definite A (Hestenes and Stiefel 1952).

    Args:
        matvec: x ↦ A x, on pytrees shaped like `b`.
        b: the right-hand side, an array or any pytree of them.
        tolerance: stop when |b − A x| ≤ tolerance · |b|.
        preconditioner: a symmetric positive definite approximation to A⁻¹.
        lanczos_vectors: how many of the first residuals to keep, for `eigenpairs()`
            and for re-orthogonalisation.
        reorthogonalise: keep each residual orthogonal to the kept ones. Rounding
            otherwise makes the solver find the leading eigenvectors again and again.
        monitor: `log = monitor(log, x, residual)` runs after each iteration.
        log: the first value of what `monitor` keeps.
    """
    target = tolerance * tree.safe_norm(b)
    return iterate_until(
        matvec,
        b,
        lambda now: now.residual_norm <= target,
        max_iterations=max_iterations,
        preconditioner=preconditioner,
        lanczos_vectors=lanczos_vectors,
        reorthogonalise=reorthogonalise,
        monitor=monitor,
        log=log,
    )


def iterate_until(
    matvec: Map,
    b: Vector,
    enough: Callable[[CGProgress], Array],
    *,
    max_iterations: ArrayLike,
    lanczos_vectors: int,
    preconditioner: Map | None = None,
    reorthogonalise: bool = True,
    monitor: Callable[[PyTree, Vector, Vector], PyTree] | None = None,
    log: PyTree = None,
) -> CGResult:
    """`conjugate_gradients`, with any stopping rule."""
    precondition = preconditioner or (lambda r: r)
    # At unit scale, squares neither overflow nor underflow in float32.
    unit = tree.largest(b)
    unit = jnp.where(unit > 0, unit, 1)
    b = jax.tree.map(lambda a: a / unit, b)

    def is_finished(x: Vector, residual: Vector, norm: Scalar, energy: Scalar) -> Array:
        return enough(CGProgress(*tree.scale(unit, (x, residual, norm, jnp.sqrt(energy)))))

    def unfinished(s: _Iterate) -> Array:
        going = s.definite & jnp.isfinite(s.residual_norm)
        return ~s.finished & (s.iteration < max_iterations) & going

    def iterate(s: _Iterate) -> _Iterate:
        product = matvec(s.direction)
        curvature = tree.dot(s.direction, product)
        definite = curvature > 0
        alpha = jnp.where(definite, s.rho / jnp.where(definite, curvature, 1), 0)
        x = tree.add(s.x, s.direction, alpha)
        residual = tree.add(s.residual, product, -alpha)
        basis, alphas, betas = s.lanczos
        if lanczos_vectors:
            basis = jax.tree.map(
                lambda q, r: q.at[s.iteration].set(r / jnp.sqrt(s.rho), mode="drop"),
                basis,
                s.residual,
            )
            if reorthogonalise:
                residual = _orthogonal(residual, basis, precondition)
        z = precondition(residual)
        rho = tree.dot(residual, z)
        if lanczos_vectors:
            alphas = alphas.at[s.iteration].set(alpha, mode="drop")
            betas = betas.at[s.iteration].set(rho / s.rho, mode="drop")
        norm = tree.norm(residual)
        energy = s.energy + alpha * s.rho
        return _Iterate(
            x,
            residual,
            tree.add(z, s.direction, rho / s.rho),
            rho,
            norm,
            energy,
            is_finished(x, residual, norm, energy),
            s.iteration + 1,
            definite,
            _Lanczos(basis, alphas, betas),
            monitor(s.log, tree.scale(unit, x), tree.scale(unit, residual)) if monitor else s.log,
        )

    z = precondition(b)
    ones = jnp.ones(lanczos_vectors, unit.dtype)
    start = _Iterate(
        tree.zeros(b),
        b,
        z,
        tree.dot(b, z),
        tree.norm(b),
        0 * unit,
        is_finished(tree.zeros(b), b, tree.norm(b), 0 * unit),
        jnp.zeros((), jnp.int32),
        jnp.asarray(True),
        _Lanczos(tree.zeros(b, lanczos_vectors), ones, ones),
        log,
    )
    end = jax.lax.while_loop(unfinished, iterate, start)
    return CGResult(
        tree.scale(unit, end.x),
        unit * end.residual_norm,
        end.iteration,
        end.finished & end.definite,
        end.log,
        end.lanczos,
        unit * jnp.sqrt(end.energy),
    )


def _orthogonal(residual: Vector, basis: Vector, precondition: Map) -> Vector:
    """In a stiff problem one pass can remove most of a residual, and a second must then follow."""

    def once(r: Vector) -> Vector:
        return tree.add(r, combine(basis, project(basis, precondition(r))), -1)

    left = once(residual)
    if not on_cpu():
        return once(left)
    cancelled = tree.dot(left, left) < 0.9 * tree.dot(residual, residual)
    return fall_back_if(cancelled, lambda: once(left), lambda: left)


def default_tolerance(like: Vector) -> float:
    """A residual ratio that gives at least four right digits on ordinary problems."""
    return 1e-7 if tree.dtype(like) == jnp.float64 else 1e-6


def tight_tolerance(like: Vector) -> float:
    """A residual ratio near the limit of the precision."""
    return 1e-12 if tree.dtype(like) == jnp.float64 else 1e-6


def default_lanczos_vectors(like: Vector) -> int:
    """Up to 64 vectors within 16 MiB. Beyond that, reading them costs more than it saves."""
    affordable = 2**24 // tree.nbytes(like)
    return min(64, tree.size(like), affordable) if affordable >= 8 else 0
