"""A problem's arrays, split among devices."""

from typing import Any

import equinox as eqx
import jax
from jax.sharding import NamedSharding
from jaxtyping import PyTree

from dagrad._core.checks import is_traced
from dagrad._core.partition import replaced, with_leaf
from dagrad._tracing.meshes import automatic
from dagrad.errors import InputError
from dagrad.linalg.shards import Sharding, parts, split
from dagrad.observations import tables
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Sparse


def as_sharding(given: Any) -> Sharding:
    if given is None:
        return None
    spec = tuple(given.spec) if isinstance(given, NamedSharding) else ()
    if not spec or spec[0] is None or any(spec[1:]):
        raise InputError(
            'sharding must split one axis, as `NamedSharding(mesh, PartitionSpec("x"))` does.'
        )
    # The compiler must be free to place what lies between the inputs and the result.
    return NamedSharding(automatic(given.mesh), given.spec)  # type: ignore


def like_state(x: PyTree, state: PyTree, sharding: NamedSharding) -> PyTree:
    """With each array that has the shape of one of the state's split like it."""
    shapes = {a.shape for a in jax.tree.leaves(state)}
    if not any(shape and shape[0] % parts(sharding) == 0 for shape in shapes):
        raise InputError(
            f"{parts(sharding)} devices cannot share the first axis of any array of the state, "
            f"{sorted(shapes)}. Put a long axis first, with a length that is a multiple of that."
        )
    return jax.tree.map(lambda a: _split(a, sharding) if _shape(a) in shapes else a, x)


def by_value(each: Observations, sharding: NamedSharding) -> Observations:
    """With each device holding some of the p values, at all times."""
    k, p = tables.shape(each)
    if p % parts(sharding):
        raise InputError(
            f"{parts(sharding)} devices cannot share {p} values at each time. Add "
            f"{-p % parts(sharding)} that are NaN."
        )

    def placed(a: Any) -> PyTree:
        shape = _shape(a) or ()
        if shape[:2] == (k, p) and each.steps is not None:
            return _split(a, sharding, 1)
        return _split(a, sharding) if shape[:1] == (p,) else a

    def told(node: Any) -> PyTree:
        return replaced(node, sharding=sharding) if isinstance(node, Sparse) else node

    operator = jax.tree.map(told, each.operator, is_leaf=lambda node: isinstance(node, Sparse))
    split = jax.tree.map(placed, tables.with_operator(each, operator))
    return with_leaf(split, "steps", each.steps)


def _shape(a: Any) -> tuple[int, ...] | None:
    return a.shape if eqx.is_array(a) else None


def _split(a: Any, sharding: NamedSharding, axis: int = 0) -> PyTree:
    """A traced array is where its owner has put it, perhaps with a batch on other devices."""
    return a if is_traced(a) else split(a, sharding, axis)
