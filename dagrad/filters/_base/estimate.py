"""What a filter believes about the state at one time."""

import copy
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core.tree import Layout, Vector
from dagrad.covariance import Covariance, LowRank
from dagrad.covariance.base import Reshaped
from dagrad.errors import InputError
from dagrad.filters._base.time_slot import Snapshot
from dagrad.land import Land, covered
from dagrad.linalg.dense import matmul, safe_sqrt
from dagrad.linalg.precision import mean_and_anomalies
from dagrad.observations.angles import together


class Shown(eqx.Module):
    """The state as the user gave it: NaN on land, and no running totals after its last entry."""

    layout: Layout
    land: Land | None = None

    def __call__(self, flat: Float[Array, "*batch n"]) -> Vector:
        return covered(self.land, self.layout.unflatten(flat[..., : self.layout.size]))


class Estimate:
    """A state and its uncertainty. Each attribute is computed only if it is read.

    Attributes:
        mean, spread: shaped like the background. The spread is a standard deviation.
        covariance: an operator, for Kalman, ensemble and particle filters.
        ensemble, weights: the members along a leading axis, and weights that sum to 1.
    """

    def __init__(
        self,
        layout: Layout,
        mean: Float[Array, " n"],
        root: Callable[[], Float[Array, "r n"]] | None = None,
        variances: Callable[[], Float[Array, " n"]] | None = None,
    ) -> None:
        self._shown, self._mean, self._root, self._variances = Shown(layout), mean, root, variances
        self._excess: Float[Array, "n n"] | None = None  # as in the Kalman filter

    def _as(self, shown: Shown) -> Self:
        same = copy.copy(self)
        same._shown = shown
        return same

    @property
    def mean(self) -> Vector:
        return self._shown(self._mean)

    @property
    def spread(self) -> Vector:
        if self._variances is not None:
            return self._shown(safe_sqrt(self._variances()))
        excess = 0 if self._excess is None else jnp.diag(self._excess)
        return self._shown(safe_sqrt((self._rows("spread") ** 2).sum(0) + excess))

    @property
    def covariance(self) -> Covariance:
        layout = self._shown.layout
        n, factor = layout.size, self._rows("covariance").T[: layout.size]
        C = LowRank(factor) if self._excess is None else _WithExcess(factor, self._excess[:n, :n])
        return Reshaped(C, layout.like(self._mean.dtype))

    def _dense(self) -> Float[Array, "n n"]:
        root, n = self._rows("covariance"), self._shown.layout.size
        matrix = (matmul(root.T, root) + (0 if self._excess is None else self._excess))[:n, :n]
        return (matrix + matrix.T) / 2

    @property
    def ensemble(self) -> Vector:
        raise InputError("This method has no ensemble; use an ensemble or particle filter.")

    @property
    def weights(self) -> Float[Array, " N"]:
        raise InputError("This method has no weights; use an ensemble or particle filter.")

    def _rows(self, wanted: str) -> Float[Array, "r n"]:
        """S, where the covariance is SᵀS."""
        if self._root is None:
            raise InputError(f"This method carries no {wanted}; use a Kalman or ensemble filter.")
        return self._root()

    def _observed(self, now: Snapshot) -> Float[Array, " p"]:
        return now.observe(self._mean)

    def _observed_rows(self, now: Snapshot) -> Float[Array, "r p"]:
        """S Hᵀ"""
        return jax.vmap(jax.linearize(now.observe, self._mean)[1])(self._rows("root"))


class _WithExcess(LowRank):
    excess: Float[Array, "n n"]

    def __init__(self, factor: Array, excess: Array) -> None:
        self.factor, self.excess = factor, excess

    def _apply(self, x: Vector) -> Vector:
        return super()._apply(x) + matmul(self.excess, x)

    def _diagonal(self) -> Vector:
        return super()._diagonal() + jnp.diag(self.excess)


class EnsembleEstimate(Estimate):
    def __init__(
        self,
        layout: Layout,
        members: Float[Array, "N n"],
        weights: Float[Array, " N"] | None = None,
    ) -> None:
        self._members, self._weights = members, weights
        rough, rest, _ = mean_and_anomalies(members, weights)
        super().__init__(layout, rough + rest, lambda: self._anomalies(members))

    @property
    def ensemble(self) -> Vector:
        return self._shown(self._members)

    @property
    def weights(self) -> Float[Array, " N"]:
        N = len(self._members)
        return jnp.full(N, 1 / N, self._mean.dtype) if self._weights is None else self._weights

    def _anomalies(self, values: Float[Array, "N m"]) -> Float[Array, "N m"]:
        N, anomalies = len(values), mean_and_anomalies(values, self._weights)[2]
        return safe_sqrt(self.weights * N / (N - 1))[:, None] * anomalies

    def _observed(self, now: Snapshot) -> Float[Array, " p"]:
        predicted = together(now.observe_each(self._members), now.values, now.period, self._weights)
        rough, rest, _ = mean_and_anomalies(predicted, self._weights)
        return now.nearest(rough + rest)

    def _observed_rows(self, now: Snapshot) -> Float[Array, "N p"]:
        return self._anomalies(now.observe_each(self._members))
