"""A flat table of reports, as the arguments of `Observations`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dagrad._core.checks import is_traced
from dagrad._core.conversion import labels_of
from dagrad._core.tree import Vector
from dagrad.errors import InputError
from dagrad.grids import LatLon
from dagrad.grids.layered import sphere_of
from dagrad.grids.transposed import untransposed
from dagrad.observations.clock import Clock, on_clock
from dagrad.observations.operators import Speed
from dagrad.observations.rows import Rows, as_label

_METRES = ("metres", "meters", "metre", "meter", "gpm")
_OF_RESULTS = "variable units value background analysis departure residual error weight reason"


class Columns(NamedTuple):
    """The arguments of `from_table` that `Reports` can stand in for."""

    values: Any
    times: Any
    where: PyTree
    error: Any
    ids: Any
    labels: Mapping[str, Any]
    units: str | None
    flagged: Bool[np.ndarray, " p"] | None = None


def of_reports(given: Columns, operator: Any, is_timed: bool) -> Columns:
    """With the columns of what `read_reports` gave, wherever the user gave none."""
    operator = _placing(operator)
    own = getattr(operator, "units", None)
    reports = given.values.to(given.units or own)
    if not np.allclose(reports.to(own).values, reports.values, 1e-9, 0, equal_nan=True):
        raise InputError(f"The operator gives {own}, not {given.units}; leave out `units`.")
    place = {"level": reports.level, "lat": reports.lat, "lon": reports.lon}
    labels = {"time": reports.time, "elevation": reports.elevation, "kind": reports.kind} | place
    coordinates = getattr(operator, "coordinates", None) or _coordinates(operator, reports.level)
    missing = [name for name in coordinates if labels[name] is None]
    if missing and given.where is None:
        raise InputError(f"The operator needs each report's {missing[0]}, but these have none.")
    where = given.where
    if where is None:
        factors = {"level": _level_factor(reports.level_units, operator)}
        where = np.column_stack([labels[a] * factors.get(a, 1) for a in coordinates])
    stated = reports.error
    if given.error is None and (stated is None or not (stated > 0).any()):
        raise InputError("These reports state no errors; give `error`, as a variance.")
    error = given.error
    if error is None:
        error = np.where(stated > 0, stated, np.median(stated[stated > 0])) ** 2
    if is_timed and given.times is None and reports.time is None:
        raise InputError("These reports have no times; give `times`, or leave out start and dt.")
    return Columns(
        reports.values,
        reports.time if is_timed and given.times is None else given.times,
        where,
        error,
        reports.station if given.ids is None else given.ids,
        {name: a for name, a in labels.items() if a is not None} | dict(given.labels),
        given.units or reports.units,
        reports.flagged,
    )


def _placing(operator: Any) -> Any:
    """The one that knows what `where` holds."""
    return operator.u if isinstance(operator, Speed) else operator


def _level_factor(units: str | None, operator: Any) -> float:
    """From the reports' levels to those that the operator takes, if it says which."""
    wanted = getattr(operator, "level_units", None)
    if (units, wanted) == ("hPa", "Pa"):
        return 100.0
    if units and wanted and units not in (wanted, *_METRES * (wanted == "m")):
        raise InputError(f"The operator takes levels in {wanted}, but the reports' are in {units}.")
    return 1.0


def _coordinates(operator: Any, level: object) -> tuple[str, ...]:
    """The columns of `where` on the sphere."""
    grid = getattr(operator, "grid", None)
    is_flat = level is None or (grid is not None and isinstance(untransposed(grid), LatLon))
    return ("lat", "lon") if is_flat else ("level", "lat", "lon")


def is_on_sphere(operator: Any) -> bool:
    """Whether the last two columns of its `where` are the latitude and the longitude."""
    grid = getattr(_placing(operator), "grid", None)
    return grid is not None and sphere_of(grid) is not None


