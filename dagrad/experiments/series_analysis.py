"""From time series and a model to an analysed trajectory: fit the errors, then filter or fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad import limits
from dagrad.analysis.driver import analyse
from dagrad.analysis.variational import Var4D
from dagrad.covariance import Diagonal
from dagrad.diagnostics.likelihood import FEWEST, maximise
from dagrad.errors import InputError
from dagrad.experiments.dynamics import output_steps, persistence
from dagrad.experiments.reports import completed
from dagrad.experiments.series import Clock, Series, tabulated
from dagrad.experiments.standard import METHODS as TWIN_METHODS
from dagrad.filters.driver import cycle
from dagrad.filters.kalman import ExtendedKalmanFilter
from dagrad.filters.smoother import smooth
from dagrad.forecast import Model, trajectory
from dagrad.learning.likelihood import log_likelihood
from dagrad.linalg.checks import check_choice
from dagrad.linalg.dense import einsum, safe_sqrt
from dagrad.linalg.partition import replaced
from dagrad.models.stepping import step_of
from dagrad.observations import Select
from dagrad.observations.instrument import Observations
from dagrad.problem import Problem

METHODS = ("kf", "ekf", "enkf", "etkf", "serial", "particle", "4dvar")
_ENSEMBLES = METHODS[2:6]


@dataclass(frozen=True, kw_only=True)
class SeriesAnalysis:
    """The result of `analyse_series`, at each time of the series and through the forecast.

    Attributes:
        state, state_error: the model's state and its standard deviation.
        values, error: the same for each series, by name.
        background: each series before its analysis: a filter's forecast, or 4D-Var's first guess.
        fitted: the names of the settings that were fitted.
    """

    series: Mapping[str, Series]
    times: np.ndarray
    state: Float[np.ndarray, "k n"]
    state_error: Float[np.ndarray, "k n"]
    values: dict[str, Float[np.ndarray, " k"]]
    error: dict[str, Float[np.ndarray, " k"]]
    background: dict[str, Float[np.ndarray, " k"]]
    method: str
    fitted: tuple[str, ...]
    problem: Problem = field(repr=False)
    _clock: Clock = field(repr=False)
    _noise: dict[str, float | None] = field(repr=False)  # None where the values state their own
    _settings: dict[str, Any] = field(repr=False)

    def departures(self, name: str) -> dict[str, Float[np.ndarray, " k"]]:
        """For each row of a series: the background, the analysis, its error and its weight."""
        own = self.series[name]
        used = own._reasons() == ""
        before, after = (self._at(own.time, each[name]) for each in (self.background, self.values))
        error = np.where(used, self._noise[name] or completed(own.error), np.nan)  # type: ignore
        return {"background": before, "analysis": after, "error": error, "weight": 1.0 * used}

    def _at(self, times: np.ndarray, values: Float[np.ndarray, " k"]) -> np.ndarray:
        """NaN at times that have no analysis."""
        known, dated = self._clock.steps(self.times), ~np.isnan(times)
        steps = self._clock.steps(np.where(dated, times, self.times[0]))
        rows = np.searchsorted(known, steps).clip(0, len(known) - 1)
        return np.where(dated & (known[rows] == steps), values[rows], np.nan)

    def settings(self, name: str) -> dict[str, Any]:
        """The statistics that were used, under the names of the command line's options."""
        noise = self._noise[name]
        return self._settings | ({} if noise is None else {"observation_error": noise})


