"""Fewer reports, where they lie closer together than the model can tell apart."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from dagrad._core.checks import is_traced, not_a_share, refuse
from dagrad._core.conversion import as_float, owned
from dagrad._core.partition import replaced
from dagrad.errors import InputError
from dagrad.observations import tables
from dagrad.observations.flat import is_on_sphere
from dagrad.observations.instrument import Observations
from dagrad.observations.laws import with_variance
from dagrad.observations.packing import each_report, leaving_out, taken
from dagrad.observations.rows import Rows

_PLACE = ("lat", "lon", "level", "elevation")


def thin(table: Observations, size: Any, *, steps: float = 1.0) -> Observations:
    """Keep one report in each cell of space and time: that nearest to its middle.

    The others stay in the table, and are left out as "thinned".

    Args:
        table: from `Observations.from_table`.
        size: of a cell, along each column of `where`: one number, a list, or a dict like `where`.
            With 0, a cell holds only equal values, such as one level or one channel. With infinity,
            that column does not count.
        steps: its length in time, in model steps.
    """
    _, used, cells, distances = _cells(_on_one_turn(table), size, steps)
    order = np.lexsort((distances, cells))
    lost = np.zeros(len(table.values), bool)
    lost[used[order[1:]]] = np.diff(cells[order]) == 0
    return leaving_out(table, lost, "thinned")


def superobs(
    table: Observations, size: Any, *, steps: float = 1.0, correlation: float = 0.5
) -> Observations:
    """A table with one superobservation for each cell: the mean of its reports, by their weights.

    Its time and its place are such means too, and its label `count` says of how many. The other
    labels are those of the report nearest to the cell's middle.

    Args:
        table, size, steps: as in `thin`.
        correlation: between the errors within a cell. That share of them does not average out.
    """
    refuse([not_a_share(correlation, "correlation")])
    table = _on_one_turn(table)
    rows, used, cells, distances = _cells(table, size, steps)
    if hasattr(table.operator, "grid"):  # whose places may be written as whole numbers
        table = replaced(table, where=as_float(table.where, "where"))
    variances = tables.variances(table)
    if variances is None or not len(used):
        raise InputError("superobs needs reports with values, whose errors are given as variances.")
    variances = np.broadcast_to(np.asarray(variances, float), table.values.shape)[used]
    shares = 1 / variances / np.bincount(cells, 1 / variances)[cells]
    order = np.lexsort((distances, cells))
    central = used[order[np.unique(cells[order], return_index=True)[1]]]

    def mean(column: ArrayLike) -> np.ndarray:
        """Summed as differences from the central report, so that equal values stay exact."""
        column = np.asarray(column)
        if column.dtype.kind != "f":
            if (column[used] != column[central][cells]).any():
                raise InputError(
                    "A cell holds different whole numbers in `where`. Give places as floats, and "
                    "give an index or a channel a size of 0."
                )
            return column[central]
        apart = column[used].astype(float) - column[central][cells]
        return column[central] + _sums(cells, (shares * apart.T).T)

    merged = each_report(replaced(table, period=None), lambda a: owned(mean(a), a.dtype))
    values, period = np.asarray(table.values, float), np.asarray(tables.periods(table))[0, used]
    apart = values[used] - values[central][cells]
    apart -= np.round(apart / period) * np.where(np.isinf(period), 0, period)
    values = values[central] + _sums(cells, shares * apart)
    shared = _sums(cells, shares * variances**0.5) ** 2
    variance = correlation * shared + (1 - correlation) * _sums(cells, shares**2 * variances)
    values, variance = (owned(a, table.values.dtype) for a in (values, variance))
    law, times = tables.law(merged), mean(rows.steps)
    labels = {
        name: mean(1.0 * a) if name in _PLACE and a.dtype.kind in "fiu" else a[central]
        for name, a in rows.labels.items()
    }
    labels["count"] = np.bincount(cells)
    labels |= {} if rows.clock is None else {"time": rows.clock.at(times)}
    return replaced(
        merged,
        values=values,
        period=None if table.period is None else taken(tables.periods(table)[0], central),
        error=tables.unchecked(variance) if law is None else with_variance(law, variance),
        rows=Rows(times, rows.reasons[central], labels, rows.clock, rows.name, rows.units),
        last_step=math.ceil(times.max()),
    )


def _on_one_turn(table: Observations) -> Observations:
    """With its longitudes from 0 to 360, if some are counted so and some from −180."""
    rows = getattr(table, "rows", None)
    if rows is None or is_traced(table.where) or not is_on_sphere(table.operator):
        return table
    where = np.array(table.where)
    if not ((where[:, -1] < 0).any() and (where[:, -1] > 180).any()):
        return table
    where[:, -1] %= 360
    rows = dataclasses.replace(rows, labels={**rows.labels, "lon": where[:, -1]})
    return replaced(table, where=owned(where), rows=rows)


def _sums(cells: Int[np.ndarray, " p"], values: Float[np.ndarray, "p ..."]) -> np.ndarray:
    total = np.zeros((cells.max() + 1, *values.shape[1:]))
    np.add.at(total, cells, values)
    return total


def _cells(
    table: Observations, size: Any, steps: float
) -> tuple[Rows, Int[np.ndarray, " p"], Int[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """The reports that are in use, the cell of each, and its squared distance from the middle."""
    rows = getattr(table, "rows", None)
    if rows is None or is_traced(table.values, table.where):
        raise InputError("Give a table from `Observations.from_table`, outside `jit` and `grad`.")
    used = np.flatnonzero(~np.isnan(table.values))
    try:
        leaves, layout = jax.tree.flatten(table.where)
        by_leaf = layout.flatten_up_to(size) if isinstance(size, dict) else [size] * len(leaves)
        pairs = zip(leaves, by_leaf, strict=True)
        parts = [(np.asarray(a, float).reshape(len(a), -1), each) for a, each in pairs]
        sizes = [np.broadcast_to(np.asarray(each, float), a.shape[1:]) for a, each in parts]
    except (ValueError, TypeError):
        shapes = jax.tree.map(np.shape, table.where)
        raise InputError(f"size must be laid out like `where`, which is {shapes}.") from None
    sizes = np.concatenate([*sizes, [steps]])
    if not (sizes >= 0).all():
        raise InputError(f"size and steps must be 0 or more, not {size} and {steps}.")
    places = np.column_stack([*(a for a, _ in parts), rows.steps])[used]
    places /= np.where(sizes > 0, sizes, 1)
    middles = np.where(sizes > 0, np.floor(places + 0.5), places)
    cells = np.unique(middles, axis=0, return_inverse=True)[1].ravel()
    return rows, used, cells, ((places - middles) ** 2).sum(1)
