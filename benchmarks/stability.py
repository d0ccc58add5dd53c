"""Over many seeds, how often the published tunings at the edge of stability lose the truth.

python -m benchmarks.stability [SEEDS]

A run has lost it if its score is over one and a half times the published one.
"""

import sys
from collections.abc import Iterable

import jax
import numpy as np
import scipy.linalg
import scipy.stats

from benchmarks.published_scores import SCORED, scores
from benchmarks.speed.cases import path, step
from dagrad.experiments.setups import SETUPS


def numpy_etkf(seed: int, members: int = 24, inflation: float = 1.013) -> float:
    """The score of the same filter, written apart from dagrad, on a twin of its own."""
    rng = np.random.default_rng(seed)
    start = path(np.eye(40)[0], 1000)[-1]
    truth, *ensemble = start + 0.001**0.5 * rng.normal(size=(1 + members, 40))
    ensemble, errors = np.array(ensemble), []
    basis = scipy.linalg.helmert(members)  # of the anomalies, so that a rotation keeps the mean
    rotations = scipy.stats.ortho_group(members - 1, seed=rng)
    for _ in range(SETUPS["lorenz96"].spin_up + SCORED):
        truth, ensemble = step(truth), step(ensemble)
        mean, X = ensemble.mean(0), basis @ ensemble / (members - 1) ** 0.5
        eigenvalues, V = np.linalg.eigh(np.eye(members - 1) + X @ X.T)
        mean += X.T @ (V / eigenvalues) @ V.T @ X @ (truth + rng.normal(size=40) - mean)
        X = inflation * rotations.rvs() @ (V / eigenvalues**0.5) @ V.T @ X
        ensemble = mean + (members - 1) ** 0.5 * basis.T @ X
        errors.append(np.mean((mean - truth) ** 2) ** 0.5)
    return float(np.mean(errors[-SCORED:]))


def row(label: str, published: float, found: Iterable[float]) -> None:
    each = np.array(list(found))
    lost = np.sum(~(each <= 1.5 * published))
    cells = f"{lost} of {len(each)}", f"{np.median(each):.3f}", f"{each.mean():.3f}"
    print(f"| {label} | {' | '.join(cells)} | {each.min():.3f}–{each.max():.3f} |", flush=True)


def main(count: int = 40) -> None:
    seeds = range(count)
    print("| Filter | Lost | Median | Mean | Range |\n" + "|---" * 5 + "|")
    with jax.enable_x64(False):
        row("ETKF, float32", 0.18, scores("lorenz96", "etkf", {"rescue": False}, seeds))
    with jax.enable_x64(True):
        row("ETKF", 0.18, scores("lorenz96", "etkf", {"rescue": False}, seeds))
        row("ETKF, with `rescue`", 0.18, scores("lorenz96", "etkf", {}, seeds))
        row("Particle filter", 0.28, scores("lorenz63", "particle", {}, seeds))
    row("ETKF, in plain NumPy", 0.18, map(numpy_etkf, seeds))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
