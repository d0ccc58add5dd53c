"""The compiled loop: forecast, analyse, repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from dagrad._core import tree
from dagrad._tracing.compiled import compiled
from dagrad.filters._base.estimate import Shown
from dagrad.filters._base.filter import Filter, Outcome
from dagrad.filters._base.schedule import Leg, Timeline
from dagrad.filters._base.state_space import System
from dagrad.filters._base.time_slot import Snapshot
from dagrad.filters._run import health
from dagrad.filters._run.records import Moment, record
from dagrad.forecast import choose, repeat, scan_in_segments
from dagrad.problem import Problem


class Job(NamedTuple):
    """All that defines a run."""

    problem: Problem
    method: Filter
    timeline: Timeline
    plan: Any
    readers: dict[str, Callable[[Moment], Any]]
    seed: UInt32[Array, "2"] | None
    members: Float[Array, "N n"] | None  # the ensemble at step 0, if the user gave it
    previous: Any  # or the state that an earlier run ended with
    throw: bool
    truncate: int | None
    shown: Shown


class Carry(NamedTuple):
    state: Any
    health: health.Health


class Report(NamedTuple):
    """What tracing found out."""

    messages: list[str]  # for each value of `Health.outcome`
    has_likelihood: bool


class Loop:
    def __init__(self, job: Job) -> None:
        if not job.method._takes_laws():
            job.problem._require_gaussian(type(getattr(job.method, "method", job.method)).__name__)
        self.job, self.system = job, System(job.problem, job.timeline, job.seed, job.throw)
        method = tree.cast(job.method, self.system.dtype)
        self.steps = method._bind(self.system, tree.cast(job.plan, self.system.dtype))
        self.faults = [*job.problem._faults(), *method._faults(), *job.timeline.faults(job.problem)]
        self.report = Report(health.MESSAGES + [fault.message for fault in self.faults], False)
        self.known = len(self.report.messages)
        # Under `jit`, a function that is called twice is traced once.
        self.analyse = jax.jit(self._analyse, inline=True)

    def begin(self) -> Carry:
        job, start = self.job, health.fresh(self.system.dtype, self.system.size)
        start = health.with_faults(start, self.faults, len(health.MESSAGES), job.timeline.origin)
        return Carry(self.steps.begin(job.members) if job.previous is None else job.previous, start)

    def assimilate(self, carry: Carry, now: Snapshot) -> tuple[Carry, Outcome, Moment]:
        outcome = self.steps.analyse(carry.state, now)
        moment = Moment(now, outcome, self.job.shown)
        messages = self.report.messages[: self.known] + [f.message for f in outcome.faults]
        self.report = Report(messages, outcome.log_likelihood is not None)
        well = health.with_faults(carry.health, outcome.faults, self.known, now.step)
        well = health.after(well, outcome, moment.innovations.chi_squared, now)
        return Carry(outcome.state, well), outcome, moment

    def _analyse(self, carry: Carry, index: Array) -> tuple[Carry, dict[str, Any]]:
        carry, _, moment = self.assimilate(carry, self.system.snapshot(index))
        return carry, record(self.job.readers, moment)

    def blank(self, carry: Carry, *batch: int) -> dict[str, Any]:
        return tree.zeros(jax.eval_shape(self.analyse, carry, jnp.int32(0))[1], *batch)

    def travel(self, carry: Carry, leg: Leg) -> tuple[Carry, dict[str, Any]]:
        timeline = self.job.timeline
        if self.job.truncate is not None:
            cut = leg.target % self.job.truncate == 0
            cut &= (leg.target > 0) & (leg.start == jnp.asarray(timeline.steps)[leg.target - 1])
            frozen = jax.lax.stop_gradient(carry.state)
            carry = carry._replace(state=tree.where(cut, frozen, carry.state))
        count = timeline.stride if timeline.full else leg.length
        state = repeat(self.steps.forecast, carry.state, leg.start, count, timeline.stride)
        carry = carry._replace(state=state)
        if timeline.even:
            return self.analyse(carry, leg.target)
        blank = self.blank(carry)
        return jax.lax.cond(leg.arrives, self.analyse, lambda c, _: (c, blank), carry, leg.target)


@compiled
def whole(job: Job, legs: Leg) -> tuple[Carry, dict[str, Any], Report]:
    """A run in one piece, with a record for each observation time."""
    loop = Loop(job)
    carry = loop.begin()
    # Reverse mode keeps one state for each leg, or fewer if that is too much, and recomputes
    # the rest.
    large = choose("auto", carry.state, len(legs.target)) == "checkpoint"
    scan = scan_in_segments if large else jax.lax.scan
    carry, records = scan(jax.checkpoint(loop.travel, prevent_cse=False), carry, legs)
    if not job.timeline.even:
        arrivals = jnp.flatnonzero(legs.arrives, size=len(job.timeline.steps))
        records = jax.tree.map(lambda a: a[arrivals], records)
    return carry, records, loop.report


@compiled
def begin(job: Job) -> tuple[Carry, dict[str, Any]]:
    """The start of a run in pieces, and an empty table of records."""
    loop = Loop(job)
    carry = loop.begin()
    return carry, loop.blank(carry, 0)


@compiled
def piece(
    job: Job, carry: Carry, legs: Leg, count: Int[Array, ""]
) -> tuple[Carry, dict[str, Any], Report]:
    """The first `count` of these legs, with a record for each leg."""
    loop = Loop(job)

    def body(i: Array, both: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, row = loop.travel(both[0], jax.tree.map(lambda a: a[i], legs))
        return carry, jax.tree.map(lambda table, a: table.at[i].set(a), both[1], row)

    tables = loop.blank(carry, len(legs.target))
    carry, tables = jax.lax.fori_loop(jnp.int32(0), count, body, (carry, tables))
    return carry, tables, loop.report
