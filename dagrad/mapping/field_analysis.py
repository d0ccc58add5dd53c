"""From reports to an analysed field: screen, fit, check, solve."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
from jaxtyping import Float

from dagrad._core.checks import as_count, check_choice
from dagrad._data.fields import Field, as_field, check_size, regrid
from dagrad._data.reports import Reports, completed
from dagrad.errors import InputError
from dagrad.forecast import Model
from dagrad.grids import LatLon
from dagrad.mapping.bounds import Bounds
from dagrad.mapping.checking import fit_and_check, width_of
from dagrad.mapping.dynamics import MODELS, model_times, output_steps
from dagrad.mapping.elevation import fit_elevated, has_heights
from dagrad.mapping.mismatch import check_units
from dagrad.mapping.model_error import fit_model_error
from dagrad.mapping.one_time import EARLY, SOLVERS, Increment, analyse_one_time
from dagrad.mapping.result import FieldAnalysis
from dagrad.mapping.screening import NO_TIME, Screening, as_duration, one_time
from dagrad.mapping.settings import Errors
from dagrad.mapping.statistics.error_model import Known
from dagrad.mapping.statistics.likelihood import can_fit
from dagrad.mapping.statistics.sites import Innovations
from dagrad.mapping.time_window import analyse_window

METHODS = (*SOLVERS, "4dvar", "oi", *EARLY)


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
    weak: bool = False,
    correlation: str | None = None,
    length: float | None = None,
    background_std: float | None = None,
    observation_std: float | None = None,
    terrain: Field | None = None,
    lapse_rate: float | None = None,
    vertical_length: float | None = None,
    error_law: str = "gaussian",
    bounds: tuple[float, float] | None = None,
    coasts: bool = False,
    anisotropy: tuple[float, float] | None = None,
    length_factor: Field | None = None,
    ensemble: Float[np.ndarray, "N lat lon"] | None = None,
    ensemble_weight: float = 0.5,
    half_width: float | None = None,
    radius: Sequence[float] | None = None,
    error_samples: int = 16,
    progress: Callable[[str], None] = lambda message: None,
) -> FieldAnalysis:
    """Analyse one variable, as `dagrad analyse` does. Statistics left as None are fitted.

    Lengths are in metres, and standard deviations in the background's units.

    Args:
        background: a field, or just a grid, to start from the mean of the reports.
        method: "3dvar", "psas", "oi", "blue", or "4dvar", which a `model` implies; or "cressman",
            "barnes", "bergthorsson" or "polynomial", which take a `radius` for each pass.
        time: the time of the analysis, by default the last well-observed hour. For 4D-Var,
            the start of the window, by default the first report.
        window: the span of the reports to use: 3 hours centred on `time` by default. For
            4D-Var it starts at `time`, and by default takes all.
        model: "barotropic", "persistence", or `model(field, step)` on the background's grid.
        time_step: the length of a model step, by default one hour for the user's model.
        forecast: how far to run on after the last report.
        weak: let 4D-Var estimate the model's error.
        observation_std: one for all the reports, in place of any that they state.
        terrain: the height of the ground, to analyse the grid with the stations' elevations.
        lapse_rate: the fall in the variable for each metre of height.
        error_law: "gaussian", "flat", "huber" or "student".
        bounds: analyse the logit between them, or with no upper one, the logarithm.
        coasts: keep increments from crossing the background's masked points.
        anisotropy: the ratio of the longest length to the shortest, and its angle from east.
        length_factor: a field that multiplies the length.
        ensemble: fields on the background's grid. Their covariance, localised by `half_width`, has
            `ensemble_weight` in B.
        error_samples: how many samples estimate the error of 4D-Var.
    """
    errors = Errors(
        error_law=error_law,
        coasts=coasts,
        anisotropy=anisotropy,
        length_factor=length_factor,
        ensemble=ensemble,
        ensemble_weight=ensemble_weight,
        half_width=half_width,
    )
    known = Known(
        correlation=correlation or ("gaussian" if errors.diffuses else None),
        length=length,
        background_std=background_std,
        observation_std=observation_std,
        lapse_rate=lapse_rate,
        vertical_length=vertical_length,
    )
    method = method or (None if model is None else "4dvar")
    span, step, lead = map(as_duration, (window, time_step, forecast))
    _check_method(method, model, step, lead is not None or weak, radius)
    _check_errors(method, errors, known, bounds, terrain)
    as_count(error_samples, "The number of error samples", least=2)
    screening, dynamics = Screening(reports, background), None
    from_mean, field = isinstance(background, LatLon), as_field(background, reports.units)
    if model is None:
        times, reach = one_time(screening.reports, time, span)
    else:
        start = None if time is None else np.datetime64(time, "s")
        dynamics, times = model_times(screening.reports, field, model, start, span, step, lead)
        reach = dynamics.time_step / 2
    slots, kept = screening.assign(times, reach), screening.reports
    _check_size(field, dynamics, len(np.unique(slots)), error_samples, ensemble)
    if not from_mean:
        check_units(kept, screening.sample(field), field.values, field.units)
    change = Bounds.of(bounds, kept.values)
    if ensemble is not None:
        errors = replace(errors, ensemble=change.forward(np.asarray(ensemble, float)))
    first = field if from_mean else field._mapped(change.forward)
    departures = change.forward(kept.values) - screening.sample(first)
    stated = completed(kept.error) if observation_std is None else None
    if stated is not None:
        stated = change.unspread(change.forward(kept.values), stated)
        known = replace(known, observation_std=float(np.median(stated)))
    every = Innovations(kept.lat, kept.lon, departures, slots, error=stated)

    progress(f"Fitting error statistics to {len(slots)} observations")
    width, balanced = width_of(field.grid), dynamics is not None and dynamics.balanced
    checked = fit_and_check(every, known, width, from_mean, balanced)
    heights = has_heights(kept) and dynamics is None and errors.is_isotropic and method not in EARLY
    if not heights and (terrain, lapse_rate, vertical_length) != (None, None, None):
        raise InputError(
            "A terrain, a lapse rate and a vertical scale need an `elevation` for most stations, "
            "and an isotropic statistical analysis of one time."
        )
    elevated, extras, model_error = None, {}, None
    if heights:
        elevated, own = fit_elevated(every, kept, terrain, checked, known, errors, width, from_mean)
        if terrain is None:
            extras = {f"points_{k}": v for k, v in own.statistics.settings().items()}
        else:
            checked = own
    rejected, mean, statistics, innovations = checked
    screening.drop("gross error", rejected)
    first = first._mapped(lambda values: values + mean)

    if dynamics is None or times is None:
        progress("Analysing")
        if elevated is not None and terrain is not None:
            increment = Increment(
                *elevated.on(terrain, field.grid), "oi", 0, None, elevated.kriging.weights
            )
        else:
            increment = analyse_one_time(first, innovations, statistics, errors, method, radius)
    else:
        steps = output_steps(innovations.times, -(-(lead or NO_TIME) // dynamics.time_step))
        times = times[0] + steps * dynamics.time_step
        start = regrid(first.values, field.grid, dynamics.grid)
        if errors.ensemble is not None:
            errors = replace(errors, ensemble=regrid(errors.ensemble, field.grid, dynamics.grid))
        if observation_std is None or weak:
            progress("Measuring the model's error")
            model_error = fit_model_error(
                dynamics.model, dynamics.grid, start, innovations, statistics, width
            )
        increment = analyse_window(
            dynamics,
            start,
            innovations,
            statistics,
            model_error,
            errors,
            steps,
            error_samples,
            weak,
            progress,
        )
        extras["constraint"] = "weak" if weak and model_error else "strong"
    solved = (dynamics or field).grid
    z, error = first.values + regrid(increment.values, solved, field.grid), increment.error
    if error is not None:
        error = np.where(np.isnan(z), np.nan, change.spread(z, regrid(error, solved, field.grid)))
    return FieldAnalysis(
        background=replace(field, values=change.inverse(first.values)) if from_mean else field,
        values=change.inverse(z),
        error=error,
        times=times,
        _reach=reach,
        method=increment.method,
        iterations=increment.iterations,
        reports=screening.given,
        reasons=screening.reasons,
        weights=increment.weights,
        _statistics=statistics,
        fitted=can_fit(innovations),
        _model_error=model_error,
        problem=increment.problem,
        _extras=extras | errors.settings() | change.settings(),
        _stated=stated is not None,
        _elevated=elevated,
        _bounds=change,
    )


def _check_size(field: Field, dynamics: Any, times: int, samples: int, ensemble: Any) -> None:
    """In shares of a plain analysis. Each sample of 4D-Var's error is kept at each time."""
    copies = 1 if ensemble is None else 1 + len(ensemble) / 4
    if dynamics is not None:
        copies += times * (4 + samples * dynamics.grid.size / field.grid.size) / 20
    check_size(field.grid.size, copies)


