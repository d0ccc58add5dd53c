"""What became of each value in an analysis or a run, in the order that it was given."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dagrad._core import tree
from dagrad._core.checks import is_traced
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.driver import Analysis, solved_in
from dagrad.analysis._base.method import Method
from dagrad.analysis._base.solved import Solved
from dagrad.analysis._base.window import Observed, Window
from dagrad.errors import InputError
from dagrad.filters._run.run import Run
from dagrad.observations import tables
from dagrad.observations.flat import clock_of, place_labels
from dagrad.observations.instrument import Observations
from dagrad.observations.packing import in_given_order
from dagrad.observations.rows import Rows
from dagrad.system import System, with_instruments


class Feedback(NamedTuple):
    """One instrument's (k, p) tables. A departure is NaN where it is not known."""

    instrument: Observations  # as the method got it, before any check
    rows: Rows | None
    departure: Float[Array, "k p"]
    residual: Float[Array, "k p"]
    used: Bool[Array, "k p"]

    def column(self, table: Array, fill: float = np.nan) -> Float[Array, " m"]:
        """A (k, p) table, in the order given."""
        return table.ravel() if self.rows is None else in_given_order(self.rows, table, fill)

    @property
    def steps(self) -> Float[Array, " m"] | np.ndarray:
        if self.rows is not None:
            return self.rows.steps
        return jnp.repeat(tables.steps(self.instrument), tables.shape(self.instrument)[1])

    @property
    def weights(self) -> Float[Array, "k p"]:
        law = tables.law(self.instrument)
        if law is None:
            return self.used.astype(self.residual.dtype)
        terms = law.on(jnp.where(self.used, law.variance, 1), self.used, self.instrument.period)
        return self.used * terms.weights(jnp.where(self.used, self.residual, 0))


def feedback_of(result: Analysis | Run) -> list[Feedback]:
    if isinstance(result, Analysis):
        return list(_of_analysis(solved_in(result, "the departures")))
    if not isinstance(result, Run):
        raise InputError(f"Give a result of `analyse` or of `cycle`, not {type(result).__name__}.")
    if result.innovations is None or result.steps.ndim != 1:
        raise InputError('Give one run, with "innovations" in `keep`; for a batch, use `jax.vmap`.')
    return list(_of_run(result))


def _of_analysis(solved: Solved) -> Iterator[Feedback]:
    system = solved.system
    whole = solved.offered or system.instruments
    found = _departures(with_instruments(system, whole), solved.method, solved.unknowns)
    used = map(tables.present, system.instruments)
    return map(Feedback, whole, solved.rows, *found, used)


@compiled
def _departures(system: System, method: Method, unknowns: object) -> tuple[Observed, Observed]:
    """From the background, and from the analysis."""
    window = Window(method.pose(system))
    states = jax.tree.map(lambda *both: jnp.stack(both), window.background, unknowns)
    both = jax.lax.map(lambda x: window.departures(window.observe(x)), states)
    both = [jnp.where(there, d, jnp.nan) for there, d in zip(window.present, both, strict=True)]
    return [d[0] for d in both], [d[1] for d in both]


def _of_run(run: Run) -> Iterator[Feedback]:
    fit, observed, start = run.innovations, run.internals.observed, 0
    assert fit is not None
    for each, given in zip(observed.instruments, observed.rows, strict=True):
        times = jnp.searchsorted(run.steps, jnp.asarray(tables.steps(each)))
        own = times, slice(start, start + tables.shape(each)[1])
        used, start = fit.present[own], own[1].stop
        departure, residual = (
            jnp.where(used, a[own], jnp.nan) for a in (fit.departure, fit.residual)
        )
        yield Feedback(each, given, departure, residual, used)


