"""Fit statistics and reject gross errors, each of which needs the other."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.spatial.distance import pdist

from dagrad.grids import LatLon
from dagrad.mapping.statistics.error_model import Known, Statistics
from dagrad.mapping.statistics.gross_errors import gross_errors, suspects
from dagrad.mapping.statistics.likelihood import fit_statistics
from dagrad.mapping.statistics.sites import Innovations, positions_of


class Checked(NamedTuple):
    rejected: Bool[np.ndarray, " p"]
    mean: float
    statistics: Statistics
    innovations: Innovations  # those that passed, less the mean


def fit_and_check(
    innovations: Innovations, known: Known, width: float, from_mean: bool, balanced: bool = False
) -> Checked:
    def fit(without: np.ndarray, final: bool) -> tuple[float, Innovations, Statistics]:
        mean = float(innovations.values[~without].mean()) if from_mean else 0.0
        centred = innovations._replace(values=innovations.values - mean)
        given = known if final else replace(known, correlation=known.correlation or "matern32")
        profile = "fit" if balanced and final else None
        return mean, centred, fit_statistics(centred.take(~without), given, width, profile=profile)

    _, centred, rough = fit(suspects(innovations), final=False)
    rejected = gross_errors(centred, rough)
    mean, centred, statistics = fit(rejected, final=True)
    return Checked(rejected, mean, statistics, centred.take(~rejected))


def width_of(grid: LatLon) -> float:
    """The size of the domain in metres."""
    lat, lon = np.meshgrid(*(np.linspace(axis[0], axis[-1], 9) for axis in (grid.lat, grid.lon)))
    return float(pdist(positions_of(lat.ravel(), lon.ravel())).max())
