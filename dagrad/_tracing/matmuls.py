"""The precision of the matrix products in a user's function.

A GPU keeps every digit of a float32 matrix times a vector, but only three of a matrix times a
matrix. Mapping a model over members, or over a Jacobian's columns, turns the first into the second.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def full_precision() -> Iterator[None]:
    """Products that are traced inside keep every digit, unless the user has chosen otherwise."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore
    with jax.default_matmul_precision(chosen or "highest"):
        yield
