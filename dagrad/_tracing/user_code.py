"""Whether a pytree holds a user's code, which may read anything and so change between calls."""

import types
from collections.abc import Hashable

import jax
import numpy as np
from jax.tree_util import PyTreeDef

_LIBRARIES = ("dagrad", "jax", "jaxlib", "equinox", "optax", "numpy")


def holds_user_code(value: object) -> bool:
    """In a leaf, in a static field, or as the class of a node."""
    pending, seen = [value], {}
    while pending:
        part = pending.pop()
        if id(part) in seen:
            continue
        seen[id(part)] = part
        if _is_user_code(part):
            return True
        pending += parts_of(part)
    return False


def _is_user_code(value: object) -> bool:
    if isinstance(value, type):
        return _has_user_code(value)
    if isinstance(value, types.FunctionType):
        reads_array = any(isinstance(part, np.ndarray) for part in parts_of(value))
        return reads_array or not is_library(value.__globals__.get("__name__"))
    if isinstance(value, types.MethodType | jax.tree_util.Partial):
        return False
    if type(value).__name__ == "_HashableCallableShim":  # a `functools.partial` within a `Partial`
        return True
    # A wrapper such as `jax.jit` takes on the module of its function.
    return callable(value) and not is_library(getattr(value, "__module__", None))


def _has_user_code(kind: type) -> bool:
    """A container that is only data, such as the class of a model's state, has none."""
    if is_library(kind.__module__):
        return False
    extends_dagrad = any(base.__module__.startswith("dagrad.") for base in kind.__mro__)
    is_called = any("__call__" in vars(base) for base in kind.__mro__)
    is_optimiser = hasattr(kind, "init") and hasattr(kind, "update")
    return extends_dagrad or is_called or is_optimiser


def is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def parts_of(value: object) -> list[object]:
    if isinstance(value, PyTreeDef):
        return [*(value.node_data() or ()), *value.children()]  # type: ignore
    if isinstance(value, types.FunctionType):
        return [_contents(cell) for cell in value.__closure__ or ()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    leaves, layout = jax.tree.flatten(value)
    return [] if jax.tree_util.treedef_is_leaf(layout) and leaves else [layout, *leaves]


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def without_user_code(value: object) -> Hashable:
    """A pytree's structure or a setting, with a blank for each of the user's functions."""
    if isinstance(value, PyTreeDef):
        kind, settings = value.node_data() or (None, None)  # type: ignore
        return kind, *map(without_user_code, [settings, *value.children()])  # type: ignore
    if isinstance(value, tuple | list):
        return tuple(map(without_user_code, value))
    return ... if callable(value) and holds_user_code(value) else value
