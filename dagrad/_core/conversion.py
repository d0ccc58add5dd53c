"""Users' numbers as JAX arrays, with their meaning kept."""

import functools
from collections.abc import Callable
from datetime import timedelta
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from dagrad._core.checks import is_traced
from dagrad.errors import InputError

_MOST_DENSE = 2**27  # entries
_ALIGNMENT = 64  # bytes


def is_sparse(value: Any) -> bool:
    """Whether this is a sparse matrix of SciPy's."""
    return type(value).__module__.startswith("scipy.sparse")


def as_numpy(value: Any, name: str) -> np.ndarray:
    """In the machine's byte order. It is a masked array if any part is masked or absent."""
    if is_sparse(value):
        if np.prod(value.shape, dtype=float) > _MOST_DENSE:
            raise InputError(f"{name} is too large, at {value.shape}, to hold as a full matrix.")
        value = value.toarray()
    try:
        if isinstance(value, list | tuple) and not is_numbers(list(value)):
            # NumPy would drop the masks of the rows.
            rows = [as_numpy(row, name) for row in value]
            array = (np.ma.stack if any(map(np.ma.is_masked, rows)) else np.stack)(rows)
        else:
            array = np.asanyarray(value)
    except ValueError as error:
        raise InputError(f"{name} is ragged; pad short rows with NaN.") from error
    if array.dtype.hasobject and array.ndim:
        absent = [type(each).__name__ in ("NoneType", "NAType") for each in array.flat]
        entries = [0 if gone else each for gone, each in zip(absent, array.flat, strict=True)]
        if is_numbers(entries):
            array = np.ma.array(entries, mask=absent).reshape(array.shape)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    array = array.astype(float) if array.dtype == np.longdouble else array
    return array if np.ma.is_masked(array) else np.asarray(array)


def unmasked(value: Any, name: str) -> np.ndarray:
    array = as_numpy(value, name)
    if np.ma.is_masked(array):
        raise InputError(f"{name} has masked entries; leave them out, with their values.")
    return array


def as_float(value: Any, name: str) -> Float[Array, "..."]:
    """A floating-point JAX array. Masked entries become NaN, and known values stay known."""
    if isinstance(value, jax.Array) or is_traced(value):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    else:
        array = as_numpy(value, name)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise InputError(f"{name} must hold real numbers, but holds {array.dtype}: {value!r:.60}")
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if floating else float)
    if is_traced(array):
        return jnp.asarray(array, dtype)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(dtype), np.nan)
    return owned(array, dtype)


def owned(array: Any, dtype: DTypeLike | None = None) -> Array:
    """A JAX array that stays as it is when the caller refills a NumPy buffer.

    JAX may share the buffer's memory, or read it later. So it gets a copy, which is aligned so that
    it need not make a second one.
    """
    if not isinstance(array, jax.Array) and not is_traced(array):
        given = np.asarray(array)
        dtype = jax.dtypes.canonicalize_dtype(given.dtype if dtype is None else dtype)
        room = np.empty(given.size * dtype.itemsize + _ALIGNMENT, np.uint8)
        start = -room.ctypes.data % _ALIGNMENT
        array = room[start : start - _ALIGNMENT].view(dtype).reshape(given.shape)
        array[...] = given
        with eval_context():
            return jax.device_put(array)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype)


def numbers(name: str) -> Callable[[Any], Float[Array, "..."]]:
    """`as_float`, as the converter of a module's field."""
    return functools.partial(as_float, name=name)


def is_numbers(value: Any) -> bool:
    """Whether this is a nested list of plain numbers, which users mean as one array."""
    return isinstance(value, list) and all(
        isinstance(leaf, Number) for leaf in jax.tree.leaves(value)
    )


def as_floats(value: Any, name: str, keep: Callable[[Any], bool] = lambda _: False) -> Any:
    """`as_float` on each leaf of a pytree, apart from the subtrees to `keep`."""
    return jax.tree.map(
        lambda leaf: leaf if keep(leaf) else as_float(leaf, name),
        value,
        is_leaf=lambda node: keep(node) or is_numbers(node),
    )


def as_coordinates(value: Any, name: str) -> Float[Array, "..."]:
    """`as_float`, for places or times, whose differences must survive it."""
    array = as_float(value, name)
    if not isinstance(value, jax.Array) and not is_traced(value):
        check_resolution(as_numpy(value, name), array.dtype, name)
    return array


def check_resolution(given: np.ndarray, dtype: DTypeLike, name: str) -> None:
    """Refuse coordinates so far from zero that this precision blurs the steps between them."""
    if given.dtype == dtype or given.dtype == bool or given.size < 2:
        return
    table = np.ma.filled(given.astype(float), np.nan).reshape(len(given), -1)
    table = table[:, :: -(-table.shape[1] // 64)] if len(table) > 1 else table.T
    for column in table.T:
        column = column[np.isfinite(column)]
        gaps, size = abs(np.diff(column)), abs(column).max(initial=0)
        if size < 1000 or not gaps.any():
            continue
        error, gap = abs(column.astype(dtype) - column).max(), np.median(gaps[gaps > 0])
        if error > gap * (1e-4 if size > 2**24 else 0.01) and gap > 1e-13 * size:
            raise InputError(
                f"{name} holds values near {size:.4g} that are about {gap:.3g} apart, but "
                f"{np.dtype(dtype)} would move them by up to {error:.3g}. Subtract an origin, such "
                "as the first time, or use float64."
            )


def labels_of(table: Any) -> tuple[str, ...] | None:
    """The names of the columns of a pandas table, or of the entries of a series."""
    if not type(table).__module__.startswith("pandas") or not hasattr(table, "axes"):
        return None
    return tuple(map(str, table.axes[-1]))


def as_duration(value: timedelta | np.timedelta64 | None) -> np.timedelta64 | None:
    if value is None:
        return None
    is_duration = isinstance(value, timedelta | np.timedelta64)
    if not is_duration or np.timedelta64(value, "s") < np.timedelta64(0, "s"):
        raise InputError(f"A duration must be a timedelta, and not negative, but is {value!r}.")
    return np.timedelta64(value, "s")


def setting(name: str) -> Callable[[Any], Any]:
    """A converter for a field that holds one number or None, so that new values do not compile.

    Args:
        name: the field's, for messages.
    """

    def convert(value: Any) -> Any:
        if value is None:
            return None
        array = as_float(value, name)
        if array.ndim:
            raise InputError(f"{name} must be one number; sweep several with `jax.vmap`.")
        return array

    return convert