def analyse_series(
    series: Mapping[str, Series],
    model: str | Model,
    *,
    method: str | None = None,
    operator: Callable[[Array], Array] | None = None,
    initial: ArrayLike | None = None,
    time_step: Any = None,
    forecast: Any = None,
    background_std: ArrayLike | None = None,
    observation_std: ArrayLike | None = None,
    model_std: ArrayLike | None = None,
    weak: bool = False,
    members: int | None = None,
    inflation: float | None = None,
    seed: int = 0,
    progress: Callable[[str], None] = lambda message: None,
) -> SeriesAnalysis:
    """Assimilate time series into a model whose state is a vector, as `dagrad analyse` does.

    Args:
        model: `model(state, step)`, or "persistence".
        method: "ekf", the default; "kf", "enkf", "etkf", "serial", "particle" or "4dvar".
        operator: gives a value for each series. By default they are the state's first entries.
        initial: the state at the first time; by default the first values.
        time_step, forecast: durations, or numbers if the times are. The step is by default the
            spacing of the times.
        background_std: of the initial state; by default the spread of the series.
        observation_std, model_std: one number, or one for each series or entry of the state. Left
            out, they are fitted by the likelihood of the extended Kalman filter.
        weak: let 4D-Var fit a model error. Without it or `model_std`, its model is perfect.
    """
    check_choice(method := method or "ekf", "For a time series, the method", METHODS)
    if isinstance(model, str) and model != "persistence":
        raise InputError(
            f"A time series takes the model persistence, or FILE.py:NAME, not {model}."
        )
    if method not in _ENSEMBLES and members is not None:
        raise InputError(f"Members go with the methods {', '.join(_ENSEMBLES)}.")
    if (weak and method != "4dvar") or (inflation is not None and method in ("4dvar", "particle")):
        raise InputError("A weak constraint goes with 4dvar, and inflation with Kalman filters.")
    for name, each in series.items():
        if not (each._reasons() == "").any():
            raise InputError(f"{name} has no row with both a time and a value.")
    times = np.concatenate([each.time for each in series.values()])
    clock = Clock.of(times, time_step)
    steps = output_steps(clock.steps(times[~np.isnan(times)]), clock.ahead(forecast))
    values, variances = tabulated(series, clock, steps, stated=observation_std is None)
    start = _initial(values, initial, operator)
    n, p = len(start), len(series)
    limits.check_memory(60 * n**2 * len(steps), f"A state of {n} entries", "Use `dagrad.cycle`.")

    sizes = np.where((spread := np.nanstd(values, axis=0)) > 0, spread, 1)
    own = sizes if operator is None else sizes[:0]
    usual = np.r_[own, np.maximum(abs(start[len(own) :]), sizes.mean())]
    prior = usual if background_std is None else _spread(background_std, n, "background error")
    stated = [observation_std is None and completed(s.error) is not None for s in series.values()]
    noise = (
        sizes / 3 if observation_std is None else _spread(observation_std, p, "observation error")
    )
    drift = usual / 10 if model_std is None else _spread(model_std, n, "model error", zero=True)
    perfect = not drift.any() or (method == "4dvar" and model_std is None and not weak)
    observations = Observations(
        values=values,
        operator=operator or Select(np.arange(p)),
        error=Diagonal(variances),
        steps=steps,
    )
    base = Problem(
        background=start,
        background_error=prior**2,
        observations=observations,
        model=persistence if isinstance(model, str) else model,
        model_error=None if perfect else drift**2,
    )

    # Each series has its own two factors; the unobserved entries of the state share one.
    free = {
        f"r{i}": (1.0, 1e-6, 30.0) for i in range(p) if observation_std is None and not stated[i]
    }
    groups = np.minimum(np.arange(n), len(own))
    if model_std is None and not perfect:
        free |= {f"q{i}": (1.0, 1e-6, 100.0) for i in np.unique(groups)}
    if free and np.isfinite(values).sum() < FEWEST:
        raise InputError(
            "The values are too few to fit errors to; give the observation and model errors."
        )

    def trial(factors: dict[str, float]) -> tuple[np.ndarray, np.ndarray, Problem]:
        r = np.where(stated, 1, noise * [factors.get(f"r{i}", 1) for i in range(p)])
        q = drift * [factors.get(f"q{i}", 1) for i in groups]
        problem = base._with_instruments([replaced(observations, error=Diagonal(variances * r**2))])
        return r, q, problem if perfect else replaced(problem, model_error=jnp.asarray(q**2))

    def deviance(factors: dict[str, float]) -> tuple[float, dict[str, float]]:
        found = float(_likelihood(trial(factors)[2])) / np.isfinite(values).sum()
        return min(-2 * found, 1e10), factors

    if free:
        progress(f"Fitting error statistics to {np.isfinite(values).sum()} observations")
    best = maximise(deviance, free, accuracy=1e-10)[1] if free else {}
    noise, drift, problem = trial(best)
    progress("Analysing")
    if method == "4dvar":
        first, state, covariance = _variational(problem, steps)
    else:
        given = {"members": members, "inflation": inflation}
        kind, defaults = TWIN_METHODS[method]
        chosen = kind(**defaults | {k: v for k, v in given.items() if v is not None})
        keep = ("forecast_mean", "mean", "covariance")
        run = cycle(problem, chosen, key=jax.random.key(seed), keep=keep)
        first, state, covariance = run.forecast_mean, run.mean, run.covariance
    state_error, *seen = map(np.asarray, _observed(observations.operator, first, state, covariance))
    before, after, error = (dict(zip(series, each.T, strict=True)) for each in seen)
    settings = {"time_step": str(clock.step), "background_error": prior.tolist()}
    names = {"r": "observation_error", "q": "model_error"}
    return SeriesAnalysis(
        series=series,
        times=clock.times(steps),
        state=np.asarray(state),
        state_error=state_error,
        values=after,
        error=error,
        background=before,
        method=method,
        fitted=tuple(dict.fromkeys(names[key[0]] for key in free)),
        problem=problem,
        _clock=clock,
        _noise={
            name: None if s else float(r) for name, s, r in zip(series, stated, noise, strict=True)
        },
        _settings=settings | ({} if perfect else {"model_error": drift.tolist()}),
    )


