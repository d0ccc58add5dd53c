"""The published twin experiments, as DAPPER 1.8.1 lists their scores. It takes some minutes.

python -m benchmarks.published_scores [--float32] [WORD ...]     (words pick rows)
"""

import sys
from typing import Any

import jax
import numpy as np

import dagrad as dg
from dagrad._core.partition import replaced
from dagrad.experiments.setups import SETUPS

SCORED, SEEDS = 5000, range(4)

# Settings not given here are the defaults of `dagrad twin`.
ROWS: list[tuple[str, str, dict[str, Any], str, float]] = [
    ("lorenz96", "climatology", {}, "Climatology", 3.6),
    ("lorenz96", "oi", {}, "Optimal interpolation from climatology", 0.95),
    ("lorenz96", "3dvar", {}, "3D-Var, B = 0.02 C", 0.41),
    ("lorenz96", "ekf", {}, "EKF, variances × 10 in unit time", 0.24),
    ("lorenz96", "enkf", {}, "EnKF, 40 members, inflation 1.06", 0.22),
    ("lorenz96", "etkf", {"rescue": False}, "ETKF, 24, 1.013, rotated", 0.18),
    ("lorenz96", "etkf", {}, "The same, with `rescue`", 0.18),
    ("lorenz96", "etkf", {"inflation": "adaptive"}, "ETKF, 24, adaptive, rotated", 0.18),
    ("lorenz96", "etkf", {"inflation": "adaptive", "rotate": False}, "The same, not rotated", 0.18),
    ("lorenz96", "letkf", {}, "LETKF, 7, 1.04, half-width 7.3, rotated", 0.22),
    ("lorenz96", "4dvar", {"scale": 0.02}, "4D-Var, every 4th step, lag 4, B = 0.02 C", 0.37),
    ("lorenz96", "4dvar", {}, "The same, B = 0.002 C", 0.37),
    ("lorenz96", "ienks", {}, "Iterative smoother, every 4th step, lag 4, 20, adaptive", 0.31),
    ("lorenz96", "denkf", {}, "DEnKF, 40, 1.01", 0.18),
    ("lorenz96", "enkf-n", {}, "Finite-size EnKF, 24, rotated", 0.21),
    (
        "lorenz96",
        "ienks",
        {"every": 12, "lag": 1, "members": 25, "inflation": 1.2},
        "Iterative filter, every 12th step, 25, 1.2, rotated",
        0.46,
    ),
    (
        "upstream",
        "ienks",
        {
            "every": 8,
            "lag": 1,
            "members": 10,
            "inflation": 1.07,
            "half_width": 12.0,
            "rotate": False,
        },
        "Iterative filter, every 8th step, 10, 1.07, half-width 12, taper upstream",
        0.42,
    ),
    (
        "lorenz96",
        "ienks",
        {"every": 8, "lag": 1, "members": 10, "inflation": 1.07, "half_width": 12.0},
        "The same, rotated, with the taper left in place",
        0.42,
    ),
    (
        "laplace",
        "lnetf",
        {},
        "Local particle filter, 80, 1.10, half-width 9.1, tempering 0.625",
        0.45,
    ),
    ("laplace", "letkf", {}, "LETKF, 40, 1.04, half-width 9.1, rotated", 0.44),
    ("lorenz63", "3dvar", {}, "3D-Var, B = 0.1 C", 1.04),
    ("lorenz63", "ekf", {}, "EKF, variances × 180 in unit time", 0.92),
    ("lorenz63", "etkf", {}, "ETKF, 10, 1.02, rotated", 0.60),
    ("lorenz63", "enkf", {}, "EnKF, 100, 1.01", 0.56),
    ("lorenz63", "particle", {}, "Particle filter, 800, resampling below 20%", 0.28),
    ("lorenz63", "enkf-n", {}, "Finite-size EnKF, 10, rotated", 0.54),
    ("lorenz63", "ienks", {}, "Iterative filter, 10, 1.02, rotated", 0.31),
    ("noisy63", "rhf", {}, "Rank histogram filter, 50, rotated", 0.94),
    ("ks", "letkf", {"rescue": False}, "LETKF, 6, 1.06, half-width 25, rotated", 0.14),
    ("ks", "letkf", {}, "The same, with `rescue`", 0.14),
]


