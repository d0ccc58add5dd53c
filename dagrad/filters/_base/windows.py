"""Time windows that follow one another or slide, for the methods that fit a trajectory."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import as_count, is_traced
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad._tracing.branches import when
from dagrad.analysis._base.window import Observed, Window
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief
from dagrad.filters._base.filter import Outcome, Steps
from dagrad.filters._base.schedule import Schedule
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import Reading, TimeSlot
from dagrad.forecast import Model, repeat
from dagrad.models.stepping import Wrapper, step_of
from dagrad.observations import tables
from dagrad.observations.correlated import Correlated
from dagrad.observations.instrument import Observations
from dagrad.observations.laws import Law
from dagrad.observations.packing import each_report
from dagrad.observations.timing import Timing
from dagrad.system import Ingredients, System


class _HasDone(Protocol):
    @property
    def done(self) -> Int[Array, ""]: ...


T = TypeVar("T")
S = TypeVar("S", bound=_HasDone)
R = TypeVar("R")


def check_window(window: int | None, shift: int | None) -> None:
    if window is not None:
        as_count(window, "window", least=0)
    if shift is not None and (as_count(shift, "shift") > (window or 0)):
        raise InputError("shift needs a `window` at least as long, or observations would be lost.")


def _mean_spacing(problem: Ingredients) -> int:
    """Of the observation times. It is the same whether or not `jit` hides the steps, and whether or
    not tables have been packed."""
    own = [np.ceil(each.rows.steps[each.rows.kept]) for each in problem.instruments if each.rows]
    own += [np.ravel(each.timing.steps) for each in problem.instruments if each.timing]
    if not own:
        return -(-problem.last_step // len(Schedule(problem).steps))
    others = [tables.steps(each) for each in problem.instruments if not (each.rows or each.timing)]
    steps = np.unique(np.concatenate(own if is_traced(others) else own + others))
    return math.ceil(steps.max(initial=0) / max(len(steps), 1))


def windows_of(plan: Any) -> "Windows | None":
    """Those that a filter's plan is, or holds."""
    windows = getattr(plan, "windows", plan)
    return windows if isinstance(windows, Windows) else None


class Fit(NamedTuple):
    """Of one row of a table: y − H(x) before and after its window's solve, and which were used."""

    departure: Float[Array, " p"]
    residual: Float[Array, " p"]
    present: Bool[Array, " p"]


