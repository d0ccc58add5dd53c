"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007)."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from dagrad._core.checks import Fault, as_count
from dagrad._ensemble.geometry import geometry_of
from dagrad.filters._base.forecast import Forecast, Posterior
from dagrad.filters._base.local import by_entry, by_node, transformed
from dagrad.filters._base.localisation import LocalisedFilter
from dagrad.filters._base.nodes import LocalDomains, locally, nodes_of
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.grids.fields import GLOBAL
from dagrad.linalg.transforms import transform
from dagrad.system import System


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

    def plan(self, problem: System, previous: Any) -> LocalDomains:
        geometry = geometry_of(problem, self.half_width, self.vertical_half_width, self.members)
        return nodes_of(problem, geometry, self.members, self.stride or 1, self.max_observations)

    def update(self, forecast: Forecast, now: TimeSlot) -> Posterior:
        plan, places = forecast.taper
        data, m = jnp.vstack([forecast.Y, forecast.d]), plan.capacity
        data, R = (now.colour(data).T, now.error_entries()) if now.correlated else (data.T, None)
        work, nodes = functools.partial(transformed, m, R), jnp.asarray(plan.nodes)
        columns = by_node(plan, forecast.X)
        (X, counts), full = locally(work, plan, now.present, (places, data), nodes, columns)
        X = by_entry(plan, X)
        if plan.has_global:
            X = jnp.where(plan.sites == GLOBAL, transform(*forecast[:3])[0], X)
        crowded = Fault(
            (counts.max() > m) & (self.max_observations is None),
            f"A point has more than {m} observations within reach. Set `max_observations`.",
        )
        moved = Fault(full, "A device has more observations than the System gave it room for.")
        return Posterior(X, faults=[crowded, moved])
