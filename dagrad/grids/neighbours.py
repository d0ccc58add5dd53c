"""The points near a place, found without measuring the distance to all of them."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dagrad.grids.base import Periods, offsets


def squared_distance(
    a: Float[Array | np.ndarray, "... e"], b: Float[Array | np.ndarray, "... e"], periods: Periods
) -> Any:
    return sum(lag**2 for lag in offsets(a, b, periods))


class Places(NamedTuple):
    """Points, or regions that are each a union of K boxes round a centre."""

    centres: Float[Array, "... e"]
    middles: Float[Array, "... K e"] | None = None
    halves: Float[Array, "... K e"] | None = None  # of the boxes' sides

    def at(self, indices: ArrayLike) -> "Places":
        return jax.tree.map(lambda a: jnp.asarray(a)[indices], self)

    def boxes(self) -> tuple[Float[Array, "... K e"], Float[Array, "... K e"]]:
        if self.middles is None or self.halves is None:
            return self.centres[..., None, :], jnp.zeros_like(self.centres[..., None, :])
        return self.middles, self.halves

    def extents(self, periods: Periods) -> Float[Array, "... e"]:
        """How far each reaches from its centre, along each axis."""
        middles, halves = self.boxes()
        lags = jnp.stack(list(offsets(middles, self.centres[..., None, :], periods)), -1)
        return (abs(lags) + halves).max(-2)


def gaps(a: Places, b: Places, periods: Periods) -> list[Float[Array, "... K L"]]:
    """Along each axis, between each box of one place and each of the other."""
    (first, one), (second, other) = a.boxes(), b.boxes()
    lags = offsets(first[..., None, :], second[..., None, :, :], periods)
    if a.halves is None and b.halves is None:
        return list(lags)
    halves = one[..., None, :] + other[..., None, :, :]
    return [jnp.maximum(abs(lag) - halves[..., axis], 0) for axis, lag in enumerate(lags)]


class Cells:
    """Places sorted into cells so wide that all those within `reach` lie in adjacent cells.

    Only the first three axes are divided. A region that is searched round may extend as far as the
    `margin` along each. Nothing here has a derivative.
    """

    def __init__(
        self,
        places: Places,
        usable: Bool[Array, " p"],
        reach: ArrayLike,
        periods: Periods,
        margin: ArrayLike = 0,
    ) -> None:
        self.places, self.reach, margin = jax.lax.stop_gradient((places, reach, margin))
        points = self.places.centres
        self.periods = periods
        axes = min(len(periods), 3)
        self.wraps = np.array([period is not None for period in periods[:axes]])
        lengths = np.array([period or 0 for period in periods[:axes]], points.dtype)
        divided = points[:, :axes]
        self.origin = divided.min(0)
        least = self.reach + (self.places.extents(periods).max(0) + margin)[:axes]
        span = jnp.maximum(jnp.where(self.wraps, lengths, divided.max(0) - self.origin), least)
        most = 2 ** min(20, 30 // axes)  # so that a cell's number fits 32 bits
        self.counts = jnp.clip(span / least, 1, most).astype(jnp.int32)
        self.width = span / self.counts.astype(span.dtype)
        self.strides = jnp.cumprod(self.counts, dtype=jnp.int32) // self.counts
        numbers = jnp.where(usable, self._number(self._cell(points)), 2**30)
        self.order = jnp.argsort(numbers).astype(jnp.int32)
        self.numbers = numbers[self.order]

    def _cell(self, places: Float[Array, "... e"]) -> Int[Array, "... axes"]:
        cell = jnp.floor((places[..., : len(self.wraps)] - self.origin) / self.width)
        cell = cell.astype(jnp.int32)
        return jnp.where(self.wraps, cell % self.counts, cell.clip(0, self.counts - 1))

    def _number(self, cell: Int[Array, "... axes"]) -> Int[Array, "..."]:
        return (cell * self.strides).sum(-1, dtype=jnp.int32)

    def nearest(self, place: Places, count: int) -> tuple[Int[Array, " count"], Int[Array, ""]]:
        """The nearest usable points within reach, nearest first, and how many are within reach."""
        place = jax.lax.stop_gradient(place)
        moves = np.array(list(itertools.product(range(3), repeat=len(self.wraps))), np.int32)
        cells = self._cell(place.centres) + moves - 1
        # On a ring of one or two cells, three moves would visit a cell twice.
        exists = jnp.where(self.wraps, moves < self.counts, (cells >= 0) & (cells < self.counts))
        numbers = self._number(cells % self.counts)
        first, last = jnp.searchsorted(self.numbers, jnp.stack([numbers, numbers + 1]))
        ends = jnp.cumsum(jnp.where(exists.all(1), last - first, 0), dtype=jnp.int32)

        def merge(block: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            closeness, index, total = found
            rank = block * count + jnp.arange(count, dtype=jnp.int32)
            cell = jnp.searchsorted(ends, rank, side="right", method="compare_all")
            new = self.order[last[cell] - (ends[cell] - rank)]
            apart = gaps(self.places.at(new), place, self.periods)
            ratio = jnp.min(jnp.asarray(sum(gap**2 for gap in apart)), (1, 2)) / self.reach**2
            within = (rank < ends[-1]) & (ratio < 1)
            scores = jnp.append(closeness, jnp.where(within, -ratio, -2).astype(jnp.float32))
            closeness, best = jax.lax.top_k(scores, count)
            return closeness, jnp.append(index, new)[best], total + within.sum(dtype=jnp.int32)

        start = jnp.full(count, -2, jnp.float32), jnp.zeros(count, jnp.int32), jnp.int32(0)
        return jax.lax.fori_loop(jnp.int32(0), -(-ends[-1] // count), merge, start)[1:]