class Windows(eqx.Module):
    """Windows of `length` steps that end at each multiple of `shift`, and start at 0 or later.

    Each takes the observations that no earlier one took, and with `reuse` also the older ones
    after its start. With a length of 0, every observation time is a window of its own.
    """

    length: int = eqx.field(static=True)
    shift: int = eqx.field(static=True)
    reuse: bool = eqx.field(static=True)
    capacities: tuple[int, ...] = eqx.field(static=True)  # each instrument's rows in one window

    def __init__(
        self, problem: Ingredients, length: int | None, shift: int | None, reuse: bool = False
    ) -> None:
        if problem.model is None:
            length, shift = 0, None
        elif length is None:
            length = _mean_spacing(problem)
        self.length, self.shift = length, shift or max(length, 1)
        self.reuse = reuse and self.shift < length
        reach = length if self.reuse else self.shift

        def capacity(steps: Any) -> int:
            if is_traced(steps) or not length:
                return min(len(steps), reach + 1 if length else 1)
            steps = np.maximum(np.asarray(steps), 1)  # step 0 goes with the first window
            ends = -(-steps // self.shift) * self.shift
            first, last = np.searchsorted(steps, [ends - reach, ends], side="right")
            return int((last - first).max())

        self.capacities = tuple(capacity(tables.steps(each)) for each in problem.instruments)

    def count(self, system: StateSpace) -> int:
        """About how many there are, if they do not slide."""
        pairs = zip(system.instruments, self.capacities, strict=True)
        return max(len(each.steps) // capacity for each, capacity in pairs)

    def end(self, step: Int[Array, ""]) -> Int[Array, ""]:
        """The end of the window that takes the observations of this step."""
        return jnp.maximum(-(-step // self.shift), 1) * self.shift if self.length else step

    def start(self, step: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.maximum(self.end(step) - self.length, 0)

    def problem(self, system: StateSpace, now: TimeSlot, own: Any) -> tuple[System, Array]:
        """The window that takes `now`, from this state at its start; and its last observed step."""
        start, firsts = self.start(now.step), self._firsts(now)
        parts = [
            self._rows(each.instrument, first + jnp.arange(capacity, dtype=first.dtype), now.step)
            for each, first, capacity in zip(now.readings, firsts, self.capacities, strict=True)
        ]
        if not self.length:  # less any values that have failed a check
            parts = [
                (tables.refilled(part, jnp.where(each.present, each.values, jnp.nan)), last)
                if part.check is not None
                else (part, last)
                for (part, last), each in zip(parts, now.readings, strict=True)
            ]
        model = system.problem.model
        model = None if model is None else _Later(model, start)
        instruments, lasts = zip(*parts, strict=True)
        problem = dataclasses.replace(
            system.starting_from(own), observations=instruments, model=model, model_error=None
        )
        return problem, jnp.stack(lasts).max()

    def _firsts(self, now: TimeSlot) -> list[Array]:
        """Each instrument's first row in the window."""
        start = self.start(now.step)
        return [
            jnp.searchsorted(each.instrument.steps, start + (start > 0))
            if self.reuse
            else each.first
            for each in now.readings
        ]

    def fits(
        self, now: TimeSlot, window: Window, before: Observed, after: Observed
    ) -> list[Fit | None]:
        """Of each table's newest row, from what the background and the analysis predict."""
        parts = zip(
            window.departures(before), window.departures(after), window.present, strict=True
        )

        def newest(each: Reading, first: Array, tables: tuple[Array, ...]) -> Fit | None:
            if each.instrument.timing is None:
                return None
            rows = (a.reshape(-1, len(each.values))[each.row - first] for a in tables)
            return Fit(*(jnp.where(each.present, row, jnp.zeros_like(row)) for row in rows))

        return list(map(newest, now.readings, self._firsts(now), parts))

    def _reports(
        self, each: Any, rows: Int[Array, " r"], inside: Bool[Array, " r"], step: Array
    ) -> tuple[Observations, Array]:
        """These rows of a table, as one."""
        part: Any = each_report(each, lambda a: a[rows].reshape(-1, *a.shape[2:]))
        start, steps = self.start(step), part.timing.steps
        inside = jnp.repeat(inside, each.values.shape[1])
        inside &= (steps > start) | (start == 0) | (not self.length)
        part = replaced(
            part,
            values=jnp.where(inside, part.values, jnp.nan),
            timing=Timing(jnp.where(inside, steps - start, 0), part.timing.lags),
            steps=None,
            last_step=self.length,
        )
        return part, jnp.maximum(jnp.where(inside, steps, 0).max(), step)

    def _rows(self, each: Any, rows: Int[Array, " r"], step: Array) -> tuple[Observations, Array]:
        inside = (rows < len(each.steps)) & (each.steps[rows] <= self.end(step))
        rows, error, period = jnp.minimum(rows, len(each.steps) - 1), each.error, each.period
        if each.timing is not None:
            return self._reports(each, rows, inside, step)
        if isinstance(error, Law):
            error = error.at(rows)
        elif isinstance(error, Correlated) and error.variance.ndim == 2:
            error = error.row(rows)
        elif (variances := tables.variances(each)) is not None and variances.ndim == 2:
            error = tables.unchecked(variances[rows])
        elif tables.matrices(each) is not None:
            error = error[rows]
        part = replaced(
            each,
            values=jnp.where(inside[:, None], each.values[rows], jnp.nan),
            error=error,
            # Spare rows are missing values, at a step that the window never reaches.
            steps=jnp.where(inside, each.steps[rows] - self.start(step), self.length + 1),
            where=tree.take(each.where, rows),
            positions=None,
            period=period if period is None or period.ndim < 2 else period[rows],
            last_step=self.length,
        )
        return part, jnp.where(inside, each.steps[rows], step).max()

    def onwards(self, advance: Callable[[T, Array], T], x: T, step: Int[Array, ""]) -> T:
        """From the start of this step's window, to the step."""
        return repeat(advance, x, self.start(step), step - self.start(step), self.length)

    def slide(self, advance: Callable[[Any, Array], Any], state: T, step: Int[Array, ""]) -> T:
        """If a new window opens after this step, its `background` is the `analysis`, moved on."""
        start = self.start(step)

        def move() -> Any:
            count = self.start(step + 1) - start if self.length else 1
            x = repeat(advance, state.analysis, start, count, self.shift)  # type: ignore
            return state._replace(background=x, analysis=x)  # type: ignore

        if not self.length:
            return move()
        return jax.lax.cond(self.end(step + 1) > self.end(step), move, lambda: state)


def no_fits(system: StateSpace) -> list[Fit | None]:
    def blank(each: Observations) -> Fit | None:
        zeros = jnp.zeros(tables.shape(each)[1], system.dtype)
        return None if each.timing is None else Fit(zeros, zeros, zeros > 0)

    return list(map(blank, system.instruments))


class WindowSteps(abc.ABC, Generic[S, R]):
    """The one loop over windows. Each is solved at its first observation time, and read at all.

    The state S has `done`, the last step that a window took. A solve also gives a report R.
    """

    def __init__(self, system: StateSpace, windows: Windows, no_report: R) -> None:
        self.system, self.windows, self._no_report = system, windows, no_report

    @abc.abstractmethod
    def begin(self) -> S: ...

    @abc.abstractmethod
    def forecast(self, state: S, step: Int[Array, ""]) -> S: ...

    @abc.abstractmethod
    def solve(self, state: S, now: TimeSlot) -> tuple[S, R]: ...

    @abc.abstractmethod
    def outcome(self, state: S, report: R, now: TimeSlot) -> Outcome:
        """What the solved window says of this time."""

    @abc.abstractmethod
    def belief(self, state: S, step: Int[Array, ""]) -> Belief: ...

    def analyse(self, state: S, now: TimeSlot) -> Outcome:
        if not self.windows.length:
            return self.outcome(*self.solve(state, now), now)
        is_new = now.step > state.done
        solved = when(is_new, lambda: self.solve(state, now), lambda: (state, self._no_report))
        return self.outcome(*solved, now)

    def steps(self) -> Steps:
        return Steps(self.begin, self.forecast, self.analyse, self.belief)


class _Later(Wrapper):
    model: Model
    start: Int[Array, ""]

    def __call__(
        self, state: Vector, step: ArrayLike = 0, key: PRNGKeyArray | None = None
    ) -> Vector:
        return step_of(self.model, state, self.start + step, key)
