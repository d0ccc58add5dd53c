"""Observation impacts on the 36 h forecast of the ERA5 4D-Var case, north of 20°N.

python -m benchmarks.learning.impact DATA_FOLDER
"""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import dagrad as dg
from benchmarks.real_data import GRAVITY


def main(folder: Path) -> None:
    reports = dg.io.read_reports(folder / "era5-z500-at-sondes.csv", "z")
    background = dg.io.read_background(folder / "january-500hPa.nc", "z")
    problem = dg.experiments.analyse_reports(reports, background, model="barotropic").problem
    truth = xr.load_dataset(folder / "era5-z500-2017-01-01.nc").z[-1].sel(latitude=slice(90, 20))
    lat, lon = (a.ravel() for a in np.meshgrid(truth.latitude, truth.longitude, indexing="ij"))
    sample = dg.observations.Interpolate(problem.grid, np.column_stack([lat, lon]))
    steps = problem.observations.last_step * 3 // 2

    def error(state: jax.Array) -> jax.Array:
        miss = sample(dg.trajectory(problem.model, state, steps)) - truth.to_numpy().ravel()
        return jnp.average((miss / GRAVITY) ** 2, weights=np.cos(np.deg2rad(lat)))

    method = dg.Var4D(incremental=False, tolerance=1e-4)
    actual = error(dg.analyse(problem, method).state) - error(problem.background)
    print(f"The mean square error of the forecast changes by {actual:.0f} m².")
    for points in (2, 3):
        start = time.perf_counter()
        found = dg.diagnostics.observation_impact(problem, method, error, points=points)
        print(
            f"{points} points: the impacts add up to {found.total:.0f} m², off by "
            f"{abs(found.total / actual - 1):.1%}. By time: {np.round(found.impact.sum(1))}. "
            f"{(found.impact < 0).mean():.0%} help. {time.perf_counter() - start:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]) / "upper-air")