def _initial(values: Float[np.ndarray, "k p"], initial: Any, operator: Any) -> np.ndarray:
    if initial is None and operator is not None:
        raise InputError("With an operator, give the initial state too.")
    first = values[np.isfinite(values).argmax(0), np.arange(values.shape[1])]
    start = first if initial is None else np.ravel(np.asarray(initial, float))
    if operator is None and len(start) < len(first):
        raise InputError(f"The initial state needs an entry for each of the {len(first)} series.")
    return start


def _spread(std: Any, count: int, name: str, zero: bool = False) -> np.ndarray:
    std = np.ravel(np.asarray(std, float))
    if (
        len(std) not in (1, count)
        or not (((std >= 0) if zero else (std > 0)) & (std < np.inf)).all()
    ):
        raise InputError(f"The {name} must be positive and finite: one number, or {count}.")
    return np.broadcast_to(std, count)


@eqx.filter_jit
def _likelihood(problem: Problem) -> Array:
    return log_likelihood(problem, ExtendedKalmanFilter(), throw=False)


class _Tangent(eqx.Module):
    """A model to first order about a path, which it follows exactly."""

    model: Model
    path: Float[Array, "steps n"]

    def __call__(self, x: Array, step: Array) -> Array:
        change = jax.jvp(
            lambda y: step_of(self.model, y, step), (self.path[step],), (x - self.path[step],)
        )[1]
        return self.path[step + 1] + change


def _variational(problem: Problem, steps: Int[np.ndarray, " k"]) -> tuple[Array, Array, Any]:
    """The Kalman smoother along the analysed path gives its errors, without a Hessian."""
    path = analyse(problem, Var4D()).trajectory(np.arange(steps[-1] + 1))
    (seen,) = problem._instruments()
    exact = jnp.where(jnp.isnan(seen.values), jnp.nan, jax.vmap(seen.operator)(path[steps]))
    along = replaced(problem, background=path[0], model=_Tangent(problem.model, path))  # type: ignore
    along = along._with_instruments([replaced(seen, values=exact)])
    covariance = smooth(along, ExtendedKalmanFilter(), keep="covariance").covariance
    return trajectory(problem.model, problem.background, steps), path[steps], covariance  # type: ignore


@eqx.filter_jit
def _observed(operator: Any, first: Array, state: Array, covariance: Any) -> tuple[Array, ...]:
    H = jax.vmap(jax.jacrev(operator))(state)
    variances = einsum("kpm,kpm->kp", einsum("kpn,knm->kpm", H, covariance), H)
    spread = safe_sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    return spread, jax.vmap(operator)(first), jax.vmap(operator)(state), safe_sqrt(variances)
