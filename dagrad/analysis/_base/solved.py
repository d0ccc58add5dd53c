"""What an analysis keeps of its problem and its solve."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from dagrad._core.tree import Map, Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.method import Method
from dagrad.analysis._base.misfit import Misfit
from dagrad.analysis._base.rounding import linear_about
from dagrad.analysis._base.window import Observed, Window
from dagrad.observations import tables
from dagrad.observations.instrument import Observations
from dagrad.observations.rows import Rows
from dagrad.prepare import Restore, as_system, noting_tracers
from dagrad.system import System, has_laws, with_instruments


class Solved(NamedTuple):
    """What an analysis keeps, for the results that are computed when they are read."""

    system: System  # with the user's functions as they were then
    restore: Restore
    method: Method
    unknowns: Vector  # all that was solved for
    control: Vector
    ensemble: Vector
    failed_members: Int[Array, ""] | None
    throw: bool
    rows: tuple[Rows | None, ...]
    offered: list[Observations] | None  # the instruments, before any check against the background
    learnt: Map | None  # a preconditioner, from the iterations of a costly solve

    def fit(self) -> tuple[Observed, Observed]:
        """The residuals, and the weights."""
        return _fit(self.system, self.method, self.unknowns)

    def posed(self) -> System:
        return as_system(self.method.pose(noting_tracers(self.system)))

    def linearised(self, posed: System | None = None) -> System:
        """The system as it was posed, with B and R Gaussian about the analysis."""
        system = linear_about(self.posed() if posed is None else posed, self.control)
        if not has_laws(system):
            return system
        return with_instruments(system, list(map(_reweighted, system.instruments, self.fit()[1])))


def _reweighted(each: Observations, weights: Array) -> Observations:
    law = tables.law(each)
    if law is None:
        return each
    variances = law.variance / jnp.maximum(weights, 1e-6)
    return eqx.tree_at(lambda each: each.error, each, tables.unchecked(variances))


@compiled
def _fit(system: System, method: Method, unknowns: Vector) -> tuple[Observed, Observed]:
    window = Window(method.pose(system))
    d = window.departures(window.observe(unknowns))
    residuals = jax.tree.map(lambda present, a: jnp.where(present, a, jnp.nan), window.present, d)
    return residuals, window.masked(Misfit(window).weights(d))
