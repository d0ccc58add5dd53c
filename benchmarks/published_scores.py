"""The published twin experiments, as DAPPER 1.8.1 lists their scores. It takes some minutes.

python -m benchmarks.published_scores [--float32] [MODEL ...]
"""

import sys
from typing import Any

import jax

import dagrad as dg
from dagrad.experiments.setups import SETUPS

SCORED, SEEDS = 5000, range(4)
MARGINS = {"lorenz96": 0.05, "lorenz63": 0.10, "ks": 0.05}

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
    ("lorenz63", "3dvar", {}, "3D-Var, B = 0.1 C", 1.04),
    ("lorenz63", "ekf", {}, "EKF, variances × 180 in unit time", 0.92),
    ("lorenz63", "etkf", {}, "ETKF, 10, 1.02, rotated", 0.60),
    ("lorenz63", "enkf", {}, "EnKF, 100, 1.01", 0.56),
    ("lorenz63", "particle", {}, "Particle filter, 800, resampling below 20%", 0.28),
    ("ks", "letkf", {"rescue": False}, "LETKF, 6, 1.06, half-width 25, rotated", 0.14),
    ("ks", "letkf", {}, "The same, with `rescue`", 0.14),
]


def main(words: list[str]) -> None:
    jax.config.update("jax_enable_x64", "--float32" not in words)
    models = [word for word in words if word != "--float32"]
    print("| Model | Method | Published | dagrad | Range of seeds | Limit |\n" + "|---" * 6 + "|")
    for model, method, settings, label, published in ROWS:
        if models and model not in models:
            continue
        cycles = SCORED + SETUPS[model].spin_up
        experiment = dg.experiments.standard_experiment(model, method, cycles=cycles, **settings)
        scores = [experiment.sweep(seeds=[seed]) for seed in SEEDS]
        rmse = [float(each.rmse[0]) for each in scores]
        untuned = method == "etkf" and settings.get("inflation") == "adaptive"
        target, mean = 0.20 if untuned else published * (1 + MARGINS[model]), sum(rmse) / len(rmse)
        met = mean <= target and not any(each.status.any() for each in scores)
        print(
            f"| {model} | {label} | {'' if untuned else f'{published:.2f}'} | {mean:.3f} | "
            f"{min(rmse):.3f}–{max(rmse):.3f} | {target:.3f}, {'met' if met else '**missed**'} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
