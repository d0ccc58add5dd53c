"""Running products of matrices, found in parallel."""

from collections.abc import Callable
from typing import TypeVar

import jax

T = TypeVar("T")


def running_products(product: Callable[[T, T], T], factors: T, reverse: bool = False) -> T:
    """`jax.lax.associative_scan`, for a `product` that multiplies matrices.

    The scan takes every other factor. The GPU compiler of jaxlib 0.11 aborts the process when it
    fuses such a slice, of a slice, into a matrix product. It fuses nothing across a barrier.
    """

    def fenced(a: T, b: T) -> T:
        return product(*jax.lax.optimization_barrier((a, b)))

    return jax.lax.associative_scan(fenced, factors, reverse=reverse)
