"""dagrad on the accelerator that JAX finds, beside dagrad on the same machine's CPU.

python -m benchmarks.speed.devices [WORD ...]     (words pick rows)
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.speed.page import rounded, shown
from benchmarks.speed.processes import Worker, take_turns

ROWS = {
    "3D-Var, n = 10⁷, float32": ("large_var3d",),
    "LETKF analysis, n = 10⁶": ("large_letkf", None),
    "The same, `stride=3`": ("large_letkf", 3),
    "ES-MDA round, 10⁶ × 10⁴ × 100": ("history",),
    "603 stations onto 260 × 590, by points": ("mapping", 1),
    "Gradient, Lorenz-96, n = 10⁵": ("gradient", 10**5),
    "Gradient, ShallowWater, n ≈ 10⁶": ("model_gradient", "ShallowWater", 10**6),
    "4D-Var window, n = 40": ("var4d",),
    "ETKF cycle, n = 40": ("cycled", "etkf"),
    "LETKF cycle, n = 40": ("cycled", "letkf"),
    "Kalman cycle, n = 4, default": ("kalman", 4, "root"),
    "Kalman cycle, n = 4, parallel form": ("kalman", 4, "parallel"),
    "Kalman cycle, n = 100, default": ("kalman", 100, "root"),
    "Kalman cycle, n = 100, parallel form": ("kalman", 100, "parallel"),
}
# Several processes share the accelerator, so none may take its memory in advance.
DEVICES = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}, {"JAX_PLATFORMS": "cpu"}
TOGETHER = 7  # rows that compile at once; nothing else runs while one is timed


def compare(work: str, workers: list[Worker]) -> str:
    turns, times = take_turns(workers, 3)
    for each in workers:
        each.close()
    ratio, (a, b) = np.median(times[:, 1] / times[:, 0]), turns[-1]
    scores = "" if np.isnan(a.score) else f"{a.score:.6g}, {b.score:.6g}"
    cells = work, *map(shown, np.median(times, axis=0)), rounded(ratio, 2), scores
    return f"| {' | '.join(cells)} |"


def main(words: list[str]) -> None:
    names = [name for name in ROWS if not words or any(word in name for word in words)]
    cores = os.cpu_count() or 1
    for start in range(0, len(names), TOGETHER):
        with ThreadPoolExecutor(2 * TOGETHER) as pool:
            started = {
                name: [pool.submit(Worker, "ours", ROWS[name], cores, **each) for each in DEVICES]
                for name in names[start : start + TOGETHER]
            }
        for name, pair in started.items():
            print(compare(name, [each.result() for each in pair]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
