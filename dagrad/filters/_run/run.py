"""What `cycle` returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dagrad._core.partition import Packed
from dagrad._core.seeds import Seed
from dagrad._core.status import LEFT_OUT, Status
from dagrad._core.tree import Layout, Scalar, Vector
from dagrad._tracing.meshes import readable_on_any_mesh
from dagrad.errors import InputError
from dagrad.filters._base.belief import Own, belief_of
from dagrad.filters._run.estimate import Estimate, OutputLayout
from dagrad.filters._run.health import Health
from dagrad.filters._run.records import Innovations
from dagrad.filters._run.reports import Observed

ROUNDING = (
    "Rounding in float32 loses increments, or blurs the departures, by more than a twentieth of "
    "the spread. Subtract a large offset from the state and the observations, or use float64."
)


class RestartState(eqx.Module):
    """What is needed to continue a run."""

    state: PyTree
    health: Health
    own: Own | None
    seed: Seed
    plan: Packed
    layout: Layout
    output: OutputLayout
    observed: Observed
    kind: str = eqx.field(static=True)
    messages: tuple[str, ...] = eqx.field(static=True)


class Judged(eqx.Module):
    """How a run has gone so far."""

    internals: eqx.AbstractVar[Any]

    @property
    def _health(self) -> Health:
        return self.internals.health

    @property
    def status(self) -> Int[Array, ""]:
        """The first failure, if any; compare it with `Status`."""
        return self._health.status

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether every analysis was computed. It may have `diverged` from the truth even so."""
        return self._health.outcome == Status.CONVERGED

    @property
    def diverged(self) -> Bool[Array, ""]:
        """Whether the innovations were far too large, at the end or for a fifth of the run."""
        return self._health.diverged

    @property
    def collapses(self) -> Int[Array, ""]:
        """At how many times one particle held nearly all the weight."""
        return self._health.collapses

    @property
    def failed_members(self) -> Int[Array, ""]:
        """How often a member was left out for NaN or infinity, summed over the times."""
        return self._health.failed_members

    @property
    def imprecise(self) -> Bool[Array, ""]:
        """Whether float32's rounding may have passed a twentieth of the spread."""
        return self._health.spoiled > 0


@readable_on_any_mesh
class Run(Judged):
    """The result of `cycle`. What `keep` did not ask for is None.

    Attributes:
        steps: the k model steps at which any instrument reports.
        log_likelihood: of all the observations, where the method defines it.
        mean, spread: the analysis and its standard deviation at those times, shaped like
            the background with a leading axis k.
        forecast_mean, forecast_spread: the same, just before each analysis.
        covariance: the analysis error matrices, on the flattened state.
        ensemble, weights: the members, on a second axis, and their weights.
        innovations: the fit to the observations.
        inflation: the factor that was applied; if it is "local", shaped like `mean`.
        effective_size: of a particle filter, before it resampled.
        state: the mean in the model's own form, which under a view differs from its fields.
        kept: what the function in `keep` returned.
    """

    steps: Int[Array, " k"]
    log_likelihood: Scalar | None
    internals: RestartState = eqx.field(repr=False)
    mean: Vector = None
    spread: Vector = None
    forecast_mean: Vector = None
    forecast_spread: Vector = None
    covariance: Float[Array, "k n n"] | None = None
    ensemble: Vector = None
    weights: Float[Array, "k N"] | None = None
    innovations: Innovations | None = None
    inflation: Vector = None
    effective_size: Float[Array, " k"] | None = None
    kept: PyTree = None
    state: PyTree = None

    @property
    def final(self) -> Estimate:
        """The estimate at the last time, whatever was kept."""
        self._require_one("final")
        restart = self.internals
        return Estimate(belief_of(restart.state, restart.own), restart.output)

    @property
    def message(self) -> str:
        """How the run went, and what to try next."""
        self._require_one("message")
        health = self._health
        outcome = int(health.outcome)
        if outcome:
            return f"At step {int(health.failed_at)}: {self.internals.messages[outcome]}"
        return " ".join(doubts(health)) or "The run completed."

    def _require_one(self, name: str) -> None:
        if self._health.outcome.ndim:
            raise InputError(f"This is a batch of runs; `{name}` belongs to one of them.")


def doubts(health: Health) -> list[str]:
    health = jax.tree.map(np.asarray, health._replace(log_likelihood=None, rounding=None))
    found = []
    if health.diverged:
        found.append(
            f"The filter diverged: at {int(health.lost)} of {int(health.observed)} times, the "
            "innovations were far larger than its spread and R allow. Add members, inflation, "
            "localisation or model error, or check B and R."
        )
    if health.collapses:
        found.append(
            f"The weights collapsed onto one particle at {int(health.collapses)} of "
            f"{int(health.observed)} times. Add members or regularisation, or with many "
            "observations use an ensemble Kalman filter."
        )
    if health.failed_members:
        found.append(LEFT_OUT.format(int(health.failed_members)))
    if health.spoiled:
        found.append(ROUNDING)
    return found