def in_operator_order(where: PyTree, operator: Any) -> PyTree:
    """Named columns as one array, with the latitude and the longitude where the operator looks."""
    is_named = isinstance(where, Mapping) or (labels_of(where) and np.ndim(where) == 2)
    if not is_named or not is_on_sphere(operator):
        return where
    names = sorted(where, key=lambda name: {"lat": 1, "lon": 2}.get(str(name).lower()[:3], 0))
    return (jnp if is_traced(where) else np).column_stack([where[name] for name in names])


def place_labels(where: PyTree, operator: Any) -> dict[str, Any]:
    """Those columns of `where` that have a name, from the user or from a grid on the sphere."""
    names = labels_of(where) if np.ndim(getattr(where, "values", 0)) == 2 else None
    if names is not None:
        return dict(zip(names, np.asarray(where).T, strict=True))
    if isinstance(where, Mapping):
        return {name: a for name, a in where.items() if np.ndim(a) == 1 and not is_traced(a)}
    if not is_on_sphere(operator) or isinstance(where, tuple) or is_traced(where):
        return {}
    names = getattr(_placing(operator), "coordinates", ("level", "lat", "lon"))
    return dict(zip(names[::-1], np.asarray(where).T[::-1], strict=False))


def rows_of(
    given: Columns, values: Array, where: PyTree, start: Any, dt: Any, name: str | None
) -> Rows:
    """`values` and `where` are those of the table, converted."""
    count, clock = len(values), None
    labels = {"station": given.ids} if given.ids is not None else {}
    labels = {key: as_label(a) for key, a in (labels | dict(given.labels)).items()}
    labels = {key: np.full(count, a) if a.ndim == 0 else a for key, a in labels.items()}
    taken = labels.keys() & set(_OF_RESULTS.split())
    labels = {f"given_{key}" if key in taken else key: a for key, a in labels.items()}
    steps = np.zeros(count)
    if given.times is not None:
        check_length("times", np.shape(given.times), count)
        steps, labels["time"], clock = on_clock(given.times, start, dt)
    elif start is not None or dt is not None:
        raise InputError("start and dt count the steps to each report's time; give `times` too.")
    for key, column in labels.items():
        check_length("ids" if key == "station" else key, column.shape, count)
    rows = Rows(np.nan_to_num(steps), np.full(count, ""), labels, clock, name, given.units)
    rows = rows.leaving_out(_has_no_place(where, count), "no position", values)
    rows = rows.leaving_out(np.isnan(steps), "no time", values)
    return rows if given.flagged is None else rows.leaving_out(given.flagged, "flagged", values)


def check_length(name: str, shape: tuple[int, ...], count: int) -> None:
    if shape != (count,):
        raise InputError(
            f"{name} has shape {shape}, but values has {(count,)}; give one for each report."
        )


def _has_no_place(where: PyTree, count: int) -> Bool[np.ndarray, " p"]:
    known = [np.asarray(a).reshape(count, -1) for a in jax.tree.leaves(where) if not is_traced(a)]
    return np.any([np.zeros(count, bool), *(~np.isfinite(a).all(1) for a in known)], 0)


class ByRow(eqx.Module):
    """An operator that takes no place, and gives one value for all reports or one for each."""

    operator: Callable[..., Array]
    count: int = eqx.field(static=True)

    def __call__(self, state: Vector, rows: Int[Array, " p"]) -> Float[Array, " p"]:
        values = jnp.ravel(jnp.asarray(self.operator(state)))
        if len(values) not in (1, self.count):
            raise InputError(
                f"with no `where`, it must give one value or {self.count}, but gives {len(values)}."
            )
        return values[rows % len(values)]


def clock_of(rows: tuple[Rows | None, ...]) -> Clock | None:
    """The one that these tables share."""
    clocks = {each.clock for each in rows if each is not None and each.clock is not None}
    dated = {each for each in clocks if not isinstance(each.dt, float)}
    if len(dated) > 1:
        raise InputError("The tables have different `start` or `dt`, but step 0 is one time.")
    return next(iter(dated or clocks)) if len(dated or clocks) == 1 else None
