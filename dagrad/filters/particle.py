"""The bootstrap particle filter (Gordon and others 1993), regularised (Musso and others 2001)."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, negative, not_a_share, not_finite, not_positive
from dagrad._core.conversion import setting
from dagrad._ensemble.draws import Members, sampler, systematic
from dagrad._ensemble.survivors import Survivors
from dagrad.filters._base.belief import Belief, Own
from dagrad.filters._base.ensemble import Sampled, current, forecaster, moved, own_states
from dagrad.filters._base.filter import Outcome, Steps
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.linalg.dense import covariance_root, matmul, safe_sqrt
from dagrad.models.stepping import is_stochastic

_RESCUE = 2.0


class Particles(NamedTuple):
    members: Members
    log_weights: Float[Array, " N"]  # normalised
    ancestry: Float[Array, " N"]  # zeros, which carry the derivatives of their ancestors' weights
    own: Own | None = None

    def as_belief(self) -> Belief:
        return Belief.of(self.members, jnp.exp(self.log_weights), self.own)


class ParticleFilter(Sampled):
    """Weight each member by the likelihood of the observations, and resample.

    It assumes nothing Gaussian about the state, but the members it needs grow exponentially
    with the number of independent observations at a time.

    Args:
        members: the number of particles.
        threshold: resample when the effective size falls below this share of them.
        regularisation: copies are moved apart by noise with the particles' covariance, times
            this factor and N^(-1/(n+4)). By default 1, or 0 if noise in the model parts them.
            If a narrow cloud misses the observations, noise of twice its spread widens it.
        inflation: a factor on the anomalies, whenever they are resampled.
        consistent: the gradient of the likelihood allows for the choices made in resampling
            (Ścibior and Wood 2021), and tends to the true one as the members grow. If false,
            it holds those choices fixed, as finite differences and all other derivatives do.
    """

    members: int = eqx.field(default=1000, static=True)
    threshold: Any = eqx.field(default=0.5, kw_only=True, converter=setting("threshold"))
    regularisation: Any = eqx.field(default=None, kw_only=True, converter=setting("regularisation"))
    inflation: Any = eqx.field(default=1.0, kw_only=True, converter=setting("inflation"))
    consistent: bool = eqx.field(default=True, static=True, kw_only=True)

    takes_laws = True

    def faults(self) -> Iterator[Fault]:
        yield not_a_share(self.threshold, "threshold")
        yield not_positive(self.inflation, "inflation")
        if self.regularisation is not None:
            yield from (
                check(self.regularisation, "regularisation") for check in (not_finite, negative)
            )

    @property
    def kind(self) -> str:
        return f"{self.members} particles"

    def bind(self, system: StateSpace) -> Steps:
        N, advance = self.members, forecaster(system, self.members)
        uniform = jnp.full(N, -math.log(N), system.dtype)
        parted = system.problem.model_error is not None or is_stochastic(system.problem.model)
        factor = 1.0 if self.regularisation is None and not parted else self.regularisation

        def begin() -> Particles:
            given = system.ensemble
            if given is None:
                given = system.background + sampler(system.B, N)(system.key("start"))
            return Particles(given, uniform, jnp.zeros_like(uniform), own_states(system, given))

        def resample(state: Particles, step: Array, missed: Array) -> Particles:
            choosing, moving = jax.random.split(system.key("analysis", step))
            weights = jnp.exp(state.log_weights)
            parents = systematic(choosing, weights)
            members = state.members[parents]
            if factor is not None:
                copies = jnp.append(False, parents[1:] == parents[:-1])
                bandwidth = jnp.where(missed, _RESCUE, factor * N ** (-1 / (system.size + 4)))
                # One particle alone has no covariance, so the unweighted one stands in.
                weights = jnp.where(missed | ((weights**2).sum() > 0.99), 1 / N, weights)
                noise = _jitter(moving, state.members, weights)
                members += bandwidth.astype(system.dtype) * (copies | missed)[:, None] * noise
            members += (self.inflation - 1) * (members - members.mean(0))
            chance = (state.ancestry + state.log_weights)[parents]
            ancestry = chance - jax.lax.stop_gradient(chance)
            after = moved(system, tree.take(state, parents), members)
            ancestry = ancestry if self.consistent else state.ancestry
            return after._replace(log_weights=uniform, ancestry=ancestry)

        def mended(
            state: Particles, predicted: Array | None = None
        ) -> tuple[Particles, Any, Array]:
            """Each failed particle gives way to a copy of another, and they share its weight."""
            survivors = Survivors.of((state.members, predicted), self.max_failed)

            def mend(given: tuple[Particles, PyTree]) -> tuple[Particles, PyTree]:
                donors = survivors.donors
                after, seen = tree.take(given, donors)
                copies = jnp.zeros_like(uniform).at[donors].add(1)[donors]
                shared = jax.nn.log_softmax(after.log_weights - jnp.log(copies))
                return after._replace(
                    log_weights=jnp.where(survivors.enough, shared, jnp.nan)
                ), seen

            return *survivors.mended((state, predicted), mend), survivors.failed

        def analyse(state: Particles, now: TimeSlot) -> Outcome:
            state, now = current(system, state), now.carrying(state.own, each=True)
            state, predicted, failed = mended(state, now.observe_each(state.members))
            departures = now.values - now.nearest(predicted)
            misfit, joint = (
                now.weighted(departures),
                state.log_weights + now.log_densities(departures),
            )
            plain, likelihood = jax.nn.logsumexp(joint), jax.nn.logsumexp(joint + state.ancestry)
            ancestry = state.ancestry - (likelihood - plain)
            weighted = Particles(state.members, jax.nn.log_softmax(joint), ancestry, state.own)
            size = 1 / jnp.exp(2 * weighted.log_weights).sum()
            missed = _missed(misfit, now.count) & (factor is not None and factor > 0)
            due = ((size < self.threshold * N) | missed) & (now.count > 0)
            after = jax.lax.cond(due, resample, lambda same, *_: same, weighted, now.step, missed)
            # The estimate is taken before resampling, which only adds noise.
            beliefs = state.as_belief(), weighted.as_belief()
            return Outcome(after, *beliefs, likelihood, effective_size=size, failed_members=failed)

        return Steps(
            begin, advance, analyse, lambda state, _: mended(current(system, state))[0].as_belief()
        )


def _missed(misfit: Float[Array, "N p"], count: Array) -> Bool[Array, ""]:
    """Whether no particle explains the observations, and their spread is even less than R."""
    best, p = (misfit**2).sum(1).min(), count.astype(misfit.dtype)
    return (best > p + 6 * jnp.sqrt(2 * p)) & (misfit.var(0).sum() < p)


def _jitter(key: PRNGKeyArray, members: Members, weights: Float[Array, " N"]) -> Members:
    """Draws with the covariance of the weighted particles."""
    (N, n), X = members.shape, members - matmul(weights, members)
    root = safe_sqrt(weights / (1 - (weights**2).sum()))[:, None] * X
    root = covariance_root(matmul(root.T, root)).T if n < N else root
    return matmul(jax.random.normal(key, (N, len(root)), root.dtype), root)
