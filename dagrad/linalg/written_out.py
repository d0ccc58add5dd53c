"""Algebra on matrices so small that a call of a library would cost more than its work.

Written out entry by entry, it fuses with what surrounds it. Larger matrices go to the library.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dagrad._tracing.layout import by_rows
from dagrad._tracing.rules import with_rule
from dagrad.linalg import dense

_MOST = 6  # rows of a square matrix


def square(rows: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """rowsᵀ rows. A CPU's quick product does not take a first factor that is stored by columns."""
    if rows.shape[1] > _MOST or len(rows) > 2 * _MOST:
        return dense.matmul(by_rows(rows.T), rows)
    return (rows[:, :, None] * rows[:, None]).sum(0)


def solve_lower(L: Float[Array, "n n"], b: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    if len(L) > _MOST:
        return dense.whiten(L, b)
    x: list[Array] = []
    for i in range(len(L)):
        x.append((b[i] - sum(L[i, j] * x[j] for j in range(i))) / L[i, i])
    return jnp.stack(x)


def triangle(rows: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """The R of `positive_qr`. By modified Gram-Schmidt it is as accurate (Björck 1967)."""
    n, found = rows.shape[1], []
    if n > _MOST + 1:
        return dense.positive_qr(rows)[1]
    for j in range(n):
        products = (rows[:, j, None] * rows).sum(0) * (np.arange(n) >= j)
        size = jnp.where(products[j] > 0, products[j], jnp.inf)
        found.append(products * jax.lax.rsqrt(size))
        rows -= rows[:, j, None] * (products / size)
    return jnp.stack(found)


@with_rule(lambda primals, tangents: jax.jvp(dense.compress_with_excess, primals, tangents))
def compress_with_excess(rows: Float[Array, "m n"]) -> tuple[Array, Float[Array, "n n"]]:
    """As in `dense`, whose derivatives it has."""
    root = triangle(rows)
    return root, jnp.zeros_like(root)
