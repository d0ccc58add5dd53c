"""Each method's analysis and forecast, as files."""

import resource
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.weather import assimilation, ensembles, model, scores

UNITS = {"height": "m", "temperature": "K", "u": "m s-1", "v": "m s-1"}
UNITS |= {"level": "hPa", "lat": "degrees_north", "lon": "degrees_east"}
METHODS = ["4D-Var", *ensembles.METHODS]


def states(folder: Path, withheld: list[str], method: str) -> Iterator[tuple[str, model.State]]:
    """Both are valid on 2 January at 00 UTC."""
    if method == "4D-Var":
        windows = assimilation.assimilate(folder, withheld)  # from 03 and from 15 UTC
        yield "forecast", next(windows).trajectory(21 * model.HOUR)
        yield "analysis", next(windows).trajectory(9 * model.HOUR)
    else:
        names = f"forecast-{method.lower()}", f"analysis-{method.lower()}"
        yield from zip(names, ensembles.filtered(folder, withheld, method), strict=True)


def write(folder: Path, withheld: list[str], method: str, output: Path) -> list[str]:
    began, names = time.perf_counter(), []
    for name, state in states(folder, withheld, method):
        maps = assimilation.maps(state).assign_coords(time=scores.VALID)
        for variable, units in UNITS.items():
            maps[variable].attrs["units"] = units
        maps.to_netcdf(output / f"{name}.nc")
        names.append(name)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{method}: {time.perf_counter() - began:.0f} s, {peak:.1f} GiB", flush=True)
    return names
