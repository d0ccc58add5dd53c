"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007)."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dagrad._core.checks import Fault, as_count
from dagrad.covariance.base import Entries
from dagrad.filters._base.ensemble_filter import Forecast, Posterior
from dagrad.filters._base.geometry import Geometry, geometry_of
from dagrad.filters._base.localisation import LocalisedFilter
from dagrad.filters._base.nodes import Nodes, locally, nodes_of
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.grids.fields import GLOBAL
from dagrad.linalg.dense import einsum, matmul, safe_sqrt, small_matmul, whiten
from dagrad.linalg.maps import in_batches
from dagrad.linalg.precision import is_stiff, rarely
from dagrad.linalg.shards import take
from dagrad.linalg.transforms import stable_transform, transform, weights
from dagrad.problem import Problem


class LETKF(LocalisedFilter):
    """An ETKF at each grid point, with observations weighted down by their distance.

    The cost grows with the points times their local observations. The other settings are
    those of `ETKF`.

    Args:
        half_width: of the Gaspari-Cohn weight, in the grid's unit. Observations count up
            to twice this far. By default it takes in twice as many points as members. A list
            gives one for each instrument.
        vertical_half_width: the same on a `Layered` grid, in the unit of its levels or of their
            logarithm. By default the grid's `stretch` relates it to `half_width`.
        max_observations: use only the nearest so many. By default a point uses all within
            reach, but under `jit` they cannot be counted, and more than 256 is an error.
        stride: find the weights at every so many points along each horizontal axis, and
            interpolate them (Yang and others 2009). Keep it under half the half-width.
    """

    max_observations: int | None = eqx.field(default=None, static=True, kw_only=True)
    stride: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.stride is not None:
            as_count(self.stride, "stride")
        if self.max_observations is not None:
            as_count(self.max_observations, "max_observations")

    def plan(self, problem: Problem, previous: Any) -> Nodes:
        geometry = geometry_of(problem, self.half_width, self.vertical_half_width, self.members)
        return nodes_of(problem, geometry, self.stride or 1, self.max_observations)

    def update(self, forecast: Forecast, now: TimeSlot) -> Posterior:
        plan, positions = forecast.taper
        data, m = jnp.vstack([forecast.Y, forecast.d]), plan.capacity
        data, R = (now.colour(data).T, now.error_entries()) if now.correlated else (data.T, None)
        columns = take(forecast.X.T, plan.entries, plan.sharding)
        work, nodes = functools.partial(_transformed, m, R), jnp.asarray(plan.nodes)
        (X, counts), full = locally(work, plan, now.present, (positions, data), nodes, columns)
        X = take(X.reshape(-1, self.members), plan.slots, plan.sharding)
        X = (X[:, 0] if plan.shares is None else (plan.shares[..., None] * X).sum(1)).T
        if plan.has_global:
            X = jnp.where(plan.sites == GLOBAL, transform(*forecast[:3])[0], X)
        crowded = Fault(
            (counts.max() > m) & (self.max_observations is None),
            f"A point has more than {m} observations within reach. Set `max_observations`.",
        )
        moved = Fault(full, "A device has more observations than the Problem gave it room for.")
        return Posterior(X, faults=[crowded, moved])


def _transformed(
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
