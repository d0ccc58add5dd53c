"""The observations of one time, from all instruments, as one masked vector."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad._core.tree import Scalar
from dagrad.covariance.base import Entries
from dagrad.errors import InputError
from dagrad.linalg.dense import matmul, whiten
from dagrad.observations.angles import nearest, together
from dagrad.observations.instrument import Observations
from dagrad.observations.masked import of_present

_MAX_CORRELATED = 8192


class Feed:
    """One instrument's tables, ready to be read row by row."""

    def __init__(self, instrument: Observations, layout: tree.Layout) -> None:
        self.instrument, self.layout = instrument, layout
        self.steps = jnp.asarray(instrument._steps())
        self.values = instrument.values.reshape(instrument._shape)
        self.places, self.variances = instrument._places(), instrument._variances()
        self.size = instrument._shape[1]
        if self.variances is None and self.size > _MAX_CORRELATED:
            raise InputError(
                f"Filters factorise correlated observation errors, for at most {_MAX_CORRELATED} "
                f"values, not {self.size}. Split the instrument, thin it, or give variances."
            )
        self.matrix: Any = instrument._matrices()
        if self.variances is None and self.matrix is None:
            self.matrix = instrument._each_time().dense()

    def place(self, row: Any) -> Any:
        return jax.tree.map(lambda a: a[row], self.places)

    def predict(self, x: Float[Array, " n"], place: Any) -> Float[Array, " p"]:
        return self.instrument._predict(self.layout.unflatten(x), place)

    def variances_at(self, row: Any) -> Float[Array, "..."]:
        assert self.variances is not None
        return self.variances[row] if self.variances.ndim == 2 else self.variances


class _Reading:
    """One row of one feed. Missing values have variance 1 and no correlation."""

    def __init__(self, feed: Feed, row: Array, step: Array) -> None:
        self.feed, self.row = feed, jnp.minimum(row, len(feed.steps) - 1)
        self.present = ~jnp.isnan(feed.values[self.row]) & (feed.steps[self.row] == step)
        self.values = jnp.where(self.present, feed.values[self.row], 0)
        self.place, self.matrix = feed.place(self.row), None
        self.law = feed.instrument._law and feed.instrument._law._at(self.row)
        if feed.variances is not None:
            self.variances = jnp.where(self.present, feed.variances_at(self.row), 1)
            self.root = jnp.sqrt(self.variances)
        else:
            matrix = feed.matrix[self.row] if feed.matrix.ndim == 3 else feed.matrix
            self.matrix = jnp.asarray(of_present(matrix, self.present))
            self.variances, self.root = jnp.diag(self.matrix), jnp.linalg.cholesky(self.matrix)

    def whiten(self, v: Array) -> Array:
        return v / self.root if self.matrix is None else whiten(self.root, v.T).T

    def weighted(self, d: Array) -> Array:
        if self.law is None:
            return self.whiten(d)
        return self.law._standardised(d, self.variances, self.present)

    def log_density(self, d: Float[Array, "N p"]) -> Float[Array, "N 1"]:
        if self.law is not None:
            return self.law._log_density(d, self.variances, self.present)[:, None]
        constant = self.log_det() + self.present.sum(dtype=d.dtype) * math.log(2 * math.pi)
        return -((self.whiten(d) ** 2).sum(1, keepdims=True) + constant) / 2

    def colour(self, v: Array) -> Array:
        return v * self.root if self.matrix is None else matmul(v, self.root.T)

    def log_det(self) -> Scalar:
        return 2 * jnp.log(self.root if self.matrix is None else jnp.diag(self.root)).sum()


class Snapshot:
    """y, H and R at one time. A missing value is 0 in y and in H(x)."""

    def __init__(
        self, feeds: list[Feed], rows: list[Array], index: Int[Array, ""], step: Int[Array, ""]
    ) -> None:
        self.index, self.step, self.rows = index, step, rows
        self.readings = [_Reading(feed, row, step) for feed, row in zip(feeds, rows, strict=True)]
        self.values = jnp.concatenate([each.values for each in self.readings])
        self.present = jnp.concatenate([each.present for each in self.readings])
        self.variances = jnp.concatenate([each.variances for each in self.readings])
        self.count = self.present.sum(dtype=jnp.int32)
        self.correlated = any(each.matrix is not None for each in self.readings)
        self.period = None
        if any(feed.instrument.period is not None for feed in feeds):
            self.period = jnp.concatenate(
                [r.feed.instrument._periods()[r.row] for r in self.readings]
            )
        self._starts = np.cumsum([0] + [feed.size for feed in feeds])[:-1]

    def observe(self, x: Float[Array, " n"]) -> Float[Array, " p"]:
        """H(x)"""
        parts = [each.feed.predict(x, each.place) for each in self.readings]
        return self.nearest(jnp.where(self.present, jnp.concatenate(parts), 0))

    def observe_each(self, members: Float[Array, "N n"]) -> Float[Array, "N p"]:
        """Angles lie together, even where the ensemble is opposite the observation."""
        return together(jax.vmap(self.observe)(members), self.values, self.period)

    def nearest(self, predicted: Float[Array, "*N p"]) -> Float[Array, "*N p"]:
        """With each angle taken the short way round from the observation."""
        return nearest(predicted, self.values, self.period)

    def _by_instrument(self, function: Callable[[_Reading, Array], Array], v: Array) -> Array:
        parts = jnp.split(v, self._starts[1:], axis=-1)
        return jnp.concatenate(list(map(function, self.readings, parts)), axis=-1)

    def whiten(self, v: Float[Array, "*N p"]) -> Float[Array, "*N p"]:
        """R^-½ v"""
        return self._by_instrument(_Reading.whiten, v)

    def weighted(self, d: Float[Array, "*N p"]) -> Float[Array, "*N p"]:
        """R^-½ d, less what a law that is not Gaussian puts down to gross error."""
        return self._by_instrument(_Reading.weighted, d)

    def log_densities(self, d: Float[Array, "N p"]) -> Float[Array, " N"]:
        """Of each row of departures, under each instrument's law."""
        return self._by_instrument(_Reading.log_density, d).sum(1)

    def colour(self, v: Float[Array, "*N p"]) -> Float[Array, "*N p"]:
        """R^½ v"""
        return self._by_instrument(_Reading.colour, v)

    def error_entries(self) -> Entries:
        """(a, b) ↦ Rₐᵦ"""

        def entries(a: Array, b: Array) -> Array:
            found = jnp.where(a == b, self.variances[a], 0)
            for start, each in zip(self._starts.tolist(), self.readings, strict=True):
                if each.matrix is not None:
                    i, j, p = a - start, b - start, each.feed.size
                    inside = (i >= 0) & (i < p) & (j >= 0) & (j < p)
                    found = jnp.where(inside, each.matrix[i % p, j % p], found)
            return found

        return entries

    def log_density(self, chi_squared: Array, log_det: Any = 0) -> Array:
        """log N(d; 0, S), from dᵀS⁻¹d and from log det(R⁻¹S)."""
        constant = self.count.astype(self.values.dtype) * math.log(2 * math.pi)
        return -(chi_squared + log_det + self.log_det() + constant) / 2

    def log_det(self) -> Scalar:
        return jnp.asarray(sum(each.log_det() for each in self.readings))
