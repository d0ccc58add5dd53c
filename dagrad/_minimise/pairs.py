"""The memory of L-BFGS (Nocedal 1980): steps, and the changes of gradient that they brought.

Pairs are kept in blocks. Within a block, the two-loop recursion is a few matrix products (Byrd,
Nocedal and Schnabel 1994), so a long memory takes few kernels. A CPU skips the empty blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad._core.devices import on_cpu
from dagrad._core.tree import Map, Vector
from dagrad.linalg.cg import combine, project
from dagrad.linalg.dense import matmul

SHORT = 24  # pairs
_LONGEST, _BUDGET = 256, 2**27  # pairs, and bytes


class CurvaturePairs(NamedTuple):
    """An estimate of the inverse Hessian. When it is full, the oldest block makes way."""

    steps: Vector  # s, with two leading axes: the block, and the place in it
    changes: Vector  # y, scaled with s so that sᵀy = 1
    inverse: Float[Array, "blocks size size"]  # of the upper triangle of SᵀY; 0 where unused
    length: Int[Array, ""]  # of all that it has ever held


def affordable(like: Vector) -> int:
    """How many pairs a long memory may hold."""
    return min(_LONGEST, _BUDGET // (2 * tree.nbytes(like)))


def no_pairs(like: Vector, capacity: int) -> CurvaturePairs:
    size, dtype = 16 if capacity >= 64 else 8, tree.dtype(like)
    blocks = capacity // size
    vectors = tree.zeros(like, blocks, size)
    inverse = jnp.zeros((blocks, size, size), dtype)
    return CurvaturePairs(vectors, vectors, inverse, jnp.int32(0))


def emptied(pairs: CurvaturePairs, when: Array) -> CurvaturePairs:
    return pairs._replace(inverse=jnp.where(when, 0, pairs.inverse), length=pairs.length * ~when)


def with_pair(pairs: CurvaturePairs, s: Vector, y: Vector, when: Array) -> CurvaturePairs:
    blocks, size, _ = pairs.inverse.shape
    curvature = tree.dot(s, y)
    useful = when & (curvature > 0) & jnp.isfinite(curvature)
    s, y = tree.scale(jax.lax.rsqrt(jnp.where(useful, curvature, 1)), (s, y))
    block, place = jnp.divmod(pairs.length % (blocks * size), size)

    def stored(table: Array, row: Array) -> Array:
        return table.at[jnp.where(useful, block, blocks), place].set(row, mode="drop")

    steps, changes = jax.tree.map(stored, (pairs.steps, pairs.changes), (s, y))
    inverse = jnp.where(place > 0, pairs.inverse[block], 0)
    column = -matmul(inverse, project(tree.take(steps, block), y))
    inverse = inverse.at[:, place].set(column.at[place].set(1))
    return CurvaturePairs(
        steps,
        changes,
        pairs.inverse.at[block].set(jnp.where(useful, inverse, pairs.inverse[block])),
        pairs.length + useful,
    )


def newton_step(pairs: CurvaturePairs, gradient: Vector, precondition: Map) -> Vector:
    """`precondition` stands for the inverse Hessian in the directions that no pair has met."""
    blocks, size, _ = pairs.inverse.shape
    begun = -(-pairs.length // size)
    used = jnp.minimum(begun, blocks) if on_cpu() else blocks

    def backwards(age: Array, both: tuple[Vector, Array]) -> tuple[Vector, Array]:
        q, alphas = both
        block = (begun - 1 - age) % blocks
        S, Y, inverse = tree.take(pairs[:3], block)
        alpha = matmul(inverse, project(S, q))
        return tree.add(q, combine(Y, alpha), -1), alphas.at[block].set(alpha)

    def forwards(turn: Array, r: Vector) -> Vector:
        S, Y, inverse, alpha = tree.take((*pairs[:3], alphas), (begun - used + turn) % blocks)
        return tree.add(r, combine(S, matmul(alpha - project(Y, r), inverse)))

    start = tree.scale(-1, gradient), jnp.zeros_like(pairs.inverse[:, 0])
    q, alphas = jax.lax.fori_loop(0, used, backwards, start)
    return jax.lax.fori_loop(0, used, forwards, precondition(q))


def inverse_hessian(pairs: CurvaturePairs, x: Vector) -> Vector:
    """In the directions that no pair has met, a Hessian in the control variable is near I."""
    return tree.scale(-1, newton_step(pairs, x, lambda g: g))
