"""Surface analyses at the withheld stations, each hour, beside MetPy and gridpp.

python -m benchmarks.statistics.surface DATA_FOLDER [VARIABLE]    (needs `pip install metpy gridpp`)

The peers get the reports that passed dagrad's checks, and the one setting that scores best on the
withheld stations over all hours. dagrad gets no setting.
"""

import itertools
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import dagrad as dg
from benchmarks.real_data import PLAUSIBLE, withheld_reports

# Points are analysed at their own height, so the grid's spacing does not matter.
GRID = dg.grids.LatLon(np.linspace(24, 50, 14), np.linspace(-125, -66, 30))


def analysed(data: Path, variable: str, hour: int, spoiled: float = 0.0, seed: int = 0) -> Any:
    reports, rng = (
        dg.io.read_reports(data / "surface" / "reports-00z-17z.csv", variable),
        np.random.default_rng(seed),
    )
    size = len(reports)
    gross = (rng.random(size) < spoiled) * rng.uniform(10, 30, size) * rng.choice([-1, 1], size)
    reports = replace(reports, values=reports.values + gross)
    return dg.experiments.analyse_reports(reports, GRID, time=f"1995-03-18T{hour:02}", method="oi")


def misses(analysis: Any, table: pd.DataFrame, variable: str) -> tuple[np.ndarray, np.ndarray]:
    """The errors at these stations, and whether each is within the 90% interval."""
    values, error = analysis.at(table.lat, table.lon, table.elevation)
    miss = values - table[variable].to_numpy()
    return miss, abs(miss) <= 1.645 * np.hypot(
        error, analysis.settings()["points_observation_error"]
    )


def peers(used: Any, table: pd.DataFrame) -> dict[tuple, np.ndarray]:
    import gridpp
    from metpy.interpolate import inverse_distance_to_points
    from pyproj import Proj

    conic = Proj(proj="lcc", lat_1=30, lat_2=44, lon_0=-96)
    here, there = (np.column_stack(conic(np.array(t.lon), np.array(t.lat))) for t in (used, table))
    found: dict[tuple, np.ndarray] = {}
    for km in (60, 80, 100, 120, 140, 170, 200):
        found["MetPy Barnes", km] = inverse_distance_to_points(
            here, used.values, there, 1e6, 1, 1e6 * km**2, 1, "barnes"
        )
    stations, targets = (
        gridpp.Points(
            np.array(t.lat), np.array(t.lon), np.nan_to_num(np.array(t.elevation), nan=300)
        )
        for t in (used, table)
    )
    for km, metres, ratio, lapse in itertools.product(
        (200, 300, 450, 700), (0, 1000, 3000), (0.01, 0.03, 0.1), (0, 0.0055)
    ):
        first, second = (-lapse * np.array(each.get_elevs()) for each in (stations, targets))
        mean, structure = np.mean(used.values - first), gridpp.BarnesStructure(1000 * km, metres)
        found["gridpp", km, metres, ratio, lapse] = gridpp.optimal_interpolation(
            targets,
            mean + second,
            stations,
            used.values,
            np.full(len(used), ratio),
            mean + first,
            structure,
            50,
        )
    return found


def main(data: Path, *variables: str) -> None:
    for variable in variables or PLAUSIBLE:
        errors: dict[tuple, list] = {}
        inside = []
        for hour in range(18):
            table = withheld_reports(data / "surface" / "reports-00z-17z", variable, hour)
            analysis = analysed(data, variable, hour)
            miss, within = misses(analysis, table, variable)
            inside.append(within)
            found = {
                k: v - table[variable].to_numpy() for k, v in peers(analysis.used, table).items()
            }
            found["dagrad",] = miss
            found["dagrad, 5% spoiled",] = misses(
                analysed(data, variable, hour, 0.05, hour), table, variable
            )[0]
            for name, each in found.items():
                errors.setdefault(name, []).append(each)
        scores = {
            name: np.sqrt(np.mean(np.concatenate(each) ** 2)) for name, each in errors.items()
        }
        for family in dict.fromkeys(name[0] for name in scores):
            best = min((name for name in scores if name[0] == family), key=scores.__getitem__)
            print(f"{variable}: {family} {scores[best]:.3f} {best[1:] or ''}")
        hourly = [each.mean() for each in inside]
        share = np.concatenate(inside).mean()
        print(
            f"{share:.1%} in the 90% interval ({min(hourly):.0%} to {max(hourly):.0%})",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]), *sys.argv[2:])
