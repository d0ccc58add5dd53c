"""The ensemble transform at each point, from the observations near it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dagrad._core.devices import on_cpu
from dagrad._tracing.branches import Missed, fall_back_if, note_missed, with_missed
from dagrad._tracing.sizes import is_batched
from dagrad.covariance.base import Entries
from dagrad.filters._base.nodes import LocalDomains
from dagrad.grids.neighbours import Places
from dagrad.grids.tiles import boxes_of
from dagrad.linalg.dense import TINY, matmul, safe_sqrt, small_matmul, whiten
from dagrad.linalg.lanczos import root_and_solve
from dagrad.linalg.maps import in_batches
from dagrad.linalg.precision import is_stiff
from dagrad.linalg.shards import take
from dagrad.linalg.transforms import stable_transform, weights


def by_node(plan: LocalDomains, X: Float[Array, "N n"]) -> Float[Array, "c f N"]:
    return take(X.T, plan.entries, plan.sharding)


def by_entry(plan: LocalDomains, columns: Float[Array, "c f N"]) -> Float[Array, "N n"]:
    """The inverse of `by_node`. Entries with no place are left to the caller."""
    X = take(columns.reshape(-1, columns.shape[-1]), plan.slots, plan.sharding)
    return (X[:, 0] if plan.shares is None else (plan.shares[..., None] * X).sum(1)).T


def transformed(
    m: int,
    R: Entries | None,
    plan: LocalDomains,
    present: Bool[Array, " p"],
    places: Places,
    data: Float[Array, "p N+1"],
    nodes: Float[Array, "c e"],
    columns: Float[Array, "c f N"] | None,
    mixing: Float[Array, "c N+1 N+1"] | None = None,
) -> tuple[Any, Int[Array, " tiles"]]:
    """Each node's columns of X times its weights, from up to m rows of [Y, d]ᵀ; and the counts.

    The data are in units of their errors, unless those are correlated and R is given. With no
    columns, the result is T, w and T⁻¹. A node may first multiply its data by its own `mixing`.
    """
    size, N = plan.tile, data.shape[1] - 1
    tiles, boxes = nodes.reshape(-1, size, nodes.shape[1]), boxes_of(nodes, size)
    nearest = plan.cells(places, present, boxes)
    # A smoother maps several times' columns over one matrix, which then costs less.
    is_narrow = columns is not None and columns.shape[1] <= 2 < TINY < N and not is_batched(columns)

    rows, others, mirrored = _upper_half(N)
    by_pairs = 2 * size > N or (m == len(data) and size == 1 and R is None)

    def local_data(i: Array) -> tuple[Array, Array, Array]:
        """[Y, d]ᵀ near one tile, the weights ρ at each of its nodes, and how many are in reach."""
        near, count, local, usable, there = jnp.arange(m), jnp.int32(0), data, present, places
        if m < len(data):
            near, count = nearest(boxes.at(i), m)
            local, usable, there = data[near], jnp.arange(m) < count, places.at(near)
        taper = usable * plan.taper(Places(tiles[i][:, None]), there, near)
        if R is not None:
            # Distance adds independent error, so that each variance is divided by ρ.
            root, block = safe_sqrt(taper[0]), R(near[:, None], near)
            block = root[:, None] * block * root + jnp.diag((1 - taper[0]) * jnp.diag(block))
            local = whiten(jnp.linalg.cholesky(block), root[:, None] * local)
            taper = jnp.ones_like(taper)
        return local, taper, count

    def local_products(i: Array) -> tuple[Array, Array]:
        """Y ρ R⁻¹ [Y, d]ᵀ. One product serves all the nodes that share their observations."""
        local, taper, count = local_data(i)
        if not by_pairs:
            return matmul(local[:, :N].T * taper[:, None], local), count
        return matmul(local.T[rows] * local.T[others], taper.T)[mirrored].transpose(2, 0, 1), count

    def at_tiles(indices: Array) -> tuple[Any, Array]:
        products, counts = jax.vmap(local_products)(indices)
        products = products.reshape(-1, N, N + 1)
        own = (size * indices[:, None] + jnp.arange(size)).ravel()
        if mixing is not None:
            products = matmul(mixing[own][:, :N, :N].mT, products, mixing[own])
        gram, projection = products[..., :N], products[..., N]

        def applied(T: Array, w: Array, inverse: Array) -> Any:
            if columns is None:
                return T, w, inverse
            return small_matmul(columns[own], T + w[..., None] / (N - 1) ** 0.5)

        def by_factors(i: Array) -> tuple[Array, Array, Array]:
            local, taper, _ = local_data(i // size)
            local = local if mixing is None else matmul(local, mixing[i])
            local = safe_sqrt(taper[i % size])[:, None] * local
            found = stable_transform(local[:, :N].T)
            return found.T, found.weights(local[:, N]), found.inverse

        def by_vectors(x: Array) -> Array:
            half, whole = root_and_solve(gram, x)
            return half + (whole * projection).sum(1, keepdims=True) / (N - 1) ** 0.5

        def by_products() -> Any:
            if columns is not None and is_narrow:
                return jnp.stack([by_vectors(x) for x in columns[own].swapaxes(0, 1)], 1)
            T, w, _ = weights(gram, projection)
            return applied(T, w, T + small_matmul(gram, T))

        stiff = is_stiff(jnp.maximum(jnp.diagonal(gram, 0, 1, 2), abs(projection)) * N**0.5)
        found = fall_back_if(stiff, lambda: applied(*jax.lax.map(by_factors, own)), by_products)
        return jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), found), counts

    fields = N if columns is None else columns.shape[1]
    each = m * (4 * N + 16 + 3 * m * (R is not None) + (size > 1) * min(len(rows), size * N))
    each += size * (N * (6 * N + 2 * fields) + m)
    # No model runs here, so the estimate is sure, and an accelerator can take a larger batch.
    each = each if on_cpu() else each // 8
    batch = jax.checkpoint(with_missed(at_tiles))

    def by_tile(indices: Array) -> tuple[tuple[Any, Array], Missed]:
        found, missed = batch(indices)
        return found, None if missed is None else jnp.full(len(indices), missed)

    (found, counts), missed = in_batches(by_tile, len(tiles), each * data.dtype.itemsize)
    note_missed(missed)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found), counts


def _upper_half(N: int) -> tuple[np.ndarray, np.ndarray, Int[np.ndarray, "N N+1"]]:
    """Its indices in a symmetric matrix with one more column; and each entry's place among them."""
    rows, columns = np.triu_indices(N, m=N + 1)
    places = np.empty((N + 1, N + 1), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places[:N]
