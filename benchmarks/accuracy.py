"""How often each method fails loudly on badly scaled problems, and how often it is wrong.

python -m benchmarks.accuracy [DRAWS] [FIRST_SEED]
"""

import sys

import jax
import numpy as np

from tests.accuracy.draws import METHODS, draw, exact, excess, loudly

RANGES = (np.float64, 8), (np.float32, 4), (np.float32, 8)


def main(count: int = 500, first: int = 10_000) -> None:
    jax.config.update("jax_enable_x64", True)
    print("| Method | Times |", *(f"{kind.__name__}, 10^±{decades} |" for kind, decades in RANGES))
    for times, methods in METHODS.items():
        seeds = range(first, first + count)
        drawn = [[draw(seed, *each, times) for seed in seeds] for each in RANGES]
        columns = [[(case.problem(), exact(case)) for case in cases] for cases in drawn]
        for name, (solve, wanted) in methods.items():
            cells = []
            for cases in columns:
                results = [(loudly(solve, problem), truth) for problem, truth in cases]
                errors = [excess(x, *wanted(truth)) for x, truth in results if x is not None]
                wrong = [f"{error:.1f}" for error in errors if not error <= 1]
                cells.append(
                    f"{1 - len(errors) / count:.1%} loud, {len(wrong)} wrong {wrong or ''}"
                )
            print(f"| {name} | {times} | {' | '.join(cells)} |", flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
