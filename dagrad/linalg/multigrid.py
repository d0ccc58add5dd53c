"""Solves with a weighted sum of sparse matrices, in a time that follows their size.

Conjugate gradients are preconditioned by smoothed aggregation (Vaněk, Mandel and Brezina 1996).
The coarse matrices of each term are made once, so the weights may be traced.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from dagrad._core.conversion import owned
from dagrad._core.tree import Map
from dagrad.linalg.cg import conjugate_gradients, tight_tolerance
from dagrad.linalg.dense import cholesky_solve, matmul

_COARSEST, _GROUP = 256, 8  # nodes


class _Entries(eqx.Module):
    """Of matrices that share one pattern."""

    rows: Int[Array, " e"]
    columns: Int[Array, " e"]
    values: Float[Array, "terms e"]
    sums: Float[Array, "terms n"]  # of each row, before rounding

    def __init__(self, matrices: list[sparse.csr_array], dtype: np.dtype) -> None:
        rows, columns = sum(map(abs, matrices[1:]), abs(matrices[0])).nonzero()
        self.rows, self.columns = owned(rows, np.int32), owned(columns, np.int32)
        self.values = owned([each[rows, columns] for each in matrices], dtype)
        self.sums = owned([each.sum(1) for each in matrices], dtype)

    def by_row(self, values: Float[Array, " e"]) -> Float[Array, " n"]:
        return jax.ops.segment_sum(values, self.rows, self.sums.shape[1], indices_are_sorted=True)

    def product(self, weights: Float[Array, " terms"]) -> Map:
        """From differences between neighbours, so that a smooth field keeps its digits."""
        values, sums = matmul(weights, self.values), matmul(weights, self.sums)
        return lambda x: sums * x + self.by_row(values * (x[self.columns] - x[self.rows]))


class Multigrid(eqx.Module):
    """For symmetric terms with a row for each of the `places`. The first is like a Laplacian."""

    levels: list[_Entries]
    spreads: list[_Entries]  # to each level from the next coarser

    def __init__(self, terms: list[sparse.csr_array], places: np.ndarray, dtype: np.dtype) -> None:
        self.levels, self.spreads = [_Entries(terms, dtype)], []
        while len(places) > _COARSEST:
            centres = places[KDTree(places, leafsize=1).indices[::_GROUP]]
            used, groups = np.unique(KDTree(centres).query(places)[1], return_inverse=True)
            P = sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), groups)))
            sizes = abs(terms[0]).sum(1)  # which vanish where an island has become one node
            P -= sparse.diags_array(4 / 3 / np.maximum(sizes, 1e-6 * sizes.max())) @ terms[0] @ P
            terms, places = [sparse.csr_array(P.T @ each @ P) for each in terms], centres[used]
            self.levels.append(_Entries(terms, dtype))
            self.spreads.append(_Entries([sparse.csr_array(P)], dtype))

    def product(self, weights: Float[Array, " terms"]) -> Map:
        return self.levels[0].product(weights)

    def solve(self, weights: Float[Array, " terms"], b: Float[Array, " n"]) -> Float[Array, " n"]:
        """NaN if it fails."""
        cycle = self._cycle(jax.lax.stop_gradient(weights), 0)

        def iterate(product: Map, b: Array) -> Array:
            found = conjugate_gradients(
                product, b, tolerance=tight_tolerance(b), preconditioner=cycle
            )
            return jnp.where(found.converged, found.solution, jnp.nan)

        return jax.lax.custom_linear_solve(self.product(weights), b, iterate, symmetric=True)

    def _cycle(self, weights: Float[Array, " terms"], depth: int) -> Map:
        """A V-cycle from this level down, with one sweep of Jacobi's method on either side."""
        level = self.levels[depth]
        values, size = matmul(weights, level.values), level.sums.shape[1]
        if depth == len(self.spreads):
            matrix = jnp.zeros((size, size), values.dtype).at[level.rows, level.columns].set(values)
            return functools.partial(cholesky_solve, jnp.linalg.cholesky(matrix))
        A, step, P = level.product(weights), 1.5 / level.by_row(abs(values)), self.spreads[depth]
        coarser, count = self._cycle(weights, depth + 1), self.levels[depth + 1].sums.shape[1]

        def cycle(r: Array) -> Array:
            x = step * r
            left = jax.ops.segment_sum(P.values[0] * (r - A(x))[P.rows], P.columns, count)
            x += P.by_row(P.values[0] * coarser(left)[P.columns])
            return x + step * (r - A(x))

        return cycle
