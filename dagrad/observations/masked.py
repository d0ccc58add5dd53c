"""Observation errors over a window, with the missing values taken out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from dagrad.covariance.base import Covariance, Entries
from dagrad.linalg import tree
from dagrad.linalg.dense import cholesky_solve
from dagrad.linalg.tree import Vector

_DIRECT_SOLVE = 2**25  # entries in the Cholesky factors of all times


def solves_directly(times: int, count: int) -> bool:
    """Whether correlated errors of this size are factorised, rather than solved by iteration."""
    return times * count**2 <= _DIRECT_SOLVE


class Masked(Covariance):
    """M R M + (I − M) at each of k times, where M keeps the values that are present.

    The inverse of this is the inverse of the present part of R. Masking R⁻¹ would not be.
    """

    each: Covariance
    present: Bool[Array, "k p"]

    @property
    def structure(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.present.shape, self.each.structure.dtype)

    @property
    def control_structure(self) -> PyTree:
        return tree.structure(self.each.control_structure, len(self.present)), self.structure

    def _root(self, control: Vector) -> Vector:
        return jnp.where(self.present, jax.vmap(self.each._root)(control[0]), control[1])

    def _apply(self, x: Vector) -> Vector:
        return jnp.where(self.present, jax.vmap(self.each._apply)(x * self.present), x)

    def _solve(self, x: Vector) -> Vector:
        k, p = self.present.shape
        if not solves_directly(k, p):
            return super()._solve(x)
        both = self.present[:, :, None] & self.present[:, None, :]
        matrices = jnp.where(both, self.each.dense(), jnp.eye(p, dtype=x.dtype))
        return jax.vmap(cholesky_solve)(jnp.linalg.cholesky(matrices), x)

    def _diagonal(self) -> Vector:
        return jnp.where(self.present, self.each._diagonal(), 1)

    def _entries(self) -> Entries:
        each, present, p = self.each._entries(), self.present.ravel(), self.present.shape[1]

        def entries(i: Array, j: Array) -> Array:
            related = present[i] & present[j] & (i // p == j // p)
            return jnp.where(related, each(i % p, j % p), i == j)

        return entries
