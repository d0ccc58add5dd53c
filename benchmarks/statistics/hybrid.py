"""A hybrid beside its two parts, on Lorenz-96 with 5 members and every second point observed.

python -m benchmarks.statistics.hybrid
"""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import dagrad as dg


def scores(cycles: int = 2000, coarse: bool = False) -> dict[str, np.ndarray]:
    """Each method's RMS error for each of its settings, averaged over seeds."""
    model, rng = dg.models.Lorenz96(), np.random.default_rng(0)
    climate = dg.trajectory(model, rng.normal(2, 3, 40), np.arange(200, 10_200, 2))
    C, steps = np.cov(climate.T), 2 * np.arange(1, cycles + 1)
    operator = dg.observations.Select(np.arange(0, 40, 2))
    problem = dg.Problem(
        background=climate[-1],
        background_error=0.02 * C,
        observations=dg.Observations(
            values=np.zeros((cycles, 20)), operator=operator, error=1.0, steps=steps
        ),
        model=model,
        grid=dg.grids.Regular(40, periodic=True),
    )
    keys = jax.random.split(jax.random.key(0), 1 if coarse else 3)
    twins = [dg.experiments.Twin(problem, key) for key in keys]

    def search(build: Callable, *axes: list[float]) -> np.ndarray:
        @eqx.filter_jit
        def error(twin: dg.experiments.Twin, key: jax.Array, setting: jax.Array) -> jax.Array:
            scaled = eqx.tree_at(lambda p: p.background_error, twin.problem, setting[0] * C)
            run = dg.cycle(scaled, build(*setting[1:]), key=key, keep="mean", throw=False)
            return jnp.sqrt(((run.mean - twin.truth) ** 2).mean(1))[cycles // 10 :].mean()

        settings = np.array(list(itertools.product(*axes)))
        errors = [[error(*run, each) for run in zip(twins, keys, strict=True)] for each in settings]
        return np.nan_to_num(np.mean(errors, axis=1), nan=np.inf)

    def hybrid(weight: float, inflation: float, width: float) -> dg.Hybrid:
        return dg.Hybrid(members=5, weight=weight, inflation=inflation, half_width=width)

    inflations, widths = [1.05, 1.1, 1.15, 1.2, 1.3], [2.0, 3.0, 4.0, 6.0]
    return {
        "3D-Var": search(dg.Var3D, [0.02, 0.05, 0.1, 0.15, 0.2, 0.3]),
        "LETKF": search(
            lambda factor, width: dg.LETKF(members=5, inflation=factor, half_width=width),
            [0.02],
            inflations,
            widths,
        ),
        "Pure EnVar": search(hybrid, [0.02], [1.0], [1.1, 1.2], [3.0, 4.0]),
        "Hybrid": search(hybrid, [0.02], [0.7, 0.9], [1.1, 1.2], [3.0, 4.0, 6.0]),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, errors in scores().items():
        print(f"{name}: {errors.min():.3f}, the best of {len(errors)} settings")
