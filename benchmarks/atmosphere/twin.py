"""A twin experiment on that atmosphere, observed at the sites of real radiosondes."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import dagrad as dg
from benchmarks.atmosphere.model import Atmosphere, HeldSuarez

SONDES = Path(__file__).resolve().parents[3] / "shared" / "data" / "upper-air"
ERRORS = {"ps": 1.0, "t": 1.0, "u": 2.0, "v": 2.0}  # standard deviations of the observations
SPIN_UP, SAMPLE = 120, 60  # days
SCALE = 0.2  # of the variance of six-hour changes, for a cycled B; 0.05 did worse on seed 0


class Climate(NamedTuple):
    """States that come before any truth, from which B and the first members are taken."""

    states: Any
    last: Any


def climate(atmosphere: Atmosphere) -> Climate:
    """Every six hours."""
    steps = atmosphere.steps * np.arange(4 * SPIN_UP, 4 * (SPIN_UP + SAMPLE))
    states = dg.trajectory(HeldSuarez(atmosphere), atmosphere.at_rest(), steps)
    return Climate(states, jax.tree.map(lambda a: a[-1], states))


def sites() -> np.ndarray:
    tables = [pd.read_csv(SONDES / name) for name in ("500hPa.csv", "500hPa-withheld.csv")]
    return pd.concat(tables)[["lat", "lon"]].drop_duplicates().to_numpy()


def observed(
    atmosphere: Atmosphere, truth: dict[str, Any], places: np.ndarray, seed: int
) -> list[dg.Observations]:
    """Every six hours: the surface pressure, and the temperature and the wind on every level."""
    rng, grid, count = np.random.default_rng(seed), atmosphere.grid, len(truth["ps"])
    aloft = np.array([[sigma, *place] for sigma in grid.levels for place in places])

    def instrument(name: str) -> dg.Observations:
        on, points = (atmosphere.surface, places) if name == "ps" else (grid, aloft)
        operator = dg.observations.Interpolate(on, points, field=name)
        values = jax.vmap(operator)(truth) + ERRORS[name] * rng.normal(size=(count, len(points)))
        steps = atmosphere.steps * np.arange(1, count + 1)
        return dg.Observations(
            values=values, steps=steps, operator=operator, error=ERRORS[name] ** 2
        )

    return list(map(instrument, ERRORS))


def background_error(atmosphere: Atmosphere, past: Climate) -> dg.covariance.Covariance:
    """The structure of the changes over six hours."""
    fields = jax.vmap(atmosphere.fields)(past.states)
    changes = jax.tree.map(lambda a: jnp.diff(a, axis=0), fields)
    return dg.covariance.Spectral.estimate(atmosphere.grid, changes, winds=("u", "v"))


def experiment(
    atmosphere: Atmosphere, past: Climate, times: int, *, seed: int, scale: float = SCALE
) -> tuple[dg.Problem, dict[str, Any]]:
    """The problem, and the true fields at its times. Each seed has a month of its own."""
    model, B = HeldSuarez(atmosphere), background_error(atmosphere, past)
    start = dg.trajectory(model, past.last, 120 * (seed + 1) * atmosphere.steps)
    truth = forecast(atmosphere, start, times)
    problem = dg.Problem(
        background=atmosphere.add(start, B.sample(jax.random.key(seed))),
        background_error=scale * B,
        observations=observed(atmosphere, truth, sites(), seed),
        model=model,
        view=atmosphere.view,
        grid=atmosphere.grid,
    )
    return problem, truth


def forecast(atmosphere: Atmosphere, state: Any, times: int) -> dict[str, Any]:
    steps = atmosphere.steps * np.arange(1, times + 1)
    return jax.vmap(atmosphere.fields)(dg.trajectory(HeldSuarez(atmosphere), state, steps))
