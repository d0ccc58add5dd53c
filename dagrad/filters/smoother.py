"""The Rauch-Tung-Striebel smoother (1965), in square-root form.

The backward pass works on white coordinates z, where x = mean + Sᵀz at each analysis. Those of
successive times are linked by orthogonal factors, so no covariance is inverted, and a diffuse
start does no harm.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core import tree
from dagrad._core.checks import check_choice
from dagrad._core.partition import replaced
from dagrad._tracing.compiled import compiled
from dagrad._tracing.rules import vanishing
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief
from dagrad.filters._base.filter import Filter, Outcome, Steps
from dagrad.filters._base.schedule import Schedule
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.zero_variance import Interval, corrections
from dagrad.filters._run.backward import smoothed_moments
from dagrad.filters._run.driver import cycle
from dagrad.filters._run.estimate import Shown, stored
from dagrad.filters._run.records import Moment
from dagrad.filters._run.run import Run
from dagrad.filters.kalman import (
    Gaussian,
    Influence,
    KalmanFilter,
    analysed,
    condition,
    inflation_at,
    matrix_steps,
    propagate,
    starting,
)
from dagrad.linalg.dense import (
    compress,
    graded_qr,
    largest_first,
    matmul,
    root_and_excess,
    safe_sqrt,
    whiten,
)
from dagrad.problem import Problem

_MAX_ENTRIES = 2**28


def smooth(
    problem: Problem,
    method: KalmanFilter | None = None,
    *,
    keep: Any = ("mean", "spread"),
    throw: bool = True,
) -> Run:
    """The estimate at each observation time from all observations, earlier and later.

    `method` is a `KalmanFilter`, the default, or an `ExtendedKalmanFilter`. `keep` takes
    "mean", "spread" and "covariance". For a step with no observation, add a row of NaN.
    """
    method = KalmanFilter() if method is None else method
    if not isinstance(method, KalmanFilter):
        raise InputError(
            "smooth takes a KalmanFilter or an ExtendedKalmanFilter. With an ensemble, cycle an "
            "IterativeEnsembleSmoother."
        )
    names = (keep,) if isinstance(keep, str) else tuple(keep)
    for name in names:
        check_choice(name, "keep", ("mean", "spread", "covariance"))
    if method.form != "root":
        run = cycle(problem, _Forward(method), keep=_moments_of, throw=throw)
        return smoothed_moments(run, names, method.form == "parallel", throw)
    run = cycle(problem, _Forward(method), keep=_link_of, throw=throw)
    final, (analyses, links, intervals, own) = run.internals.state.belief, run.kept
    ending = replaced(run.internals, state=final._replace(excess=jnp.zeros_like(final.root)))
    smoothed = _backward(analyses, links, intervals, ending.shown, names, own)
    return replaced(run, kept=None, internals=ending, **smoothed)


class _Link(NamedTuple):
    """Given the data so far, the last analysis has z = shift + z′ carried + (white noise) lost."""

    shift: Float[Array, " n"]
    carried: Float[Array, "n n"]
    lost: Float[Array, "n n"]


class _Split(NamedTuple):
    """A forecast whose root is in two parts: the last analysis moved on, and the noise since."""

    belief: Gaussian
    noise: Float[Array, "n n"]
    link: _Link
    under_way: Interval | None = None  # both only if B or Q may be differentiated
    last: Interval | None = None

    def as_belief(self) -> Belief:
        return self.belief.as_belief()


class _Forward(Filter):
    """The filter, with the link between successive analyses left in the forecast's root."""

    method: KalmanFilter

    def faults(self) -> Any:
        return self.method.faults()

    @property
    def kind(self) -> str:
        return self.method.kind

    def plan(self, problem: Problem, previous: Any) -> None:
        self.method.plan(problem, previous)
        n, k = tree.size(problem.background), len(Schedule(problem).steps)
        if 3 * k * n**2 > _MAX_ENTRIES:
            raise InputError(
                f"The smoother holds three {n} × {n} matrices at each of {k} times, which is too "
                "much memory. Smooth a shorter run, or cycle an IterativeEnsembleSmoother or Var4D."
            )

    def bind(self, system: StateSpace) -> Steps:
        if self.method.form != "root":
            return matrix_steps(self.method, system, linked=True)
        n, nothing = system.size, jnp.zeros((system.size, system.size), system.dtype)
        identity, may_vanish = (
            jnp.eye(n, dtype=system.dtype),
            system.problem.internals.errors_may_move,
        )
        Q = system.noise(lambda Q: root_and_excess(Q.dense()))

        def begin() -> _Split:
            root, excess = root_and_excess(system.B.dense())
            blank = Influence(nothing, nothing[0], nothing)
            interval = Interval(identity, excess, jnp.ones((), system.dtype), blank)
            state = _Split(starting(system, root), nothing, _Link(nothing[0], nothing, nothing))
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
            # Inflation is one more source of noise, independent of the last analysis.
            factor, kept = inflation_at(self.method, now), analysed(system, now)
            moved = state.belief.root * kept
            extra = safe_sqrt(factor**2 - 1) * moved
            rows = jnp.vstack([jnp.minimum(factor, 1) * moved, extra, factor * kept * state.noise])
            basis, root = graded_qr(rows)
            outcome, w, U, influence = condition(state.belief._replace(root=root), now)
            link = _Link(matmul(basis[:n], w), whiten(U.T, basis[:n].T), _lost(rows, basis))
            after = _Split(outcome.state, nothing, link)
            if (so_far := state.under_way) is not None:
                M, excess = (kept * so_far.M.T).T, kept * (kept * so_far.excess).T
                so_far = so_far._replace(M=M, excess=excess.T)
                after = after._replace(
                    under_way=so_far._replace(M=identity, excess=nothing),
                    last=so_far._replace(inflation=factor, influence=influence()),
                )
            return outcome._replace(state=after)

        return Steps(begin, forecast, analyse)


