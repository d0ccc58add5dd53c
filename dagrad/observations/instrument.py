"""What one instrument measured, when, and how well."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import naming, not_positive, refuse
from dagrad._core.conversion import as_coordinates, as_float, setting
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad._tracing.callables import as_callable
from dagrad.covariance import Covariance, Diagonal
from dagrad.errors import InputError
from dagrad.observations import flat, tables
from dagrad.observations.angles import as_period
from dagrad.observations.correlated import Correlated
from dagrad.observations.laws import Law, with_variance
from dagrad.observations.operators import Matrix
from dagrad.observations.packing import taken
from dagrad.observations.rows import Rows
from dagrad.observations.schedule import as_steps, as_where, overlap
from dagrad.observations.timing import Timing

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO, BCSR

    from dagrad._data.reports import Reports


class Observations(eqx.Module):
    """The values from one instrument.

    Args:
        values: shape (p,) at step 0, or (k, p) with `steps`; or (k,) for one value at each.
            NaN, None and a mask mean missing. None may stand for a whole row.
        operator: `operator(state)`, or `operator(state, where)`, which gives p values;
            or a matrix on the flattened state, full or sparse. Only `update`, given the
            predicted values, can do without it.
        error: R at each time, in the values' units squared: a covariance, one variance, p variances
            or a (p, p) matrix. Variances that change in time are `Diagonal` of shape (k, p), or the
            plain array if k ≠ p, and matrices that do are (k, p, p). Or a law from
            `dagrad.observations`, such as `Huber`.
        steps: k increasing model steps, from 0 on. The last one fixes the length of the
            compiled loop, so they cannot be traced here.
        where: arrays with a leading axis k, if `steps` is given. The operator gets each
            time's slice.
        positions: where the values lie, for localisation: (p, d) or (k, p, d) in the
            grid's coordinates. By default they are found from the operator.
        period: for angles, in their own unit, such as 360.0: one number, or one for each value,
            with infinity for those that are not angles. Departures then go the short way round.
        sum_over, mean_over: each value is the sum, or the mean, of the operator over so many
            steps, the last of which is its own.

    Attributes:
        last_step: the last of `steps`, which is known under `jit` too.
        overlap: the most rows whose sums are under way at one step.
    """

    values: Float[Array, "*k p"]
    operator: Any
    error: Covariance | Law | Float[Array, "..."]
    steps: Int[Array, " k"] | None
    where: PyTree
    positions: Float[Array, "..."] | None
    period: Float[Array, "..."] | None
    check: Float[Array, ""] | None = eqx.field(repr=False)
    timing: Timing | None = eqx.field(repr=False)  # of a table, once it has been packed
    rows: Rows | None = eqx.field(static=True, repr=False)  # and until then
    last_step: int = eqx.field(static=True)
    sum_over: int | None = eqx.field(static=True)
    mean_over: int | None = eqx.field(static=True)
    overlap: int = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        values: ArrayLike,
        operator: Callable[..., Array] | ArrayLike | None = None,
        error: Covariance | Law | ArrayLike,
        steps: ArrayLike | None = None,
        where: PyTree = None,
        positions: ArrayLike | None = None,
        period: ArrayLike | None = None,
        sum_over: int | None = None,
        mean_over: int | None = None,
    ) -> None:
        self.check = self.timing = self.rows = None
        self.values = as_float(_fill_missing_rows(values), "values")
        self.operator = None if operator is None else _as_operator(operator)
        self.positions = None if positions is None else as_coordinates(positions, "positions")
        known = as_steps(steps, self.values.shape)
        self.last_step = 0 if known is None else int(known[-1])
        with jax.ensure_compile_time_eval():
            self.steps = None if known is None else jnp.asarray(known, jnp.int32)
            self.where = as_where(where, self.values)
        self.error = _as_error(error, *tables.shape(self), self.steps is not None)
        self.period = None if period is None else as_period(period, *tables.shape(self))
        self.sum_over, self.mean_over = sum_over, mean_over
        self.overlap = overlap(known, sum_over, mean_over, period is not None)
        for leaf in jax.tree.leaves(self.where):
            if known is not None and leaf.shape[:1] != known.shape:
                raise InputError(
                    f"where has shape {leaf.shape}, but steps has {known.shape}; "
                    "give one slice of `where` for each step."
                )
        if isinstance(self.error, Law):
            with naming("error"):
                _check_law(self.error, self.period, *tables.shape(self))
        refuse(tables.faults(self))

    @classmethod
    def from_table(
        cls,
        values: "ArrayLike | Reports",
        *,
        operator: Callable[..., Array] | ArrayLike,
        times: Any = None,
        start: Any = None,
        dt: Any = None,
        where: PyTree = None,
        error: Correlated | Law | ArrayLike | None = None,
        ids: Any = None,
        labels: Mapping[str, Any] | None = None,
        name: str | None = None,
        units: str | None = None,
        check: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        period: ArrayLike | None = None,
    ) -> Self:
        """Reports that each have a time and a place of their own, as columns in any order.

        A window compares each report at its own time, linearly between the model's steps, and a
        filter at the nearest step. One with no time or no place is left out.

        Args:
            values: one for each report. Or what `io.read_reports` gives, whose times, places,
                errors, stations, flags and units then stand in for the arguments left out.
            operator: `operator(state, where)` gets some rows of `where`, and gives a value for
                each. With no `where`, `operator(state)` gives one for all reports or one for each.
            times: dates, durations or numbers. Without them, all the reports are at step 0.
            start, dt: the time of step 0 and the length of a model step. With dates they are a date
                and a duration, such as "30min". With numbers they are 0 and 1 by default.
            where: an array, or a dict of arrays, with a row for each report.
            error: one variance or one for each report, or `observations.Correlated`, or a law.
            ids: each report's station.
            labels: further columns for the results, by name, such as "kind" or "level".
            name, units: of the variable. What `read_reports` gives is converted to these units,
                and `error` is then in them. An `Atmosphere` knows those of its temperature,
                humidity, height and pressure.
            check: leave out a report that is more than so many standard deviations from the
                background, counting the errors of both.
            positions, period: as in `Observations`.
        """
        given = flat.Columns(values, times, where, error, ids, labels or {}, units)
        if hasattr(values, "flagged") and hasattr(values, "level_units"):
            given = flat.of_reports(given, operator, start is not None or dt is not None)
        values = as_float(given.values, "values")
        if values.ndim != 1 or not values.size:
            raise InputError(f"values has shape {values.shape}; give a column of one or more.")
        if given.error is None:
            raise InputError("Give `error`: one variance, or one for each report.")
        operator, where = _as_operator(operator), flat.in_operator_order(given.where, operator)
        if where is None:
            operator, where = flat.ByRow(operator, len(values)), np.arange(len(values))
        where = as_where(where, values)
        for leaf in jax.tree.leaves(where):
            flat.check_length("where", leaf.shape[:1], len(values))
        given = given._replace(labels=flat.place_labels(given.where, operator) | {**given.labels})
        name = name or getattr(operator, "field", None)
        rows = flat.rows_of(given, values, where, start, dt, name and str(name))
        if positions is not None:
            flat.check_length("positions", np.shape(positions)[:1], len(values))
            positions = as_coordinates(positions, "positions").reshape(len(values), -1)
        error = _as_column(given.error, len(values))
        # What is left out need have no error.
        counted = taken(values, np.where(rows.kept, np.arange(len(values)), -1), np.nan)
        made = cls(values=counted, operator=operator, error=error, where=where, period=period)
        check = setting("check")(check)
        refuse([] if check is None else [not_positive(check, "check")])
        last_step = math.ceil(rows.steps[rows.kept].max(initial=0))
        return replaced(made, positions=positions, check=check, rows=rows, last_step=last_step)

    @property
    def left_out(self) -> dict[str, int]:
        """Of a table, how many reports are left out for each reason."""
        reasons = np.array([]) if self.rows is None else self.rows.reasons[~self.rows.kept]
        return dict(Counter(reasons.tolist()))


def _as_column(error: Correlated | Law | ArrayLike, count: int) -> Covariance | Law:
    if isinstance(error, Covariance) and not isinstance(error, Correlated | Diagonal):
        raise InputError("For errors that a table's reports share, give `observations.Correlated`.")
    if isinstance(error, Correlated | Law):
        given = error.variance
    else:
        given = as_float(getattr(error, "variances", error), "error")
        error = tables.unchecked(given)
    if given.ndim:
        flat.check_length("error", given.shape, count)
    return error


def _fill_missing_rows(values: ArrayLike) -> ArrayLike | list:
    """Put a row of NaN in the place of each None among rows."""
    holds_objects = getattr(values, "dtype", None) == np.dtype(object) and np.ndim(values) == 1
    if not holds_objects and not isinstance(values, list | tuple):
        return values
    rows = list(values)  # type: ignore
    for row in rows:
        if isinstance(row, list | tuple) or getattr(row, "ndim", 0):
            missing = np.full(len(row), np.nan, np.float32)  # float64 would widen the other rows
            return [missing if each is None else each for each in rows]
    return values


def _check_law(law: Law, period: Array | None, k: int, p: int) -> None:
    if law.variance.shape not in ((), (p,), (k, p)):
        raise InputError(f"variance has shape {law.variance.shape}, not (), {(p,)} or {(k, p)}.")
    law.on(law.variance, np.broadcast_to(True, (k, p)), period)  # type: ignore


def _as_operator(operator: Callable[..., Array] | ArrayLike) -> Callable[..., Array]:
    if type(operator).__module__.startswith("jax.experimental.sparse"):
        return jax.tree_util.Partial(_sparse_product, operator)
    is_table = hasattr(operator, "shape") or isinstance(operator, list | tuple)
    if is_table and not callable(operator):
        return Matrix(operator)
    return as_callable(operator, "operator")


def _sparse_product(matrix: "BCOO | BCSR", state: Vector) -> Float[Array, " p"]:
    return matrix @ tree.flatten(state)


def _as_error(
    given: Covariance | Law | ArrayLike, k: int, p: int, timed: bool
) -> Covariance | Law | Array:
    """Forms that can only mean one variance for each time become (k, p)."""

    def by_time(variances: Vector) -> Vector:
        shape = getattr(variances, "shape", None)
        if timed and shape not in ((p,), (k, p), (p, p)) and shape in ((k,), (k, 1), (k, p, 1)):
            return jnp.broadcast_to(variances.reshape(k, -1), (k, p))
        return variances

    if isinstance(given, Law):
        return with_variance(given, by_time(given.variance))
    if isinstance(given, Diagonal):
        spread = by_time(given.variances)
        return given if spread is given.variances else tables.unchecked(spread)
    if isinstance(given, Covariance):
        return given
    error = as_float(given, "error")
    spread = by_time(error)
    if spread is not error:
        return tables.unchecked(spread)
    if error.ndim == 3 and error.shape != (k, p, p):
        raise InputError(
            f"error has shape {error.shape}, but a matrix for each time is {(k, p, p)}."
        )
    return error
