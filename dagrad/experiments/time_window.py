"""4D-Var on reports spread over time."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy.spatial.distance import cdist

from dagrad.analysis.driver import analyse
from dagrad.analysis.inverse_hessian import InverseHessian
from dagrad.analysis.variational import Var4D
from dagrad.covariance import Dense
from dagrad.diagnostics.statistics import Innovations, Statistics, positions_of
from dagrad.errors import AnalysisError
from dagrad.experiments.dynamics import Dynamics
from dagrad.experiments.model_error import normal_draws, wander
from dagrad.experiments.one_time import Increment
from dagrad.experiments.reports import Sampler
from dagrad.forecast import Model, trajectory
from dagrad.grids import LatLon
from dagrad.linalg import tree
from dagrad.observations import Interpolate
from dagrad.observations.instrument import Observations
from dagrad.observations.masked import solves_directly
from dagrad.problem import Problem

# Real models are wrong by far more than a tighter solve would gain.
_METHOD = Var4D(incremental=False, tolerance=1e-3)


def _observations(
    grid: LatLon,
    background: np.ndarray,
    innovations: Innovations,
    statistics: Statistics,
    model_error: Statistics | None,
) -> Observations:
    """One column for each site and one row for each time.

    The innovations are added to the background on the model's grid, so that detail which
    that grid cannot hold does not count as a misfit.
    """
    steps, row = np.unique(innovations.times, return_inverse=True)
    places = np.column_stack([innovations.lat, innovations.lon])
    sites, column = np.unique(
        np.column_stack([places, _rank(places, row)]), axis=0, return_inverse=True
    )
    operator = Interpolate(grid, sites[:, :2])
    values = np.full((len(steps), len(sites)), np.nan)
    values[row, column.ravel()] = innovations.values
    variances = np.full(len(sites), statistics.observation_std**2)

    # A strong constraint has nowhere else to put the model's error than in R.
    error = variances
    if model_error is not None and solves_directly(len(steps), len(sites)):
        positions = positions_of(sites[:, 0], sites[:, 1])
        error = Dense(model_error.between(cdist(positions, positions), sites[:, 0]))
    elif model_error is not None:
        error = variances + model_error.std_at(sites[:, 0]) ** 2
    values += Sampler(grid, sites[:, 0], sites[:, 1])(background)
    return Observations(values=values, operator=operator, error=error, steps=steps)


def _rank(places: np.ndarray, row: np.ndarray) -> Int[np.ndarray, " p"]:
    """How many earlier observations share each one's place and time."""
    group = np.unique(np.column_stack([places, row]), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def analyse_window(
    dynamics: Dynamics,
    background: Float[np.ndarray, "lat lon"],
    innovations: Innovations,
    statistics: Statistics,
    model_error: Statistics | None,
    steps: Int[np.ndarray, " t"],
    samples: int,
    progress: Callable[[str], None],
) -> Increment:
    """Departures from the background at `steps`, on the model's grid."""
    grid = dynamics.grid
    problem = Problem(
        background=background,
        background_error=statistics.background_error(grid),
        observations=_observations(grid, background, innovations, statistics, model_error),
        model=dynamics.model,
        grid=grid,
    )
    progress("Running 4D-Var")
    analysis = analyse(problem, _METHOD)
    progress(f"Sampling the analysis error ({samples} samples)")
    # Sampling noise dwarfs the rounding of single precision, which takes half the time.
    error = tree.cast(InverseHessian(problem, analysis.state, rough=True), np.dtype("float32"))
    draws = normal_draws(error.control_structure, samples)
    outputs = _evolve(dynamics.model, analysis.state, error, draws, tuple(steps.tolist()))
    states, variance = map(np.asarray, outputs)
    if not np.isfinite(states).all() or not np.isfinite(variance).all():
        raise AnalysisError("The model blew up in the forecast. Shorten its step, or the forecast.")
    if model_error is not None:
        observed = innovations.times
        growth = wander(observed, steps) / wander(observed, observed).mean()
        variance = variance + growth[:, None, None] * model_error.std_at(grid.lat[:, None]) ** 2
    return Increment(
        states - background, np.sqrt(variance), "4dvar", int(analysis.iterations), problem
    )


@eqx.filter_jit
def _evolve(
    model: Model, state: Array, error: InverseHessian, draws: PyTree, steps: tuple[int, ...]
) -> tuple[Float[Array, "t lat lon"], Float[Array, "t lat lon"]]:
    """The trajectory, and the variance of analysis errors that the tangent model carries along."""

    def run(x: Array) -> Array:
        return trajectory(model, x, np.array(steps), throw=False)

    def carry(draw: PyTree) -> tuple[Array, Array]:
        return jax.jvp(run, (state,), (error._root(draw).astype(state.dtype),))

    states, errors = jax.vmap(carry, out_axes=(None, 0))(draws)
    return states, jnp.mean(errors**2, axis=0)
