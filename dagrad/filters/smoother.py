"""The Rauch-Tung-Striebel smoother (1965), in square-root form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad.errors import InputError
from dagrad.filters.driver import cycle
from dagrad.filters.estimate import Estimate
from dagrad.filters.kalman import Gaussian, KalmanFilter, condition, propagate
from dagrad.filters.method import Filter, Outcome, Steps
from dagrad.filters.records import Moment, dense_covariance
from dagrad.filters.run import Run
from dagrad.filters.snapshot import Snapshot
from dagrad.filters.system import System
from dagrad.filters.timeline import Timeline
from dagrad.linalg import tree
from dagrad.linalg.checks import check_choice
from dagrad.linalg.compiled import compiled
from dagrad.linalg.dense import compress, covariance_root, matmul, safe_sqrt
from dagrad.linalg.partition import replaced
from dagrad.linalg.tree import Layout
from dagrad.problem import Problem

_MAX_ENTRIES = 2**28
_READERS = {
    "mean": lambda estimate: estimate.mean,
    "spread": lambda estimate: estimate.spread,
    "covariance": dense_covariance,
}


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
        check_choice(name, "keep", _READERS)
    run = cycle(problem, _Forward(method), keep=_both_estimates, throw=throw)
    final = Gaussian(run._ending.state.mean, run._ending.state.moved)
    ending = replaced(run._ending, state=final)
    forecasts, analyses = run.kept
    return replaced(
        run, kept=None, _ending=ending, **_backward(forecasts, analyses, ending.layout, names)
    )


class _Split(NamedTuple):
    """A forecast whose root is in two parts: the last analysis moved on, and the noise since."""

    mean: Float[Array, " n"]
    moved: Float[Array, "n n"]
    noise: Float[Array, "n n"]


class _Forward(Filter):
    """The filter, with the link between successive analyses left in the forecast's root."""

    method: KalmanFilter

    def _faults(self) -> Any:
        return self.method._faults()

    def _kind(self) -> str:
        return self.method._kind()

    def _plan(self, problem: Problem, timeline: Timeline, previous: Any) -> None:
        self.method._plan(problem, timeline, previous)
        n, k = tree.size(problem.background), len(timeline.steps)
        if 3 * k * n**2 > _MAX_ENTRIES:
            raise InputError(
                f"The smoother holds three {n} × {n} matrices at each of {k} times, which is too "
                "much memory. Smooth a shorter run, or cycle an IterativeEnsembleSmoother or Var4D."
            )

    def _bind(self, system: System, plan: None) -> Steps:
        n, nothing = system.size, jnp.zeros((system.size, system.size), system.dtype)
        Q = None if system.Q is None else covariance_root(system.Q.dense()).T

        def begin(_: Any) -> _Split:
            return _Split(system.background, covariance_root(system.B.dense()).T, nothing)

        def forecast(state: _Split, step: Array) -> _Split:
            mean, root = propagate(system, Gaussian(state.mean, jnp.vstack(state[1:])), step)
            noise = nothing if Q is None else compress(jnp.vstack([root[n:], Q]))
            return _Split(mean, root[:n], noise)

        def analyse(state: _Split, now: Snapshot) -> Outcome:
            # Inflation is one more source of noise, independent of the last analysis.
            factor = self.method._factor(now)
            extra = safe_sqrt(factor**2 - 1) * state.moved
            noise = compress(jnp.vstack([factor * state.noise, extra]))
            prior = Gaussian(state.mean, jnp.vstack([jnp.minimum(factor, 1) * state.moved, noise]))
            outcome = condition(Gaussian(prior.mean, compress(prior.root)), now, system.layout)
            state = _Split(outcome.state.mean, outcome.state.root, nothing)
            return outcome._replace(state=state, forecast=prior.estimate(system.layout))

        return Steps(begin, forecast, analyse)


def _both_estimates(now: Moment) -> tuple[Gaussian, Gaussian]:
    def gaussian(estimate: Estimate) -> Gaussian:
        return Gaussian(estimate._mean, estimate._rows("root"))

    return gaussian(now.forecast), gaussian(now.analysis)


@compiled
def _backward(
    forecasts: Gaussian, analyses: Gaussian, layout: Layout, names: tuple[str, ...]
) -> dict[str, Any]:
    def step(later: Gaussian, both: tuple[Gaussian, Gaussian]) -> tuple[Gaussian, Gaussian]:
        forecast, analysis = both
        n = len(analysis.mean)
        # The gain J = Pa Mᵀ Pf⁺, transposed. Scaling keeps the rank free of the state's units.
        std = jax.lax.stop_gradient(jnp.linalg.norm(forecast.root, axis=0))
        std = jnp.where(std > 0, std, 1)
        gain = matmul(jnp.linalg.pinv(forecast.root / std)[:, :n], analysis.root) / std[:, None]
        # Joseph's form: (I − J M) Pa (I − J M)ᵀ + J (Q + Ps) Jᵀ
        rows = matmul(jnp.vstack([-forecast.root, later.root]), gain).at[:n].add(analysis.root)
        now = Gaussian(analysis.mean + matmul(later.mean - forecast.mean, gain), compress(rows))
        return now, now

    def part(gaussians: Gaussian, index: Any) -> Gaussian:
        return Gaussian(gaussians.mean[index], gaussians.root[index])

    pairs = part(forecasts, slice(1, None)), part(analyses, slice(-1))
    _, earlier = jax.lax.scan(step, part(analyses, -1), pairs, reverse=True)
    every = jax.tree.map(lambda a, b: jnp.concatenate([a, b[-1:]]), earlier, analyses)
    return jax.vmap(lambda g: {name: _READERS[name](g.estimate(layout)) for name in names})(every)