def labels_of(instruments: list[Observations], rows: list[Rows | None]) -> list[dict]:
    """For each instrument, the columns that say which its values are."""
    clock = clock_of(tuple(rows))
    counts = [
        0 if given else stations_of(a).max() + 1 for a, given in zip(instruments, rows, strict=True)
    ]
    starts = np.cumsum([0, *counts])  # numbered stations run on from one instrument to the next

    def labels(index: int, each: Observations, given: Rows | None) -> dict[str, np.ndarray]:
        field = getattr(each.operator, "field", None)
        name = "observations" + f"[{index}]" * (len(rows) > 1) if field is None else str(field)
        if given is not None:
            count, named = len(given.steps), {"variable": given.name or name}
            columns = {"time": given.steps} | dict(given.labels) | {"units": given.units or ""}
            return {key: np.broadcast_to(a, count) for key, a in (named | columns).items()}
        k, p = tables.shape(each)
        steps = np.repeat(tables.steps(each), p)
        columns = {
            "station": stations_of(each).ravel() + starts[index],
            "time": clock.at(steps) if clock else steps,
        }
        points = getattr(each.operator, "points", None)
        points = each.where if points is None else np.tile(points, (k, 1))
        if getattr(points, "shape", ())[:-1] in ((k * p,), (k, p)):
            columns |= place_labels(np.reshape(points, (k * p, -1)), each.operator)
        return columns | {"variable": np.full(k * p, name), "units": np.full(k * p, "")}

    return list(map(labels, range(len(rows)), instruments, rows))


def stations_of(each: Observations) -> Int[np.ndarray, "k p"]:
    """A number for each value: its column, or its place if places recur in other columns."""
    k, p = tables.shape(each)
    columns = np.tile(np.arange(p), (k, 1))
    leaves = [a for a in jax.tree.leaves(each.where) if k > 1 and a.shape[:2] == (k, p)]
    if not leaves or is_traced(leaves, each.values):
        return columns
    there = ~np.isnan(each.values).reshape(k, p)
    if not there.any():
        return columns
    places = np.column_stack([np.asarray(a)[there].reshape(there.sum(), -1) for a in leaves])
    distinct, codes = np.unique(places, axis=0, return_inverse=True)
    pairs = np.unique(codes.ravel() * p + columns[there])
    if 2 * len(distinct) <= len(places) and len(pairs) > len(distinct):
        columns[there], columns[~there] = codes.ravel(), 0
    return columns


def groups_of(
    instruments: list[Observations], rows: list[Rows | None], by: str | list[str]
) -> tuple[list, Int[np.ndarray, " m"]]:
    """The names of the groups, and the group of each value of all the instruments, or −1."""
    keys, every = [by] if isinstance(by, str) else list(by), labels_of(instruments, rows)
    for labels in every:
        labels.setdefault("kind", labels["variable"])
    known = {key for labels in every for key in labels} - {"value"}
    if not keys or not set(keys) <= known:
        raise InputError(f"by takes labels from {', '.join(sorted(known))}, not {by!r}.")
    names: dict[object, int] = {}
    codes = []
    for labels in every:
        if not set(keys) <= set(labels):
            codes.append(np.full(len(labels["time"]), -1))
            continue
        table = np.rec.fromarrays([labels[key] for key in keys])
        unknown = np.any([labels[key] != labels[key] for key in keys], 0)
        distinct, own = np.unique(table[~unknown], return_inverse=True)
        found = [name[0] if isinstance(by, str) else name for name in distinct.tolist()]
        numbers = np.array([names.setdefault(name, len(names)) for name in found], int)
        codes.append(np.full(len(table), -1))
        codes[-1][~unknown] = numbers[own]
    return list(names), np.concatenate(codes)


def sums_by(
    instruments: list[Observations],
    rows: tuple[Rows | None, ...],
    by: str | list[str],
    shares: Array | list[Array],
) -> dict[object, Array]:
    """For each group, of shares that are laid out like the values."""
    names, codes = groups_of(instruments, list(rows), by)
    return dict(
        zip(names, jax.ops.segment_sum(tree.flatten(shares), codes, len(names)), strict=True)
    )
