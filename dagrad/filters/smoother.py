"""The Rauch-Tung-Striebel smoother (1965), in square-root form.

The backward pass works on white coordinates z, where x = mean + Sᵀz at each analysis. Those of
successive times are linked by orthogonal factors, so no covariance is inverted, and a diffuse
start does no harm.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, check_choice
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled
from dagrad._tracing.meshes import on_any_mesh
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief, root_rows
from dagrad.filters._base.ensemble_filter import EnsembleFilter
from dagrad.filters._base.filter import Filter, Outcome, Steps
from dagrad.filters._base.gaussian import Inflation, analysed, of_tangent, with_fresh_noise
from dagrad.filters._base.links import Link, lost_root
from dagrad.filters._base.sigma_points import SigmaPointFilter, sigma_steps
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.zero_variance import Interval, corrections
from dagrad.filters._run.backward import smoothed_moments
from dagrad.filters._run.driver import cycle
from dagrad.filters._run.ensemble_smoother import smoothed_ensemble
from dagrad.filters._run.estimate import OutputLayout, stored
from dagrad.filters._run.records import Moment
from dagrad.filters._run.run import Run
from dagrad.filters.kalman import (
    Influence,
    KalmanFilter,
    KalmanState,
    condition,
    matrix_steps,
    propagate,
    starting,
)
from dagrad.linalg.dense import (
    compress,
    graded_qr,
    matmul,
    root_and_excess,
    whiten,
)
from dagrad.problem import Problem
from dagrad.system import System


@on_any_mesh
def smooth(
    problem: Problem,
    method: Filter | None = None,
    *,
    keep: Any = ("mean", "spread"),
    lag: int | None = None,
    key: PRNGKeyArray | None = None,
    ensemble: Vector = None,
    throw: bool = True,
) -> Run:
    """The estimate at each observation time from later observations as well as earlier ones.

    For a step with no observation, add a row of NaN.

    Args:
        problem: as in `cycle`.
        method: a Kalman filter, extended or unscented if need be, or an ensemble filter such as
            `ETKF` or `LETKF`. The default is `KalmanFilter()`.
        keep: any of "mean", "spread" and "covariance"; and for an ensemble, "ensemble".
        lag: for an ensemble, how many later observation times count. By default all do, at a cost
            that grows with the square of their number.
        key, ensemble: for an ensemble, as in `cycle`.
        throw: as in `cycle`.
    """
    method = KalmanFilter() if method is None else method
    names = (keep,) if isinstance(keep, str) else tuple(keep)
    if isinstance(method, EnsembleFilter):
        return smoothed_ensemble(
            problem, method, names, lag, key=key, ensemble=ensemble, throw=throw
        )
    if not isinstance(method, KalmanFilter | SigmaPointFilter):
        raise InputError(
            "smooth takes a KalmanFilter, an extended or unscented one, or an ensemble filter such "
            f"as ETKF, not {type(method).__name__}."
        )
    if lag is not None or ensemble is not None:
        raise InputError("`lag` and `ensemble` go with an ensemble filter; leave them out.")
    for name in names:
        check_choice(name, "keep", ("mean", "spread", "covariance"))
    if isinstance(method, KalmanFilter) and method.form != "root":
        run = cycle(problem, _Forward(method), keep=_moments_of, throw=throw)
        return smoothed_moments(run, names, method.form == "parallel", throw)
    run = cycle(problem, _Forward(method), keep=_link_of, throw=throw)
    restart = run.internals
    final = restart.state.belief
    analyses, links, intervals, own = run.kept
    excess = jnp.zeros_like(final.root) if isinstance(method, KalmanFilter) else None
    restart = dataclasses.replace(restart, state=final._replace(excess=excess))
    smoothed = _backward(analyses, links, intervals, restart.output, names, own)
    return dataclasses.replace(run, kept=None, internals=restart, **smoothed)


class _Split(NamedTuple):
    """A forecast whose root is in two parts: the last analysis moved on, and the noise since."""

    belief: KalmanState
    noise: Float[Array, "n n"]
    link: Link
    under_way: Interval | None = None  # both only if B or Q may be differentiated
    last: Interval | None = None

    def as_belief(self) -> Belief:
        return self.belief.as_belief()


class _Forward(Filter):
    """The filter, with the link between successive analyses left in the forecast's root."""

    method: KalmanFilter | SigmaPointFilter

    takes_tangents = True

    def faults(self) -> Iterable[Fault]:
        return self.method.faults()

    @property
    def display_name(self) -> str:
        return self.method.display_name

    @property
    def is_parallel(self) -> bool:
        return self.method.is_parallel

    @property
    def kind(self) -> str:
        return self.method.kind

    def plan(self, problem: System, previous: None) -> None:
        self.method.plan(problem, previous)

    def bind(self, system: StateSpace) -> Steps:
        if isinstance(self.method, SigmaPointFilter):
            return sigma_steps(self.method, system, linked=True)
        if self.method.form != "root":
            return matrix_steps(self.method, system, linked=True)
        n, nothing = system.size, jnp.zeros((system.size, system.size), system.dtype)
        identity, may_vanish = (
            jnp.eye(n, dtype=system.dtype),
            system.problem.errors_may_move,
        )
        Q = system.noise(lambda Q: root_and_excess(Q.dense()))
        inflation = Inflation(self.method, system)

        def begin() -> _Split:
            root, excess = root_and_excess(system.B.dense())
            blank = Influence(nothing, nothing[0], nothing)
            interval = Interval(identity, excess, jnp.ones((), system.dtype), blank)
            state = _Split(starting(system, root), nothing, Link(nothing[0], nothing, nothing))
            return state._replace(under_way=interval, last=interval) if may_vanish else state

        def forecast(state: _Split, step: Array) -> _Split:
            belief, noise, _, so_far, _ = state
            rows = jnp.vstack([belief.root, noise, *([so_far.M.T] if so_far else [])])
            belief = belief._replace(root=rows, excess=so_far and so_far.excess)
            belief, (added, excess) = propagate(system, belief, step), Q(step) if Q else (None, 0)
            moved, noise, M = jnp.split(belief.root, [n, 2 * n])
            return state._replace(
                belief=belief._replace(root=moved, excess=None),
                noise=nothing if added is None else compress(jnp.vstack([noise, added])),
                under_way=so_far and so_far._replace(M=M.T, excess=tree.add(belief.excess, excess)),
            )

        def analyse(state: _Split, now: TimeSlot) -> Outcome:
            belief, kept = state.belief, analysed(system, now)
            both = jnp.vstack([belief.root, state.noise])
            factors, following = inflation(
                belief.inflation, now, lambda: of_tangent(belief.mean, both, now)
            )
            rows = jnp.vstack([with_fresh_noise(belief.root, factors), factors * state.noise])
            basis, root = graded_qr(rows)
            belief = belief._replace(root=root, inflation=following)
            outcome, w, U, influence = condition(belief, now)
            link = Link(matmul(basis[:n], w), whiten(U.T, basis[:n].T), lost_root(rows, basis))
            after = _Split(outcome.state, nothing, link)
            so_far = state.under_way
            if so_far is not None:
                M, excess = (kept * so_far.M.T).T, kept * (kept * so_far.excess).T
                so_far = so_far._replace(M=M, excess=excess.T)
                after = after._replace(
                    under_way=so_far._replace(M=identity, excess=nothing),
                    last=so_far._replace(inflation=factors.max(), influence=influence()),
                )
            return outcome._replace(state=after)

        return Steps(begin, forecast, analyse)


