"""The compiled loop: forecast, analyse, repeat."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from dagrad._core import tree
from dagrad._core.checks import Fault
from dagrad._core.status import first_of
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.method import failure
from dagrad.errors import InputError
from dagrad.filters._base.belief import Own, belief_of, has_root
from dagrad.filters._base.filter import Filter, Outcome
from dagrad.filters._base.schedule import Leg
from dagrad.filters._base.state_space import Cycle, StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._run import health
from dagrad.filters._run.health import Health
from dagrad.filters._run.records import Moment, record
from dagrad.forecast import choose, repeat, scan_in_segments
from dagrad.problem import faults_of, require_gaussian


class Carry(NamedTuple):
    state: Any
    health: Health
    own: Own | None = None  # under a view, for a filter that keeps none: it follows the mean


class Report(NamedTuple):
    """What tracing found out."""

    messages: list[str]  # for each value of `Health.outcome`
    has_likelihood: bool


class Loop:
    """A filter bound to its problem, with the checks and the records that every filter gets."""

    def __init__(self, cycle: Cycle) -> None:
        problem, method = cycle.problem, cycle.method
        if not method.takes_laws:
            require_gaussian(problem, type(getattr(method, "method", method)).__name__)
        self.cycle, self.system = cycle, StateSpace(cycle)
        self.steps = tree.cast(method, self.system.dtype).bind(self.system)
        self.faults = [*faults_of(problem), *method.faults(), *cycle.schedule.faults(problem)]
        self.report = Report(health.MESSAGES + [message for _, message in self.faults], False)
        # Under `jit`, a function that is called twice is traced once.
        self.analyse = jax.jit(self._analyse, inline=True)

    def noting(self, well: Health, faults: Iterable[Fault], step: Any) -> Health:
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
        own, anchor = cycle.own, system.problem.view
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
        own, now = carry.own, now.carrying(carry.own)
        found = tree.cast(self.steps.analyse(carry.state, now), self.system.dtype)
        found = found if isinstance(found, Outcome) else Outcome(found)
        before = belief_of(found.forecast or carry.state, own)
        outcome = found._replace(
            forecast=before, analysis=belief_of(found.analysis or found.state, own)
        )
        now = now.carrying(before.own, each=before.members is not None)
        moment = Moment(now, outcome, self.cycle.shown)
        self.report = self.report._replace(has_likelihood=outcome.log_likelihood is not None)
        well = self.noting(carry.health, outcome.faults, now.step)
        well = health.after(well, outcome, moment.innovations.chi_squared, now)
        return Carry(outcome.state, well, own), moment

    def _analyse(self, carry: Carry, index: Array) -> tuple[Carry, dict[str, Any]]:
        carry, moment = self.assimilate(carry, self.system.slot(index))
        return carry, record(self.cycle.readers, moment)

    def blank(self, carry: Carry, *batch: int) -> dict[str, Any]:
        return tree.zeros(jax.eval_shape(self.analyse, carry, jnp.int32(0))[1], *batch)

    def travel(self, carry: Carry, leg: Leg) -> tuple[Carry, dict[str, Any]]:
        schedule, moving = self.cycle.schedule, carry._replace(health=None)
        if self.cycle.truncate is not None:
            cut = leg.target % self.cycle.truncate == 0
            cut &= (leg.target > 0) & (leg.start == jnp.asarray(schedule.steps)[leg.target - 1])
            moving = tree.where(cut, jax.lax.stop_gradient(moving), moving)
        count = schedule.stride if schedule.full else leg.length
        moving = repeat(self.forecast, moving, leg.start, count, schedule.stride)
        carry = moving._replace(health=carry.health)
        if schedule.even:
            return self.analyse(carry, leg.target)
        blank = self.blank(carry)
        return jax.lax.cond(leg.arrives, self.analyse, lambda c, _: (c, blank), carry, leg.target)


def failed(method: Filter, well: Health) -> Int[Array, ""]:
    """The outcome so far, or 0 if it is no reason to raise."""
    return failure(getattr(method, "method", method), well.outcome)


@compiled
def whole(cycle: Cycle, legs: Leg) -> tuple[Carry, dict[str, Any], Report]:
    """A run in one piece, with a record for each observation time."""
    loop = Loop(cycle)
    carry = loop.begin()
    # Reverse mode keeps one state for each leg, or fewer if that is too much, and recomputes
    # the rest.
    large = choose("auto", carry.state, len(legs.target)) == "checkpoint"
    scan = scan_in_segments if large else jax.lax.scan
    carry, records = scan(jax.checkpoint(loop.travel, prevent_cse=False), carry, legs)
    return carry, on_arrival(cycle, legs, records), loop.report


def on_arrival(cycle: Cycle, legs: Leg, records: dict[str, Any]) -> dict[str, Any]:
    """From a record for each leg, those of the observation times."""
    if cycle.schedule.even:
        return records
    return tree.take(records, jnp.flatnonzero(legs.arrives, size=len(cycle.schedule.steps)))


@compiled
def begin(cycle: Cycle) -> tuple[Carry, dict[str, Any]]:
    """The start of a run in pieces, and an empty table of records."""
    loop = Loop(cycle)
    carry = loop.begin()
    return carry, loop.blank(carry, 0)


@compiled
def piece(
    cycle: Cycle, carry: Carry, legs: Leg, count: Int[Array, ""]
) -> tuple[Carry, dict[str, Any], Report]:
    """The first `count` of these legs, with a record for each leg."""
    loop = Loop(cycle)

    def body(i: Array, both: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, row = loop.travel(both[0], tree.take(legs, i))
        return carry, jax.tree.map(lambda table, a: table.at[i].set(a), both[1], row)

    tables = loop.blank(carry, len(legs.target))
    carry, tables = jax.lax.fori_loop(jnp.int32(0), count, body, (carry, tables))
    return carry, tables, loop.report
