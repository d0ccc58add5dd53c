"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dagrad._core.checks import Fault, as_count, is_traced
from dagrad._tracing.compiled import compiled
from dagrad.filters._base.ensemble_filter import Forecast, Posterior
from dagrad.filters._base.geometry import Geometry, geometry_of
from dagrad.filters._base.localisation import LocalisedFilter
from dagrad.filters._base.positions import locator
from dagrad.filters._base.schedule import Schedule
from dagrad.filters._base.state_space import Cycle, StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.grids.coarse import coarsened
from dagrad.grids.fields import GLOBAL
from dagrad.linalg.dense import einsum, matmul, safe_sqrt, small_matmul, whiten
from dagrad.linalg.maps import in_batches, tabulate
from dagrad.linalg.precision import is_stiff, rarely
from dagrad.linalg.transforms import stable_transform, transform, weights
from dagrad.observations import tables
from dagrad.problem import Problem

_FEW = 128  # with no more observations than this, a search costs more than it saves
_UNCOUNTED = 256


class _Plan(Geometry):
    nodes: Float[Array, "c e"]  # the points at which weights are found
    entries: Int[Array, "c f"]  # the entries of the state that each serves, padded with n
    slots: Int[Array, "n k"]  # where each entry is in that table
    shares: Float[Array, "n k"] | None  # and how much each place counts, if there are several
    capacity: int = eqx.field(static=True)  # observations in one local analysis
    has_global: bool = eqx.field(static=True)
    windows: Any = None  # of a hybrid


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

    def plan(self, problem: Problem, previous: Any) -> _Plan:
        geometry = geometry_of(problem, self.half_width, self.vertical_half_width, self.members)
        p, capacity = sum(tables.shape(i)[1] for i in problem.instruments), self.max_observations
        sites, nodes = np.asarray(geometry.sites), geometry.points
        served, shares = sites[:, None], None
        if self.stride and self.stride > 1:
            kept, corners, shares = coarsened(geometry.grid, self.stride)
            nodes, shares = nodes[kept], shares[sites] * (served != GLOBAL)
            served = np.where(shares > 0, corners[sites], GLOBAL)
        if capacity is None and p > _FEW:
            most = _most_within_reach(Cycle(problem, Schedule(problem), plan=geometry), nodes)
            # Rounded up, so that similar networks share a compiled program.
            capacity = _UNCOUNTED if is_traced(most) else 16 * (int(most) // 16 + 1)
        table = nodes, *_entries_by_node(served, len(nodes)), shares
        capacity, has_global = min(capacity or p, p), bool((sites == GLOBAL).any())
        parts = geometry.grid, geometry.points, sites, geometry.half_width, geometry.vertical
        return _Plan(*parts, *table, capacity, has_global)

    def update(self, forecast: Forecast, now: TimeSlot) -> Posterior:
        (plan, positions), N = forecast.taper, self.members
        points, entries, m = jnp.asarray(plan.nodes), jnp.asarray(plan.entries), plan.capacity
        nearest = plan.cells(positions, now.present)
        data = jnp.vstack([forecast.Y, forecast.d])
        data, R = (now.colour(data) if now.correlated else data).T, now.error_entries()
        columns = jnp.pad(forecast.X, ((0, 0), (0, 1))).T

        def local_data(i: Array) -> tuple[Array, Array, Array]:
            """[Y, d]ᵀ at one point, its weights ρ, and how many observations are in reach."""
            near, count, local = jnp.arange(m), jnp.int32(0), data
            if m == len(data):
                taper = now.present * plan.taper(points[i], positions, near)
            else:
                near, count = nearest(points[i], m)
                local = data[near]
                taper = (jnp.arange(m) < count) * plan.taper(points[i], positions[near], near)
            if now.correlated:
                # Distance adds independent error, so that each variance is divided by ρ.
                root, block = safe_sqrt(taper), R(near[:, None], near)
                block = root[:, None] * block * root + jnp.diag((1 - taper) * jnp.diag(block))
                local = whiten(jnp.linalg.cholesky(block), root[:, None] * local)
                taper = jnp.ones_like(taper)
            return local, taper, count

        def local_products(i: Array) -> tuple[Array, Array]:
            """Y ρ R⁻¹ [Y, d]ᵀ"""
            local, taper, count = local_data(i)
            if local is data:  # one product then serves all points
                return einsum("a,aij->ij", taper, data[:, :N, None] * data[:, None]), count
            return matmul(local[:, :N].T * taper, local), count

        def at_points(indices: Array) -> tuple[Array, Array]:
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
            W = T + w[..., None] / (N - 1) ** 0.5
            return small_matmul(columns[entries[indices]], W), counts

        size = m * (4 * N + 16 + 3 * m * now.correlated) + 6 * N**2 + 2 * N * entries.shape[1]
        X, counts = in_batches(jax.checkpoint(at_points), len(points), size * data.dtype.itemsize)
        X = X.reshape(-1, N)[plan.slots]
        X = (X[:, 0] if plan.shares is None else (plan.shares[..., None] * X).sum(1)).T
        if plan.has_global:
            X = jnp.where(plan.sites == GLOBAL, transform(*forecast[:3])[0], X)
        crowded = Fault(
            (counts.max() > m) & (self.max_observations is None),
            f"A point has more than {m} observations within reach. Set `max_observations`.",
        )
        return Posterior(X, faults=[crowded])


def _entries_by_node(served: Int[np.ndarray, "n k"], points: int) -> tuple[Any, Any]:
    sites = served.ravel()
    placed = np.flatnonzero(sites != GLOBAL)
    order = placed[np.argsort(sites[placed], kind="stable")]
    counts = np.bincount(sites[placed], minlength=points)
    rank = np.arange(len(order)) - (np.cumsum(counts) - counts)[sites[order]]
    entries, slots = np.full((points, counts.max()), len(sites), np.int32), np.zeros_like(sites)
    entries[sites[order], rank], slots[order] = order, sites[order] * counts.max() + rank
    return entries // served.shape[1], slots.reshape(served.shape)


@compiled
def _most_within_reach(cycle: Cycle, points: Float[Array, "c e"]) -> Int[Array, ""]:
    system = StateSpace(cycle)
    geometry, instruments = system.plan, system.instruments
    locate = locator(system, geometry)
    moves = any(each.where is not None or each.positions is not None for each in instruments)

    def most(index: Array) -> Array:
        now = system.slot(index)
        if not moves:  # one count, of every place that is ever observed, serves all times
            now.present = jnp.concatenate([tables.present(each).any(0) for each in instruments])
        nearest = geometry.cells(locate(now)[0], now.present)
        return tabulate(lambda i: nearest(points[i], 64)[1], len(points), 4096).max()

    return jax.lax.map(most, jnp.arange(len(cycle.schedule.steps) if moves else 1)).max()
