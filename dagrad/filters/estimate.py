"""What a filter believes about the state at one time."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad.covariance import Covariance, LowRank
from dagrad.covariance.base import Reshaped
from dagrad.errors import InputError
from dagrad.filters.snapshot import Snapshot
from dagrad.linalg.dense import matmul, safe_sqrt
from dagrad.linalg.tree import Layout, Vector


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
        self._layout, self._mean, self._root, self._variances = layout, mean, root, variances

    @property
    def mean(self) -> Vector:
        return self._layout.unflatten(self._mean)

    @property
    def spread(self) -> Vector:
        if self._variances is not None:
            return self._layout.unflatten(safe_sqrt(self._variances()))
        return self._layout.unflatten(safe_sqrt((self._rows("spread") ** 2).sum(0)))

    @property
    def covariance(self) -> Covariance:
        return Reshaped(LowRank(self._rows("covariance").T), self._layout.like(self._mean.dtype))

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


class EnsembleEstimate(Estimate):
    def __init__(
        self,
        layout: Layout,
        members: Float[Array, "N n"],
        weights: Float[Array, " N"] | None = None,
    ) -> None:
        self._members, self._weights = members, weights
        super().__init__(layout, self._average(members), self._anomalies)

    @property
    def ensemble(self) -> Vector:
        return self._layout.unflatten(self._members)

    @property
    def weights(self) -> Float[Array, " N"]:
        N = len(self._members)
        return jnp.full(N, 1 / N, self._mean.dtype) if self._weights is None else self._weights

    def _average(self, values: Float[Array, "N m"]) -> Float[Array, " m"]:
        return values.mean(0) if self._weights is None else matmul(self._weights, values)

    def _anomalies(self) -> Float[Array, "N n"]:
        N = len(self._members)
        return safe_sqrt(self.weights * N / (N - 1))[:, None] * (self._members - self._mean)

    def _observed(self, now: Snapshot) -> Float[Array, " p"]:
        return self._average(now.observe_each(self._members))
