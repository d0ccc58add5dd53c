"""Time windows that follow one another or slide, for the methods that fit a trajectory."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from dagrad._core.checks import as_count, is_traced
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad.covariance import Diagonal
from dagrad.errors import InputError
from dagrad.filters._base.schedule import Timeline
from dagrad.filters._base.state_space import System
from dagrad.filters._base.time_slot import Feed, Snapshot
from dagrad.forecast import Model
from dagrad.models.stepping import step_of
from dagrad.observations.instrument import Observations
from dagrad.observations.laws import Law
from dagrad.problem import Problem


def check_window(window: int | None, shift: int | None) -> None:
    if window is not None:
        as_count(window, "window", least=0)
    if shift is not None and (as_count(shift, "shift") > (window or 0)):
        raise InputError("shift needs a `window` at least as long, or observations would be lost.")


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
        self,
        problem: Problem,
        timeline: Timeline,
        length: int | None,
        shift: int | None,
        reuse: bool = False,
    ) -> None:
        if problem.model is None:
            length, shift = 0, None
        elif length is None:
            # The mean spacing, which is the same whether or not `jit` hides the steps.
            span = problem._last_step - (0 if is_traced(timeline.origin) else int(timeline.origin))
            length = -(-span // len(timeline.steps))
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

        self.capacities = tuple(capacity(each._steps()) for each in problem._instruments())

    def end(self, step: Int[Array, ""]) -> Int[Array, ""]:
        """The end of the window that takes the observations of this step."""
        return jnp.maximum(-(-step // self.shift), 1) * self.shift if self.length else step

    def start(self, step: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.maximum(self.end(step) - self.length, 0)

    def problem(self, system: System, now: Snapshot) -> tuple[Problem, Int[Array, ""]]:
        """The window that takes `now`, with its start as step 0, and its last observed step."""
        start, firsts = self.start(now.step), now.rows
        if self.reuse:
            firsts = [jnp.searchsorted(feed.steps, start + (start > 0)) for feed in system.feeds]
        parts = [
            self._rows(feed, first + jnp.arange(capacity, dtype=first.dtype), now.step)
            for feed, first, capacity in zip(system.feeds, firsts, self.capacities, strict=True)
        ]
        model = system.problem.model
        model = None if model is None else _Later(model, start)
        instruments, lasts = zip(*parts, strict=True)
        problem = replaced(system.problem, observations=instruments, model=model, model_error=None)
        return problem, jnp.stack(lasts).max()

    def _rows(self, feed: Feed, rows: Int[Array, " r"], step: Array) -> tuple[Observations, Array]:
        inside = (rows < len(feed.steps)) & (feed.steps[rows] <= self.end(step))
        rows, error = jnp.minimum(rows, len(feed.steps) - 1), feed.instrument.error
        if isinstance(error, Law):
            error = error._at(rows)
        elif feed.variances is not None and feed.variances.ndim == 2:
            error = replaced(Diagonal(1.0), variances=feed.variances[rows])
        elif feed.instrument._matrices() is not None:
            error = feed.matrix[rows]
        period = feed.instrument.period
        # Spare rows are missing values, at a step that the window never reaches.
        steps = jnp.where(inside, feed.steps[rows] - self.start(step), self.length + 1)
        part = replaced(
            feed.instrument,
            values=jnp.where(inside[:, None], feed.values[rows], jnp.nan),
            error=error,
            steps=steps,
            where=jax.tree.map(lambda a: a[rows], feed.places),
            positions=None,
            period=period if period is None or period.ndim < 2 else period[rows],
            last_step=self.length,
        )
        return part, jnp.where(inside, feed.steps[rows], step).max()


class _Later(eqx.Module):
    model: Model
    start: Int[Array, ""]

    def __call__(self, state: Vector, step: Int[Array, ""]) -> Vector:
        return step_of(self.model, state, self.start + step)
