"""Time and peak memory at full size and at a tenth of it, each in a process of its own.

python -m benchmarks.scale [CASE ...]
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import jax
import numpy as np

import dagrad as dg
from dagrad.cli import main as command

LIMIT = 10 * 2**30  # bytes of data, beyond which a case fails instead of filling the machine


def _plane(n: int, p: int, dtype: type) -> tuple[dg.grids.Regular, dg.Observations]:
    rng, grid = np.random.default_rng(0), dg.grids.Regular((n // 1000, 1000), periodic=True)
    operator = dg.observations.Select(np.sort(rng.choice(n, p, replace=False)))
    return grid, dg.Observations(
        values=rng.normal(size=p).astype(dtype), operator=operator, error=1.0
    )


def _iterations(problem: dg.Problem, method: dg.Var3D | dg.Var4D) -> Callable[[], int]:
    def run() -> int:
        analysis = dg.analyse(problem, method, throw=False)
        assert analysis.converged or analysis.iterations == method.max_iterations == 1
        return int(analysis.iterations)

    return run


def field(n: int) -> dg.Problem:
    grid, observations = _plane(n, n // 100, np.float32)
    B = dg.covariance.Spatial(grid, dg.covariance.Matern32(3.0))
    return dg.Problem(
        background=np.zeros(grid.shape, np.float32), background_error=B, observations=observations
    )


def var3d(n: int) -> Callable[[], int]:
    return _iterations(field(n), dg.Var3D())


def var4d(n: int) -> Callable[[], int]:
    jax.config.update("jax_enable_x64", True)
    rng, steps, operator = (
        np.random.default_rng(0),
        [100, 200],
        dg.observations.Select(np.arange(0, n, 10)),
    )
    model, x = dg.models.Lorenz96(dt=0.002), rng.normal(2, 3, n)
    values = dg.trajectory(model, x, steps)[:, ::10] + rng.normal(size=(2, n // 10))
    observations = dg.Observations(values=values, operator=operator, error=1.0, steps=steps)
    problem = dg.Problem(background=x, background_error=0.1, observations=observations, model=model)
    return _iterations(problem, dg.Var4D(max_iterations=1))


def letkf(n: int) -> Callable[[], int]:
    jax.config.update("jax_enable_x64", True)
    grid, observations = _plane(n, n // 10, np.float64)
    members, method = (
        np.random.default_rng(1).normal(size=(20, *grid.shape)),
        dg.LETKF(half_width=3.0),
    )
    return lambda: int(
        np.isfinite(dg.update(members, observations, method, grid=grid).ensemble).all()
    )


def stations(p: int) -> Callable[[], int]:
    rng, folder = np.random.default_rng(0), tempfile.TemporaryDirectory()
    lat, lon = rng.uniform(24, 50, p), rng.uniform(-125, -66, p)
    table = np.column_stack([lat, lon, np.sin(lat) * np.cos(lon / 2) + 0.2 * rng.normal(size=p)])
    np.savetxt(f"{folder.name}/t.csv", table, "%.4f", ",", header="lat,lon,t", comments="")
    options = "--variable t --region 24,50,-125,-66 --resolution 0.5 --json --output"
    return lambda: (
        1 - command(["analyse", f"{folder.name}/t.csv", *options.split(), f"{folder.name}/t.nc"])
    )


CASES = {var3d: 10**8, var4d: 10**6, letkf: 10**6, stations: 10**5}


def measure(name: str, size: int) -> None:
    """One call, less the time that it spends compiling."""
    resource.setrlimit(resource.RLIMIT_DATA, (LIMIT, LIMIT))
    run, compiling = globals()[name](size), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * ("backend_compile" in event or "mlir" in event)
        )
    )
    start, iterations = time.perf_counter(), run()
    seconds = (time.perf_counter() - start - sum(compiling)) / iterations
    print(iterations, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)


def main(names: list[str]) -> None:
    print(
        "| Case | Size | Iterations | Seconds each | × a tenth | Peak MiB | × a tenth |\n"
        + "|---" * 7
        + "|"
    )
    for case, size in CASES.items():
        if names and case.__name__ not in names:
            continue
        calls = (
            f"from benchmarks.scale import measure; measure({case.__name__!r}, {n})"
            for n in (size // 10, size)
        )
        small, large = (
            np.array(subprocess.check_output([sys.executable, "-c", each]).split()[-3:], float)
            for each in calls
        )
        (count, seconds, peak), ratios = large, large / small
        times, sizes = f"{seconds:.3g} | {ratios[1]:.1f}", f"{peak / 2**20:.0f} | {ratios[2]:.1f}"
        print(f"| {case.__name__} | {size:.0e} | {count:.0f} | {times} | {sizes} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
