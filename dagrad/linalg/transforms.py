"""The ensemble transform T = (I + Y Yᵀ)^-½, without forming Y Yᵀ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core.tree import Scalar
from dagrad.linalg.dense import graded_qr, matmul, polar, positive_qr


class Transform(NamedTuple):
    T: Float[Array, "N N"]
    inverse: Float[Array, "N N"]
    log_det: Scalar  # of I + Y Yᵀ
    factors: tuple[Float[Array, "p N"], Float[Array, "N N"]]

    def weights(self, d: Float[Array, "p *draws"]) -> Float[Array, "N *draws"]:
        """T² Y d. As a matrix, T² Y would cancel badly between exact observations of one thing."""
        return jax.scipy.linalg.solve_triangular(self.factors[1], matmul(self.factors[0].T, d))


def stable_transform(Y: Float[Array, "N p"]) -> Transform:
    """From the QR factors of [Yᵀ; I] = Q U, where U⁻¹ is a root of T²."""
    N, p = Y.shape
    Q, U = graded_qr(jnp.vstack([Y.T, jnp.eye(N, dtype=Y.dtype)]))
    # The lower block of Q is U⁻¹ too, but its rounding would leave some of the spread behind.
    top, root = Q[:p], jax.scipy.linalg.solve_triangular(U, jnp.eye(N, dtype=Y.dtype))
    turn = polar(root)
    log_det = 2 * jnp.log(jnp.diag(U)).sum()
    return Transform(matmul(turn, root.T), matmul(turn, U).T, log_det, (top, U))


def reduced(Y: Float[Array, "N p"]) -> tuple[Float[Array, "N r"], Transform]:
    """A basis V of the members that Y spans, and the transform of VᵀY. The rest stays as it is."""
    if Y.shape[1] >= len(Y):
        return jnp.eye(len(Y), dtype=Y.dtype), stable_transform(Y)
    V, inside = positive_qr(Y)
    return V, stable_transform(inside)
