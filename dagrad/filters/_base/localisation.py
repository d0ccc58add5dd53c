"""Ensemble filters in which an observation's weight falls with distance."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dagrad._core.checks import Fault, not_positive
from dagrad._core.conversion import as_float
from dagrad.errors import InputError
from dagrad.filters._base.ensemble_filter import EnsembleFilter, Forecast, Posterior, Updater
from dagrad.filters._base.filter import setting
from dagrad.filters._base.geometry import geometry_of
from dagrad.filters._base.positions import locator
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.grids.fields import GLOBAL
from dagrad.problem import Problem


class Taper(NamedTuple):
    """The Gaspari-Cohn function of distance, on indices that broadcast together."""

    geometry: Any
    positions: Float[Array, "p e"]  # of the observations

    def to_state(self, i: Int[Array, "..."], a: Int[Array, "..."]) -> Float[Array, "..."]:
        """Between entry i of the flat state and observation a."""
        sites, points = jnp.asarray(self.geometry.sites)[i], jnp.asarray(self.geometry.points)
        taper = self.geometry.taper(points[sites], self.positions[a], a)
        return jnp.where(sites == GLOBAL, 1, taper)

    def between(self, a: Int[Array, "..."], b: Int[Array, "..."]) -> Float[Array, "..."]:
        """Between two observations, at the widths of the second."""
        return self.geometry.taper(self.positions[a], self.positions[b], b)


def _widths(name: str) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        return as_float(value, name) if np.ndim(value) == 1 else setting(name)(value)

    return convert


class LocalisedFilter(EnsembleFilter):
    """An ensemble filter with a `half_width`, whose `update` gets `forecast.taper`.

    Where `now.correlated` is true, a column of Y mixes observations. Taper `now.colour(Y)` then.

    Args:
        half_width: of the taper, in the grid's unit: one, or a list with one for each instrument.
        vertical_half_width: the same on a `Layered` grid, in the unit of its levels or of their
            logarithm. By default the grid's `stretch` relates it to `half_width`.
    """

    half_width: Any = eqx.field(default=None, kw_only=True, converter=_widths("half_width"))
    vertical_half_width: Any = eqx.field(
        default=None, kw_only=True, converter=_widths("vertical_half_width")
    )

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        for name in ("half_width", "vertical_half_width"):
            if getattr(self, name) is not None:
                yield not_positive(getattr(self, name), name)

    def plan(self, problem: Problem, previous: Any) -> Any:
        widths = self.half_width, self.vertical_half_width
        if widths[0] is None and widths[1] is not None:
            raise InputError("Give a `half_width` too, with a `vertical_half_width`.")
        return None if widths[0] is None else geometry_of(problem, *widths, self.members)

    def _require_one_width(self) -> None:
        if np.ndim(self.half_width) or np.ndim(self.vertical_half_width):
            raise InputError(
                f"{type(self).__name__} tapers a covariance, so it takes one width for all "
                "instruments. Use LETKF or SerialEnSRF."
            )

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
