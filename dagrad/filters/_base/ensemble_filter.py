"""What the ensemble Kalman filters share: all but the update itself."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core.checks import Fault, naming, not_a_share, not_positive
from dagrad._core.conversion import as_floats
from dagrad._core.partition import replaced
from dagrad._core.status import Status
from dagrad._core.tree import Layout, Scalar
from dagrad.covariance.base import is_covariance
from dagrad.covariance.block import Block, as_covariance
from dagrad.filters._base.ensemble import Members, Sampled, centred, draw, forecaster, rotation
from dagrad.filters._base.estimate import EnsembleEstimate, Estimate
from dagrad.filters._base.filter import Outcome, Steps, setting
from dagrad.filters._base.inflation import (
    Adaptive,
    adapt,
    as_inflation,
    relaxed,
    rescue_factor,
    shared_out,
)
from dagrad.filters._base.state_space import Stream, System, sampler
from dagrad.filters._base.time_slot import Snapshot
from dagrad.land import OffLand
from dagrad.linalg.dense import matmul
from dagrad.linalg.precision import mean_and_anomalies
from dagrad.problem import Augmented


class Ensemble(NamedTuple):
    members: Members
    inflation: Scalar  # the adaptive factor

    def estimate(self, layout: Layout) -> Estimate:
        return EnsembleEstimate(layout, self.members)


class Forecast(NamedTuple):
    """With N members, P = XᵀX / (N − 1) and R^-½ H P Hᵀ R^-½ = YᵀY."""

    X: Members  # members less their mean
    Y: Float[Array, "N p"]  # R^-½ (H(members) less their mean) / √(N − 1)
    d: Float[Array, " p"]  # R^-½ (y − that mean)
    mean: Float[Array, " n"]


class Posterior(NamedTuple):
    members: Members  # less the forecast's mean
    chi_squared: Scalar | None = None
    log_det: Scalar | None = None  # of I + YᵀY
    faults: Sequence[Fault] = ()
    status: Any = Status.CONVERGED


Updater: TypeAlias = Callable[[Forecast, Snapshot], Posterior]


class Inflated(Sampled):
    inflation: Any = eqx.field(default=1.0, kw_only=True, converter=as_inflation)
    relaxation: Any = eqx.field(default=None, kw_only=True, converter=setting("relaxation"))
    additive: Any = eqx.field(
        default=None, kw_only=True, converter=lambda c: as_floats(c, "additive", is_covariance)
    )
    rotate: bool = eqx.field(default=False, static=True, kw_only=True)

    def _faults(self) -> Iterator[Fault]:
        if not isinstance(self.inflation, Adaptive):
            yield not_positive(self.inflation, "inflation")
        if self.relaxation is not None:
            yield not_a_share(self.relaxation, "relaxation", 1.5)

    def _for_totals(self, span: int) -> "Inflated":
        if self.additive is None:
            return self
        return replaced(self, additive=Block(Augmented(self.additive, {"totals": 0.0})))

    def _factor(self, last: Scalar, Y: Float[Array, "N p"], d: Float[Array, " p"]) -> Scalar:
        return adapt(last, Y, d) if isinstance(self.inflation, Adaptive) else self.inflation

    def _inflater(self, system: System) -> Callable[[Members, Members, Scalar, Array], Members]:
        noise = None
        if self.additive is not None:
            with naming("additive"):
                C = as_covariance(self.additive, system.problem.background)
            C = C if system.land is None else OffLand(C, system.land)
            noise = sampler(C._conform(system.background), self.members)

        def inflate(after: Members, before: Members, factor: Scalar, step: Array) -> Members:
            mean, rest, X = mean_and_anomalies(after)
            if self.relaxation is not None:
                X = relaxed(X, centred(before), self.relaxation)
            X = factor * X
            if noise is not None:
                X += centred(noise(system.key(Stream.ADDITIVE, step)))
            return mean + (rest + X)

        return inflate

    def _turned(self, members: Members, system: System, step: Array) -> Members:
        if not self.rotate:
            return members
        turn = rotation(system.key(Stream.ROTATION, step), self.members, system.dtype)
        return members.mean(0) + matmul(turn, centred(members))


class EnsembleFilter(Inflated):
    rescue: bool | None = eqx.field(default=None, static=True, kw_only=True)

    @abc.abstractmethod
    def _updater(self, system: System, plan: Any) -> Updater: ...

    def _is_deterministic(self) -> bool:
        return True

    def _kind(self) -> str:
        return f"an ensemble of {self.members}"

    def _bind(self, system: System, plan: Any) -> Steps:
        update, inflate = self._updater(system, plan), self._inflater(system)
        advance = forecaster(system, self.members, exact=self._is_deterministic())

        def begin(given: Members | None) -> Ensemble:
            members = draw(system, self.members) if given is None else given
            return Ensemble(members, jnp.ones((), system.dtype))

        def forecast(state: Ensemble, step: Array) -> Ensemble:
            return state._replace(members=advance(state.members, step))

        def analyse(state: Ensemble, now: Snapshot) -> Outcome:
            mean, rest, X = mean_and_anomalies(state.members)
            expected, more, Y = mean_and_anomalies(now.observe_each(state.members))
            Y = now.whiten(Y) / (self.members - 1) ** 0.5
            prior = Forecast(X, Y, now.whiten(now.values - expected - more), mean)
            factor, boost = self._factor(state.inflation, Y, prior.d), 1
            if isinstance(self.inflation, Adaptive) if self.rescue is None else self.rescue:
                boost = rescue_factor(Y, prior.d, now.count)
                prior = prior._replace(X=boost * prior.X, Y=boost * Y)
            posterior = update(prior, now)
            X, each = posterior.members, factor
            if isinstance(self.inflation, Adaptive):
                each = shared_out(factor, boost, centred(X), prior.X, prior.Y)
            X = self._turned(inflate(X, prior.X, each, now.step), system, now.step)
            # With nothing observed, no spread was lost, and a long gap must not inflate.
            after = Ensemble(jnp.where(now.count > 0, mean + (rest + X), state.members), factor)
            chi_squared, likelihood = posterior.chi_squared, None
            if chi_squared is not None:
                likelihood = now.log_density(chi_squared, posterior.log_det)
            estimates = state.estimate(system.layout), after.estimate(system.layout)
            applied = jnp.where(now.count > 0, factor, 1)
            return Outcome(
                after,
                *estimates,
                likelihood,
                chi_squared,
                applied,
                None,
                posterior.status,
                posterior.faults,
            )

        return Steps(begin, forecast, analyse)
