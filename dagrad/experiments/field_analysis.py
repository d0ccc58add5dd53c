"""From reports to an analysed field: screen, fit, check, solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import pdist

from dagrad.diagnostics.gross_errors import gross_errors, suspects
from dagrad.diagnostics.likelihood import can_fit, fit_statistics
from dagrad.diagnostics.statistics import Innovations, Known, Statistics, positions_of
from dagrad.errors import InputError
from dagrad.experiments.dynamics import MODELS, Dynamics, dynamics_for
from dagrad.experiments.model_error import fit_model_error
from dagrad.experiments.one_time import analyse_one_time
from dagrad.experiments.reports import Field, Reports, as_field, regrid
from dagrad.experiments.screening import HOUR, Screening, latest_time, nearest_multiple
from dagrad.experiments.time_window import analyse_window
from dagrad.forecast import Model, check_model
from dagrad.grids import LatLon
from dagrad.linalg.checks import as_count, check_choice
from dagrad.problem import Problem

METHODS = ("3dvar", "4dvar", "psas", "oi", "blue")
_MAX_STEPS = 10_000
_NO_TIME = np.timedelta64(0, "s")


@dataclass(frozen=True, kw_only=True)
class FieldAnalysis:
    """The result of `analyse_reports`.

    `values`, `increment` and `error` (a standard deviation) lie on the background's grid.
    After 4D-Var they have a leading axis, along `times`.
    """

    background: Field
    values: Float[np.ndarray, "*time lat lon"]
    error: Float[np.ndarray, "*time lat lon"]
    times: np.ndarray | None
    reach: np.timedelta64  # how far from one of `times` a report may be
    method: str
    iterations: int
    used: Reports
    left_out: dict[str, int]
    statistics: Statistics
    fitted: bool  # false if the reports were too few, and what was not given was assumed
    model_error: Statistics | None
    problem: Problem  # as solved: on the model's grid, or with no model, for the increment

    @property
    def increment(self) -> Float[np.ndarray, "*time lat lon"]:
        return self.values - self.background.values

    def settings(self) -> dict[str, str | float]:
        """The statistics that were used, under the names of the command line's options."""
        statistics, model_error = self.statistics, self.model_error
        settings = {
            "correlation": statistics.correlation,
            "length_scale_km": statistics.length / 1000,
            "background_error": statistics.background_std,
            "observation_error": statistics.observation_std,
        }
        if statistics.profile is not None:
            settings["equator_ratio"], settings["south_ratio"] = statistics.profile
        if model_error is not None:
            settings["model_error"] = model_error.background_std
            settings["model_error_length_scale_km"] = model_error.length / 1000
        return settings


