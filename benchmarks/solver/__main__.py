"""4D-Var on four costly models, beside the loop that a JAX user would write.

python -m benchmarks.solver window|cycle|kernels [MODEL ...]
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

import dagrad as dg
from benchmarks.solver import kernels as counting
from benchmarks.solver import plain
from benchmarks.solver.windows import CASES, Case
from dagrad.analysis._base.driver import _solve
from dagrad.problem import noting_tracers

METHODS = {"`accuracy=0.1`": dg.Var4D(accuracy=0.1), "Exact": dg.Var4D()}


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    begun = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - begun, result


def row(*cells: Any) -> None:
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")


def window(name: str, case: Case) -> None:
    """Iterations, seconds and their ratio, and the first calls: dagrad's before the loop's."""
    problem = case.problem()
    given = problem.background, problem.instruments[0].values
    for label, method in METHODS.items():
        jax.clear_caches()
        ours = functools.partial(dg.analyse, problem, method)
        first, analysis = timed(ours)
        # The two sides round the same cost differently.
        goal = float(analysis.history.cost[analysis.history.length - 1]) * (1 + 1e-12)
        jax.clear_caches()
        theirs = functools.partial(jax.jit(functools.partial(plain.minimise, case)), *given, goal)
        other, (_, count) = timed(theirs)
        assert count < plain.LIMIT
        times = np.array([[timed(side)[0] for side in (ours, theirs)] for _ in range(3)])
        seconds, ratio = np.median(times, 0), np.median(times[:, 1] / times[:, 0])
        row(name, label, analysis.iterations, count, *seconds, ratio, first, other)


def cycle(name: str, case: Case) -> None:
    """Seconds for eight windows, cycled and each from cold; their ratio; and both errors."""
    whole, one, length = case.problem(windows=8), case.problem(), case.gap * case.times
    values = whole.instruments[0].values.reshape(8, case.times, -1)
    truth = case.operator(case.fields(dg.trajectory(case.model, case.truth, 8 * length)))

    def cold(method: dg.Var4D, count: int) -> Any:
        x = whole.background
        for y in values[:count]:
            problem = eqx.tree_at(lambda p: (p.background, p.observations.values), one, (x, y))
            x = dg.analyse(problem, method).trajectory(length)
        return case.fields(x)

    for label, method in METHODS.items():
        cycled = dg.Cycled(method, window=length)
        warm = functools.partial(dg.cycle, whole, cycled, keep=())
        warm()
        cold(method, 2)
        (a, run), (b, y) = map(timed, (warm, functools.partial(cold, method, 8)))
        x = run.final.mean
        errors = [float(np.std((case.operator(each) - truth) / case.std)) for each in (x, y)]
        row(name, label, a, b, b / a, *errors)


def kernels(name: str, case: Case) -> None:
    """Kernels and MiB in one iteration, and in one gradient of the plain cost."""
    problem, start = case.problem(), optax.tree.zeros_like(case.B.control_structure)
    ours = (
        eqx.filter_jit(lambda p: _solve(p, dg.Var4D(), False)[0].state)
        .lower(noting_tracers(problem))
        .lowered
    )
    cost = plain.cost_of(case, problem.background, problem.instruments[0].values)
    theirs = jax.jit(jax.value_and_grad(cost)).lower(start)
    counts = [counting.of_an_iteration(ours.compile().as_text())]
    counts.append(counting.of_a_call(theirs.compile().as_text()))
    row(name, *(round(cell) for each in counts for cell in each / (1, 2**20)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[2:] or CASES:
        {"window": window, "cycle": cycle, "kernels": kernels}[sys.argv[1]](name, CASES[name]())
