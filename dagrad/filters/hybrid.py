"""The hybrid of 3D-Var and an ensemble filter (Hamill and Snyder 2000; Wang and others 2008)."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dagrad._core import tree
from dagrad._core.checks import Fault, not_a_share
from dagrad._core.partition import replaced
from dagrad.analysis.variational import Var3D
from dagrad.covariance import Covariance, Ensemble, GaspariCohn, Spatial
from dagrad.covariance.factorised import Factorised
from dagrad.covariance.nonlinear import require_linear
from dagrad.errors import InputError
from dagrad.filters._base.ensemble import centred
from dagrad.filters._base.ensemble_filter import Forecast, Posterior, Updater
from dagrad.filters._base.filter import setting
from dagrad.filters._base.state_space import System
from dagrad.filters._base.time_slot import Snapshot
from dagrad.filters._base.windows import Windows
from dagrad.filters.letkf import LETKF


class Hybrid(LETKF):
    """3D-Var finds the mean, and an LETKF the members' departures from it.

    The covariance is `weight` times the localised ensemble's, plus 1 − `weight` times B, which
    stands for a typical forecast's error. It suits ensembles too small to stand alone. The other
    settings are those of `LETKF`.
    """

    weight: Any = eqx.field(default=0.5, kw_only=True, converter=setting("weight"))

    def _faults(self) -> Iterator[Fault]:
        yield from super()._faults()
        yield not_a_share(self.weight, "weight")

    def _updater(self, system: System, plan: Any) -> Updater:
        local, grid = super()._updater(system, plan), plan.geometry.grid
        if plan.has_global or system.size % grid.size:
            raise InputError("Hybrid needs every part of the state on the grid; use LETKF.")
        taper = Factorised(Spatial(grid, GaspariCohn(plan.geometry.half_width), padding=4))
        state, entries = system.problem.background, jnp.asarray(plan.entries).T
        static = Factorised(require_linear(system.B))
        windows = Windows(system.problem, system.timeline, 0, None)

        def update(forecast: Forecast, now: Snapshot) -> Posterior:
            fields = forecast.X[:, entries].reshape(self.members, -1, *grid.shape)
            ensemble = _Reordered(Ensemble(fields, taper), entries.ravel())
            B = self.weight * ensemble + (1 - self.weight) * static
            problem = replaced(
                windows.problem(system, now)[0],
                background=system.layout.unflatten(forecast.mean),
                background_error=B._conform(state),
            )
            solution = Var3D()._solve(problem, system.throw)
            shift, posterior = tree.flatten(solution.increment), local(forecast, now)
            return posterior._replace(
                members=centred(posterior.members) + shift, status=solution.status
            )

        return update


class _Reordered(Covariance):
    """A covariance on whole fields, whose i-th entry is at `places[i]` in the flat state."""

    inner: Covariance
    places: Array

    @property
    def structure(self) -> Any:
        return jax.ShapeDtypeStruct(self.places.shape, tree.dtype(self.inner.structure))

    @property
    def control_structure(self) -> Any:
        return self.inner.control_structure

    def _root(self, control: Any) -> Array:
        return self.inner._root(control).ravel()[jnp.argsort(self.places)]
