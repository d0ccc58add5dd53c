"""Compilation that the user did not ask for, and so must never notice."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax

from dagrad.linalg.fingerprint import fingerprint

F = TypeVar("F", bound=Callable[..., Any])

_REMEMBERED = 256
# A function may count its calls, or fill a cache. That is no change in what it computes.
_before_tracing: OrderedDict[Hashable, Hashable] = OrderedDict()


def _flatten(value: Any) -> tuple[list[Any], Any, list[Any]]:
    nodes: list[Any] = []
    leaves, layout = jax.tree.flatten(value, is_leaf=lambda node: bool(nodes.append(node)))
    return leaves, layout, nodes


def _version(nodes: list[Any]) -> Hashable:
    found = fingerprint(nodes)
    return _before_tracing.get(found, found)


def version(value: Any) -> Hashable:
    """It differs if anything has changed that the functions in a pytree can read."""
    return _version(_flatten(value)[2])


def _remember(nodes: list[Any], before: Hashable) -> None:
    if (after := fingerprint(nodes)) != before:
        _before_tracing[after] = before
        if len(_before_tracing) > _REMEMBERED:
            _before_tracing.popitem(last=False)


@contextmanager
def tracing(value: Any) -> Iterator[None]:
    """What the functions in this pytree change while they run inside does not count."""
    nodes = _flatten(value)[2]
    before = _version(nodes)
    yield
    _remember(nodes, before)


class _Static:
    """All of a call but its arrays."""

    def __init__(self, *parts: Any) -> None:
        self.parts, self.traced = parts, False

    def __hash__(self) -> int:
        return hash(self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.parts == other.parts


def compiled(function: F) -> F:
    """`eqx.filter_jit`, which also traces again when a user's function has changed."""

    def run(static: _Static, arrays: list[Any]) -> Any:
        _, layout, others = static.parts
        static.traced = True
        leaves = (b if a is None else a for a, b in zip(arrays, others, strict=True))
        arguments, keywords = layout.unflatten(leaves)
        return function(*arguments, **keywords)

    run.__name__ = run.__qualname__ = function.__name__
    program = eqx.filter_jit(run)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves, layout, nodes = _flatten((arguments, keywords))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(leaf if a is None else None for leaf, a in zip(leaves, arrays, strict=True))
        static = _Static(before := _version(nodes), layout, others)
        result = program(static, arrays)
        if static.traced:
            _remember(nodes, before)
        return result

    return call  # type: ignore
