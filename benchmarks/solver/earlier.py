"""Cycled 4D-Var and a large LETKF, beside an earlier commit of dagrad.

python -m benchmarks.solver.earlier COMMIT [WORK ...]

The two take turns, each in a process of its own, and a call is timed after it has compiled.
"""

import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import dagrad as dg
from benchmarks.solver import letkf, windows

ROOT = Path(__file__).parents[2]


def _error(found: jax.Array, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.asarray(found) - truth) ** 2)))


def cycled(name: str) -> Callable[[], float]:
    """Twenty windows. The score is the last analysis's error in the first field."""
    case = windows.CASES[name]()
    problem, length = case.problem(20), case.gap * case.times
    truth = jax.tree.leaves(dg.trajectory(case.model, case.truth, 20 * length))[0]
    method = dg.Cycled(dg.Var4D(), window=length)
    return lambda: _error(
        jax.tree.leaves(dg.cycle(problem, method, keep="mean").mean)[0][-1], truth
    )


def local() -> Callable[[], float]:
    grid, truth, members, seen = letkf.twin()
    method = dg.LETKF(half_width=letkf.HALF_WIDTH)
    return lambda: _error(dg.update(members, seen, method, grid=grid).ensemble.mean(0), truth)


WORK = {name: functools.partial(cycled, name) for name in ("shallow_water", "turbulence", "flame")}
WORK["letkf"] = local


def measure(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    run, seconds = WORK[name](), []
    for _ in range(2):
        begun, score = time.perf_counter(), run()
        seconds.append(time.perf_counter() - begun)
    print(*seconds, score)


def main(commit: str, *names: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "dagrad"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        (Path(folder) / "benchmarks").symlink_to(ROOT / "benchmarks")
        for name in names or WORK:
            code = f"from benchmarks.solver.earlier import measure; measure({name!r})"
            printed = (
                subprocess.check_output([sys.executable, "-c", code], cwd=each)
                for each in (ROOT, folder)
            )
            first, second, score = np.array([each.split() for each in printed], float).T
            cells = (", ".join(f"{a:.4g}" for a in each) for each in (second, score, first))
            print(f"| {name} | {second[1] / second[0]:.2f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
