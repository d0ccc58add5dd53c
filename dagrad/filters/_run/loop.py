"""The compiled loop: forecast, analyse, repeat."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault
from dagrad._core.status import first_of
from dagrad._tracing.branches import Missed, note_missed, when, with_missed
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.method import SOLVED
from dagrad.analysis._base.screening import is_gross
from dagrad.errors import InputError
from dagrad.filters._base.belief import Own, belief_of, has_root, observed_mean, observed_rows
from dagrad.filters._base.filter import Outcome
from dagrad.filters._base.schedule import Segment
from dagrad.filters._base.state_space import Cycle, StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.windows import windows_of
from dagrad.filters._run import health
from dagrad.filters._run.health import Health
from dagrad.filters._run.records import Moment, record
from dagrad.forecast import choose, repeat, scan_in_segments
from dagrad.system import faults_of


class Carry(NamedTuple):
    state: PyTree
    health: Health
    own: Own | None = None  # under a view, for a filter that keeps none: it follows the mean


class TraceReport(NamedTuple):
    """What tracing found out."""

    messages: list[str]  # for each value of `Health.outcome`
    has_likelihood: bool
    input_faults: int  # how many of the messages, after the statuses, are about the input itself


class Loop:
    """A filter bound to its problem, with the checks and the records that every filter gets."""

    def __init__(self, cycle: Cycle) -> None:
        problem, method = cycle.problem, cycle.method
        self.cycle, self.system = cycle, StateSpace(cycle)
        self.steps = tree.cast(method, self.system.dtype).bind(self.system)
        self.faults = [*faults_of(problem), *method.faults(), *cycle.schedule.faults(problem)]
        messages = health.MESSAGES + [message for _, message in self.faults]
        self.report = TraceReport(messages, False, len(self.faults))
        # Under `jit`, a function that is called twice is traced once.
        self._analyse = jax.jit(with_missed(self._analysis), inline=True)

    def noting(self, well: Health, faults: Iterable[Fault], step: ArrayLike) -> Health:
        """With the first fault that is found."""
        faults, messages = list(faults), self.report.messages
        messages += [message for _, message in faults if message not in messages]
        cases = [(found, messages.index(message)) for found, message in faults]
        return health.with_failure(well, first_of(*cases, otherwise=0), step)

    def begin(self) -> Carry:
        cycle, system = self.cycle, self.system
        well = self.noting(
            health.fresh(system.dtype, system.size), self.faults, cycle.schedule.origin
        )
        state = self.steps.begin() if cycle.previous is None else cycle.previous
        own, anchor = cycle.own, system.problem.anchor
        if own is None and anchor is not None and not cycle.method.takes_views:
            own = system.lift(system.background)
            if anchor.view is not None and has_root(belief_of(state)):
                raise InputError(
                    f"Under a view, the errors of {type(cycle.method).__name__} must move in the "
                    "model's own states. Subclass `EnsembleFilter`, or see `Filter.takes_views`."
                )
        return Carry(tree.cast(state, system.dtype), well, own)

    def forecast(self, carry: Carry, step: Int[Array, ""]) -> Carry:
        system, (state, _, own) = self.system, carry
        with nullcontext() if own is None else system.following(own):
            after = tree.cast(self.steps.forecast(state, step), system.dtype)
        own = own and system.step(system.put(own, belief_of(state).mean), step)
        return carry._replace(state=after, own=own)

    def assimilate(self, carry: Carry, now: TimeSlot) -> tuple[Carry, Moment]:
        own, now = carry.own, self._screened(carry, now).carrying(carry.own)
        found = tree.cast(self.steps.analyse(carry.state, now), self.system.dtype)
        found = found if isinstance(found, Outcome) else Outcome(found)
        before = belief_of(found.forecast or carry.state, own)
        outcome = found._replace(
            forecast=before, analysis=belief_of(found.analysis or found.state, own)
        )
        now = now.carrying(before.own, each=before.members is not None)
        moment = Moment(now, outcome, self.cycle.output)
        self.report = self.report._replace(has_likelihood=outcome.log_likelihood is not None)
        well = self.noting(carry.health, outcome.faults, now.step)
        well = health.after(well, outcome, moment.innovations.chi_squared, now)
        return Carry(outcome.state, well, own), moment

    def _screened(self, carry: Carry, now: TimeSlot) -> TimeSlot:
        """Less the values that fail their check, of those that no window checks."""
        instruments = [each.instrument for each in now.readings]
        if all(each.check is None or each.timing is not None for each in instruments):
            return now
        lagging = self.steps.belief
        forecast = belief_of(lagging(carry.state, now.step) if lagging else carry.state, carry.own)
        if not has_root(forecast) and windows_of(self.cycle.plan):
            return now  # a cycled analysis checks them against B
        seen = now.carrying(forecast.own, each=forecast.members is not None)
        d = now.values - observed_mean(forecast, seen)
        variances = now.variances + (observed_rows(forecast, seen) ** 2).sum(0)
        return now.without(
            now.join(list(map(is_gross, instruments, *map(now.split, (d, variances)))))
        )

    def analyse(self, carry: Carry, index: Array) -> tuple[Carry, dict[str, PyTree]]:
        result, missed = self._analyse(carry, index)
        note_missed(missed)
        return result

    def _analysis(self, carry: Carry, index: Array) -> tuple[Carry, dict[str, PyTree]]:
        carry, moment = self.assimilate(carry, self.system.slot(index))
        return carry, record(self.cycle.readers, moment)

    def blank(self, carry: Carry, *batch: int) -> dict[str, PyTree]:
        return tree.zeros(jax.eval_shape(self._analyse, carry, jnp.int32(0))[0][1], *batch)

    def travel(self, carry: Carry, segment: Segment) -> tuple[Carry, dict[str, PyTree]]:
        schedule, moving = self.cycle.schedule, carry._replace(health=None)
        if self.cycle.truncate is not None:
            cut = segment.target % self.cycle.truncate == 0
            cut &= (segment.target > 0) & (
                segment.start == jnp.asarray(schedule.steps)[segment.target - 1]
            )
            moving = tree.where(cut, jax.lax.stop_gradient(moving), moving)
        count = schedule.stride if schedule.full else segment.length
        moving = repeat(
            self.forecast, moving, segment.start, count, schedule.stride, not schedule.even
        )
        carry = moving._replace(health=carry.health)
        if schedule.even:
            return self.analyse(carry, segment.target)
        blank = self.blank(carry)
        return when(
            segment.arrives, lambda: self.analyse(carry, segment.target), lambda: (carry, blank)
        )


@compiled
def whole(cycle: Cycle, segments: Segment) -> tuple[Carry, dict[str, PyTree], TraceReport]:
    """A run in one piece, with a record for each observation time."""
    loop = Loop(cycle)
    carry = loop.begin()
    travel = with_missed(loop.travel)

    def body(carry: Carry, segment: Segment) -> tuple[Carry, tuple[dict[str, PyTree], Missed]]:
        (carry, kept), missed = travel(carry, segment)
        return carry, (kept, missed)

    # Reverse mode keeps one state for each segment, or fewer if that is too much, and the minimum
    # of each window. It recomputes the rest.
    policy = jax.checkpoint_policies.save_only_these_names(SOLVED)
    large = choose("auto", carry.state, len(segments.target)) == "checkpoint"
    scan = scan_in_segments if large else jax.lax.scan
    body = jax.checkpoint(body, prevent_cse=False, policy=policy)
    carry, (records, missed) = scan(body, carry, segments)
    note_missed(missed)
    return carry, on_arrival(cycle, segments, records), loop.report


def on_arrival(cycle: Cycle, segments: Segment, records: dict[str, PyTree]) -> dict[str, PyTree]:
    """From a record for each segment, those of the observation times."""
    if cycle.schedule.even:
        return records
    return tree.take(records, jnp.flatnonzero(segments.arrives, size=len(cycle.schedule.steps)))


@compiled
def begin(cycle: Cycle) -> tuple[Carry, dict[str, PyTree]]:
    """The start of a run in pieces, and an empty table of records."""
    loop = Loop(cycle)
    carry = loop.begin()
    return carry, loop.blank(carry, 0)


@compiled
def piece(
    cycle: Cycle, carry: Carry, segments: Segment, count: Int[Array, ""]
) -> tuple[Carry, dict[str, PyTree], TraceReport]:
    """The first `count` of these segments, with a record for each segment."""
    loop = Loop(cycle)
    travel, flags = with_missed(loop.travel), []

    def body(i: Array, so_far: tuple[Carry, PyTree, Array]) -> tuple[Carry, PyTree, Array]:
        carry, tables, needed = so_far
        (carry, row), missed = travel(carry, tree.take(segments, i))
        flags.append(missed)
        tables = jax.tree.map(lambda table, a: table.at[i].set(a), tables, row)
        return carry, tables, needed if missed is None else needed | missed

    start = carry, loop.blank(carry, len(segments.target)), jnp.asarray(False)
    carry, tables, needed = jax.lax.fori_loop(jnp.int32(0), count, body, start)
    note_missed(None if flags[0] is None else needed)
    return carry, tables, loop.report
