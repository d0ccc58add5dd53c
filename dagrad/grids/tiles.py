"""Points in compact groups of one size, which can then share their neighbours."""

import math

import numpy as np
from jaxtyping import Array, Float, Int

from dagrad.grids.neighbours import Places


def tiled(points: Float[np.ndarray, "c e"], parts: int, most: int) -> Int[np.ndarray, "tiles size"]:
    """Each of so many equal parts is halved across its widest axis, until it has at `most` so many.

    A few points are repeated to make the halves equal.
    """
    count = math.ceil(len(points) / parts)
    halvings = max(0, math.ceil(math.log2(count / most)))
    total = parts * 2**halvings * math.ceil(count / 2**halvings)
    order = (np.arange(total) * len(points) // total).reshape(parts, -1)
    axes = np.ascontiguousarray(points.T)
    for _ in range(halvings):
        places = axes[:, order]
        along = places[np.ptp(places, axis=2).argmax(0), np.arange(len(order))]
        halves = np.argpartition(along, order.shape[1] // 2, axis=1)
        order = np.take_along_axis(order, halves, 1).reshape(2 * len(order), -1)
    return order


def boxes_of(points: Float[Array, "c e"], size: int) -> Places:
    """Round each run of so many points."""
    if size == 1:
        return Places(points)
    tiles = points.reshape(-1, size, points.shape[1])
    low, high = tiles.min(1, keepdims=True), tiles.max(1, keepdims=True)
    return Places((low + high)[:, 0] / 2, (low + high) / 2, (high - low) / 2)
