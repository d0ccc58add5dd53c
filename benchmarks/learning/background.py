"""A background error model for 2 m temperature over the UK, learned through the analysis.

python -m benchmarks.learning.background DATA_FOLDER

Forty fixed grid points are observed each hour, with 0.1 K of noise. The first three weeks train,
and the rest score. Each background is the mean of the training fields.
"""

import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr

import dagrad as dg
from dagrad import covariance as cov

TRAINING = 21 * 24
# With one solve for all observations this is exactly 3D-Var, and cheaper for so few.
METHOD = dg.OptimalInterpolation()


def hybrid_of(grid: dg.grids.LatLon, fields: np.ndarray) -> cov.Covariance:
    sample = cov.Ensemble(fields, cov.Spatial(grid, cov.Gaussian(1e6)))
    return sample + cov.Spatial(grid, cov.Exponential(1e5), std=np.full(grid.shape, 0.3))


def scores(data: Path, seed: int = 0, steps: int = 40, thin: int = 1) -> dict[str, float]:
    """RMS errors in kelvin. `seed` places the sites, and `thin` skips grid points."""
    path = data / "reanalysis" / "era5-t2m-uk-2019-03.grib"
    t2m = xr.load_dataset(path, engine="cfgrib", indexpath="").t2m[:, ::thin, ::thin]
    grid, fields = dg.grids.LatLon(t2m.latitude, t2m.longitude), t2m.to_numpy().astype(float)
    rng = np.random.default_rng(seed)
    sites = rng.choice(grid.size, 40, replace=False)
    values = fields.reshape(len(fields), -1)[:, sites] + 0.1 * rng.normal(size=(len(fields), 40))
    training, test = np.split(np.arange(len(fields)), [TRAINING])

    def posed(B: cov.Covariance) -> dg.Problem:
        operator = dg.observations.Select(sites)
        observations = dg.Observations(values=values[0], operator=operator, error=0.01)
        return dg.Problem(
            background=fields[training].mean(0), background_error=B, observations=observations
        )

    def given(problem: dg.Problem, y: jax.Array) -> dg.Problem:
        return eqx.tree_at(lambda p: p.observations.values, problem, y)

    @jax.jit
    def error(problem: dg.Problem, hours: jax.Array) -> jax.Array:
        # The analysis is linear in y, so one gain serves every hour.
        first, gain = jax.linearize(
            lambda y: dg.analyse(given(problem, y), METHOD).state, values[0]
        )
        found = first + jax.vmap(gain)(jnp.asarray(values - values[0])[hours])
        return jnp.mean((found - jnp.asarray(fields)[hours]) ** 2)

    def unlikelihood(problem: dg.Problem, method: dg.OptimalInterpolation) -> jax.Array:
        each = jax.vmap(
            lambda y: dg.learning.log_likelihood(given(problem, y), method, throw=False)
        )
        return -each(values[training]).mean()

    def withheld_error(problem: dg.Problem, _: dg.OptimalInterpolation) -> jax.Array:
        """Each week is analysed with the fields of the other two; else the sample would win."""

        def of_week(week: jax.Array) -> jax.Array:
            hours, others = jnp.split(jnp.roll(training, -168 * week), [168])
            sample = jnp.asarray(fields)[others]
            parts = eqx.tree_at(
                lambda p: (p.background, p.background_error.first.members),
                problem,
                (sample.mean(0), sample),
            )
            return error(parts, hours)

        return jax.lax.map(of_week, jnp.arange(3)).mean()

    statistics = ["background_error", "observations.error"]
    isotropic = [
        dg.learning.fit(
            posed(cov.Spatial(grid, kernel(2e5), std=2.0)), METHOD, statistics, loss=unlikelihood
        )
        for kernel in (cov.Exponential, cov.Matern32)
    ]
    hybrid = hybrid_of(grid, fields[training])
    names = ["background_error.first.localisation", "background_error.second", "observations.error"]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, steps))
    learned = dg.learning.fit(
        posed(hybrid), METHOD, names, loss=withheld_error, optimiser=optimiser, steps=steps
    )
    problems = {
        "Isotropic, by likelihood": min(isotropic, key=lambda fit: fit.losses.min()).problem,
        "Sample covariance": posed(cov.Ensemble(fields[training])),
        "Hybrid, before learning": posed(hybrid),
        "Hybrid, learned": learned.problem,
    }
    return {name: float(error(problem, test)) ** 0.5 for name, problem in problems.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for seed in range(3):
        start, found = time.perf_counter(), scores(Path(sys.argv[1]), seed)
        gain = 1 - found["Hybrid, learned"] / found["Isotropic, by likelihood"]
        row = "; ".join(f"{name} {value:.3f}" for name, value in found.items())
        print(
            f"Sites {seed}: {row}; gain {gain:.0%}; {time.perf_counter() - start:.0f} s", flush=True
        )
