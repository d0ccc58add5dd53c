"""The likeliest few positive numbers, where the likelihood is in NumPy and has no gradient."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.optimize

T = TypeVar("T")

FEWEST = 8  # observations; below this the likelihood is too flat to say anything


def maximise(
    evaluate: Callable[[dict[str, float]], tuple[float, T]],
    free: dict[str, tuple[float, float, float]],
    accuracy: float = 1e-6,
) -> tuple[float, T]:
    """The least deviance, over positive numbers that each have a start, a least and a most."""

    def at(logs: np.ndarray) -> tuple[float, T]:
        return evaluate(dict(zip(free, np.exp(logs).tolist(), strict=True)))

    table = np.log(list(free.values())).reshape(-1, 3)
    if not free:
        return at(table[:, 0])
    best = scipy.optimize.minimize(
        lambda logs: at(logs)[0],
        table[:, 0].clip(table[:, 1], table[:, 2]),
        method="L-BFGS-B",
        bounds=table[:, 1:],
        options={"ftol": accuracy, "gtol": 1e-4, "eps": 1e-5},
    )
    return at(best.x)