def _lost(rows: Float[Array, "m n"], basis: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """A root of I − Q₁Q₁ᵀ, for the first n rows of the basis. A subtraction would lose digits."""
    n, first = basis.shape[1], jnp.eye(*rows.shape, dtype=rows.dtype)
    order = largest_first(rows)
    both, triangle = jnp.linalg.qr(jax.lax.stop_gradient(jnp.hstack([rows, first])[order]))
    outside = first - matmul(basis, basis[:n].T)
    return triangle[n:, n:] + vanishing(matmul(both[:, n:].T, outside[order]))


def _link_of(now: Moment) -> tuple[Gaussian, _Link, Interval | None, Any]:
    state = now.outcome.state
    return state.belief, state.link, state.last, now.outcome.analysis.own


def _moments_of(now: Moment) -> tuple[Any, Any]:
    return now.outcome.state._replace(moved=None), now.outcome.analysis.own


@compiled
def _backward(
    analyses: Gaussian,
    links: _Link,
    intervals: Interval | None,
    shown: Shown,
    names: tuple,
    own: Any,
) -> dict[str, Any]:
    def step(z: Gaussian, inputs: Any) -> tuple[Gaussian, dict[str, Any]]:
        analysis, link, (shift, excess), own = inputs
        change = matmul(z.mean, analysis.root)
        change += sum(each for each in (analysis.remainder, shift) if each is not None)
        now = Belief(analysis.mean + change, matmul(z.root, analysis.root), excess=excess, own=own)
        rows = jnp.vstack([matmul(z.root, link.carried), link.lost])
        earlier = Gaussian(link.shift + matmul(z.mean, link.carried), compress(rows))
        return earlier, {name: stored(name, now, shown) for name in names}

    n, dtype = analyses.mean.shape[1], analyses.mean.dtype
    last = Gaussian(jnp.zeros(n, dtype), jnp.eye(n, dtype=dtype))
    more = (None, None) if intervals is None else corrections(intervals, analyses.root)
    return jax.lax.scan(step, last, (analyses, links, more, own), reverse=True)[1]
