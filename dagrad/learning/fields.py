"""The arrays of a problem, a method or any pytree, by names such as `model.forcing`."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from dagrad._core.conversion import as_float
from dagrad._core.flax import Linen, is_setting
from dagrad._core.partition import with_leaf
from dagrad.errors import InputError
from dagrad.filters._base.filter import Filter
from dagrad.grids.base import Grid
from dagrad.problem import Problem

T = TypeVar("T")

# Naming a whole model or operator does not mean these.
_FIXED = (
    "dt",
    "points",
    "period",
    "values",
    "where",
    "positions",
    "members",
    "ensemble",
    "offsets",
    "elements",
)


class NamedLeaf(NamedTuple):
    """A leaf, the innermost module that holds it, and the attribute of that module it is under."""

    value: PyTree
    owner: eqx.Module | None
    attribute: str
    incidental: bool  # part of a grid, or the like
    is_setting: bool = False  # of a Flax module, and not one of its parameters

    @property
    def is_ours(self) -> bool:
        return type(self.owner).__module__.startswith("dagrad.")


def _children(node: PyTree) -> Iterator[tuple[str, PyTree]]:
    if isinstance(node, tuple) and len(node) == 2 and isinstance(node[0], Problem):
        yield from (("", node[0]), ("method", node[1]))
    elif isinstance(node, jax.tree_util.Partial):
        yield from (("args", node.args), ("keywords", node.keywords))
    else:
        for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda each: each is not node):
            yield jax.tree_util.keystr(path, simple=True), child


def fields_of(root: PyTree) -> dict[str, NamedLeaf]:
    """Every leaf, in JAX's order. In `(problem, method)`, the method's names start `method.`"""

    def walk(name: str, at: NamedLeaf) -> Iterator[tuple[str, NamedLeaf]]:
        node = at.value
        if jax.tree_util.all_leaves([node]):
            yield name, at
            return
        for key, child in _children(node):
            below = at._replace(value=child)
            if is_setting(node) is not None:
                below = below._replace(is_setting=is_setting(node))
            elif isinstance(at.owner, Linen) and node is at.owner.variables:
                below = below._replace(is_setting=key != "params")
            if isinstance(node, eqx.Module):
                below = below._replace(owner=node, attribute=key)
                fixed = isinstance(node, Grid) or (below.is_ours and key in _FIXED)
                below = below._replace(incidental=at.incidental or fixed)
            yield from walk(f"{name}.{key}".strip("."), below)

    found = list(walk("", NamedLeaf(root, None, "", False)))
    if len(dict(found)) < len(found):
        raise InputError("Two fields have the same name; take the dots out of the dicts' keys.")
    return dict(found)


def dotted(name: str) -> str:
    """`observations[1].error` as `observations.1.error`."""
    if not isinstance(name, str):
        raise InputError(
            f'A field is named by a string, such as "model.forcing", not {name!r:.60}.'
        )
    return re.sub(r"\[['\"]?(.*?)['\"]?\]", r".\1", name)


def select(root: PyTree, names: Iterable[str] | None) -> dict[str, NamedLeaf]:
    """The named leaves, and the floating-point arrays inside the named modules, or all."""
    every = fields_of(root)
    chosen = {}
    arrays = {name: field for name, field in every.items() if eqx.is_inexact_array(field.value)}
    weights = {n: f for n, f in arrays.items() if not (f.incidental or f.is_setting)}
    if names is None:
        return weights
    for name in map(dotted, names):
        inside = {n: f for n, f in weights.items() if n.startswith(f"{name}.")}
        name += ".value" * (f"{name}.value" in arrays and not inside)  # one variable of NNX
        if name in arrays or (name in every and type(every[name].value) in (float, int)):
            inside = {name: every[name]}
        if not inside:
            near = difflib.get_close_matches(name, arrays, 6, 0.3)
            raise InputError(
                f"{name} names no array. The nearest are: {', '.join(near) or 'none'}. A field "
                "needs a value to start from, and a function's numbers must be a module's fields."
            )
        chosen |= inside
    return chosen


def with_inflation(root: T, names: Iterable[str]) -> T:
    """With a factor of 1 where a filter states no inflation, if these names take that in, or the
    model's error, a part of which an adaptive factor would stand in for."""
    wanted = r"method|.*inflation|model_error(\..*)?"
    if not any(re.fullmatch(wanted, dotted(name)) for name in names):
        return root

    def stated(node: PyTree) -> PyTree:
        is_free = isinstance(node, Filter) and getattr(node, "inflation", 1) is None
        return with_leaf(node, "inflation", as_float(1.0, "inflation")) if is_free else node

    return jax.tree.map(stated, root, is_leaf=lambda node: isinstance(node, Filter))


def with_fields(root: T, values: Mapping[str, PyTree]) -> T:
    """A copy with these leaves replaced."""
    leaves = [values.get(name, field.value) for name, field in fields_of(root).items()]
    return jax.tree.unflatten(jax.tree.structure(root), leaves)