def _check_method(method: str | None, model: Any, step: Any, timed: bool, radius: Any) -> None:
    if method is not None:
        check_choice(method, "The method", METHODS)
    if method == "4dvar" and model is None:
        raise InputError(f"4dvar needs a model: {', '.join(MODELS)}, or your own as FILE.py:NAME.")
    if method != "4dvar" and (model is not None or step is not None or timed):
        raise InputError(
            "A model, a forecast, a time step and a weak constraint go with the method 4dvar alone."
        )
    if step is not None and not step:
        raise InputError("The time step must be one second or more.")
    if radius is not None and method not in EARLY:
        raise InputError(f"A radius goes with the methods {', '.join(EARLY)}.")


def _check_errors(
    method: str | None, errors: Errors, known: Known, bounds: Any, terrain: Any
) -> None:
    if errors.diffuses and known.correlation != "gaussian":
        raise InputError("Coasts, anisotropy and varying lengths take the gaussian correlation.")
    if method in EARLY and not errors.is_isotropic:
        raise InputError(f"{method} uses distances alone; for this B, use 3dvar.")
    if bounds is not None and method == "4dvar":
        raise InputError("Bounds go with an analysis of one time. In Python, see `covariance.Log`.")
    if terrain is not None and method not in (None, "oi"):
        raise InputError("With a terrain the method is oi; leave it out.")
