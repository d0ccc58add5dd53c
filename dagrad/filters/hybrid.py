"""The hybrid of variational and ensemble methods (Hamill and Snyder 2000; Wang and others 2008)."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, not_a_share
from dagrad._core.conversion import setting
from dagrad._core.status import Status
from dagrad._ensemble.draws import centred
from dagrad._ensemble.survivors import Survivors
from dagrad.analysis._base.screening import screened
from dagrad.analysis._base.window import Window
from dagrad.analysis.envar import along_paths
from dagrad.analysis.variational import Var3D, Var4D
from dagrad.covariance.base import Covariance
from dagrad.covariance.ensemble import tapered
from dagrad.covariance.factorised import Factorised
from dagrad.covariance.kernels import GaspariCohn
from dagrad.covariance.nonlinear import require_linear
from dagrad.covariance.spatial import Spatial
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief, Own
from dagrad.filters._base.ensemble import current, moved
from dagrad.filters._base.ensemble_filter import Updater
from dagrad.filters._base.filter import Outcome, Steps
from dagrad.filters._base.forecast import Forecast, Posterior
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.windows import Windows, WindowSteps, check_window
from dagrad.filters.letkf import LETKF
from dagrad.system import System
from dagrad.view import mean_state


class _Windowed(NamedTuple):
    present: PyTree  # the state of the ensemble filter
    opening: PyTree  # its own states at the start of the window
    path: Float[Array, "rows n"]  # the window's analysis
    steps: Int[Array, " rows"]
    done: Int[Array, ""]  # the last step that it took

    def as_belief(self) -> Belief:
        return self.present.as_belief()


class Hybrid(LETKF):
    """3D-Var finds the mean, and an LETKF the members' departures from it.

    The covariance is `weight` times the localised ensemble's, plus 1 − `weight` times B, which
    stands for a typical forecast's error. It suits ensembles too small to stand alone. The other
    settings are those of `LETKF`.

    Args:
        weight: the ensemble's share of the covariance, from 0 to 1.
        window: in model steps. With one, the mean at each of its times comes from 4D-EnVar, which
            fits all its observations at once and needs no adjoint of the model.
        accuracy: as in `Var4D`. On a large problem, 0.1 saves most of the iterations.
    """

    weight: Any = eqx.field(default=0.5, kw_only=True, converter=setting("weight"))
    window: int | None = eqx.field(default=None, static=True, kw_only=True)
    accuracy: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_window(self.window, None)
        Var3D(accuracy=self.accuracy)  # which checks it
        self._require_one_width()

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield not_a_share(self.weight, "weight")

    @property
    def kind(self) -> str:
        return super().kind + f", with window={self.window}" * bool(self.window)

    def plan(self, problem: System, previous: Any) -> Any:
        plan = super().plan(problem, previous)
        if plan.has_global:
            raise InputError("Hybrid needs every part of the state on the grid; use LETKF.")
        return dataclasses.replace(plan, windows=Windows(problem, self.window or 0, None))

    def updater(self, system: StateSpace) -> Updater:
        local: Any = super().updater(system)
        if system.plan.windows.length:
            return local
        taper, static = _parts(system)

        def update(forecast: Forecast, now: TimeSlot) -> Posterior:
            B = (
                self.weight * tapered(forecast.X, taper, system.plan.sites)
                + (1 - self.weight) * static
            )
            problem = dataclasses.replace(
                system.plan.windows.problem(system, now, now.own or forecast.mean)[0],
                background=system.layout.unflatten(forecast.mean),
                background_error=B.adapted(system.problem.background),
            )
            solution = Var3D(accuracy=self.accuracy).solve(Window(problem, throw=system.throw))
            shift, posterior = tree.flatten(solution.increment), local(forecast, now)
            return posterior._replace(
                members=centred(posterior.members) + shift, status=solution.status
            )

        return update

    def bind(self, system: StateSpace) -> Steps:
        inner = super().bind(system)
        return _EnVarSteps(self, system, inner).steps() if system.plan.windows.length else inner


class _EnVarSteps(WindowSteps[_Windowed, Array]):
    """The LETKF's steps, with the mean taken from 4D-EnVar. The report is its status."""

    def __init__(self, method: Hybrid, system: StateSpace, inner: Steps) -> None:
        super().__init__(system, system.plan.windows, jnp.int32(Status.CONVERGED))
        self.method, self.inner = method, inner
        self.taper, self.static = _parts(system)

    def begin(self) -> _Windowed:
        state, rows = self.inner.begin(), 1 + sum(self.windows.capacities)
        path, steps = tree.zeros(self.system.background, rows), jnp.zeros(rows, jnp.int32)
        return _Windowed(state, state.own or state.members, path, steps, jnp.int32(-1))

    def forecast(self, state: _Windowed, step: Array) -> _Windowed:
        present = state.present
        opens = step % self.windows.length == 0
        opening = tree.where(opens, present.own or present.members, state.opening)
        return state._replace(present=self.inner.forecast(present, step), opening=opening)

    def solve(self, state: _Windowed, now: TimeSlot) -> tuple[_Windowed, Array]:
        system, method, layout = self.system, self.method, self.system.layout
        flat, present = jax.vmap(system.read)(state.opening), current(system, state.present)
        survivors = Survivors.of((flat, present.members), method.max_failed)
        members, mean = jax.vmap(system.unpacked)(state.opening), survivors.mean(flat)
        anchor = system.problem.anchor
        if anchor is not None:
            alive = tree.take(members, survivors.donors)
            mean = Own(mean_state(anchor, alive, layout.unflatten(mean)))
        given, last = self.windows.problem(system, now, mean)
        problem = dataclasses.replace(given, background_error=self.static.adapted(given.background))
        sites = layout.unflatten(jnp.asarray(system.plan.sites))
        sample = functools.partial(tapered, localisation=self.taper, sites=sites)
        problem = along_paths(problem, members, sample, method.weight, method.max_failed)[0]
        solver = Var4D(incremental=True, accuracy=method.accuracy)
        solution = solver.solve(Window(screened(problem), throw=system.throw))
        steps = [jnp.zeros(1, jnp.int32), *(each.steps for each in given.instruments)]
        steps = self.windows.start(now.step) + jnp.concatenate(steps)
        path = jax.vmap(tree.flatten)(solution.state)
        return state._replace(path=path, steps=steps, done=last), solution.status

    def outcome(self, state: _Windowed, report: Array, now: TimeSlot) -> Outcome:
        outcome = self.inner.analyse(state.present, now)
        mean = state.path[jnp.argmax(state.steps == now.step)]
        after = moved(self.system, outcome.state, mean + centred(outcome.state.members))
        return outcome._replace(state=state._replace(present=after), status=report)

    def belief(self, state: _Windowed, step: Array) -> Belief:
        assert self.inner.belief is not None
        return self.inner.belief(state.present, step)


def _parts(system: StateSpace) -> tuple[Covariance, Covariance]:
    """The taper of the ensemble's covariance, and the static one."""
    plan = system.plan
    up = None if plan.vertical is None else GaspariCohn(plan.vertical / plan.grid.stretch)
    taper = Spatial(plan.grid, GaspariCohn(plan.half_width), padding=4, vertical=up)
    return Factorised(tree.cast(taper, system.dtype)), Factorised(require_linear(system.B))
