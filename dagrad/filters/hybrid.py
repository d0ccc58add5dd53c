"""The hybrid of 3D-Var and an ensemble filter (Hamill and Snyder 2000; Wang and others 2008)."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad._core.checks import Fault, not_a_share
from dagrad._core.partition import replaced
from dagrad.analysis._base.window import Window
from dagrad.analysis.variational import Var3D
from dagrad.covariance import Ensemble, GaspariCohn, Spatial
from dagrad.covariance.base import Marginal
from dagrad.covariance.factorised import Factorised
from dagrad.covariance.nonlinear import require_linear
from dagrad.errors import InputError
from dagrad.filters._base.ensemble import centred
from dagrad.filters._base.ensemble_filter import Forecast, Posterior, Updater
from dagrad.filters._base.filter import setting
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.windows import Windows
from dagrad.filters.letkf import LETKF


class Hybrid(LETKF):
    """3D-Var finds the mean, and an LETKF the members' departures from it.

    The covariance is `weight` times the localised ensemble's, plus 1 − `weight` times B, which
    stands for a typical forecast's error. It suits ensembles too small to stand alone. The other
    settings are those of `LETKF`.
    """

    weight: Any = eqx.field(default=0.5, kw_only=True, converter=setting("weight"))

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield not_a_share(self.weight, "weight")

    def updater(self, system: StateSpace) -> Updater:
        local: Any = super().updater(system)
        plan, grid = system.plan, system.plan.grid
        if plan.has_global or system.size % grid.size:
            raise InputError("Hybrid needs every part of the state on the grid; use LETKF.")
        taper = Spatial(grid, GaspariCohn(plan.half_width), padding=4)
        taper = Factorised(tree.cast(taper, system.dtype))
        state, entries = system.problem.background, jnp.asarray(plan.entries).T
        order = jnp.argsort(entries.ravel())
        static = Factorised(require_linear(system.B))
        windows = Windows(system.problem, 0, None)

        def update(forecast: Forecast, now: TimeSlot) -> Posterior:
            fields = forecast.X[:, entries].reshape(self.members, -1, *grid.shape)
            ensemble = Marginal(Ensemble(fields, taper), Partial(_gathered, order))
            B = self.weight * ensemble + (1 - self.weight) * static
            problem = replaced(
                windows.problem(system, now)[0],
                background=system.layout.unflatten(forecast.mean),
                background_error=B.adapted(state),
            )
            solution = Var3D().solve(Window(problem, throw=system.internals.throw))
            shift, posterior = tree.flatten(solution.increment), local(forecast, now)
            return posterior._replace(
                members=centred(posterior.members) + shift, status=solution.status
            )

        return update


def _gathered(order: Int[Array, " n"], fields: Array) -> Float[Array, " n"]:
    return fields.ravel()[order]
