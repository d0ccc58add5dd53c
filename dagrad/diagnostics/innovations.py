"""Checks that need no truth.

Each array has one entry for each column of the observations, with the instruments side by
side. A column that was never observed has a `count` of 0, and NaN for the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dagrad._core.checks import as_count
from dagrad._core.tree import Scalar
from dagrad.errors import InputError
from dagrad.filters._run.records import Innovations
from dagrad.filters._run.run import Run
from dagrad.linalg.dense import safe_sqrt


class InnovationStatistics(NamedTuple):
    """In a filter with the right statistics, `bias` and `autocorrelation` are 0.

    Attributes:
        count: at how many times each of the p values was observed.
        bias, std: the mean and the standard deviation of each one's y − H(forecast), in its unit.
        autocorrelation: between successive times at which it is observed.
        chi_squared: for each observation, on average: 1 is right, and more is overconfident.
    """

    count: Int[Array, " p"]  # type: ignore[assignment]
    bias: Float[Array, " p"]
    std: Float[Array, " p"]
    autocorrelation: Float[Array, " p"]
    chi_squared: Scalar


class Desroziers(NamedTuple):
    """Error variances in observation space.

    Attributes:
        observation_error: the diagonal of R.
        background_error: that of H Pf Hᵀ, the forecast's error.
        analysis_error: that of H Pa Hᵀ, the analysis's.
    """

    observation_error: Float[Array, " p"]
    background_error: Float[Array, " p"]
    analysis_error: Float[Array, " p"]


def _after(run: Run, spin_up: int) -> Innovations:
    if run.innovations is None or run.steps.ndim != 1:
        raise InputError('Give one run, with "innovations" in `keep`; for a batch, use `jax.vmap`.')
    if as_count(spin_up, "spin_up", least=0) >= len(run.steps):
        raise InputError(f"spin_up is {spin_up}, which leaves none of {len(run.steps)} times.")
    return jax.tree.map(lambda a: a[spin_up:], run.innovations)


def _mean(values: Float[Array, "k p"], present: Array) -> Float[Array, " p"]:
    count = present.sum(0).astype(values.dtype)
    return jnp.where(count > 0, (values * present).sum(0) / jnp.maximum(count, 1), jnp.nan)


def innovation_statistics(run: Run, *, spin_up: int = 0) -> InnovationStatistics:
    """The bias, size and whiteness of the innovations, y − H(forecast).

    Args:
        run, spin_up: as in `desroziers`.
    """
    fit = _after(run, spin_up)
    bias = _mean(fit.departure, fit.present)
    d = jnp.where(fit.present, fit.departure - bias, 0)
    variance = _mean(d**2, fit.present)
    latest = jax.lax.cummax(jnp.where(fit.present, jnp.arange(len(d))[:, None], 0))
    earlier = jnp.take_along_axis(d, latest, 0)[:-1]
    lagged = _mean(d * jnp.pad(earlier, ((1, 0), (0, 0))), fit.present)
    return InnovationStatistics(
        fit.present.sum(0),
        bias,
        safe_sqrt(variance),
        lagged / jnp.where(variance > 0, variance, 1),
        fit.chi_squared.sum() / fit.present.sum().astype(d.dtype),
    )


def desroziers(run: Run, *, spin_up: int = 0) -> Desroziers:
    """Error variances from products of departures (Desroziers and others 2005).

    They equal those that the filter assumed if those were right, and otherwise lie nearer
    the truth, so they can be fed back in.

    Args:
        run: from `cycle`, with its innovations kept.
        spin_up: how many of the first observation times to leave out.
    """
    fit = _after(run, spin_up)
    d, r = fit.departure, fit.residual
    return Desroziers(*(_mean(each, fit.present) for each in (r * d, (d - r) * d, (d - r) * r)))
