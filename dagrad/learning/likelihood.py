"""The probability of the observations, under any method that implies one."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import fail_if
from dagrad._core.partition import replaced
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.branches import fall_back_if
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.driver import analyse, solved_in
from dagrad.analysis._base.gain import either, forgets_error, innovation_system
from dagrad.analysis._base.method import Method, failure
from dagrad.analysis._base.pairs import pairs_of
from dagrad.analysis._base.posterior import nan_if
from dagrad.analysis._base.rounding import linear_about
from dagrad.analysis._base.screening import screened
from dagrad.analysis._base.square_root import SquareRoot
from dagrad.analysis._base.window import Window, required_background
from dagrad.analysis.variational import Variational
from dagrad.covariance.nonlinear import is_linear
from dagrad.errors import InputError
from dagrad.filters._base.belief import observed_mean, observed_rows
from dagrad.filters._base.filter import Filter
from dagrad.filters._run.driver import cycle
from dagrad.filters._run.records import Moment
from dagrad.filters.cycled import Cycled
from dagrad.grids.base import library_of
from dagrad.linalg.dense import NumpyOrJax, cholesky, whiten
from dagrad.linalg.precision import ACCURACY, epsilon, is_stiff
from dagrad.observations import tables
from dagrad.prepare import prepare
from dagrad.problem import Problem
from dagrad.system import System, background_error_of, faults_of, require_gaussian


def log_likelihood(
    problem: Problem,
    method: Filter | Method,
    *,
    key: PRNGKeyArray | None = None,
    truncate: int | None = None,
    throw: bool = True,
) -> Scalar:
    """log p(y), the log-likelihood of the observations under the problem's statistics.

    For a method of `analyse` it is that of the whole window, linearised at the background, and
    factorises H B Hᵀ + R. Under a change of variable or a decoder, `Var3D` and `Var4D` linearise at
    the analysis instead, which is Laplace's approximation. For a filter it is `run.log_likelihood`.
    Where a filter has none, as with the LETKF and the iterative smoother, its innovations are taken
    as independent.

    Args:
        method: one of `analyse` or of `cycle`.
        key, truncate: as in `cycle`.
        throw: raise if the method fails. If false, a failure gives −∞.
    """
    if isinstance(method, Cycled):
        raise InputError("A cycled analysis has no likelihood; use a filter, or give a `loss`.")
    if isinstance(method, Method):
        require_gaussian(problem, "The likelihood of a window")
        system, mode = screened(prepare(problem)[0], method), None
        if isinstance(method, Variational) and not is_linear(background_error_of(system)):
            analysis = analyse(system, method, throw=False)
            solved = solved_in(analysis, "log_likelihood")
            mode = nan_if(failure(method, analysis.status) > 0, (solved.unknowns, solved.control))
        value = _of_window(system, method, mode)
        failed = ~jnp.isfinite(value)
        message = (
            "The likelihood is not finite, or is lost in rounding. Check B, R and the model, or "
            "use float64."
        )
        value = fail_if(value, failed, message) if throw else value
    else:
        run = cycle(problem, method, key=key, keep=_independent, truncate=truncate, throw=throw)
        value = run.kept.sum() if run.log_likelihood is None else run.log_likelihood
        failed = ~run.converged
    return jnp.where(failed, -jnp.inf, jnp.asarray(value))


def _linear_at(system: System, state: Vector, control: Vector) -> Window:
    """The linear problem that has this mode, and the same Gauss-Newton Hessian there."""
    window = Window(linear_about(system, control))
    predicted, H = jax.linearize(window.observe, state)
    mode = tree.add(window.background, required_background(window, "It").root(control))
    return replaced(window, observe=lambda x: tree.add(predicted, H(tree.add(x, mode, -1))))


@compiled
def _of_window(system: System, method: Method, mode: tuple[Vector, Vector] | None) -> Scalar:
    posed = method.pose(system)
    window = Window(posed) if mode is None else _linear_at(posed, *mode)
    B = required_background(window, "The likelihood")
    by_pairs = mode is None and not window.problem.last_step
    S = pairs_of(window, B).table() if by_pairs else innovation_system(window, B)[0]
    d = tree.flatten(window.departures(window.observe(window.background)))
    count = tree.flatten(window.present).sum(dtype=d.dtype)

    def usual() -> Scalar:
        factor = cholesky(S)
        whitened, log_det = whiten_innovations(factor, d)
        lost = epsilon(d.dtype) * jnp.diag(S) / jnp.diag(factor) ** 2
        return jnp.where(lost.max() <= ACCURACY / 2, (whitened**2).sum() + log_det, jnp.nan)

    def careful(form: SquareRoot) -> Scalar:
        return form.deviance() + sum(tables.log_det(each) for each in window.instruments)

    def nearly_singular() -> Array:
        """Exact observations do no harm here, unless some of them also repeat the others."""
        fixed = jax.lax.stop_gradient(S)
        inverse = whiten(jnp.linalg.cholesky(fixed), jnp.diag(jnp.diag(fixed) ** 0.5))
        return is_stiff((inverse**2).sum(0)) | ~jnp.isfinite(inverse).all()

    stiff = fall_back_if(forgets_error(window, S), nearly_singular, lambda: jnp.asarray(False))
    deviance = either(window, stiff, careful, usual)
    invalid = jnp.stack([fault.found for fault in faults_of(system)]).any()
    return jnp.where(invalid, jnp.nan, -(deviance + count * math.log(2 * math.pi)) / 2)


def whiten_innovations(
    factor: Float[NumpyOrJax, "p p"], d: Float[NumpyOrJax, "p ..."]
) -> tuple[NumpyOrJax, NumpyOrJax]:
    """L⁻¹d and log det S, in NumPy or JAX, where S = L Lᵀ. −2 log p is |L⁻¹d|² + log det 2πS."""
    return whiten(factor, d), 2 * library_of(factor).log(factor.diagonal()).sum()


def _independent(moment: Moment) -> Scalar | None:
    now, forecast = moment.observations, moment.outcome.forecast
    if moment.outcome.log_likelihood is not None:
        return None
    variances = 1 + (now.whiten(observed_rows(forecast, now)) ** 2).sum(0)
    d = now.whiten(now.values - observed_mean(forecast, now))
    return now.log_density((d**2 / variances).sum(), jnp.log(variances).sum())
