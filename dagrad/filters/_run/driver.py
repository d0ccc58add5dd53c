"""`cycle`"""

import dataclasses
import itertools
import warnings
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import as_count, fail_if, inspectable, is_traced, raise_outcome
from dagrad._core.partition import Packed, replaced
from dagrad._core.seeds import as_seed
from dagrad._core.status import Status
from dagrad._core.tree import Vector
from dagrad._ensemble.positions import with_spread
from dagrad._tracing.meshes import on_any_mesh
from dagrad._tracing.sizes import check_members, is_staged
from dagrad.analysis._base.method import Method, failure
from dagrad.analysis._base.posterior import nan_if
from dagrad.analysis._base.screening import has_checks
from dagrad.enlarged import Augmented
from dagrad.errors import FilterWarning, InputError
from dagrad.filters._base.belief import Own
from dagrad.filters._base.ensemble import Sampled, as_members, fields_of
from dagrad.filters._base.filter import Filter
from dagrad.filters._base.schedule import Schedule
from dagrad.filters._base.state_space import Cycle
from dagrad.filters._base.windows import windows_of
from dagrad.filters._run import loop, parallel, records
from dagrad.filters._run.checkpoint import Checkpoint, defaults_of
from dagrad.filters._run.estimate import OutputLayout
from dagrad.filters._run.first_defaults import with_first_defaults
from dagrad.filters._run.health import Health
from dagrad.filters._run.hidden import with_hidden
from dagrad.filters._run.loop import Carry
from dagrad.filters._run.pieces import Progress, in_pieces, require_plain
from dagrad.filters._run.reports import Observed, at_steps
from dagrad.filters._run.run import RestartState, Run, doubts
from dagrad.filters._run.sums import check_sums_begin_after, with_totals
from dagrad.filters.cycled import Cycled
from dagrad.models.stepping import is_costly
from dagrad.observations import tables
from dagrad.observations.rows import Rows
from dagrad.prepare import noting_tracers, traced_functions, transformed
from dagrad.problem import Problem
from dagrad.system import Ingredients, System, require_gaussian, rows_of, with_instruments
from dagrad.view import traced_anchor

T = TypeVar("T")


@on_any_mesh
def cycle(
    problem: Problem,
    method: Filter | Method,
    *,
    key: PRNGKeyArray | None = None,
    keep: Any = records.DEFAULT,
    ensemble: Vector = None,
    start: Run | None = None,
    progress: Progress = None,
    checkpoint: str | Path | None = None,
    truncate: int | None = None,
    throw: bool = True,
) -> Run:
    """Forecast to each observation time in turn, and analyse there.

    Args:
        problem: its background and background error hold at step 0.
        method: a filter; or a method of `analyse`, which then uses B at every time.
        key: a random key, for methods that draw random numbers.
        keep: what to store at each time: names of fields of `Run`, and perhaps one
            function of a `Moment`. With `()`, memory does not grow with the run.
        ensemble: the members at step 0, on a leading axis, in place of draws from B. Under a
            view, the model's own states or their fields.
        start: an earlier run to continue, with observations at later steps.
        progress: show a bar on standard error, or call this with the times done and in all. By
            default a plain call shows the bar if the model is costly.
        checkpoint: a file to save the run in as it goes, and to resume from if it exists.
        truncate: derivatives do not pass from one stretch of this many observation times to
            the next. That biases them, but keeps them from exploding in a chaotic run.
        throw: raise if the run fails, and warn if it is doubtful. If false, `run.status`,
            `run.diverged`, `run.collapses` and `run.imprecise` say so instead.
    """
    method = with_first_defaults(method) if defaults_of(checkpoint) == 1 else method
    problem, rows = with_rows(problem, method, start)
    whole = cycle_of(problem, method, key, keep, ensemble, throw, start, rows)
    whole = whole._replace(truncate=None if truncate is None else as_count(truncate, "truncate"))
    if whole.method.is_parallel and (progress or checkpoint is not None or truncate is not None):
        raise InputError(
            "The parallel filter takes all times at once, so it has no `progress`, "
            '`checkpoint` or `truncate`. Use form="covariance".'
        )
    if whole.method.is_parallel and has_checks(whole.problem):
        raise InputError('A `check` needs each forecast in turn. Use form="covariance".')
    traced = with_traced_functions(whole)
    if progress or checkpoint is not None:
        require_plain(traced)
    store = None if checkpoint is None else Checkpoint(checkpoint, problem, whole)
    seen = Observed(problem.instruments if "innovations" in whole.readers else [], rows)
    return run_of(traced, seen, progress, store)


