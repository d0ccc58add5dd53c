"""Tables of reports in a cycle: a row for each step, or for each window."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from dagrad._core.checks import is_traced
from dagrad._core.partition import Packed, replaced
from dagrad.errors import InputError
from dagrad.filters._base.windows import Windows
from dagrad.observations import tables
from dagrad.observations.correlated import Correlated
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Interpolate, Select
from dagrad.observations.packing import by_step
from dagrad.observations.rows import Rows
from dagrad.system import Ingredients, with_instruments

P = TypeVar("P", bound=Ingredients)


class Observed(eqx.Module):
    """What a run remembers of its observations, to label its results.

    Floats are held as their bits. They are no results, so they should neither bring NaN and another
    precision among the run's arrays, nor be differentiated.
    """

    rows: tuple[Rows | None, ...] = eqx.field(static=True)
    bits: Packed
    dtypes: tuple[np.dtype | None, ...] = eqx.field(static=True)

    def __init__(self, instruments: list[Observations], rows: tuple[Rows | None, ...]) -> None:
        plain = Interpolate, Select
        bare = [a if type(a.operator) in plain else replaced(a, operator=None) for a in instruments]
        leaves, layout = jax.tree.flatten(bare)
        is_float = [eqx.is_array(a) and a.dtype.kind == "f" for a in leaves]
        self.dtypes = tuple(
            a.dtype if kept else None for a, kept in zip(leaves, is_float, strict=True)
        )
        whole = [None if kind is None else np.dtype(f"i{kind.itemsize}") for kind in self.dtypes]
        self.rows, self.bits = rows, Packed(layout.unflatten(map(_viewed, leaves, whole)))

    @property
    def instruments(self) -> list[Observations]:
        """Less the user's operators; and none, unless innovations were kept."""
        leaves, layout = jax.tree.flatten(self.bits.unpack())
        return layout.unflatten(map(_viewed, leaves, self.dtypes))


def _viewed(array: Array, dtype: np.dtype | None) -> Array:
    if dtype is None:
        return array
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
        return jax.lax.bitcast_convert_type(array, dtype)
    return jnp.asarray(np.asarray(array).view(dtype))  # on the host, where no shape compiles


def at_nearest(each: Observations) -> Observations:
    """A table with each report at its nearest step. Any other instrument stays as it is."""
    if each.rows is None:
        return each
    return replaced(
        each, rows=dataclasses.replace(each.rows, steps=each.rows.nearest.astype(float))
    )


def at_steps(problem: P, windows: Windows | None) -> tuple[P, tuple[Rows | None, ...]]:
    """With each report at the nearest step; or for a method with windows, in the row of its own."""
    if windows is not None and windows.length:
        return _by_window(problem, windows.shift)

    def packed(each: Observations) -> tuple[Observations, Rows | None]:
        if each.rows is None:
            return each, None
        nearest = each.rows.nearest
        _check_groups(each, nearest)
        instrument, rows = by_step(at_nearest(each), nearest, windows is not None)
        return instrument, dataclasses.replace(rows, steps=each.rows.steps)

    instruments, rows = zip(*map(packed, problem.instruments), strict=True)
    return with_instruments(problem, list(instruments)), rows


def _by_window(problem: P, shift: int) -> tuple[P, tuple[Rows | None, ...]]:
    """Each row lies where its window is solved: at its end, or at any earlier observation time."""
    others = [tables.steps(each) for each in problem.instruments if each.rows is None]
    if is_traced(others):
        raise InputError(
            "Beside a table, windows need to know the `steps` of the other instruments. Build the "
            "Problem inside `jit`, or close over it, in place of passing it in."
        )
    others = np.unique(np.concatenate([np.zeros(0, int), *others]))

    def packed(each: Observations) -> tuple[Observations, Rows | None]:
        if each.rows is None:
            return each, None
        ends = np.maximum(np.ceil(each.rows.steps / shift), 1).astype(int) * shift
        first = np.searchsorted(others, (ends - shift + 1) * (ends > shift))
        return by_step(each, np.minimum(np.append(others, ends.max())[first], ends), True)

    instruments, rows = zip(*map(packed, problem.instruments), strict=True)
    count = len(np.unique(np.concatenate([tables.steps(each) for each in instruments])))
    return replaced(with_instruments(problem, list(instruments)), time_count=count), rows


def _check_groups(each: Observations, steps: Int[np.ndarray, " p"]) -> None:
    if not isinstance(each.error, Correlated) or is_traced(each.error.groups):
        return
    pairs = np.column_stack([each.error.groups, steps])[each.rows.kept]  # type: ignore
    if len(np.unique(pairs, axis=0)) > len(np.unique(pairs[:, 0])):
        raise InputError(
            "This method takes each step on its own, but a group of `Correlated` errors spans "
            "several. Use a window, as in `Cycled(Var4D(), window=12)`, or estimate each group's "
            "error with `observations.with_bias`."
        )
