"""Linear maps given as functions: tangents, adjoints and matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.devices import device
from dagrad._core.tree import Map, Vector

_BATCH_BYTES = 2**23


def transpose(linear: Map, like: PyTree) -> Map:
    transposed = jax.linear_transpose(linear, tree.structure(like))
    return lambda y: transposed(y)[0]


def linearise(function: Map, at: Vector) -> tuple[Vector, Map, Map]:
    """The value, the tangent-linear map and the adjoint map of a function at a point."""
    value, tangent = jax.linearize(function, at)
    return value, tangent, transpose(tangent, at)


def prepared(linear: Map, like: PyTree) -> Map:
    """The same linear map, with the work that does not depend on its argument done now.

    Inside a solver's loop, a covariance would otherwise factorise at every iteration.
    """
    return jax.linearize(linear, tree.zeros(like))[1]


def batch_bytes() -> int:
    """A CPU's batch should fit its cache. An accelerator's must outlast the launch of its kernels.

    The latter takes at most 1/256 of the memory, since a user's model may need many times what
    is reckoned for it. Its size is a power of two, so that hosts with like devices agree on it.
    """
    memory = (device().memory_stats() or {}).get("bytes_limit", 0)
    return max(_BATCH_BYTES, 2 ** memory.bit_length() // 512)


def batch_size(count: int, item_bytes: int) -> int:
    """How many of `count` items to process at once, in equal batches of modest memory."""
    batches = -(-count // max(1, batch_bytes() // max(1, item_bytes)))
    return -(-count // batches)


def blocks(count: int, size: int) -> Int[Array, "batches size"]:
    # The last batch runs past `count`: a shorter one would be compiled separately.
    return jnp.arange(-(-count // size) * size).reshape(-1, size)


def tabulate(
    function: Callable[[Array], PyTree], count: int, item_bytes: int, most: int | None = None
) -> PyTree:
    """Stack function(0), …, function(count − 1), in batches of at `most` so many."""
    item_bytes = item_bytes if most is None else max(item_bytes, batch_bytes() // most)
    return in_batches(jax.vmap(function), count, item_bytes)


def in_batches(function: Callable[[Array], PyTree], count: int, item_bytes: int) -> PyTree:
    """The same, for a function that takes a batch of indices."""
    return in_blocks(function, count, batch_size(count, item_bytes))


def in_blocks(function: Callable[[Array], PyTree], count: int, size: int) -> PyTree:
    """The same, with batches of a given size."""
    indices = jnp.minimum(blocks(count, size), count - 1)
    if len(indices) == 1:
        return function(jnp.arange(count))
    stacked = jax.lax.map(function, indices)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], stacked)


def sum_of_squares(function: Callable[[Array], Vector], count: int, item_bytes: int) -> Vector:
    """function(0)² + … + function(count − 1)², elementwise, a batch at a time."""

    def square(index: Array) -> Vector:
        value = function(jnp.minimum(index, count - 1))
        return tree.scale(index < count, tree.multiply(value, value))

    def accumulate(total: Vector, indices: Array) -> tuple[Vector, None]:
        return jax.tree.map(lambda t, a: t + a.sum(0), total, jax.vmap(square)(indices)), None

    start = tree.zeros(jax.eval_shape(function, jnp.asarray(0)))
    return jax.lax.scan(accumulate, start, blocks(count, batch_size(count, item_bytes)))[0]


def matrix_of(linear: Map, like: PyTree, item_bytes: int = 0) -> Float[Array, "m n"]:
    """The matrix of a linear map, between flattened vectors."""

    def column(index: Array) -> Array:
        return tree.flatten(linear(tree.unit(index, like)))

    return tabulate(column, tree.size(like), max(item_bytes, tree.nbytes(like))).T
