"""What ties one analysis to the next, for a smoother in square-root form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._tracing.rules import vanishing
from dagrad.linalg.dense import largest_first, matmul


class Link(NamedTuple):
    """Given the data so far, the last analysis has z = shift + z′ carried + (white noise) lost."""

    shift: Float[Array, " n"]
    carried: Float[Array, "n n"]
    lost: Float[Array, "n n"]


def lost_root(rows: Float[Array, "m n"], basis: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """A root of I − Q₁Q₁ᵀ, for the first n rows of the basis. A subtraction would lose digits."""
    n, first = basis.shape[1], jnp.eye(*rows.shape, dtype=rows.dtype)
    order = largest_first(rows)
    both, triangle = jnp.linalg.qr(jax.lax.stop_gradient(jnp.hstack([rows, first])[order]))
    outside = first - matmul(basis, basis[:n].T)
    return triangle[n:, n:] + vanishing(matmul(both[:, n:].T, outside[order]))
