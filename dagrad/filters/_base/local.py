"""The ensemble transform at each point, from the observations near it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dagrad.analysis._base.geometry import Geometry
from dagrad.covariance.base import Entries
from dagrad.filters._base.nodes import Nodes, locally
from dagrad.linalg.dense import einsum, matmul, safe_sqrt, small_matmul, whiten
from dagrad.linalg.maps import in_batches
from dagrad.linalg.precision import is_stiff, rarely
from dagrad.linalg.shards import take
from dagrad.linalg.transforms import stable_transform, weights


def local_analysis(
    plan: Nodes,
    positions: Float[Array, "p e"],
    present: Bool[Array, " p"],
    data: Float[Array, "p N+1"],
    R: Entries | None,
    X: Float[Array, "N n"],
) -> tuple[Float[Array, "N n"], Bool[Array, ""], Any]:
    """The anomalies after the analysis; and whether a point, or a device, ran out of room.

    `data` is [Y, d]ᵀ: in units of the errors, unless they are correlated and R is given. Entries
    with no place are left to the caller.
    """
    columns = take(X.T, plan.entries, plan.sharding)
    work, nodes = functools.partial(transformed, plan.capacity, R), jnp.asarray(plan.nodes)
    (after, counts), full = locally(work, plan, present, (positions, data), nodes, columns)
    after = take(after.reshape(-1, len(X)), plan.slots, plan.sharding)
    after = after[:, 0] if plan.shares is None else (plan.shares[..., None] * after).sum(1)
    return after.T, counts.max() > plan.capacity, full


def transformed(
    m: int,
    R: Entries | None,
    geometry: Geometry,
    present: Bool[Array, " p"],
    positions: Float[Array, "p e"],
    data: Float[Array, "p N+1"],
    nodes: Float[Array, "c e"],
    columns: Float[Array, "c f N"],
) -> tuple[Float[Array, "c f N"], Int[Array, " c"]]:
    """Each node's columns of X times its weights, from up to m rows of [Y, d]ᵀ; and its count."""
    nearest, N = geometry.cells(positions, present), columns.shape[-1]

    def local_data(i: Array) -> tuple[Array, Array, Array]:
        """[Y, d]ᵀ at one node, its weights ρ, and how many observations are in reach."""
        near, count, local = jnp.arange(m), jnp.int32(0), data
        if m == len(data):
            taper = present * geometry.taper(nodes[i], positions, near)
        else:
            near, count = nearest(nodes[i], m)
            local = data[near]
            taper = (jnp.arange(m) < count) * geometry.taper(nodes[i], positions[near], near)
        if R is not None:
            # Distance adds independent error, so that each variance is divided by ρ.
            root, block = safe_sqrt(taper), R(near[:, None], near)
            block = root[:, None] * block * root + jnp.diag((1 - taper) * jnp.diag(block))
            local = whiten(jnp.linalg.cholesky(block), root[:, None] * local)
            taper = jnp.ones_like(taper)
        return local, taper, count

    def local_products(i: Array) -> tuple[Array, Array]:
        """Y ρ R⁻¹ [Y, d]ᵀ"""
        local, taper, count = local_data(i)
        if local is data:  # one product then serves all nodes
            return einsum("a,aij->ij", taper, data[:, :N, None] * data[:, None]), count
        return matmul(local[:, :N].T * taper, local), count

    def at_nodes(indices: Array) -> tuple[Array, Array]:
        products, counts = jax.vmap(local_products)(indices)

        def by_factors(i: Array) -> tuple[Array, Array]:
            local, taper, _ = local_data(i)
            local = safe_sqrt(taper)[:, None] * local
            found = stable_transform(local[:, :N].T)
            return found.T, found.weights(local[:, N])

        T, w = rarely(
            is_stiff(abs(products).max() * N**0.5),
            lambda: jax.lax.map(by_factors, indices),
            lambda: weights(products[..., :N], products[..., N])[:2],
        )
        return small_matmul(columns[indices], T + w[..., None] / (N - 1) ** 0.5), counts

    size = m * (4 * N + 16 + 3 * m * (R is not None)) + 6 * N**2 + 2 * N * columns.shape[1]
    return in_batches(jax.checkpoint(at_nodes), len(nodes), size * data.dtype.itemsize)