def with_rows(
    problem: Problem, method: Filter | Method, start: Run | None = None
) -> tuple[Problem, tuple[Rows | None, ...]]:
    """With any tables in the rows that this method takes, and where their reports have gone."""
    if not isinstance(problem, Ingredients) or not isinstance(method, Filter | Method):
        raise InputError("cycle takes a Problem and a method, as in `cycle(problem, ETKF())`.")
    if any(each.timing and each.steps is None and each.last_step for each in problem.instruments):
        raise InputError("Within `train` or a method, a table serves `analyse`, but not `cycle`.")
    if not any(rows_of(problem)):
        return problem, rows_of(problem)
    method = Cycled(method) if isinstance(method, Method) else method
    continues = isinstance(start, Run) and start.internals.kind == method.kind
    previous = start.internals.plan.unpack() if start and continues else None
    return at_steps(problem, method._windows(problem, previous))  # noqa: SLF001


def run_of(
    whole: Cycle, seen: Observed, progress: Progress = None, checkpoint: Checkpoint | None = None
) -> Run:
    if whole.method.is_parallel:
        carry, kept, report = parallel.whole(whole, whole.schedule.segments())
    elif progress or checkpoint is not None:
        carry, kept, report = in_pieces(whole, progress, checkpoint)
    elif _is_long(whole):
        carry, kept, report = in_pieces(whole, progress is None, None)
    else:
        carry, kept, report = loop.whole(whole, whole.schedule.segments())
    if not whole.throw and is_traced(carry.health):  # or else invalid input has been refused
        carry, kept = _void_if_invalid(carry, kept, report.input_faults)
    state, messages = whole.problem.background, tuple(report.messages)
    plan, layout = Packed(tree.cast(whole.plan, tree.dtype(state))), tree.Layout(state)
    restart = RestartState(
        *carry, whole.seed, plan, layout, whole.output, seen, whole.method.kind, messages
    )
    likelihood = carry.health.log_likelihood if report.has_likelihood else None
    steps = jnp.asarray(whole.schedule.steps)
    run = Run(steps=steps, log_likelihood=likelihood, internals=restart, **kept)
    return checked(run, whole, carry.health, report.messages)


def _void_if_invalid(
    carry: Carry, kept: dict[str, PyTree], faults: int
) -> tuple[Carry, dict[str, PyTree]]:
    fault = carry.health.outcome - len(Status)
    floats, rest = eqx.partition((carry, kept), eqx.is_inexact_array)
    return eqx.combine(nan_if((fault >= 0) & (fault < faults), floats), rest)


def _is_long(whole: Cycle) -> bool:
    """Whether this is a plain call that should come back to Python now and then, for Ctrl-C."""
    system = whole.problem
    costly = is_costly(system.model, system.background, whole.schedule.stride)
    return costly and system.sharding is None and not is_traced(whole) and not is_staged()


def cycle_of(
    problem: Problem,
    method: Filter | Method,
    key: PRNGKeyArray | None,
    keep: Any,
    ensemble: Vector,
    throw: bool,
    start: Run | None = None,
    rows: tuple[Rows | None, ...] = (),
) -> Cycle:
    """All that defines a run, still with the user's own functions."""
    problem, _ = with_rows(problem, method, start)
    if ensemble is not None and start is not None:
        raise InputError("Give `ensemble` or `start`, not both.")
    method = Cycled(method) if isinstance(method, Method) else method
    if not method.takes_laws:
        require_gaussian(problem, method.display_name)
    fields = noting_tracers(transformed(problem))
    if isinstance(method, Sampled) and ensemble is None and start is None:
        check_members(method.members, tree.nbytes(fields.background))
    system, output = _for_filters(fields, method)
    members = (
        None if ensemble is None else _with_totals(as_members(ensemble, fields, method), system)
    )
    if members is not None and hasattr(method, "half_width"):
        system = with_spread(system, lambda: fields_of(members, system))
    schedule, restart = _schedule(system, method, start, rows)
    check_sums_begin_after(fields, None if start is None else start.steps)
    plan = method.plan(system, None if restart is None else restart.plan.unpack())
    # Without its static last step, a run that goes on compiles once.
    system = with_instruments(system, [replaced(each, last_step=0) for each in system.instruments])
    whole = Cycle(system, schedule, method, output, plan, as_seed(key), members)
    whole = whole._replace(readers=records.readers(keep), throw=throw)
    if restart is None:
        return whole
    seed = restart.seed if key is None else whole.seed
    return whole._replace(seed=seed, previous=restart.state, own=restart.own)


