"""Conjugate gradients for several right-hand sides that share their search directions."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dagrad._core.tree import Scalar
from dagrad.linalg.dense import cholesky_solve, matmul
from dagrad.linalg.floor import Floor, raised
from dagrad.linalg.implicit import MAX_ITERATIONS
from dagrad.linalg.precision import epsilon

Rows: TypeAlias = Float[Array, "k n"]
# The most that each row may err by in the norm of A, given its |b| and its √(xᵀA x) so far.
Allowed: TypeAlias = Callable[[Float[Array, " k"], Float[Array, " k"]], Float[Array, " k"]]


class _Iterate(NamedTuple):
    x: Rows
    residual: Rows
    directions: Rows
    energy: Float[Array, " k"]  # xᵀA x
    floor: Floor  # under ½ xᵀA x − bᵀx, for each row
    stiffest: Scalar  # the largest curvature met
    iteration: Int[Array, ""]


def orthonormal(rows: Rows) -> Rows:
    """They span the given ones. Where those depend on each other, new directions fill in."""
    return jnp.linalg.qr(rows.T)[0].T


def solve_together(
    product: Callable[[Rows], Rows],
    b: Rows,
    allowed: Allowed,
    precondition: Callable[[Rows], Rows] | None = None,
) -> Rows:
    """A⁻¹ b for each row, where A ≥ I; or NaN if this precision cannot give it (O'Leary 1980).

    What one row learns of the leading eigenvectors serves them all, so the iterations grow fewer
    as the rows grow more. There must be no more rows than columns.
    """
    precondition = precondition or (lambda r: r)
    unit = abs(b).max(1)  # at which squares neither overflow nor underflow
    b = b / jnp.where(unit > 0, unit, 1)[:, None]
    sizes = unit * jnp.linalg.norm(b, axis=1)

    def is_solved(now: _Iterate) -> Bool[Array, ""]:
        left = unit * jnp.sqrt(2 * now.floor.gap)
        return (left <= allowed(sizes, unit * jnp.sqrt(now.energy))).all()

    def is_sound(now: _Iterate) -> Bool[Array, ""]:
        return jnp.isfinite(now.energy).all() & (epsilon(b.dtype) * now.stiffest < 1)

    def iterate(now: _Iterate) -> _Iterate:
        P = orthonormal(now.directions)
        AP = product(P)
        curvature, slopes = matmul(P, AP.T), matmul(P, now.residual.T)
        factor = jnp.linalg.cholesky(curvature)
        steps = cholesky_solve(factor, slopes)
        residual = now.residual - matmul(steps.T, AP)
        x, z, gained = now.x + matmul(steps.T, P), precondition(residual), (steps * slopes).sum(0)
        # The bound is a difference of the gains, so it allows for their rounding.
        fall = gained / 2 - 16 * epsilon(b.dtype) * (now.floor.gap + gained)
        return _Iterate(
            x,
            residual,
            z - matmul(cholesky_solve(factor, matmul(AP, z.T)).T, P),
            now.energy + gained,
            jax.vmap(raised)(now.floor, x, -residual, fall),
            jnp.maximum(now.stiffest, curvature.max()),
            now.iteration + 1,
        )

    zero, floor = jnp.zeros_like(unit), Floor((b**2).sum(1) / 2, b)
    start = _Iterate(jnp.zeros_like(b), b, precondition(b), zero, floor, zero[0], jnp.int32(0))
    end = jax.lax.while_loop(
        lambda now: ~is_solved(now) & is_sound(now) & (now.iteration < MAX_ITERATIONS),
        iterate,
        start,
    )
    return jnp.where(is_solved(end) & is_sound(end), unit, jnp.nan)[:, None] * end.x