def analyse_reports(
    reports: Reports,
    background: Field | LatLon,
    *,
    method: str | None = None,
    time: Any = None,
    window: timedelta | np.timedelta64 | None = None,
    model: str | Model | None = None,
    time_step: timedelta | np.timedelta64 | None = None,
    forecast: timedelta | np.timedelta64 | None = None,
    correlation: str | None = None,
    length: float | None = None,
    background_std: float | None = None,
    observation_std: float | None = None,
    error_samples: int = 16,
    progress: Callable[[str], None] = lambda message: None,
) -> FieldAnalysis:
    """Analyse one variable, as `dagrad analyse` does. Statistics left as None are fitted.

    Args:
        background: a field, or just a grid, to start from the mean of the reports.
        method: "3dvar", "psas", "oi", "blue", or "4dvar", which a `model` implies.
        time: the time of the analysis, by default the last well-observed hour. For 4D-Var,
            the start of the window, by default the first report.
        window: the span of the reports to use: 3 hours centred on `time` by default. For
            4D-Var it starts at `time`, and by default takes all.
        model: "barotropic", "persistence", or `model(field, step)` on the background's grid.
        time_step: the length of a model step, by default one hour for the user's model.
        forecast: how far to run on after the last report.
        length: the correlation length in metres.
        error_samples: how many samples estimate the error of 4D-Var.
    """
    known = Known(
        correlation=correlation,
        length=length,
        background_std=background_std,
        observation_std=observation_std,
    )
    method = method or (None if model is None else "4dvar")
    _check_method(method, model, forecast, time_step)
    as_count(error_samples, "The number of error samples", least=2)
    span, step, lead = map(_as_duration, (window, time_step, forecast))
    time = None if time is None else np.datetime64(time, "s")
    from_mean = isinstance(background, LatLon)
    field = as_field(background)

    screening, dynamics = Screening(reports, field), None
    if model is None:
        dated = screening.reports.time
        time = latest_time(dated) if time is None and dated is not None else time
        times, reach = None if time is None else np.array([time]), (span or 3 * HOUR) / 2
    else:
        dynamics, times = _model_times(screening.reports, field, model, time, span, step, lead)
        reach = dynamics.time_step / 2
    slots = screening.assign(times, reach)

    progress(f"Fitting error statistics to {len(slots)} observations")
    departures = screening.reports.values - screening.sample(field)
    innovations = Innovations(screening.reports.lat, screening.reports.lon, departures, slots)
    if not from_mean:
        _check_units(departures, screening.reports.values, field)
    width, balanced = _width(field.grid), dynamics is not None and dynamics.balanced
    rejected, mean, statistics = _fit_and_check(innovations, known, width, from_mean, balanced)
    screening.drop("gross error", rejected)
    innovations = innovations._replace(values=departures - mean).take(~rejected)
    field = replace(field, values=field.values + mean)

    model_error = None
    if dynamics is None or times is None:
        progress("Analysing")
        increment = analyse_one_time(field.grid, innovations, statistics, method)
    else:
        steps = _output_steps(innovations.times, -(-(lead or _NO_TIME) // dynamics.time_step))
        times = times[0] + steps * dynamics.time_step
        start = regrid(field.values, field.grid, dynamics.grid)
        if known.observation_std is None:
            progress("Measuring the model's error")
            model_error = fit_model_error(
                dynamics.model, dynamics.grid, start, innovations, statistics, width
            )
        increment = analyse_window(
            dynamics, start, innovations, statistics, model_error, steps, error_samples, progress
        )
    change, error = regrid(np.stack(increment[:2]), (dynamics or field).grid, field.grid)
    return FieldAnalysis(
        background=field,
        values=field.values + change,
        error=np.where(np.isnan(field.values), np.nan, error),
        times=times,
        reach=reach,
        method=increment.method,
        iterations=increment.iterations,
        used=screening.reports,
        left_out=screening.left_out,
        statistics=statistics,
        fitted=can_fit(innovations),
        model_error=model_error,
        problem=increment.problem,
    )


def _fit_and_check(
    innovations: Innovations, known: Known, width: float, from_mean: bool, balanced: bool
) -> tuple[np.ndarray, float, Statistics]:
    """Gross errors, the mean and the statistics. Each needs the others, so go round twice."""

    def fit(without: np.ndarray, final: bool) -> tuple[float, Innovations, Statistics]:
        mean = float(innovations.values[~without].mean()) if from_mean else 0.0
        centred = innovations._replace(values=innovations.values - mean)
        given = known if final else replace(known, correlation=known.correlation or "matern32")
        profile = "fit" if balanced and final else None
        return mean, centred, fit_statistics(centred.take(~without), given, width, profile=profile)

    _, centred, rough = fit(suspects(innovations), final=False)
    rejected = gross_errors(centred, rough)
    mean, _, statistics = fit(rejected, final=True)
    return rejected, mean, statistics


def _model_times(
    reports: Reports,
    background: Field,
    model: str | Model,
    start: np.datetime64 | None,
    span: np.timedelta64 | None,
    step: np.timedelta64 | None,
    lead: np.timedelta64 | None,
) -> tuple[Dynamics, np.ndarray]:
    """The model, and the time of each of its steps through the window."""
    if reports.time is None:
        raise InputError("4D-Var needs the time of each report; add a `time` column.")
    dated = np.unique(reports.time)
    marks = np.r_[dated, dated[-1] + (lead or _NO_TIME), dated[0] if start is None else start]
    dynamics = dynamics_for(model, background, marks, step)
    step = dynamics.time_step
    regular = not ((dated - dated[0]) % step).any()
    first = dated[0] if regular else nearest_multiple(dated, min(step, HOUR))[0]
    start = np.datetime64(first, "s") if start is None else start
    count = max(0, ((dated[-1] - start + step / 2) if span is None else span) // step)
    if count + (lead or _NO_TIME) // step > _MAX_STEPS:
        raise InputError(
            f"The reports run from {start} to {dated[-1]}; with the forecast that is over "
            f"{_MAX_STEPS} model steps. Choose a time and a window, or a longer time step."
        )
    check_model(dynamics.model, np.zeros(dynamics.grid.shape))
    return dynamics, start + step * np.arange(count + 1)


def _output_steps(observed: np.ndarray, ahead: Any) -> Int[np.ndarray, " t"]:
    """Each observed step, then the forecast at the spacing of the last two."""
    steps = np.unique(observed)
    spacing = steps[-1] - steps[-2] if len(steps) > 1 else max(int(ahead), 1)
    return np.unique(np.r_[steps, steps[-1] + np.r_[0 : int(ahead) : spacing, int(ahead)]])


def _check_method(method: str | None, model: Any, forecast: Any, time_step: Any) -> None:
    if method is not None:
        check_choice(method, "The method", METHODS)
    if method == "4dvar" and model is None:
        raise InputError(f"4dvar needs a model: {', '.join(MODELS)}, or your own as FILE.py:NAME.")
    if method != "4dvar" and any(given is not None for given in (model, forecast, time_step)):
        raise InputError("A model, a forecast and a time step go with the method 4dvar alone.")
    if time_step is not None and not _as_duration(time_step):
        raise InputError("The time step must be one second or more.")


def _as_duration(value: timedelta | np.timedelta64 | None) -> np.timedelta64 | None:
    if value is None:
        return None
    if not isinstance(value, timedelta | np.timedelta64) or np.timedelta64(value, "s") < _NO_TIME:
        raise InputError(f"A duration must be a timedelta, and not negative, but is {value!r}.")
    return np.timedelta64(value, "s")


def _check_units(departures: np.ndarray, values: np.ndarray, background: Field) -> None:
    spread = np.nanmax(background.values) - np.nanmin(background.values)
    scatter = np.subtract(*np.quantile(values, [0.9, 0.1]))
    if len(values) >= 10 and 0 < spread < (abs(np.median(departures)) - 5 * scatter) / 2:
        raise InputError(
            f"The observations are near {np.median(values):.4g}, but the background there is near "
            f"{np.median(values - departures):.4g} {background.units or ''}. "
            "Convert them to the same units."
        )


def _width(grid: LatLon) -> float:
    """The size of the domain in metres."""
    lat, lon = np.meshgrid(*(np.linspace(axis[0], axis[-1], 9) for axis in (grid.lat, grid.lon)))
    return float(pdist(positions_of(lat.ravel(), lon.ravel())).max())
