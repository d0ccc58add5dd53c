"""Each method's analysis and forecast, as files."""

import resource
import time
from pathlib import Path

from benchmarks.weather import assimilation, ensembles, model, scores

UNITS = {"height": "m", "temperature": "K", "u": "m s-1", "v": "m s-1"}
UNITS |= {"level": "hPa", "lat": "degrees_north", "lon": "degrees_east"}
METHODS = ["4D-Var", *ensembles.METHODS]


def states(folder: Path, withheld: list[str], method: str) -> dict[str, model.State]:
    """Both are valid on 2 January at 00 UTC."""
    if method == "4D-Var":
        first, second = assimilation.assimilate(folder, withheld)
        return {"forecast": first.trajectory(42), "analysis": second.trajectory(18)}
    forecast, analysis = ensembles.filtered(folder, withheld, method)
    return {f"forecast-{method.lower()}": forecast, f"analysis-{method.lower()}": analysis}


def write(folder: Path, withheld: list[str], method: str, output: Path) -> list[str]:
    began, found = time.perf_counter(), states(folder, withheld, method)
    for name, state in found.items():
        maps = assimilation.maps(state).assign_coords(time=scores.VALID)
        for variable, units in UNITS.items():
            maps[variable].attrs["units"] = units
        maps.to_netcdf(output / f"{name}.nc")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{method}: {time.perf_counter() - began:.0f} s, {peak:.1f} GiB", flush=True)
    return list(found)
