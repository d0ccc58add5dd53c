"""Error bars of a methane inversion: their cost at full size, and their coverage at a smaller one.

python -m benchmarks.uncertainty.methane [cost] [coverage] [towers]
"""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import dagrad as dg

T = TypeVar("T")
State = dict[str, Array]
PERIODS, STEPS, REGIONS = 6, 120, 10


def transport(x: State, step: Array) -> State:
    """A veering wind carries the methane upwind-wise, and the present period's flux adds to it."""
    c, v = jnp.pad(x["methane"], 1), 0.3 * jnp.sin(step / 8)
    here, across = c[1:-1, 1:-1], jnp.where(v > 0, c[:-2, 1:-1], c[2:, 1:-1])
    moved = here + 0.6 * (c[1:-1, :-2] - here) + abs(v) * (across - here)
    return x | {"methane": moved + x["flux"][step * PERIODS // STEPS]}


def inversion(shape: tuple[int, int], soundings: int) -> dg.Problem:
    rng, grid = np.random.default_rng(0), dg.grids.Regular(shape)
    patches = dg.covariance.Spatial(grid, dg.covariance.Matern32(shape[0] / 12))
    inventory = np.maximum(np.exp(patches.sample(jax.random.key(0))) - 0.5, 0) / 2
    months = 0.7 ** abs(np.subtract.outer(range(PERIODS), range(PERIODS)))
    seen = dg.Observations(
        values=np.zeros((40, soundings)),
        steps=np.arange(3, STEPS + 1, 3),
        where=rng.uniform(0, np.array(shape) - 1, (40, soundings, 2)),
        operator=dg.observations.Interpolate(grid, field="methane"),
        error=15.0**2,
    )
    flux = dg.covariance.Separable(months, dg.covariance.Log(0.5**2 * patches))
    return dg.Problem(
        background={"flux": np.tile(inventory, (PERIODS, 1, 1)), "methane": np.zeros(shape)},
        background_error={"flux": flux, "methane": 0.0},
        observations=seen,
        model=transport,
    )


def totals(x: State) -> Array:
    rows, columns = x["methane"].shape
    return x["flux"].mean(0).reshape(2, rows // 2, 5, columns // 5).sum((1, 3)).ravel()


def timed(name: str, work: Callable[[], T]) -> tuple[T, float]:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        found = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    print(f"{name}: {seconds[1]:.1f} s, and {seconds[0]:.1f} with compiling", flush=True)
    return found, seconds[1]


def cost() -> None:
    problem = dg.experiments.Twin(inversion((50, 70), 256), jax.random.key(1)).problem
    analysis, once = timed("analysis", lambda: dg.analyse(problem, progress=False))
    print(f"  {analysis.iterations} iterations")
    found, seconds = timed("ten error bars", lambda: analysis.uncertainty(totals))
    error = abs(found.std / analysis.uncertainty(totals, accuracy=1e-4).std - 1).max()
    print(f"  {seconds / once:.2f} analyses, within {error:.2%} of a solve to 0.01%")
    spread, seconds = timed("map of spread", analysis.spread)
    cells = np.random.default_rng(0).choice(np.flatnonzero(spread["flux"]), 64, replace=False)
    exact = analysis.uncertainty(lambda x: x["flux"].ravel()[cells]).std
    error = np.sqrt(np.mean((spread["flux"].ravel()[cells] / exact - 1) ** 2))
    print(f"  {seconds / once:.2f} analyses, with an RMS error of {error:.1%} at 64 cells")


def coverage() -> None:
    problem, hits = inversion((10, 15), 16), []
    for key in jax.random.split(jax.random.key(2), 100):
        twin = dg.experiments.Twin(problem, key)
        found = dg.analyse(twin.problem).uncertainty(totals)
        truth = totals(jax.tree.map(lambda a: a[0], twin.truth))
        hits.append(abs(found.value - truth) <= 1.645 * found.std)
    print(f"90% intervals held the truth {np.mean(hits):.1%} of the time, over 100 twins")


def towers() -> None:
    problem = dg.experiments.Twin(inversion((20, 30), 32), jax.random.key(1)).problem
    analysis, rng = dg.analyse(problem), np.random.default_rng(0)
    sites, steps = np.mgrid[1:20:2, 1:30:3].reshape(2, -1).T * 1.0, np.arange(20, STEPS + 1, 20)

    def at(chosen: np.ndarray) -> dg.Observations:
        operator = dg.observations.Interpolate(
            dg.grids.Regular((20, 30)), sites[chosen], field="methane"
        )
        values = np.zeros((len(steps), len(chosen)))
        return dg.Observations(values=values, steps=steps, operator=operator, error=2.0**2)

    def error(chosen: np.ndarray) -> float:
        found = dg.diagnostics.choose_observations(
            analysis, at(chosen), totals, count=5, by="station"
        )
        return float(found.std[-1])

    every = at(np.arange(len(sites)))
    found = dg.diagnostics.choose_observations(analysis, every, totals, count=5, by="station")
    random = [error(rng.choice(len(sites), 5, replace=False)) for _ in range(20)]
    print(f"error of the totals: {found.std[0]:.2f}; with five chosen towers {found.std[-1]:.2f}")
    print(f"with five at random: {min(random):.2f} at best, and {np.median(random):.2f} typically")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["cost", "coverage", "towers"]:
        {"cost": cost, "coverage": coverage, "towers": towers}[part]()
