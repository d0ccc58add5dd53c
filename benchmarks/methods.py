"""Every cycled method on three standard twin experiments, for "Choosing a method".

python -m benchmarks.methods [--seed N] [NAME ...]
"""

import argparse
import time
from typing import Any

import jax
import numpy as np

import dagrad as dg
from dagrad.experiments.setups import SETUPS

CYCLES, MODELS = 1000, ("lorenz63", "lorenz96", "ks")
# The rest have the settings of `dagrad twin`.
OWN: dict[str, Any] = {"hybrid": dg.Hybrid, "esmda": dg.ESMDA(50, iterations=2)}
NAMES = (
    "oi 3dvar 4dvar esmda ekf ukf rrkf enkf denkf etkf enkf-n serial letkf hybrid ienks rhf lnetf "
    "particle"
)


def cell(model: str, name: str, seeds: range) -> str:
    settings = {"members": 10, "weight": 0.9} if name == "hybrid" else {}
    cycles = CYCLES + SETUPS[model].spin_up
    experiment = dg.experiments.standard_experiment(
        model, OWN.get(name, name), cycles=cycles, **settings
    )
    rmse, seconds = [], []
    for seed in seeds:
        start = time.perf_counter()
        rmse.append(float(experiment.sweep(seeds=[seed]).rmse[0]))
        seconds.append(time.perf_counter() - start)
    members = getattr(getattr(experiment.method, "method", experiment.method), "members", "")
    score = f"{np.mean(rmse):.2f}" if np.isfinite(rmse).all() else "fails"
    return f"{score} | {members} | {float(f'{1000 * min(seconds) / cycles:.2g}'):g}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=NAMES.split())
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for each in given.names:
        cells = [cell(model, each, range(given.seed, given.seed + 2)) for model in MODELS]
        print(f"| `{each}` | {' | '.join(cells)} |", flush=True)
