"""Timing of compiled functions."""

import statistics
import time
from collections.abc import Callable

import jax


def timed(run: Callable[[], object], repeats: int = 7) -> tuple[float, float]:
    """Seconds for the first call, which compiles, and the median of some more."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    return seconds[0], statistics.median(seconds[1:])
