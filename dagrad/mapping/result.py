"""An analysed field."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from dagrad._data.fields import Field, Sampler
from dagrad._data.reports import Reports, completed
from dagrad.mapping.bounds import Bounds
from dagrad.mapping.elevation import Elevated, plausible
from dagrad.mapping.screening import counted, nearest_of, possible
from dagrad.mapping.statistics.error_model import Statistics
from dagrad.problem import Problem


@dataclass(frozen=True, kw_only=True)
class FieldAnalysis:
    """The result of `analyse_reports`.

    Attributes:
        values, error: the analysis and its standard deviation, on the background's grid. After
            4D-Var they have a leading axis, along `times`. The early methods have no `error`.
        reports, reasons: all the reports, in the background's units, and why each was left out:
            "" for those that were used.
        weights: of the used reports, under the error law.
        fitted: false if the reports were too few, and what was not given was assumed.
        problem: on the model's grid, or with no model, for the increment.
    """

    background: Field
    values: Float[np.ndarray, "*time lat lon"]
    error: Float[np.ndarray, "*time lat lon"] | None
    times: np.ndarray | None
    method: str
    iterations: int
    reports: Reports
    reasons: np.ndarray
    weights: Float[np.ndarray, " p"]
    fitted: bool
    problem: Problem | None = None
    _reach: np.timedelta64 = field(repr=False)  # how far from one of `times` a report may be
    _statistics: Statistics = field(repr=False)
    _stated: bool = field(repr=False)  # whether the reports' own errors were used
    _model_error: Statistics | None = field(default=None, repr=False)
    _extras: dict[str, str | float] = field(default_factory=dict, repr=False)
    _elevated: Elevated | None = field(default=None, repr=False)
    _bounds: Bounds = field(default=Bounds(), repr=False)

    @property
    def used(self) -> Reports:
        return self.reports.take(self.reasons == "")

    @property
    def left_out(self) -> dict[str, int]:
        """How many reports, for each reason."""
        return counted(self.reasons)

    @property
    def increment(self) -> Float[np.ndarray, "*time lat lon"]:
        return self.values - self.background.values

    def at(
        self, lat: ArrayLike, lon: ArrayLike, elevation: ArrayLike | None = None
    ) -> tuple[Float[np.ndarray, "*time m"], Float[np.ndarray, "*time m"] | None]:
        """The analysis and its error at points, and NaN outside the grid.

        Where a point and the stations have heights, it is analysed at its own. Otherwise the grid
        is interpolated.
        """
        values, error, _ = self._at(Reports(lat=lat, lon=lon, values=lat, elevation=elevation))  # type: ignore
        spread = None if error is None else self._bounds.spread(values, error)
        return self._bounds.inverse(values), spread

    def _at(self, points: Reports) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """The analysis, its error, and that of an observation, all in the analysed variable."""
        first = self.background._mapped(self._bounds.forward).at(points.lat, points.lon)
        increment, error = self._interpolated(points.lat, points.lon)
        noise = np.full(len(points), self._statistics.observation_std)
        heights = plausible(points.elevation, len(points))
        own = ~np.isnan(heights + first)
        if self._elevated is not None and error is not None and own.any():
            increment[own], error[own] = self._elevated(
                points.lat[own], points.lon[own], heights[own]
            )
            noise[own] = self._elevated.kriging.statistics.observation_std  # type: ignore
        return first + increment, None if error is None else error + 0 * first, noise

    def _interpolated(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, Any]:
        """The increment and the error, in the analysed variable."""
        sample, bounds = Sampler(self.background.grid, lat, lon), self._bounds
        z = bounds.forward(self.values)
        error = None if self.error is None else sample(bounds.unspread(z, self.error))
        return sample(z - bounds.forward(self.background.values)), error

    def _natively(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The background, the analysis and its error, at the points that the background came on."""
        if (native := self.background._native) is None:
            return self.background.values, self.values, self.error
        increment, error = self._interpolated(native.points.lat, native.points.lon)
        z = self._bounds.forward(native.values) + increment
        error = None if error is None else self._bounds.spread(z, error + 0 * z)
        return native.values, self._bounds.inverse(z), error

    def departures(self) -> dict[str, Float[np.ndarray, " p"]]:
        """For each of `reports`: the background, the analysis, the report's error and its weight.

        The first two are NaN for a report outside the grid or the window.
        """
        reports, used, count = self.reports, self.reasons == "", len(self.reports)
        near, slots = possible(reports), np.zeros(count, int)
        if self.times is not None and reports.time is not None:
            slots = nearest_of(self.times, reports.time)
            near &= abs(reports.time - self.times[slots]) <= self._reach
        places, (before, after, error) = reports.take(near), np.full((3, count), np.nan)
        z = self._at(places)[0].reshape(-1, len(places))[slots[near], np.arange(len(places))]
        before[near] = self.background.at(places.lat, places.lon)
        after[near], weights = self._bounds.inverse(z), np.zeros(count)
        weights[used], y = self.weights, self._bounds.forward(reports.values[used])
        usual = self._bounds.spread(y, np.full(len(y), self._statistics.observation_std))
        error[used] = completed(self.used.error) if self._stated else usual
        return {"background": before, "analysis": after, "error": error, "weight": weights}

    def settings(self) -> dict[str, str | float]:
        """The statistics that were used, under the names of the command line's options."""
        settings = self._statistics.settings()
        if self._stated:
            settings["median_stated_error"] = settings.pop("observation_error")
        if self._model_error is not None:
            settings["model_error"] = self._model_error.background_std
            settings["model_error_length_scale_km"] = self._model_error.length / 1000
        return settings | self._extras
