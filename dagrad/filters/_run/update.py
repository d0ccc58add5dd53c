"""One analysis of an ensemble from elsewhere."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.conversion import as_float
from dagrad._core.partition import replaced
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.compiled import compiled
from dagrad._tracing.meshes import on_any_mesh
from dagrad.analysis._base.ensemble_method import EnsembleMethod
from dagrad.analysis._base.rounds import one_round
from dagrad.covariance.ensemble import count_members
from dagrad.errors import InputError
from dagrad.filters._base.belief import belief_of
from dagrad.filters._base.ensemble import Sampled
from dagrad.filters._base.state_space import Cycle
from dagrad.filters._run.driver import checked, cycle_of, with_traced_functions
from dagrad.filters._run.estimate import Estimate
from dagrad.filters._run.health import Health
from dagrad.filters._run.loop import Loop
from dagrad.filters._run.records import laid_out
from dagrad.filters.iterative import IterativeEnsembleSmoother
from dagrad.grids.base import Grid
from dagrad.observations import tables
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Absent
from dagrad.ordering import check_operator, first_member
from dagrad.prepare import in_fields, prepare
from dagrad.problem import Problem
from dagrad.states import as_state
from dagrad.view import View


class Update(eqx.Module):
    """The result of `update`.

    Attributes:
        ensemble: the analysis members, shaped like those given.
        weights: theirs. They are equal, except in a particle filter that did not resample.
        inflation: the factor that an ensemble Kalman filter applied; if "local", like one member.
        log_likelihood: of the observations, where the method defines it.
        status: compare it with `Status`.
        failed_members: how many were left out for NaN or infinity, and replaced from the others.
    """

    ensemble: Vector
    weights: Float[Array, " N"]
    inflation: Vector
    log_likelihood: Scalar | None
    status: Int[Array, ""]
    internals: dict[str, Array] = eqx.field(repr=False)  # what the next update goes on from
    failed_members: Any = 0


@on_any_mesh
def update(
    ensemble: Vector,
    observations: Observations | list[Observations],
    method: Sampled | EnsembleMethod,
    *,
    predicted: Any = None,
    grid: Grid | None = None,
    view: View | None = None,
    key: PRNGKeyArray | None = None,
    previous: Update | None = None,
    throw: bool = True,
) -> Update:
    """Assimilate the observations of one time into members from any model.

    Args:
        ensemble: the forecast, with the members on the first axis. It sets their number.
        observations: with values of shape (p,).
        method: an ensemble or particle filter; or `ESMDA`, of which each call takes one round.
        predicted: H(member) for each member, shape (N, p), from an operator outside JAX. For
            a list of instruments, a list. A member whose run failed has NaN here.
        grid: where the state lies, for localisation.
        view: which fields of the members are analysed, as in `Problem`.
        key: for methods that draw random numbers. Give a new one at each time.
        previous: the last update, which holds adaptive inflation, particle weights, and the round
            that `ESMDA` has reached.
        throw: raise if the update fails, and warn if members were left out. If false, the result's
            `status` says so instead.
    """
    if not isinstance(method, Sampled | EnsembleMethod):
        raise InputError("update takes an ensemble or particle filter, such as `ETKF()`, or ESMDA.")
    written, ensemble = ensemble, as_state(ensemble, "ensemble", None, viewed=bool(view))
    count = count_members(ensemble)
    method = replaced(method, members=count)
    instruments = list(observations) if isinstance(observations, list | tuple) else [observations]
    if not all(isinstance(each, Observations) and each.steps is None for each in instruments):
        raise InputError("update takes `Observations` of one time: values (p,), and no `steps`.")
    if any(each.last_step for each in instruments):
        raise InputError("update takes reports of one time; leave out `times`, or use `cycle`.")
    instruments = [replaced(each, rows=None) for each in instruments]
    if predicted is not None:
        if isinstance(method, IterativeEnsembleSmoother):
            raise InputError(
                "To iterate, this method must call the operator; leave out `predicted`."
            )
        predicted = [predicted] if isinstance(observations, Observations) else predicted
        predicted = _side_by_side(predicted, instruments, count)
        instruments = [
            tables.with_operator(i, i.operator or Absent(tables.shape(i)[1])) for i in instruments
        ]
    problem = Problem(
        background=jax.tree.map(_typical, ensemble), observations=instruments, grid=grid, view=view
    )
    if in_fields(problem).anchor is None:
        for each in instruments:
            check_operator(each.operator, first_member(written), "the matrix")
    memory = None if previous is None else previous.internals
    if isinstance(method, EnsembleMethod):
        system, _ = prepare(problem)
        found = one_round(system, method, ensemble, predicted, key, memory, throw)
        weights = jnp.full(count, 1 / count, tree.dtype(system.background))
        return Update(
            found.ensemble, weights, None, None, found.status, {"round": found.done}, found.failed
        )
    whole = with_traced_functions(cycle_of(problem, method, key, (), ensemble, throw))
    result, health, messages = _update(whole, predicted, memory)
    return checked(result, whole, health, messages)


@jax.jit
def _typical(members: Array) -> Array:
    """Only a cell that is NaN in every member is land."""
    if not eqx.is_inexact_array(members):
        return members[0]
    first = jnp.nan_to_num(members[0])
    return jax.lax.cond(  # a large ensemble takes long to read
        jnp.isnan(members[0]).any(),
        lambda: jnp.where(jnp.isnan(members).all(0), jnp.nan, first),
        lambda: first,
    )


def _side_by_side(given: list[ArrayLike], instruments: list[Observations], N: int) -> Array:
    arrays = [as_float(table, "predicted") for table in given]
    found, wanted = [a.shape for a in arrays], [(N, tables.shape(each)[1]) for each in instruments]
    if found != wanted:
        raise InputError(f"predicted has shapes {found}, but members and values need {wanted}.")
    return jnp.hstack(arrays)


@compiled
def _update(cycle: Cycle, predicted: Any, memory: Any) -> tuple[Update, Health, list[str]]:
    loop = Loop(cycle)
    carry, now = loop.begin(), loop.system.slot(jnp.int32(0))
    names = [name for name in ("inflation", "log_weights") if name in carry.state._fields]
    if memory is not None:
        if tree.shapes(memory) != {name: getattr(carry.state, name).shape for name in names}:
            raise InputError("previous is an update by another method, or with other members.")
        carry = carry._replace(state=carry.state._replace(**memory))
    if predicted is not None:
        now.predicted = predicted.astype(loop.system.dtype)
    carry, moment = loop.assimilate(carry, now)
    final, outcome = Estimate(belief_of(carry.state), cycle.output), moment.outcome
    memory = {name: getattr(carry.state, name) for name in names}
    details = laid_out(outcome.inflation, cycle.output), outcome.log_likelihood, carry.health.status
    details += memory, carry.health.failed_members
    return Update(final.ensemble, final.weights, *details), carry.health, loop.report.messages
