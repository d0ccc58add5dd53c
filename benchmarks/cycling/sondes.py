"""Hurricane Bob's sondes on all levels at once, scored at the withheld stations.

python -m benchmarks.cycling.sondes DATA_FOLDER
"""

import sys
import time
from pathlib import Path

import numpy as np

import dagrad as dg

# Withheld values that miss the forecast by more than this are not scored.
LIMITS = {"height": 150, "temperature": 10, "u": 25, "v": 25}


def scores(folder: Path, times: tuple[str, ...] = ("1991-08-19T12", "1991-08-20T00")) -> dict:
    """For each variable, the RMS error of the forecast and of the analysis, from 850 to 100 hPa."""
    folder, misses = folder / "cycling" / "bob", {name: [] for name in LIMITS}

    def read(file: str) -> dict[str, dg.experiments.Reports]:
        units = {"temperature": "degC"}
        return {
            n: dg.io.read_reports(folder / file, n, level="all", units=units.get(n)) for n in LIMITS
        }

    kept, withheld = read("sondes.csv"), read("sondes-withheld.csv")
    forecasts = {n: dg.io.read_backgrounds(folder / "forecast.nc", n, level="all") for n in LIMITS}
    for moment in times:
        for name, analysis in dg.experiments.analyse_levels(kept, forecasts, time=moment).items():
            for level, plane in zip(analysis.levels, analysis.planes, strict=True):
                own = withheld[name]
                own = own.take(
                    (own.time == np.datetime64(moment)) & (own.level == level) & (level <= 850)
                )
                values = own.values + 273.15 * (name == "temperature")
                fields = plane.background.at(own.lat, own.lon), plane.at(own.lat, own.lon)[0]
                misses[name].append(values - np.array(fields))
    found = {name: np.hstack(each) for name, each in misses.items()}
    return {n: np.mean(a[:, abs(a[0]) <= LIMITS[n]] ** 2, axis=1) ** 0.5 for n, a in found.items()}


if __name__ == "__main__":
    start = time.perf_counter()
    for name, (forecast, analysis) in scores(Path(sys.argv[1])).items():
        print(f"{name}: forecast {forecast:.3f}, analysis {analysis:.3f}")
    print(f"{time.perf_counter() - start:.0f} s for both times")
