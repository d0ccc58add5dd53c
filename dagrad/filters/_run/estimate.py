"""A filter's belief, as the user reads it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core.tree import Layout, Vector
from dagrad.covariance.base import Covariance, Reshaped
from dagrad.covariance.matrices import LowRank
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief, dense_covariance, has_root, root_rows, weights_of
from dagrad.land import Land, covered
from dagrad.linalg.dense import matmul, safe_sqrt


class Shown(eqx.Module):
    """The state as the user gave it: NaN on land, and no running totals after its last entry."""

    layout: Layout
    land: Land | None = None

    def __call__(self, flat: Float[Array, "*batch n"]) -> Vector:
        return covered(self.land, self.layout.unflatten(flat[..., : self.layout.size]))


class Estimate:
    """A state and its uncertainty. Each attribute is computed only if it is read.

    Attributes:
        mean, spread: shaped like the background. The spread is a standard deviation, or None
            if the filter has none.
        covariance: an operator, for Kalman, ensemble and particle filters.
        ensemble, weights: the members along a leading axis, and weights that sum to 1.
    """

    def __init__(self, belief: Belief, shown: Shown) -> None:
        self._belief, self._shown = belief, shown

    @property
    def mean(self) -> Vector:
        return self._shown(self._belief.mean)

    @property
    def spread(self) -> Vector:
        variances, excess = self._belief.variances, self._belief.excess
        if variances is None and has_root(self._belief):
            variances = (root_rows(self._belief) ** 2).sum(0)
            variances += 0 if excess is None else jnp.diag(excess)
        variances = variances() if callable(variances) else variances
        return None if variances is None else self._shown(safe_sqrt(variances))

    @property
    def covariance(self) -> Covariance:
        layout, excess = self._shown.layout, self._belief.excess
        n, factor = layout.size, root_rows(self._belief).T[: layout.size]
        C = LowRank(factor) if excess is None else _WithExcess(factor, excess[:n, :n])
        return Reshaped(C, layout.like(factor.dtype))

    @property
    def ensemble(self) -> Vector:
        if self._belief.members is None:
            raise InputError("This method has no ensemble; use an ensemble or particle filter.")
        return self._shown(self._belief.members)

    @property
    def weights(self) -> Float[Array, " N"]:
        if self._belief.members is None:
            raise InputError("This method has no weights; use an ensemble or particle filter.")
        return weights_of(self._belief)


class _WithExcess(LowRank):
    excess: Float[Array, "n n"]

    def __init__(self, factor: Array, excess: Array) -> None:
        self.factor, self.excess = factor, excess

    def apply(self, x: Vector) -> Vector:
        return super().apply(x) + matmul(self.excess, x)

    def diagonal(self) -> Vector:
        return super().diagonal() + jnp.diag(self.excess)


def stored(name: str, belief: Belief, shown: Shown) -> Any:
    """An attribute of an `Estimate` as a `Run` keeps it, with the covariance as a matrix."""
    if name == "covariance":
        return dense_covariance(belief, shown.layout.size)
    return getattr(Estimate(belief, shown), name)
