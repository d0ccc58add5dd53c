"""Background covariances between single grid points and single observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad.analysis._base.method import refuse_large
from dagrad.analysis._base.window import Window
from dagrad.covariance import Covariance
from dagrad.covariance.base import Entries
from dagrad.linalg.dense import matmul
from dagrad.linalg.maps import linearise, matrix_of, prepared, tabulate
from dagrad.observations import tables
from dagrad.observations.operators import Sparse, pick


class Pairs(NamedTuple):
    """Lookups on flat indices that broadcast together."""

    cross: Entries  # (B Hᵀ)ᵢₐ
    between: Entries  # (H B Hᵀ + R)ₐᵦ
    anchors: Int[Array, " p"]  # the entry of the state that each observation weighs most

    def table(self) -> Float[Array, "p p"]:
        index = jnp.arange(len(self.anchors))
        refuse_large(len(index) ** 2)
        return tabulate(lambda a: self.between(a, index), len(index), 128 * len(index))


def pairs_of(window: Window, B: Covariance) -> Pairs:
    """From the entries of B if every operator states its weights, else from dense B Hᵀ."""
    R = window.R.entries()
    if all(isinstance(each.operator, Sparse) for each in window.instruments):
        indices, weights = _stencils(window)
        entries = B.entries()

        def cross(i: Array, a: Array) -> Array:
            return (weights[a] * entries(i[..., None], indices[a])).sum(-1)

        def between(a: Array, b: Array) -> Array:
            return (weights[a] * cross(indices[a], b[..., None])).sum(-1) + R(a, b)

        heaviest = jnp.abs(weights).argmax(1, keepdims=True)
        return Pairs(cross, between, jnp.take_along_axis(indices, heaviest, 1)[:, 0])

    state, count = window.background, tree.size(window.values)
    refuse_large(count * max(count, tree.size(state)))
    adjoint, product = linearise(window.observe, state)[2], prepared(B.apply, state)
    Ht = matrix_of(adjoint, window.values, tree.nbytes(state))
    BHt = matrix_of(lambda w: product(adjoint(w)), window.values, 4 * tree.nbytes(state))
    S = matmul(Ht.T, BHt)
    return Pairs(lambda i, a: BHt[i, a], lambda a, b: S[a, b] + R(a, b), jnp.abs(Ht).argmax(0))


def _stencils(window: Window) -> tuple[Int[Array, "p s"], Float[Array, "p s"]]:
    """The stencils of all instruments as one, on the flattened state."""
    leaves, layout = jax.tree.flatten(window.background)
    starts = np.cumsum([0] + [leaf.size for leaf in leaves])[:-1]
    offsets = layout.unflatten(starts)
    indices, weights = [], []
    for instrument, present in zip(window.instruments, window.present, strict=True):
        operator = instrument.operator
        assert isinstance(operator, Sparse)
        place = tree.take(tables.places(instrument), 0)
        stencil = operator.stencil(pick(window.background, operator.field).shape, place)
        indices.append(stencil.indices + int(pick(offsets, operator.field)))
        weights.append(jnp.where(present[0][:, None], stencil.weights, 0).astype(window.dtype))
    width = max(each.shape[1] for each in indices)

    def stack(parts: list[Array]) -> Array:
        return jnp.vstack([jnp.pad(a, ((0, 0), (0, width - a.shape[1]))) for a in parts])

    return stack(indices), stack(weights)
