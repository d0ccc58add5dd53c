"""Members as rows: drawing them, centring them and turning them."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dagrad._core import tree
from dagrad.covariance.base import Covariance
from dagrad.covariance.nonlinear import root_of
from dagrad.linalg.dense import matmul, positive_qr
from dagrad.linalg.precision import mean_and_anomalies

Members: TypeAlias = Float[Array, "N n"]


def sampler(C: Covariance, count: int) -> Callable[[PRNGKeyArray], Float[Array, "count n"]]:
    """A function that draws from N(0, C), with C factorised once."""
    like = C.control_structure
    root, layout = root_of(C), tree.Layout(like)

    def draw(key: PRNGKeyArray) -> Array:
        white = jax.random.normal(key, (count, tree.size(like)), tree.dtype(like))
        return jax.vmap(root)(layout.unflatten(white))

    return draw


def centred(members: Float[Array, "N m"]) -> Float[Array, "N m"]:
    return mean_and_anomalies(members)[2]


def anomalies(members: Float[Array, "N m"]) -> Float[Array, "N m"]:
    """X, where the sample covariance is XᵀX."""
    return centred(members) / (len(members) - 1) ** 0.5


def whitened(members: Float[Array, "N m"]) -> Float[Array, "N m"]:
    """The anomalies, made to have unit sample covariance."""
    ones = jnp.ones((len(members), 1), members.dtype)
    return positive_qr(jnp.hstack([ones, members]))[0][:, 1:] * (len(members) - 1) ** 0.5


def rotation(key: PRNGKeyArray, count: int, dtype: DTypeLike) -> Float[Array, "N N"]:
    """A uniformly random rotation of anomalies that keeps their mean and covariance."""
    turn = positive_qr(jax.random.normal(key, (count - 1, count - 1), dtype))[0]
    # The columns of a reflection that are orthogonal to a vector of ones.
    basis = jnp.eye(count, count - 1, -1, dtype) - 1 / (count + count**0.5)
    basis = basis.at[0].set(-(count**-0.5))
    return matmul(basis, turn, basis.T)


def systematic(key: PRNGKeyArray, weights: Float[Array, " N"]) -> Int[Array, " N"]:
    """Sorted indices, in which each appears N w times, rounded up or down."""
    N, edges = len(weights), jnp.cumsum(weights)
    ends = jnp.ceil(N * edges / edges[-1] - jax.random.uniform(key, dtype=weights.dtype))
    return jnp.cumsum(jnp.zeros(N, jnp.int32).at[ends[:-1].astype(jnp.int32)].add(1, mode="drop"))
