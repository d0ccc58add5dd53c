"""4D-Var on costly models, beside the loop that a JAX user would write.

python -m benchmarks.solver window|passes|kernels [MODEL ...]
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


def passes(name: str, case: Case) -> None:
    """Runs of the model, each with its adjoint, that must follow one another. A Jacobian is one."""
    steps = []

    def counted(state: Any) -> Any:
        jax.debug.callback(steps.append, jax.tree.leaves(state)[0].ravel()[0])
        return case.model(state)

    def runs() -> float:
        jax.effects_barrier()
        count = len(steps) / (case.gap * case.times)
        steps.clear()
        return count

    counting = case._replace(model=counted)
    problem = counting.problem()
    given = problem.background, problem.instruments[0].values
    for label, accuracy in ("`accuracy=0.1`", 0.1), ("Exact", None):
        runs()
        method = dg.Var4D(accuracy=accuracy, precondition="jacobian", trajectory="store")
        analysis = dg.analyse(problem, method, progress=False)
        ours, goal = runs(), float(analysis.history.cost[-1]) * (1 + 1e-12)
        assert jax.jit(functools.partial(plain.minimise, counting))(*given, goal)[1] < plain.LIMIT
        theirs = runs()
        row(name, label, ours, theirs, theirs / ours)


def kernels(name: str, case: Case) -> None:
    """Kernels and MiB in one iteration, and in one gradient of the plain cost."""
    problem, start = case.problem(), optax.tree.zeros_like(case.B.control_structure)
    ours = eqx.filter_jit(lambda p: dg.analyse(p, throw=False).state).lower(problem).lowered
    cost = plain.cost_of(case, problem.background, problem.instruments[0].values)
    theirs = jax.jit(jax.value_and_grad(cost)).lower(start)
    counts = [counting.of_an_iteration(ours.compile().as_text())]
    counts.append(counting.of_a_call(theirs.compile().as_text()))
    row(name, *(round(cell) for each in counts for cell in each / (1, 2**20)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[2:] or CASES:
        {"window": window, "passes": passes, "kernels": kernels}[sys.argv[1]](name, CASES[name]())
