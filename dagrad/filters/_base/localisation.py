"""Ensemble filters in which an observation's weight falls with distance."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dagrad._core.checks import Fault, not_positive
from dagrad.filters._base.ensemble_filter import EnsembleFilter, Forecast, Posterior, Updater
from dagrad.filters._base.filter import setting
from dagrad.filters._base.geometry import GLOBAL, geometry_of
from dagrad.filters._base.positions import locator
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.problem import Problem


class Taper(NamedTuple):
    """The Gaspari-Cohn function of distance, on indices that broadcast together."""

    geometry: Any
    positions: Float[Array, "p e"]  # of the observations

    def to_state(self, i: Int[Array, "..."], a: Int[Array, "..."]) -> Float[Array, "..."]:
        """Between entry i of the flat state and observation a."""
        sites, points = jnp.asarray(self.geometry.sites)[i], jnp.asarray(self.geometry.points)
        return jnp.where(sites == GLOBAL, 1, self.geometry.taper(points[sites], self.positions[a]))

    def between(self, a: Int[Array, "..."], b: Int[Array, "..."]) -> Float[Array, "..."]:
        """Between two observations."""
        return self.geometry.taper(self.positions[a], self.positions[b])


class LocalisedFilter(EnsembleFilter):
    """An ensemble filter with a `half_width`, whose `update` gets `forecast.taper`.

    Where `now.correlated` is true, a column of Y mixes observations. Taper `now.colour(Y)` then.
    """

    half_width: Any = eqx.field(default=None, kw_only=True, converter=setting("half_width"))

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.half_width is not None:
            yield not_positive(self.half_width, "half_width")

    def plan(self, problem: Problem, previous: Any) -> Any:
        width = self.half_width
        return None if width is None else geometry_of(problem, width, self.members)

    def updater(self, system: StateSpace) -> Updater:
        if system.plan is None:
            return self.update
        locate = locator(system, system.plan)

        def update(forecast: Forecast, now: TimeSlot) -> Posterior:
            positions, unplaced = locate(now)
            found = self.update(forecast._replace(taper=Taper(system.plan, positions)), now)
            found = found if isinstance(found, Posterior) else Posterior(found)
            return found._replace(faults=[unplaced, *found.faults])

        return update
