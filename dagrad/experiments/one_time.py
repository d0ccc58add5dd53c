"""The analysis of innovations at one time."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dagrad.analysis.blue import BLUE
from dagrad.analysis.driver import analyse
from dagrad.analysis.method import Method
from dagrad.analysis.optimal_interpolation import OptimalInterpolation
from dagrad.analysis.psas import PSAS
from dagrad.analysis.variational import Var3D
from dagrad.covariance.zonal import is_affordable
from dagrad.diagnostics.statistics import Innovations, Statistics
from dagrad.grids import LatLon
from dagrad.observations import Interpolate
from dagrad.observations.instrument import Observations
from dagrad.problem import Problem

_GLOBAL_SOLVE = 4096  # observations


class Increment(NamedTuple):
    """What a method adds to the background, with the standard deviation of the result."""

    values: Float[np.ndarray, "*time lat lon"]
    error: Float[np.ndarray, "*time lat lon"]
    method: str
    iterations: int
    problem: Problem


def interpolation_for(count: int) -> OptimalInterpolation:
    if count <= _GLOBAL_SOLVE:
        return OptimalInterpolation()
    return OptimalInterpolation(radius=math.inf, box=4)


def increment_problem(grid: LatLon, innovations: Innovations, statistics: Statistics) -> Problem:
    return Problem(
        background=np.zeros(grid.shape),
        background_error=statistics.background_error(grid),
        observations=Observations(
            values=innovations.values,
            operator=Interpolate(grid, np.column_stack([innovations.lat, innovations.lon])),
            error=statistics.observation_std**2,
        ),
    )


def analyse_one_time(
    grid: LatLon, innovations: Innovations, statistics: Statistics, method: str | None
) -> Increment:
    problem = increment_problem(grid, innovations, statistics)
    if method is None:
        spectral = is_affordable(problem.background_error.control_structure.shape)
        method = "3dvar" if spectral else "oi"
    interpolation = interpolation_for(len(innovations.values))
    methods: dict[str, Method] = {
        "3dvar": Var3D(tolerance=1e-6),
        "psas": PSAS(tolerance=1e-6),
        "blue": BLUE("gain"),
        "oi": interpolation,
    }
    analysis = analyse(problem, methods[method])
    # All the methods share one covariance, and this is the cheapest way to its diagonal.
    variance = interpolation._covariance(problem, analysis.state).diagonal()
    return Increment(
        np.asarray(analysis.state), np.sqrt(variance), method, int(analysis.iterations), problem
    )
