"""What the ensemble Kalman filters share: all but the update itself."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import Fault, naming, not_a_share, not_positive
from dagrad._core.conversion import as_floats
from dagrad._core.status import Status
from dagrad._core.tree import Scalar
from dagrad.covariance.base import is_covariance
from dagrad.covariance.block import as_covariance
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief, Own
from dagrad.filters._base.ensemble import (
    Members,
    Sampled,
    centred,
    current,
    draw,
    forecaster,
    moved,
    own_states,
    rotation,
)
from dagrad.filters._base.filter import Outcome, Steps, setting
from dagrad.filters._base.inflation import (
    Adaptive,
    adapt,
    as_inflation,
    relaxed,
    rescue_factor,
    shared_out,
)
from dagrad.filters._base.randomness import sampler
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.land import OffLand
from dagrad.linalg.dense import matmul
from dagrad.linalg.precision import mean_and_anomalies
from dagrad.linalg.transforms import transform


class Ensemble(NamedTuple):
    members: Members
    inflation: Scalar  # the adaptive factor
    own: Own | None = None

    def as_belief(self) -> Belief:
        return Belief.of(self.members, own=self.own)


class Forecast(NamedTuple):
    """An ensemble of N before its analysis, with the observations in units of their errors.

    Attributes:
        X: the members less their `mean`, as rows, so that P = XᵀX / (N − 1).
        Y: R^-½ (H(members) less their mean) / √(N − 1), so that R^-½ H P Hᵀ R^-½ = YᵀY.
        d: R^-½ (y − that mean). A missing value is 0 here and in Y.
        key: a function that gives this analysis's own random key.
        taper: the weights of localisation, for a `LocalisedFilter` with a `half_width`; or None.
    """

    X: Members
    Y: Float[Array, "N p"]
    d: Float[Array, " p"]
    mean: Float[Array, " n"]
    key: Callable[[], PRNGKeyArray]
    taper: Any = None


class Posterior(NamedTuple):
    """What `EnsembleFilter.update` returns, if it has more to say than the members.

    Attributes:
        members: less the forecast's mean.
        chi_squared, log_det: dᵀ(I + YᵀY)⁻¹d and log det(I + YᵀY), which give the likelihood.
        faults, status: as in `Outcome`.
    """

    members: Members
    chi_squared: Scalar | None = None
    log_det: Scalar | None = None
    faults: Sequence[Fault] = ()
    status: Any = Status.CONVERGED


Updater: TypeAlias = Callable[[Forecast, TimeSlot], Members | Posterior]


class Inflated(Sampled):
    inflation: Any = eqx.field(default=1.0, kw_only=True, converter=as_inflation)
    relaxation: Any = eqx.field(default=None, kw_only=True, converter=setting("relaxation"))
    additive: Any = eqx.field(
        default=None, kw_only=True, converter=lambda c: as_floats(c, "additive", is_covariance)
    )
    rotate: bool = eqx.field(default=False, static=True, kw_only=True)

    def faults(self) -> Iterator[Fault]:
        if not isinstance(self.inflation, Adaptive):
            yield not_positive(self.inflation, "inflation")
        if self.relaxation is not None:
            yield not_a_share(self.relaxation, "relaxation", 1.5)

    def _factor(self, last: Scalar, Y: Float[Array, "N p"], d: Float[Array, " p"]) -> Scalar:
        return adapt(last, Y, d) if isinstance(self.inflation, Adaptive) else self.inflation

    def _inflater(self, system: StateSpace) -> Callable[[Members, Members, Scalar, Array], Members]:
        noise = None
        if self.additive is not None:
            shown = system.internals.shown
            with naming("additive"):
                C = as_covariance(self.additive, shown.layout.like(system.dtype))
            C = C if shown.land is None else OffLand(C, shown.land)
            noise = sampler(C.adapted(system.background[: shown.layout.size]), self.members)

        def inflate(after: Members, before: Members, factor: Scalar, step: Array) -> Members:
            mean, rest, X = mean_and_anomalies(after)
            if self.relaxation is not None:
                X = relaxed(X, centred(before), self.relaxation)
            X = factor * X
            if noise is not None:
                draws = centred(noise(system.key("additive", step)))
                X = X.at[:, : draws.shape[1]].add(draws)  # running totals get none
            return mean + (rest + X)

        return inflate

    def _turned(self, members: Members, system: StateSpace, step: Array) -> Members:
        if not self.rotate:
            return members
        turn = rotation(system.key("rotation", step), self.members, system.dtype)
        return members.mean(0) + matmul(turn, centred(members))


class EnsembleFilter(Inflated):
    """An ensemble filter. A subclass defines `update`, and has all the settings of `ETKF`.

    Attributes:
        is_deterministic: whether its update draws no noise. If so, members that outnumber the
            state gain Q exactly too, with no sampling error.
    """

    rescue: bool | None = eqx.field(default=None, static=True, kw_only=True)

    is_deterministic: ClassVar[bool] = True

    @abc.abstractmethod
    def update(self, forecast: Forecast, now: TimeSlot) -> Members | Posterior:
        """The analysis members, less the forecast's mean, so that small increments survive."""

    def updater(self, system: StateSpace) -> Updater:
        """`update`, or a function like it that relies on work done here, outside the loop."""
        return self.update

    @property
    def kind(self) -> str:
        return f"an ensemble of {self.members}"

    def bind(self, system: StateSpace) -> Steps:
        update, inflate = self.updater(system), self._inflater(system)
        advance = forecaster(system, self.members, exact=self.is_deterministic)

        def begin() -> Ensemble:
            members = draw(system, self.members)
            return Ensemble(members, jnp.ones((), system.dtype), own_states(system, members))

        def analyse(state: Ensemble, now: TimeSlot) -> Outcome:
            state, now = current(system, state), now.carrying(state.own, each=True)
            mean, rest, X = mean_and_anomalies(state.members)
            expected, more, Y = mean_and_anomalies(now.observe_each(state.members))
            Y = now.whiten(Y) / (self.members - 1) ** 0.5
            key = functools.partial(system.key, "analysis", now.step)
            prior = Forecast(X, Y, now.whiten(now.values - expected - more), mean, key)
            factor, boost = self._factor(state.inflation, Y, prior.d), 1
            if isinstance(self.inflation, Adaptive) if self.rescue is None else self.rescue:
                boost = rescue_factor(Y, prior.d, now.count)
                prior = prior._replace(X=boost * prior.X, Y=boost * Y)
            if not isinstance(posterior := update(prior, now), Posterior):
                posterior = Posterior(posterior, *transform(*prior[:3])[1:])
            X, each = tree.cast(posterior.members, system.dtype), factor
            if X.shape != prior.X.shape:
                raise InputError(f"`update` returns shape {X.shape}, not {prior.X.shape}.")
            if isinstance(self.inflation, Adaptive):
                each = shared_out(factor, boost, centred(X), prior.X, prior.Y)
            X = self._turned(inflate(X, prior.X, each, now.step), system, now.step)
            # With nothing observed, no spread was lost, and a long gap must not inflate.
            after = moved(system, state, jnp.where(now.count > 0, mean + (rest + X), state.members))
            chi_squared, likelihood = posterior.chi_squared, None
            if chi_squared is not None:
                likelihood = now.log_density(chi_squared, posterior.log_det)
            return Outcome(
                after._replace(inflation=factor),
                state.as_belief(),
                log_likelihood=likelihood,
                chi_squared=chi_squared,
                inflation=jnp.where(now.count > 0, factor, 1),
                status=posterior.status,
                faults=posterior.faults,
            )

        return Steps(begin, advance, analyse, lambda state, _: current(system, state).as_belief())
