"""Observations that are one of several candidates, as a scatterometer's winds are."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dagrad._core.checks import Fault, inspectable
from dagrad._core.conversion import as_float
from dagrad._core.partition import replaced
from dagrad._core.tree import Scalar
from dagrad.errors import InputError
from dagrad.observations.angles import nearest
from dagrad.observations.instrument import Observations
from dagrad.observations.laws import Law, Present, Values


class Mixture(Law):
    """In each cell of m values, the observation is y plus one of some offsets, with Gaussian error.

    Args:
        offsets: shape (cells, candidates, m), or with a leading axis of times. NaN marks a
            candidate that is absent.
        probabilities: of the candidates, before the analysis.
    """

    offsets: Float[Array, "*k cells candidates m"]
    probabilities: Float[Array, "*k cells candidates"]
    _period: Float[Array, "..."] | None = eqx.field(default=None, repr=False)

    def __init__(self, variance: ArrayLike, offsets: ArrayLike, probabilities: ArrayLike) -> None:
        self.variance, self.offsets = as_float(variance, "variance"), as_float(offsets, "offsets")
        given, shape = as_float(probabilities, "probabilities"), self.offsets.shape[:-1]
        if len(shape) not in (2, 3) or given.shape not in (shape, shape[-2:], shape[-1:]):
            raise InputError(
                f"The candidates have shape {self.offsets.shape} and their probabilities "
                f"{given.shape}; give (cells, candidates, m) and (cells, candidates)."
            )
        self.probabilities = jnp.broadcast_to(given, shape)

    def _faults(self) -> Iterator[Fault]:
        xp, (offsets, chances) = inspectable((self.offsets, self.probabilities))
        there = ~xp.isnan(offsets).any(-1)
        chances = xp.where(there, chances, 0)
        wrong = ~(chances >= 0).all() | (there.any(-1) & (chances.sum(-1) == 0)).any()
        yield Fault(wrong, "probabilities must be 0 or more, and not all 0 in a cell.")

    def _check_shape(self, k: int, p: int) -> None:
        super()._check_shape(k, p)
        *times, cells, _, m = self.offsets.shape
        if cells * m != p or times not in ([], [k]):
            raise InputError(f"offsets has shape {self.offsets.shape}, but values has {(k, p)}.")

    def _at(self, rows: Any) -> Law:
        law = super()._at(rows)
        if self.offsets.ndim == 3:
            return law
        return replaced(law, offsets=self.offsets[rows], probabilities=self.probabilities[rows])

    def _wrapping(self, period: Array | None) -> Law:
        if period is not None and period.ndim == 2:
            raise InputError("With candidates, the period cannot change in time.")
        return self if period is None else replaced(self, _period=period)

    def _departures(self, d: Values) -> Float[Array, "*k cells candidates m"]:
        """From each candidate."""
        period = self._period
        period = period if period is None or not period.ndim else self._cells(period)
        return nearest(self._cells(d) + self._priors()[0], 0, period)

    def _cells(self, values: Array) -> Float[Array, "*k cells 1 m"]:
        return values.reshape(*values.shape[:-1], -1, 1, self.offsets.shape[-1])

    def _priors(self) -> tuple[Array, Array]:
        chances = jnp.where(jnp.isnan(self.offsets).any(-1), 0, self.probabilities)
        chances = jnp.where(chances.any(-1, keepdims=True), chances, 1)
        return jnp.nan_to_num(self.offsets), chances / chances.sum(-1, keepdims=True)

    def _joint(self, d: Values, variance: Values, present: Present) -> Array:
        chances, variance = self._priors()[1], self._cells(variance)
        terms = self._departures(d) ** 2 / variance + jnp.log(2 * jnp.pi * variance)
        fit = -jnp.where(self._cells(present), terms, 0).sum(-1) / 2
        return jnp.where(chances > 0, fit + jnp.log(jnp.where(chances > 0, chances, 1)), -jnp.inf)

    def posterior(self, residuals: Values) -> Float[Array, "*k cells candidates"]:
        """The probability of each candidate, given `analysis.residuals`."""
        present, variance = ~jnp.isnan(residuals), jnp.broadcast_to(self.variance, residuals.shape)
        return jax.nn.softmax(self._joint(jnp.nan_to_num(residuals), variance, present))

    def _log_density(self, d: Values, variance: Values, present: Present) -> Float[Array, "*k"]:
        return jax.nn.logsumexp(self._joint(d, variance, present), -1).sum(-1)

    def _weights(self, d: Values, variance: Values, present: Present) -> Values:
        best = jax.nn.softmax(self._joint(d, variance, present)).max(-1)
        return jnp.repeat(best, self.offsets.shape[-1], -1)

    def _curvatures(self, d: Values, variance: Values, present: Present) -> Values:
        return jnp.ones_like(d)

    def _standardised(self, d: Values, variance: Values, present: Present) -> Values:
        chances = jax.nn.softmax(self._joint(d, variance, present))[..., None]
        expected = (chances * self._departures(d)).sum(-2).reshape(d.shape)
        return jax.lax.stop_gradient(present * expected / variance**0.5)

    def _first_cost(self, d: Values, variance: Values, present: Present) -> Scalar:
        """The Gaussian with the mixture's mean and variances."""
        offsets, chances = self._priors()
        if self._period is not None:  # the candidates, as they lie about the present state
            offsets = jax.lax.stop_gradient(self._departures(d) - self._cells(d))
        mean = (chances[..., None] * offsets).sum(-2, keepdims=True)
        spread = (chances[..., None] * (offsets - mean) ** 2).sum(-2, keepdims=True)
        terms = (self._cells(d) + mean) ** 2 / (self._cells(variance) + spread)
        return jnp.where(self._cells(present), terms, 0).sum() / 2


def ambiguous(
    candidates: ArrayLike, probabilities: ArrayLike, *, variance: ArrayLike, **others: Any
) -> Observations:
    """Observations of shape (cells, candidates, m), such as m = 2 components of the wind.

    The operator gives shape (cells, m). With `steps`, there is a leading axis of times. NaN
    marks an absent candidate, after those that are there.
    """
    given = as_float(candidates, "candidates")
    if given.ndim not in (3, 4):
        raise InputError(f"candidates must have shape (cells, candidates, m), not {given.shape}.")
    first = given[..., :1, :]
    law = Mixture(variance, given - first, probabilities)
    seen = Observations(values=first.reshape(*given.shape[:-3], -1), error=law, **others)
    return replaced(seen, error=seen._law)  # whose `posterior` must know the period
