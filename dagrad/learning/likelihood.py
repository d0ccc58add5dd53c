"""The probability of the observations, under any method that implies one."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import fail_if
from dagrad._core.tree import Scalar
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.gain import either, forgets_error, innovation_system
from dagrad.analysis._base.method import Method, required_background
from dagrad.analysis._base.pairs import pairs_of
from dagrad.analysis._base.square_root import SquareRoot
from dagrad.analysis._base.window import Window
from dagrad.errors import InputError
from dagrad.filters._base.ensemble import anomalies
from dagrad.filters._base.estimate import EnsembleEstimate
from dagrad.filters._base.filter import Filter
from dagrad.filters._run.driver import cycle
from dagrad.filters._run.records import Moment
from dagrad.filters.cycled import Cycled
from dagrad.filters.iterative import IterativeEnsembleSmoother
from dagrad.filters.letkf import LETKF
from dagrad.linalg.dense import whiten
from dagrad.linalg.precision import ACCURACY, epsilon, is_stiff, rarely
from dagrad.problem import Problem, noting_tracers


def log_likelihood(
    problem: Problem,
    method: Filter | Method,
    *,
    key: PRNGKeyArray | None = None,
    truncate: int | None = None,
    throw: bool = True,
) -> Scalar:
    """log p(y). With `throw=False`, a failure gives −∞.

    For a method of `analyse` it is that of the whole window, linearised at the background,
    and factorises H B Hᵀ + R. For a filter it is `run.log_likelihood`. The LETKF and the
    iterative smoother have none, so their innovations are taken as independent.
    """
    if isinstance(method, Cycled):
        raise InputError("A cycled analysis has no likelihood; use a filter, or give a `loss`.")
    if isinstance(method, Method):
        problem._require_gaussian("The likelihood of a window")
        value = _of_window(noting_tracers(problem), method)
        failed = ~jnp.isfinite(value)
        message = (
            "The likelihood is not finite, or is lost in rounding. Check B, R and the model, or "
            "use float64."
        )
        value = fail_if(value, failed, message) if throw else value
    else:
        alone = isinstance(method, LETKF | IterativeEnsembleSmoother)
        keep = _independent if alone else ()
        run = cycle(problem, method, key=key, keep=keep, truncate=truncate, throw=throw)
        value, failed = run.kept.sum() if alone else run.log_likelihood, ~run.converged
    return jnp.where(failed, -jnp.inf, jnp.asarray(value))


@compiled
def _of_window(problem: Problem, method: Method) -> Scalar:
    window = Window(method._posed(problem))
    B = required_background(window, "The likelihood")
    S = (
        innovation_system(window, B)[0]
        if window.problem._last_step
        else pairs_of(window, B).table()
    )
    d = tree.flatten(window.departures(window.observe(window.background)))
    count = tree.flatten(window.present).sum(dtype=d.dtype)

    def usual() -> Scalar:
        factor = jnp.linalg.cholesky(S)
        lost = epsilon(d.dtype) * jnp.diag(S) / jnp.diag(factor) ** 2
        deviance = (whiten(factor, d) ** 2).sum() + 2 * jnp.log(jnp.diag(factor)).sum()
        return jnp.where(lost.max() <= ACCURACY / 2, deviance, jnp.nan)

    def careful(form: SquareRoot) -> Scalar:
        return form.deviance() + sum(each._log_det() for each in window.instruments)

    def nearly_singular() -> Array:
        """Exact observations do no harm here, unless some of them also repeat the others."""
        fixed = jax.lax.stop_gradient(S)
        inverse = whiten(jnp.linalg.cholesky(fixed), jnp.diag(jnp.diag(fixed) ** 0.5))
        return is_stiff((inverse**2).sum(0)) | ~jnp.isfinite(inverse).all()

    stiff = rarely(forgets_error(window, S), nearly_singular, lambda: jnp.asarray(False))
    deviance = either(window, stiff, careful, usual)
    invalid = jnp.stack([fault.found for fault in problem._faults()]).any()
    return jnp.where(invalid, jnp.nan, -(deviance + count * math.log(2 * math.pi)) / 2)


def _independent(moment: Moment) -> Scalar:
    now, forecast = moment._now, moment.forecast
    assert isinstance(forecast, EnsembleEstimate)
    predicted = now.observe_each(forecast._members)
    variances = 1 + (now.whiten(anomalies(predicted)) ** 2).sum(0)
    d = now.whiten(now.values - predicted.mean(0))
    return now.log_density((d**2 / variances).sum(), jnp.log(variances).sum())
