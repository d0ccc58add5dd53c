"""Whether a function is sure to trace as it did before, which is quicker to find than its trace."""

import dis
import functools
import hashlib
import re
import types

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from dagrad._tracing.keys import Same
from dagrad._tracing.user_code import is_library, parts_of

_STEADY = ("jax", "jaxlib", "equinox", "optax", "dagrad", "numpy", "math")  # modules
_OUTSIDE = re.compile(r"<import>|io|open|input|eval|globals|(load|read|from|genfrom).*|memmap")


def snapshot(value: object) -> list[object] | None:
    """All that a function can read, in a form that compares equal only if nothing has changed.

    It is None if the function reaches an object, a class or a module of the user's, a file, or
    NumPy's random numbers. Only tracing it again can then tell.
    """
    pending, seen, found = [value], {}, []
    while pending:
        part = pending.pop()
        if part is None or isinstance(part, str | int | float | complex | np.generic):
            found.append((type(part), repr(part)))
        elif isinstance(part, np.ndarray):
            found.append((part.dtype, part.shape, hashlib.sha256(part.tobytes()).digest()))
        elif id(part) in seen:
            found.append(seen[id(part)][0])
        else:
            seen[id(part)], inside = (len(seen), part), _read_by(part)
            if inside is None:
                return None
            found.append(_label(part))
            pending += inside
    return found


def _label(value: object) -> object:
    if isinstance(value, tuple | list | dict):
        return type(value), len(value)
    if isinstance(value, PyTreeDef):
        return value.num_leaves, value.num_nodes  # type: ignore
    if isinstance(value, types.FunctionType):
        return value.__code__
    return type(value) if parts_of(value) else Same(value)


def _read_by(value: object) -> list[object] | None:
    if type(value) in (tuple, list, dict):
        return [*value.items()] if isinstance(value, dict) else [*value]  # type: ignore
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        held = [*parts_of(value), value.__defaults__, value.__kwdefaults__]
        if is_library(value.__globals__.get("__name__")):
            return held if "<locals>" in value.__code__.co_qualname else []
        names = _names_in(value.__code__)
        read = [value.__globals__[name] for name in names if name in value.__globals__]
        is_random = "random" in names and any(each is np for each in [*read, *held])
        is_outside = is_random or any(map(_OUTSIDE.fullmatch, names))
        return None if is_outside else [*held, *read, vars(value)]
    if type(value) is object or isinstance(value, jax.Array | PyTreeDef | np.dtype | np.ufunc):
        return parts_of(value)
    if any(value is each for each in (tuple, list, dict, type(None))):
        return []
    is_module = isinstance(value, types.ModuleType)
    owner = str(getattr(value, "__name__" if is_module else "__module__", ""))
    if owner.partition(".")[0] not in _STEADY or owner.startswith("numpy.random"):
        return None
    # A library's own classes and functions have names. Its other objects may hide the user's code.
    return parts_of(value) or ([] if hasattr(value, "__name__") else None)


@functools.lru_cache(256)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    imports = any(each.opname == "IMPORT_NAME" for each in dis.get_instructions(code))
    return *code.co_names, *(name for names in inner for name in names), *["<import>"] * imports