def _link_of(now: Moment) -> tuple[KalmanState, Link, Interval | None, Any]:
    state = now.outcome.state
    return state.belief, state.link, getattr(state, "last", None), now.outcome.analysis.own


def _moments_of(now: Moment) -> tuple[Any, Any]:
    return now.outcome.state._replace(moved=None), now.outcome.analysis.own


@compiled
def _backward(
    analyses: KalmanState,
    links: Link,
    intervals: Interval | None,
    output: OutputLayout,
    names: tuple,
    own: PyTree,
) -> dict[str, PyTree]:
    def step(z: Belief, inputs: PyTree) -> tuple[Belief, dict[str, PyTree]]:
        analysis, link, (shift, excess), own = inputs
        change = matmul(z.mean, analysis.root)
        change += sum(each for each in (analysis.remainder, shift) if each is not None)
        now = Belief(
            analysis.mean + change, matmul(root_rows(z), analysis.root), excess=excess, own=own
        )
        rows = jnp.vstack([matmul(root_rows(z), link.carried), link.lost])
        earlier = Belief(link.shift + matmul(z.mean, link.carried), compress(rows))
        return earlier, {name: stored(name, now, output) for name in names}

    n, dtype = analyses.mean.shape[1], analyses.mean.dtype
    last = Belief(jnp.zeros(n, dtype), jnp.eye(n, dtype=dtype))
    more = (None, None) if intervals is None else corrections(intervals, analyses.root)
    return jax.lax.scan(step, last, (analyses, links, more, own), reverse=True)[1]
