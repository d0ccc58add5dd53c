"""A minimiser driven from Python, which can then report its progress and answer Ctrl-C."""

import sys
import time
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool

from dagrad._core.status import RUNNING
from dagrad._minimise.minimum import Minimum, S

_SECONDS = 2  # between reports


def minimise_stepwise(
    advance: Callable[[S | None, np.int32], tuple[S, Minimum, Bool[Array, ""]]], report: bool
) -> tuple[Minimum, S]:
    """`advance` takes so many compiled steps of the search, or begins one if it is given None.

    Each call copies the search's memory, so it takes as many as fit between two reports.
    """
    search, count = None, 1
    now = began = time.monotonic()
    due = began + _SECONDS
    while True:
        search, minimum, is_enough = advance(search, np.int32(count))
        if int(minimum.status) != RUNNING or is_enough:
            return minimum, search
        last, now = now, time.monotonic()
        if int(minimum.history.length):
            count = int(np.clip(count * _SECONDS / max(now - last, 1e-6), 1, 8 * count))
        if report and now >= due:
            print(_progress(minimum, now - began), file=sys.stderr, flush=True)
            due = now + _SECONDS


def _progress(minimum: Minimum, seconds: float) -> str:
    if not int(minimum.history.length):
        return "dagrad: compiling the model and its adjoint"
    Jb, Jo, norm = np.asarray(minimum.history.table)[-1]
    iteration = int(minimum.iterations)
    return (
        f"dagrad: iteration {iteration}, cost {Jb + Jo:.6g}, gradient {norm:.3g}, {seconds:.0f} s"
    )
