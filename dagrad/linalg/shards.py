"""Tables whose rows are split among devices, and reading rows that another device holds.

The compiler would give every device all of the table, or all of the answer. Here each device's
requests travel round a ring, and every device fills in the rows that it has. With no `sharding`,
each function does the plain thing.
"""

import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import is_traced
from dagrad._tracing.meshes import within_program
from dagrad._tracing.products import Arrays, Products

T = TypeVar("T")
Sharding: TypeAlias = NamedSharding | None  # of a leading axis


def _names(sharding: NamedSharding) -> tuple[str, ...]:
    axes = sharding.spec[0]
    return axes if isinstance(axes, tuple) else (axes,)  # type: ignore


def parts(sharding: Sharding) -> int:
    return 1 if sharding is None else math.prod(sharding.mesh.shape[a] for a in _names(sharding))


def split(x: T, sharding: Sharding, axis: int = 0) -> T:
    """With this axis of each array among the devices. One that they cannot share stays as it is."""
    if sharding is None:
        return x
    along = NamedSharding(
        within_program(sharding.mesh), PartitionSpec(*[None] * axis, sharding.spec[0])
    )

    def placed(a: Array) -> Array:
        if jnp.ndim(a) <= axis or a.shape[axis] % parts(sharding):
            return a
        if is_traced(a, jnp.zeros(1)):
            return jax.lax.with_sharding_constraint(a, along)
        return put(a, along)

    return jax.tree.map(placed, x)


def put(a: Array, sharding: NamedSharding) -> Array:
    """`jax.device_put`, for an array that every process holds alike."""
    if sharding.is_fully_addressable or not getattr(a, "is_fully_addressable", True):
        return jax.device_put(a, sharding)
    # Among processes, `device_put` first compares their copies, and takes NaN for a difference.
    words = np.asarray(tree.without_keys(a))
    return tree.with_keys(jax.make_array_from_callback(words.shape, sharding, words.__getitem__), a)


def on_each(function: Callable[..., T], sharding: Sharding) -> Callable[..., T]:
    """Each device calls it on its own rows of the arguments, and holds those of the result."""
    if sharding is None:
        return function
    rows = PartitionSpec(sharding.spec[0])
    names = set(_names(sharding))
    return jax.shard_map(
        function,
        mesh=within_program(sharding.mesh),
        in_specs=rows,
        out_specs=rows,
        axis_names=names,
        check_vma=False,
    )


def round_the_ring(
    visit: Callable[[T, PyTree], tuple[T, PyTree]],
    resident: T,
    visitor: PyTree,
    sharding: NamedSharding,
) -> tuple[T, PyTree]:
    """Inside `on_each`: every device's `visitor` comes to every device, and ends at home."""
    count = parts(sharding)
    onwards = [(i, (i + 1) % count) for i in range(count)]

    def turn(_: Array, both: tuple[T, PyTree]) -> tuple[T, PyTree]:
        resident, visitor = visit(*both)
        return resident, jax.lax.ppermute(visitor, _names(sharding), onwards)

    return jax.lax.fori_loop(0, count, turn, (resident, visitor))


def take(table: Array, indices: Int[Array, "p ..."], sharding: Sharding) -> Array:
    """`table[indices]`, with zeros for an index past the end."""
    if sharding is None or len(table) % parts(sharding) or len(indices) % parts(sharding):
        return jnp.asarray(table).at[indices].get(mode="fill", fill_value=0)
    shape = (len(table) // parts(sharding), *table.shape[1:])
    dtype = table.dtype

    def mine(wanted: Array) -> Array:
        at = wanted - shape[0] * jax.lax.axis_index(_names(sharding))
        return jnp.where(at < 0, shape[0], at)

    def read(rows: Array, wanted: Array) -> Array:
        def visit(_: None, visitor: tuple[Array, Array]) -> tuple[None, tuple[Array, Array]]:
            found = rows.at[mine(visitor[0])].get(mode="fill", fill_value=0)
            return None, (visitor[0], visitor[1] + found)

        blank = jnp.zeros(wanted.shape + shape[1:], dtype)
        return round_the_ring(visit, None, (wanted, blank), sharding)[1][1]

    def add(values: Array, wanted: Array) -> Array:
        def visit(rows: Array, visitor: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            return rows.at[mine(visitor[0])].add(visitor[1], mode="drop"), visitor

        return round_the_ring(visit, jnp.zeros(shape, dtype), (wanted, values), sharding)[0]

    def value(x: Arrays) -> Arrays:
        return [on_each(read, sharding)(*x)]

    # JAX's own adjoint of the ring would keep every device's indices on each.
    products = Products(
        value,
        lambda x, dx: value([dx[0], x[1]]),
        lambda x, dy, _: [on_each(add, sharding)(dy[0], x[1])],
        source=(take, sharding),
    )
    # The ring is hidden from a `jit`, which must see the mesh to compile for all its devices.
    return products([jnp.asarray(table), split(jnp.asarray(indices), sharding)])[0]


def joined(pieces: list[Array], sharding: Sharding, axis: int = -1) -> Array:
    """`jnp.concatenate`, which the compiler would do whole on each device."""
    if sharding is None or len(pieces) == 1:
        return jnp.concatenate(pieces, axis)
    rows = [jnp.moveaxis(piece, axis, 0) for piece in pieces]
    at = jnp.arange(sum(map(len, rows)), dtype=jnp.int32)
    total = None
    for piece in rows:
        found = take(piece, jnp.where(at < 0, len(piece), at), sharding)
        at = at - len(piece)
        total = found if total is None else total + found
    return jnp.moveaxis(jnp.asarray(total), 0, axis)


def parted(whole: Array, sizes: list[int], sharding: Sharding) -> list[Array]:
    """The inverse of that, along the last axis."""
    ends = np.cumsum(sizes).tolist()
    if sharding is None or len(sizes) == 1:
        return jnp.split(whole, ends[:-1], axis=-1)
    ranges = (jnp.arange(end - n, end, dtype=jnp.int32) for n, end in zip(sizes, ends, strict=True))
    return [jnp.moveaxis(take(jnp.moveaxis(whole, -1, 0), at, sharding), 0, -1) for at in ranges]
