"""One analysis of an ensemble from elsewhere."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import is_traced, raise_outcome
from dagrad._core.conversion import as_float, as_floats
from dagrad._core.partition import replaced
from dagrad._core.status import Status
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.compiled import compiled
from dagrad.errors import FilterWarning, InputError
from dagrad.filters._base.ensemble import Sampled, as_members, count_members
from dagrad.filters._base.estimate import Shown
from dagrad.filters._base.schedule import Timeline
from dagrad.filters._base.state_space import as_seed
from dagrad.filters._run.health import COLLAPSE
from dagrad.filters._run.loop import Job, Loop
from dagrad.filters._run.run import ROUNDING
from dagrad.filters.iterative import IterativeEnsembleSmoother
from dagrad.grids.base import Grid
from dagrad.observations.angles import together
from dagrad.observations.instrument import Observations
from dagrad.ordering import check_operator, first_member
from dagrad.problem import Problem


class Update(eqx.Module):
    """The result of `update`.

    Attributes:
        ensemble: the analysis members, shaped like those given.
        weights: theirs. They are equal, except in a particle filter that did not resample.
        inflation: the factor that an ensemble Kalman filter applied.
        log_likelihood: of the observations, where the method defines it.
        status: compare it with `Status`.
    """

    ensemble: Vector
    weights: Float[Array, " N"]
    inflation: Scalar | None
    log_likelihood: Scalar | None
    status: Int[Array, ""]
    _memory: dict[str, Array] = eqx.field(repr=False)


def update(
    ensemble: Vector,
    observations: Observations | list[Observations],
    method: Sampled,
    *,
    predicted: Any = None,
    grid: Grid | None = None,
    key: PRNGKeyArray | None = None,
    previous: Update | None = None,
    throw: bool = True,
) -> Update:
    """Assimilate the observations of one time into members from any model.

    Args:
        ensemble: the forecast, with the members on the first axis. It sets their number.
        observations: with values of shape (p,).
        method: an ensemble or particle filter.
        predicted: H(member) for each member, shape (N, p), from an operator outside JAX. For
            a list of instruments, a list.
        grid: where the state lies, for localisation.
        key: for methods that draw random numbers. Give a new one at each time.
        previous: the last update, which holds adaptive inflation and particle weights.
    """
    if not isinstance(method, Sampled):
        raise InputError("update takes an ensemble or particle filter, such as `ETKF()`.")
    written, ensemble = ensemble, as_floats(ensemble, "ensemble")
    method = replaced(method, members=count_members(ensemble))
    instruments = list(observations) if isinstance(observations, list | tuple) else [observations]
    if not all(isinstance(each, Observations) and each.steps is None for each in instruments):
        raise InputError("update takes `Observations` of one time: values (p,), and no `steps`.")
    if predicted is not None:
        if isinstance(method, IterativeEnsembleSmoother):
            raise InputError(
                "To iterate, this method must call the operator; leave out `predicted`."
            )
        tables = [predicted] if isinstance(observations, Observations) else predicted
        predicted = _side_by_side(tables, instruments, method.members)
        instruments = [
            replaced(i, operator=i.operator or _Absent(i._shape[1])) for i in instruments
        ]
    # Only a cell that is NaN in every member is land.
    shape = jax.tree.map(
        lambda a: jnp.where(jnp.isnan(a).all(0), jnp.nan, jnp.nan_to_num(a[0])), ensemble
    )
    problem = Problem(background=shape, observations=instruments, grid=grid)
    members = as_members(ensemble, shape, method)
    for each in instruments:
        check_operator(each.operator, first_member(written), "the matrix")
    timeline, shown = Timeline(problem), Shown(tree.Layout(shape), problem._land())
    plan = method._plan(problem, timeline, None)
    job = Job(problem, method, timeline, plan, {}, as_seed(key), members, None, throw, None, shown)
    result, outcome, messages, size, spoiled = _update(
        job, predicted, previous and previous._memory
    )
    if not throw:
        return result
    result = raise_outcome(result, outcome, messages, len(Status))
    if size is not None and not is_traced(size) and size < COLLAPSE:
        message = "The weights collapsed onto one particle. Add members, or use an ETKF."
        warnings.warn(message, FilterWarning, stacklevel=2)
    if not is_traced(spoiled) and spoiled:
        warnings.warn(ROUNDING, FilterWarning, stacklevel=2)
    return result


class _Absent(eqx.Module):
    """Stands in for an operator that the user runs."""

    size: int = eqx.field(static=True)

    def __call__(self, *_: Any) -> Float[Array, " p"]:
        return jnp.zeros(self.size)


def _side_by_side(tables: list[ArrayLike], instruments: list[Observations], N: int) -> Array:
    arrays = [as_float(table, "predicted") for table in tables]
    found, wanted = [a.shape for a in arrays], [(N, each._shape[1]) for each in instruments]
    if found != wanted:
        raise InputError(f"predicted has shapes {found}, but members and values need {wanted}.")
    return jnp.hstack(arrays)


@compiled
def _update(job: Job, predicted: Any, memory: Any) -> tuple[Update, Array, list[str], Any, Array]:
    loop = Loop(job)
    carry, now = loop.begin(), loop.system.snapshot(jnp.int32(0))
    names = [name for name in ("inflation", "log_weights") if name in carry.state._fields]
    if memory is not None:
        if tree.shapes(memory) != {name: getattr(carry.state, name).shape for name in names}:
            raise InputError("previous is an update by another method, or with other members.")
        carry = carry._replace(state=carry.state._replace(**memory))
    if predicted is not None:
        given = jnp.where(now.present, predicted, 0).astype(loop.system.dtype)
        now.observe_each = lambda members: together(given, now.values, now.period)
    carry, outcome, _ = loop.assimilate(carry, now)
    final, code = carry.state.estimate(loop.system.layout)._as(job.shown), carry.health.outcome
    memory = {name: getattr(carry.state, name) for name in names}
    details = outcome.inflation, outcome.log_likelihood, carry.health.status, memory
    result = Update(final.ensemble, final.weights, *details)
    return result, code, loop.report.messages, outcome.effective_size, carry.health.spoiled
