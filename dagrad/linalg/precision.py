"""What counts as accurate, and the turn to a slower algorithm when a fast one is not."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dagrad._core.tree import Vector
from dagrad.linalg.dense import column_sums, matmul

T = TypeVar("T")

ACCURACY = 0.05  # the error that a result may have, in its own standard deviations


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def is_single(dtype: Any) -> bool:
    """Whether ordinary values, such as a pressure in Pa, come near the limits of this precision."""
    return epsilon(dtype) > 1e-10


def is_stiff(ratio: Array) -> Bool[Array, ""]:
    """Whether any ratio of variances is too large to be added to 1, as a Gram matrix adds it.

    The limit is about 1,300 in float32, and 1e7 in float64.
    """
    return (jax.lax.stop_gradient(ratio) > epsilon(ratio.dtype) ** -0.45).any()


def negligible(count: int) -> float:
    """The norm of rounding errors, in standard deviations, that may be spread over so many."""
    return max(0.4, 0.06 * count**0.5) * ACCURACY


def is_harmful(noise: Array, std: Array, values: Array) -> Bool[Array, ""]:
    """Whether rounding errors of this typical size may pass the accuracy and a value's own."""
    return (2 * noise > ACCURACY * std + 3 * epsilon(values.dtype) * abs(values)).any()


def mean_and_anomalies(
    members: Float[Array, "N m"], weights: Float[Array, " N"] | None = None
) -> tuple[Float[Array, " m"], Any, Float[Array, "N m"]]:
    """The mean in two parts, of which the second is what rounding takes from the first."""

    def average(values: Array) -> Array:
        return column_sums(values) / len(values) if weights is None else matmul(weights, values)

    rough = average(members)
    anomalies = members - rough
    if not is_single(members.dtype):
        return rough, 0, anomalies
    rest = average(anomalies)
    return rough, rest, anomalies - rest


def two_sum(x: Vector, change: Vector) -> tuple[Vector, Vector]:
    """x + change, and what rounding takes from it (Knuth), which has no derivative."""
    total = jax.tree.map(jnp.add, x, change)

    def lost(*three: Array) -> Array:
        # Behind a barrier, or the compiler might find that this is zero.
        a, b, total = jax.lax.optimization_barrier(jax.lax.stop_gradient(three))
        taken = total - a
        return (a - (total - taken)) + (b - taken)

    return total, jax.tree.map(lost, x, change, total)
