"""The inflation and half-width of a 7-member LETKF on Lorenz-96: by gradient, and by a grid search.

python -m benchmarks.learning.tuning [SEED ...]     (of the twins to tune on)
"""

import sys
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import dagrad as dg


def tune(
    cycles: int = 1000, side: int = 20, steps: int = 12, seed: int = 0
) -> dict[str, dict[str, Any]]:
    """Each way's settings, its RMS error on this twin and on a fresh one, and its seconds."""
    setup = dg.experiments.standard_experiment("lorenz96", "letkf", cycles=cycles).problem
    twin, fresh = (dg.experiments.Twin(setup, jax.random.key(seed + k)) for k in (0, 1))

    def letkf(inflation: Any, half_width: Any) -> dg.LETKF:
        return dg.LETKF(members=7, inflation=inflation, half_width=half_width)

    def error(problem: dg.Problem, method: dg.LETKF, truth: jax.Array = twin.truth) -> jax.Array:
        run = dg.cycle(
            problem, method, key=jax.random.key(2), keep="mean", truncate=50, throw=False
        )
        return jnp.sqrt(((run.mean - truth) ** 2).mean(1))[cycles // 10 :].mean()

    def by_grid() -> dg.LETKF:
        inflations, widths = np.linspace(1.0, 1.15, side), np.linspace(2, 14, side)
        row = jax.jit(jax.vmap(lambda *both: error(twin.problem, letkf(*both)), (None, 0)))
        table = np.array([row(each, widths) for each in inflations])
        i, j = np.unravel_index(np.nanargmin(table), table.shape)
        return letkf(inflations[i], widths[j])

    def by_gradient() -> dg.LETKF:
        # Steps are in the logarithms, where inflation matters on a finer scale.
        rates = {"method.inflation": 0.3 / steps, "method.half_width": 4.5 / steps}
        adams = {
            name: optax.adam(optax.cosine_decay_schedule(rate, steps), b1=0.5, b2=0.9)
            for name, rate in rates.items()
        }
        optimiser = optax.partition(adams, {name: name for name in rates})
        first = letkf(1.12, 3.0)
        return dg.learning.fit(
            twin.problem, first, list(rates), loss=error, optimiser=optimiser, steps=steps
        ).method

    results = {}
    for name, search in (("Gradient", by_gradient), ("Grid", by_grid)):
        start, best = time.perf_counter(), search()
        results[name] = {
            "seconds": time.perf_counter() - start,
            "inflation": float(best.inflation),
            "half-width": float(best.half_width),
            "error": float(eqx.filter_jit(error)(twin.problem, best, twin.truth)),
            "fresh error": float(eqx.filter_jit(error)(fresh.problem, best, fresh.truth)),
        }
    return results


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for seed in sys.argv[1:] or ["0"]:
        for name, row in tune(seed=int(seed)).items():
            print(f"{name:10}", ", ".join(f"{key} {value:.4g}" for key, value in row.items()))