def laplace(name: str, seed: int, cycles: int = SCORED + 200) -> float:
    """Lorenz-96 with 80 variables, of which every second is seen at every second step."""
    model, steps, rng = (
        dg.models.Lorenz96(),
        2 * np.arange(1, cycles + 1),
        np.random.default_rng(seed),
    )
    start = dg.trajectory(model, np.eye(80)[0], 1000)
    truth = dg.trajectory(model, start + 0.03 * rng.normal(size=80), steps)
    y = truth[:, ::2] + rng.laplace(scale=0.5**0.5, size=(cycles, 40))
    law = dg.observations.LogDensity(_laplace) if name == "lnetf" else 1.0
    seen = dg.Observations(
        values=y, steps=steps, operator=dg.observations.Select(np.arange(0, 80, 2)), error=law
    )
    problem = dg.Problem(
        background=start,
        background_error=0.001,
        observations=seen,
        model=model,
        grid=dg.grids.Regular(80, periodic=True),
    )
    method = {
        "lnetf": dg.LocalParticleFilter(80, inflation=1.10, half_width=9.1, tempering=1 / 1.6),
        "letkf": dg.LETKF(40, inflation=1.04, half_width=9.1, rotate=True),
    }[name]
    run = dg.cycle(problem, method, key=jax.random.key(seed), keep="mean", throw=False)
    return float(dg.diagnostics.rmse(run.mean, truth)[200:].mean())


def _laplace(d: jax.Array) -> jax.Array:
    return -(2**0.5) * abs(d) - np.log(2) / 2


def noisy63(name: str, seed: int, cycles: int = SCORED + 64) -> float:
    """Lorenz-63, seen every 12 steps with R = 8 I."""
    usual = dg.experiments.standard_experiment("lorenz63", name, cycles=cycles, every=12)
    seen = replaced(usual.problem.instruments[0], error=jax.numpy.asarray(8.0))
    problem = replaced(usual.problem, observations=seen)
    return float(usual._replace(problem=problem, nature=problem).sweep(seeds=[seed]).rmse[0])


def scores(model: str, method: str, settings: dict[str, Any], seeds: range = SEEDS) -> list[float]:
    if model in ("laplace", "noisy63"):
        return [{"laplace": laplace, "noisy63": noisy63}[model](method, seed) for seed in seeds]
    name = "lorenz96" if model == "upstream" else model
    cycles = SCORED + SETUPS[name].spin_up
    experiment = dg.experiments.standard_experiment(name, method, cycles=cycles, **settings)
    if model == "upstream":  # errors travel about two points in a window
        seen = replaced(
            experiment.problem.instruments[0], positions=(jax.numpy.arange(40.0) - 2) % 40
        )
        experiment = experiment._replace(problem=replaced(experiment.problem, observations=seen))
    return [float(experiment.sweep(seeds=[seed]).rmse[0]) for seed in seeds]


def main(words: list[str]) -> None:
    jax.config.update("jax_enable_x64", "--float32" not in words)
    words = [word for word in words if word != "--float32"]
    print("| Model | Method | Published | dagrad | Each seed |\n" + "|---" * 5 + "|")
    for model, method, settings, label, published in ROWS:
        if words and not any(word in f"{model} {method} {label}" for word in words):
            continue
        rmse = scores(model, method, settings)
        untuned = method == "etkf" and settings.get("inflation") == "adaptive"
        each = ", ".join(f"{score:.3f}" for score in rmse)
        cells = model, label, "" if untuned else f"{published:.2f}", f"{np.mean(rmse):.3f}", each
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