def _for_filters(system: System, method: Filter) -> tuple[System, OutputLayout]:
    """With all that a filter must carry in its state; and how to take that out again."""
    anchor, layout, hidden = system.anchor, tree.Layout(system.background), 0
    if method.takes_tangents and anchor and anchor.view and system.model:
        system = with_hidden(system, anchor)
        hidden = tree.size(system.background) - layout.size
    system = with_totals(system)
    packed = None if anchor is None else Packed(anchor)
    return system, OutputLayout(layout, system.land, packed, hidden, system.longest_sum > 1)


def _with_totals(members: Array | Own, system: System) -> Array | Own:
    """The user's members, with running totals of zero if the system has any."""
    if system.longest_sum == 1:
        return members
    if isinstance(members, Own):
        totals = tree.zeros(system.background.parameters, len(jax.tree.leaves(members)[0]))
        return Own(Augmented(members.state, totals))
    return jnp.pad(members, ((0, 0), (0, tree.size(system.background) - members.shape[1])))


def with_traced_functions(whole: Cycle) -> Cycle:
    """With the user's functions as they are now."""
    output = whole.output
    if output.anchor is not None:
        output = dataclasses.replace(output, anchor=Packed(traced_anchor(output.anchor.unpack())))
    return whole._replace(problem=traced_functions(whole.problem), output=output)


def _schedule(
    system: System, method: Filter, start: Run | None, rows: tuple[Rows | None, ...]
) -> tuple[Schedule, RestartState | None]:
    if start is None:
        return Schedule(system), None
    if not isinstance(start, Run) or start.steps.ndim != 1:
        raise InputError(
            "start must be one run that `cycle` returned. For members, use `ensemble`."
        )
    restart = start.internals
    if restart.layout != tree.Layout(system.background):
        raise InputError("start is a run with another shape of state than this background's.")
    if restart.kind != method.kind:
        raise InputError(f"start ended with {restart.kind}, but this method needs {method.kind}.")
    schedule = Schedule(system, inspectable(start.steps)[1][-1])
    # Two tables that follow one another may both have reports nearest to one step. A window may
    # have taken reports beyond the step at which it was solved.
    has_windows = getattr(windows_of(restart.plan.unpack()), "length", 0)
    last = getattr(restart.state, "done", schedule.origin) if has_windows else schedule.origin
    xp, (firsts, last) = inspectable(([tables.steps(each) for each in system.instruments], last))
    pairs = itertools.zip_longest(firsts, rows)
    first = xp.stack(
        [steps[0] + (own is not None and not has_windows) for steps, own in pairs]
    ).min()
    early = first <= xp.maximum(last, schedule.origin)
    message = "Steps count on from the first run, so each must come after the last of `start`"
    if is_traced(early):
        return fail_if(schedule, early, f"{message}."), restart
    if early:
        raise InputError(
            f"{message}, {max(last, schedule.origin)}; but the first is {schedule.steps[0]}."
        )
    return schedule, restart


def checked(result: T, whole: Cycle, health: Health, messages: list[str], known: float = 0) -> T:
    """Raise for a failure, and warn if there are more doubts than were `known`."""
    if not whole.throw:
        return result
    note = "" if is_traced(health.outcome) else f"At step {int(health.failed_at)}: "
    result = raise_outcome(
        result, failure(whole.method, health.outcome), messages, len(Status), note
    )
    found = [] if is_traced(health.outcome, health.surprise) else doubts(health)
    if len(found) > known:
        for doubt in found:
            warnings.warn(doubt, FilterWarning, stacklevel=3)
    return result
