"""The same reports through the LETKF or the hybrid, every six hours."""

from pathlib import Path

import jax
import numpy as np

import dagrad as dg
from benchmarks.weather import model
from benchmarks.weather.assimilation import START, VARIABLES, background_error, read

SETTINGS = {"half_width": 8e5, "vertical_half_width": 0.5, "max_observations": 128, "stride": 2}
METHODS = {
    "LETKF": dg.LETKF(members=40, **SETTINGS),
    "Hybrid": dg.Hybrid(members=20, accuracy=0.1, **SETTINGS),
}


def observations(folder: Path, withheld: list[str]) -> list[dg.Observations]:
    """Those within two hours of 06, 12, 18 or 00 UTC count as made at that time."""
    files = [folder / f"prepqm8901{time}.gz" for time in ("0106", "0112", "0118", "0200")]
    tables = []
    for name, (operator, errors, cell) in VARIABLES.items():
        reports = read(files, name, withheld)
        hours = (reports.time - START) / np.timedelta64(1, "h")
        main = 3 + 6 * np.round((hours - 3) / 6)
        wanted = abs(hours - main) <= 2
        reports = reports.take(wanted)
        sigma = np.ones(len(reports)) if name == "sp" else reports.level / 1000
        table = dg.Observations.from_table(
            reports,
            times=main[wanted],
            dt=1 / model.HOUR,
            operator=operator,
            error=[errors[kind] ** 2 for kind in reports.kind],
            positions=np.column_stack([sigma, reports.lat, reports.lon]),
            check=4,
        )
        tables.append(dg.observations.thin(table, cell))
    return tables


def filtered(folder: Path, withheld: list[str], name: str) -> tuple[model.State, model.State]:
    """For 00 UTC: the mean's forecast from 12 UTC, and the analysis."""
    method, keys = METHODS[name], jax.random.split(jax.random.key(0))
    guess = model.first_guess(folder / "era5-1959-01-02.nc")
    draws = background_error(1.0, peak=8).sample(keys[0], method.members)
    problem = dg.Problem(
        background=guess,
        background_error=background_error(0.6, peak=14),
        observations=observations(folder, withheld),
        model=model.step,
        view=model.VIEW,
        grid=dg.grids.Layered(model.GLOBE, model.SIGMA, stretch=2e6, surface=1.0, log=True),
    )
    members = jax.vmap(model.add, (None, 0))(guess, draws)
    run = dg.cycle(problem, method, key=keys[1], ensemble=members, keep="state")
    noon = run.steps.tolist().index(9 * model.HOUR)
    at_noon = jax.tree.map(lambda a: a[noon], run.state)
    return dg.trajectory(model.step, at_noon, 12 * model.HOUR), run.final.state
