"""A preconditioner from the whole Jacobian, which trades many narrow passes for one wide one.

With G = R^-½ H M B^½, the Gauss-Newton Hessian is I + GᵀG. Its inverse is I − WᵀW, where W = L⁻¹G
and L Lᵀ = I + G Gᵀ has a row for each of the p observations.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from dagrad._core import tree
from dagrad._core.tree import Map, Vector
from dagrad.linalg.cg import combine, project
from dagrad.linalg.dense import matmul, whiten
from dagrad.linalg.maps import tabulate, transpose
from dagrad.linalg.precision import epsilon


class LowRank(tree.Opaque):
    """v ↦ v + Σ shrink · u uᵀ v, over vectors u. It stands for an inverse Hessian."""

    vectors: Vector
    shrink: Float[Array, " m"]

    def __call__(self, v: Vector) -> Vector:
        return tree.add(v, combine(self.vectors, self.shrink * project(self.vectors, v)))

    @property
    def is_known(self) -> Bool[Array, ""]:
        return (self.shrink != 0).any()

    def forgotten(self, when: Array) -> "LowRank":
        return LowRank(self.vectors, jnp.where(when, 0, self.shrink))


def identity(like: Vector, rank: int) -> LowRank:
    return LowRank(tree.zeros(like, rank), jnp.zeros(rank, tree.dtype(like)))


def from_jacobian(G: Map, like: Vector, row_bytes: int, softness: ArrayLike = 1) -> LowRank:
    """(I + GᵀG / softness)⁻¹, by the adjoint of each observation, in batches."""
    adjoint, observed = transpose(G, like), jax.eval_shape(G, like)
    (p,), dtype = observed.shape, observed.dtype
    rows = tabulate(lambda i: tree.flatten(adjoint(tree.unit(i, observed))), p, row_bytes)
    gram = matmul(rows, rows.T)
    # Rounding would leave the inverse of a stiffer Hessian indefinite, so it is that of a softer.
    floor = jnp.maximum(softness, 8 * epsilon(dtype) * abs(gram).sum(1).max())
    factor = jnp.linalg.cholesky(floor * jnp.eye(p, dtype=dtype) + gram)
    W = whiten(factor, rows)
    is_sound = jnp.isfinite(factor).all()
    vectors = tree.Layout(like).unflatten(jnp.where(is_sound, W, 0))
    return LowRank(vectors, jnp.full(p, -1, dtype) * is_sound)
