"""Matrices on a state whose entries have names, where the order could be meant in two ways.

JAX flattens a dict by its sorted keys, while a person counts them as they were written.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from dagrad._core import tree
from dagrad._core.checks import is_traced
from dagrad._core.conversion import as_numpy, is_numbers, labels_of
from dagrad.covariance import Block, Dense, Diagonal
from dagrad.covariance.base import is_covariance
from dagrad.errors import InputError
from dagrad.grids.base import Grid
from dagrad.grids.layered import Layered, sphere_of
from dagrad.observations.operators import Matrix
from dagrad.states import as_arrays


def _as_written(state: PyTree) -> PyTree:
    def ordered(node: Any) -> PyTree:
        if type(node) is not dict:
            return node
        return OrderedDict((key, _as_written(part)) for key, part in node.items())

    return jax.tree.map(ordered, state, is_leaf=lambda node: type(node) is dict or is_numbers(node))


def in_order_of(written: PyTree, like: PyTree) -> PyTree:
    """Stand-ins for the leaves of `like`, in dicts that keep the order of those `written`."""
    if type(written) is dict:
        return {key: in_order_of(part, like[key]) for key, part in written.items()}
    return jax.tree.map(lambda a: np.broadcast_to(0.0, a.shape), like)


def first_member(ensemble: PyTree) -> PyTree:
    """Of a dict, in the order that it was written."""
    if type(ensemble) is dict:
        return {key: first_member(part) for key, part in ensemble.items()}
    short = jax.tree.map(
        lambda a: a[:1] if getattr(a, "ndim", 0) else a, ensemble
    )  # not to copy all
    return jax.tree.map(lambda a: a[0], as_arrays(short, "ensemble"))


def _written_order(state: PyTree) -> tuple[np.ndarray, list[str]] | None:
    """The flat index of each entry, as they were written; and the names in JAX's order."""
    flat, written = (
        jax.tree.leaves_with_path(s, is_leaf=is_numbers) for s in (state, _as_written(state))
    )
    paths = [path for path, _ in flat]
    if paths == [path for path, _ in written]:
        return None
    ends = np.cumsum([np.size(leaf) for _, leaf in flat])
    parts = np.split(np.arange(ends[-1]), ends[:-1])
    order = np.concatenate([parts[paths.index(path)] for path, _ in written])
    return order, [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def _check(array: Any, axes: tuple[int, ...], state: PyTree, name: str) -> None:
    """Refuse an array, unless both orders of the state mean the same along these axes."""
    found = _written_order(state)
    if found is None:
        return
    order, names = found
    if array is not None and not is_traced(array):
        moved = array = np.asarray(array)
        for axis in axes:
            moved = moved.take(order, axis) if array.shape[axis] == len(order) else moved
        if np.array_equal(moved, array):
            return
    raise InputError(
        f"{name} acts on the flattened state, which JAX orders by its keys ({', '.join(names)}), "
        "but the dict was written in another order. Write it in that order, or make it an "
        "OrderedDict, which keeps its own; or give each part its own covariance or operator."
    )


def _check_labels(labels: tuple[str, ...] | None, state: PyTree, name: str) -> None:
    own = labels_of(state)
    if isinstance(state, Mapping):
        own = tuple(map(str, state if isinstance(state, OrderedDict) else sorted(state)))
    if labels and own and labels != own and sorted(labels) == sorted(own):
        raise InputError(
            f"{name} has the labels {', '.join(labels)}, but the state is in the order "
            f"{', '.join(own)}. Put them in the state's order."
        )


def check_covariance(given: Any, state: PyTree, name: str) -> None:
    """`state` is as the user wrote it."""
    given = given.parts if isinstance(given, Block) else given
    if isinstance(given, Mapping):
        for key in given.keys() & (state.keys() if isinstance(state, Mapping) else set()):
            check_covariance(given[key], state[key], name)
        return
    _check_labels(labels_of(given), state, name)
    if labels_of(given) or jax.tree_util.all_leaves([state]) or is_numbers(state):
        return
    if isinstance(given, Dense | Diagonal):
        given = given.matrix if isinstance(given, Dense) else given.variances
    if is_covariance(given):
        if tree.is_flat(given.structure):
            _check(None, (), state, name)
    elif is_numbers(given) or hasattr(given, "shape"):
        array = given if is_traced(given) else as_numpy(given, name)
        ndim = np.ndim(array)
        if ndim:
            _check(array, (-2, -1)[-ndim:], state, name)


def check_operator(operator: Callable[..., Array], state: PyTree, name: str) -> None:
    if isinstance(operator, Matrix):
        _check_labels(operator.labels, state, name)
        if not (operator.labels and isinstance(state, Mapping) and len(state) == operator.shape[1]):
            _check(operator.matrix if operator.entries is None else None, (-1,), state, name)


def check_coordinates(state: PyTree, grids: list[Grid]) -> None:
    """Refuse an xarray field whose own latitudes and longitudes are not those of its grid."""
    flat = [each.horizontal if isinstance(each, Layered) else each for each in grids]
    for field in state.values() if isinstance(state, Mapping) else [state]:
        axes = {str(name).lower()[:3]: name for name in getattr(field, "dims", ())[-2:]}
        if set(axes) != {"lat", "lon"} or not set(axes.values()) <= set(field.coords):
            continue
        own = np.meshgrid(*(field[name].values for name in axes.values()), indexing="ij")
        own = np.column_stack([own[list(axes).index(name)].ravel() for name in ("lat", "lon")])
        on_sphere = [a for a in flat if sphere_of(a) is not None and a.shape == field.shape[-2:]]
        misses = [abs((own - a.positions + 180) % 360 - 180).max() for a in on_sphere]
        if misses and min(misses) > 1e-3:
            raise InputError(
                "The background's latitudes and longitudes are not those of the grid, in their "
                "order. Make the grid from them; if longitude comes first, use `grid.transposed()`."
            )
