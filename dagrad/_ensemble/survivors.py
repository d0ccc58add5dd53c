"""Members that failed are left out, and their places are filled from the others."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from dagrad._core.checks import finite_rows
from dagrad._tracing.branches import fall_back_if

T = TypeVar("T")


class Survivors(NamedTuple):
    """Which members are finite, and whether there are `enough` of them to go on."""

    alive: Bool[Array, " N"]
    enough: Bool[Array, ""]

    @classmethod
    def of(cls, members: PyTree, max_failed: float) -> Self:
        """Those that are finite in every leaf, of which each has the members on its first axis."""
        alive = finite_rows(jax.tree.leaves(members))
        return cls(alive, (~alive).sum() <= min(int(max_failed * len(alive)), len(alive) - 2))

    @property
    def failed(self) -> Int[Array, ""]:
        return (~self.alive).sum(dtype=jnp.int32)

    @property
    def donors(self) -> Int[Array, " N"]:
        """Each survivor's own index; and for each of the others, that of a survivor."""
        order = jnp.flatnonzero(self.alive, size=len(self.alive))
        return jnp.where(self.alive, jnp.arange(len(order)), order[jnp.cumsum(~self.alive) - 1])

    def mended(self, value: T, mend: Callable[[T], T] | None = None) -> T:
        """The value; or if any member failed, what `mend` makes of it, which by default refills."""
        mend = mend or self.each_refilled
        return fall_back_if(self.failed > 0, lambda: mend(value), lambda: value)

    def mean(self, members: Float[Array, "N m"]) -> Float[Array, " m"]:
        total = jnp.where(self.alive[:, None], members, 0).sum(0)
        return total / self.alive.sum(dtype=members.dtype)

    def refilled(self, members: Float[Array, "N m"]) -> Float[Array, "N m"]:
        """N members with the mean and covariance of the survivors; or NaN, if those are too few.

        Each empty place shares the anomalies of two survivors, by a reflection that keeps their sum
        and their sum of squares. That is one linear map for all columns, so the covariances between
        states and predicted observations are kept too.
        """
        alive = self.alive
        N = len(members)
        F = self.failed
        mean = self.mean(members)
        scale = (N - 1) / jnp.maximum(N - F - 1, 1).astype(members.dtype)
        X = jnp.where(alive[:, None], members - mean, 0) * jnp.sqrt(scale)
        rank = jnp.where(alive, jnp.cumsum(alive), jnp.cumsum(~alive)) - 1
        group = jnp.where(rank < 2 * F, rank % jnp.maximum(F, 1), N - 1)
        size = jnp.maximum(jnp.zeros(N, X.dtype).at[group].add(alive)[group], 1)[:, None]
        shared = 2 * jnp.zeros_like(X).at[group].add(X)[group] / (size + 1)
        X = jnp.where(alive[:, None], X - (rank < 2 * F)[:, None] * shared / size, shared)
        return jnp.where(self.enough, mean + X, jnp.nan)

    def each_refilled(self, members: PyTree) -> PyTree:
        """The same for each leaf of a pytree."""
        return jax.tree.map(
            lambda a: self.refilled(a.reshape(len(a), -1)).reshape(a.shape), members
        )
