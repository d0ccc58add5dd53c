"""(I + G)^-½ x and (I + G)⁻¹ x for many small G, each with one vector x.

N steps of Lanczos's method make G tridiagonal, for a few products with a vector each. The root is
then a sum of shifted solves (Hale, Higham and Trefethen 2008). Every loop has a known length.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from dagrad._tracing.rules import with_rule
from dagrad.linalg.dense import einsum, inverse_root
from dagrad.linalg.precision import epsilon, is_single

Vectors = Float[Array, "batch N"]


def _times(matrices: Float[Array, "batch N N"], x: Vectors) -> Vectors:
    return einsum("bij,bj->bi", matrices, x)


def _by_matrices(gram: Float[Array, "batch N N"], x: Vectors) -> tuple[Vectors, Vectors]:
    T = inverse_root(gram)[0]
    half = _times(T, x)
    return half, _times(T, half)


@with_rule(lambda primals, tangents: jax.jvp(_by_matrices, primals, tangents))
def root_and_solve(gram: Float[Array, "batch N N"], x: Vectors) -> tuple[Vectors, Vectors]:
    """For a positive semi-definite G that is not stiff."""
    unit = abs(x).max(1, keepdims=True)  # or the squares of a small x would underflow
    x = x / jnp.where(unit > 0, unit, 1)
    size = jnp.linalg.norm(x, axis=1, keepdims=True)
    basis, diagonal, beside = _tridiagonal(gram, x / jnp.where(unit > 0, size, 1))
    shifts, weights = (jnp.asarray(a, x.dtype) for a in _quadrature(is_single(x.dtype)))

    def upwards(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = 1 / (1 + shifts[:, None] + row[0] - row[1] ** 2 * inverse)
        return inverse, inverse

    def downwards(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        y *= row[0]
        return -row[1] * y, jnp.stack([(weights[:, None] * y).sum(0), y[0]])

    ones = jnp.ones((len(shifts), len(x)), x.dtype)
    pivots = jax.lax.scan(upwards, ones, (diagonal, beside), reverse=True)[1]
    both = einsum("jkb,bji->kbi", jax.lax.scan(downwards, ones, (pivots, beside))[1], basis)
    return unit * size * both[0], unit * size * both[1]


def _tridiagonal(gram: Float[Array, "batch N N"], start: Vectors) -> tuple[Array, Array, Array]:
    """A basis as rows, and the two diagonals of G in it. Rows beyond G's reach are zero."""
    least = epsilon(gram.dtype) * (1 + jnp.trace(gram, axis1=1, axis2=2))[:, None]

    def step(carry: tuple[Array, Vectors, Vectors], j: Array) -> tuple[tuple, tuple]:
        basis, behind, v = carry
        basis, w = basis.at[:, j].set(v), _times(gram, v) - behind
        alpha = (w * v).sum(1, keepdims=True)
        w -= alpha * v
        w -= einsum("bji,bj->bi", basis, _times(basis, w))
        beta = jnp.linalg.norm(w, axis=1, keepdims=True)
        beta = jnp.where(beta > least, beta, 0)
        return (basis, beta * v, w / jnp.where(beta > 0, beta, jnp.inf)), (alpha[:, 0], beta[:, 0])

    # In two halves, so that the first reads only the part of the basis that it fills.
    basis, behind, v, found = gram[:, :0], jnp.zeros_like(start), start, []
    for turns in jnp.array_split(jnp.arange(start.shape[1]), 2):
        basis = jnp.pad(basis, ((0, 0), (0, len(turns)), (0, 0)))
        (basis, behind, v), diagonals = jax.lax.scan(step, (basis, behind, v), turns)
        found.append(jnp.stack(diagonals))
    diagonal, beside = jnp.concatenate(found, 1)
    return basis, diagonal, beside


@functools.cache
def _quadrature(is_single: bool) -> tuple[np.ndarray, np.ndarray]:
    """λ^-½ = Σ weight / (λ + shift), to rounding from 1 to the `top`. The first shift is 0."""
    top, count = (2.0**16, 12) if is_single else (2.0**29, 38)
    step = scipy.special.ellipkm1(1 / top) / count
    sn, cn, dn, _ = scipy.special.ellipj(step * (np.arange(count // 2) + 0.5), 1 - 1 / top)
    shifts, weights = (sn / cn) ** 2, 2 / np.pi * step * dn / cn**2
    # The upper half mirrors the lower, and would lose digits if it were found in the same way.
    return np.r_[0, shifts, top / shifts], np.r_[0, weights, top**0.5 * weights / shifts]
