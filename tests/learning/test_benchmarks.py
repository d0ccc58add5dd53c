"""Small versions of the benchmarks of learning."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.learning import closure, tuning


def test_a_network_learns_the_missing_term():
    found = closure.learn(size=8, cycles=200, members=10, steps=30)
    assert (found["after"] < 0.75 * found["before"]).all()


@pytest.mark.slow
def test_tuning_by_gradient_matches_a_grid_search():
    found = tuning.tune(cycles=250, side=4, steps=40)
    assert found["Gradient"]["error"] <= 1.02 * found["Grid"]["error"]


@pytest.mark.slow
def test_a_learned_background_beats_both_baselines(data):
    # In a process of its own, with the compiler's optimisations, under which it has gone wrong.
    program = f"""
import jax, pathlib
from benchmarks.learning.background import scores
jax.config.update("jax_enable_x64", True)
print(*scores(pathlib.Path({str(data)!r}), steps=15, thin=2).values())
"""
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-c", program], cwd=root)
    isotropic, sample, _, learned = map(float, output.split())
    assert learned <= min(0.65 * isotropic, sample)
