"""An analysed field."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import ArrayLike, Float

from dagrad.diagnostics.statistics import Statistics
from dagrad.experiments.elevation import Elevated, plausible
from dagrad.experiments.reports import Field, Reports, Sampler
from dagrad.experiments.settings import Bounds
from dagrad.problem import Problem


@dataclass(frozen=True, kw_only=True)
class FieldAnalysis:
    """The result of `analyse_reports`.

    `values`, `increment` and `error` (a standard deviation) lie on the background's grid.
    After 4D-Var they have a leading axis, along `times`. The early methods have no `error`.
    """

    background: Field
    values: Float[np.ndarray, "*time lat lon"]
    error: Float[np.ndarray, "*time lat lon"] | None
    times: np.ndarray | None
    reach: np.timedelta64  # how far from one of `times` a report may be
    method: str
    iterations: int
    used: Reports
    weights: Float[np.ndarray, " p"]  # of those, under the error law
    left_out: dict[str, int]
    statistics: Statistics
    fitted: bool  # false if the reports were too few, and what was not given was assumed
    model_error: Statistics | None = None
    problem: Problem | None = None  # on the model's grid, or with no model, for the increment
    extras: dict[str, str | float] = field(default_factory=dict, repr=False)
    _elevated: Elevated | None = field(default=None, repr=False)
    _bounds: Bounds = field(default=Bounds(), repr=False)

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
        sample, bounds = Sampler(self.background.grid, points.lat, points.lon), self._bounds
        z = bounds.forward(self.values)
        error = None if self.error is None else sample(bounds.unspread(z, self.error))
        values, noise = sample(z), np.full(len(points), self.statistics.observation_std)
        heights = plausible(points.elevation, len(points))
        if self._elevated is not None and error is not None:
            own = ~np.isnan(heights + values)
            if own.any():
                values[own], error[own] = self._elevated(
                    points.lat[own], points.lon[own], heights[own]
                )
                noise[own] = self._elevated.kriging.statistics.observation_std  # type: ignore
        return values, error, noise

    def settings(self) -> dict[str, str | float]:
        """The statistics that were used, under the names of the command line's options."""
        settings = self.statistics.settings()
        if self.model_error is not None:
            settings["model_error"] = self.model_error.background_std
            settings["model_error_length_scale_km"] = self.model_error.length / 1000
        return settings | self.extras
