"""`cycle`"""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import as_count, fail_if, inspectable, is_traced, raise_outcome
from dagrad._core.partition import Packed, replaced
from dagrad._core.status import Status
from dagrad._core.tree import Vector
from dagrad.analysis._base.method import Method
from dagrad.errors import FilterWarning, InputError
from dagrad.filters._base.ensemble import as_members
from dagrad.filters._base.estimate import Shown
from dagrad.filters._base.filter import Filter
from dagrad.filters._base.schedule import Timeline
from dagrad.filters._base.state_space import as_seed
from dagrad.filters._run import loop, records
from dagrad.filters._run.pieces import in_pieces
from dagrad.filters._run.run import Ending, Run, doubts
from dagrad.filters._run.sums import check_sums_begin_after, with_totals
from dagrad.filters.cycled import Cycled
from dagrad.problem import Problem, noting_tracers


def cycle(
    problem: Problem,
    method: Filter | Method,
    *,
    key: PRNGKeyArray | None = None,
    keep: Any = records.DEFAULT,
    ensemble: Vector = None,
    start: Run | None = None,
    progress: bool | Callable[[int, int], None] = False,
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
        ensemble: the members at step 0, on a leading axis, in place of draws from B.
        start: an earlier run to continue, with observations at later steps.
        progress: show a bar on standard error, or call this with the times done and in all.
        checkpoint: a file to save the run in as it goes, and to resume from if it exists.
        truncate: derivatives do not pass from one stretch of this many observation times to
            the next. That biases them, but keeps them from exploding in a chaotic run.
        throw: raise if the run fails, and warn if it is doubtful. If false, `run.status`,
            `run.diverged`, `run.collapses` and `run.imprecise` say so instead.
    """
    if not isinstance(problem, Problem) or not isinstance(method, Filter | Method):
        raise InputError("cycle takes a Problem and a method, as in `cycle(problem, ETKF())`.")
    method = Cycled(method) if isinstance(method, Method) else method
    given, span = problem, max(each._span for each in problem._instruments())
    shown = Shown(tree.Layout(problem.background), problem._land() if problem._has_land else None)
    problem = noting_tracers(problem)
    if ensemble is not None:
        ensemble = as_members(ensemble, given.background, method)
    if span > 1:
        problem, method = with_totals(problem._ready()), method._for_totals(span)
        if ensemble is not None:
            spare = tree.size(problem.background) - shown.layout.size
            ensemble = jnp.pad(ensemble, ((0, 0), (0, spare)))
        if start is not None:
            check_sums_begin_after(given, getattr(start, "steps", None))
    timeline, ending = _timeline(problem, method, start), None if start is None else start._ending
    if ensemble is not None and start is not None:
        raise InputError("Give `ensemble` or `start`, not both.")
    job = loop.Job(
        _timeless(problem),
        method,
        timeline,
        method._plan(problem, timeline, ending and ending.plan.unpack()),
        records.readers(keep),
        ending.seed if key is None and ending is not None else as_seed(key),
        ensemble,
        ending and ending.state,
        throw,
        None if truncate is None else as_count(truncate, "truncate"),
        shown,
    )
    if progress or checkpoint is not None:
        carry, kept, report = in_pieces(job, progress, checkpoint)
    else:
        carry, kept, report = loop.whole(job, timeline.legs())
    layout, messages = (
        tree.Layout(problem.background) if span > 1 else shown.layout,
        tuple(report.messages),
    )
    plan = Packed(tree.cast(job.plan, tree.dtype(problem.background)))
    ending = Ending(*carry, job.seed, plan, layout, shown, method._kind(), messages)
    likelihood = carry.health.log_likelihood if report.has_likelihood else None
    run = Run(jnp.asarray(timeline.steps), likelihood, ending, **kept)
    return _checked(run, method) if throw else run


def _timeline(problem: Problem, method: Filter, start: Run | None) -> Timeline:
    if start is None:
        return Timeline(problem)
    if not isinstance(start, Run) or start.steps.ndim != 1:
        raise InputError(
            "start must be one run that `cycle` returned. For members, use `ensemble`."
        )
    if start._ending.layout != tree.Layout(problem.background):
        raise InputError("start is a run with another shape of state than this background's.")
    if start._ending.kind != method._kind():
        raise InputError(
            f"start ended with {start._ending.kind}, but this method needs {method._kind()}."
        )
    timeline = Timeline(problem, inspectable(start.steps)[1][-1])
    early = timeline.steps[0] <= timeline.origin
    message = "Steps count on from the first run, so each must come after the last of `start`"
    if is_traced(early):
        return fail_if(timeline, early, f"{message}.")
    if early:
        raise InputError(f"{message}, {timeline.origin}; but the first is {timeline.steps[0]}.")
    return timeline


def _timeless(problem: Problem) -> Problem:
    """The problem without its static last step, so that a run that goes on compiles once."""
    return problem._with_instruments([replaced(i, last_step=0) for i in problem._instruments()])


def _checked(run: Run, method: Filter) -> Run:
    health, messages = run._ending.health, list(run._ending.messages)
    if is_traced(health.outcome):
        return raise_outcome(run, method._failure(health.outcome), messages, len(Status))
    if health.outcome:
        note = f"At step {int(health.failed_at)}: "
        raise_outcome(run, method._failure(health.outcome), messages, len(Status), note)
    if not is_traced(health.surprise):
        for doubt in doubts(health):
            warnings.warn(doubt, FilterWarning, stacklevel=3)
    return run
