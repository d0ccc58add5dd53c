"""The Kalman filter (Kalman 1960), carried as a square root of its covariance."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dagrad.errors import InputError
from dagrad.filters.estimate import Estimate
from dagrad.filters.method import Filter, Outcome, Steps, setting
from dagrad.filters.snapshot import Snapshot
from dagrad.filters.system import System
from dagrad.filters.timeline import Timeline
from dagrad.linalg import tree
from dagrad.linalg.checks import Fault, not_positive
from dagrad.linalg.dense import compress, covariance_root, matmul, positive_qr, whiten
from dagrad.linalg.tree import Layout
from dagrad.problem import Problem

_MAX_ENTRIES = 2**26  # a step holds about ten such matrices


class Gaussian(NamedTuple):
    """N(mean, rootᵀ root), which no rounding can make indefinite."""

    mean: Float[Array, " n"]
    root: Float[Array, "r n"]

    def estimate(self, layout: Layout) -> Estimate:
        return Estimate(layout, self.mean, lambda: self.root)


def propagate(system: System, belief: Gaussian, step: Int[Array, ""]) -> Gaussian:
    """x ← M(x) and P ← M P Mᵀ"""
    mean, tangent = jax.linearize(lambda x: system.advance(x, step), belief.mean)
    return Gaussian(mean, jax.vmap(tangent)(belief.root))


def condition(belief: Gaussian, now: Snapshot, layout: Layout) -> Outcome:
    """The analysis: x = xf + Sᵀw, where w minimises |w|² + |R^-½ (d − H Sᵀw)|².

    QR solves that without squaring its condition number, so a vague prior does no harm.
    """
    predicted, H = jax.linearize(now.observe, belief.mean)
    Y, d = now.whiten(jax.vmap(H)(belief.root)), now.whiten(now.values - predicted)
    r = len(Y)
    stacked = jnp.vstack([jnp.column_stack([Y.T, d]), jnp.eye(r + 1, dtype=d.dtype)])
    triangle = positive_qr(stacked)[1]
    U = triangle[:r, :r]  # UᵀU = I + Y Yᵀ
    w = jax.scipy.linalg.solve_triangular(U, triangle[:r, r])
    after = Gaussian(belief.mean + matmul(w, belief.root), whiten(U.T, belief.root))
    chi_squared = (w**2).sum() + ((d - matmul(w, Y)) ** 2).sum()
    likelihood = now.log_density(chi_squared, 2 * jnp.log(jnp.abs(jnp.diag(U))).sum())
    return Outcome(after, belief.estimate(layout), after.estimate(layout), likelihood, chi_squared)


class GaussianFilter(Filter):
    inflation: Any = eqx.field(default=1.0, kw_only=True, converter=setting("inflation"))

    def _faults(self) -> Iterator[Fault]:
        yield not_positive(self.inflation, "inflation")

    def _factor(self, now: Snapshot) -> Array:
        return jnp.where(now.count > 0, self.inflation, 1)

    def _analyser(self, system: System) -> Callable[[Gaussian, Snapshot], Outcome]:
        def analyse(belief: Gaussian, now: Snapshot) -> Outcome:
            inflated = belief._replace(root=self._factor(now) * belief.root)
            return condition(inflated, now, system.layout)

        return analyse


class KalmanFilter(GaussianFilter):
    """The exact filter for a linear model and linear operators with Gaussian errors.

    `inflation` multiplies the forecast's standard deviations before each analysis.
    """

    def _kind(self) -> str:
        return "a full covariance"

    def _plan(self, problem: Problem, timeline: Timeline, previous: Any) -> None:
        n, p = tree.size(problem.background), sum(i._shape[1] for i in problem._instruments())
        if n * (n + p) > _MAX_ENTRIES:
            size = 10 * (n + p) * tree.nbytes(problem.background) / 2**30
            raise InputError(
                f"{type(self).__name__} holds dense matrices, which for {n} unknowns and {p} "
                f"observations need about {size:,.0f} GiB of memory. Use ReducedRankKalmanFilter, "
                "or an ensemble filter such as LETKF or ETKF."
            )

    def _bind(self, system: System, plan: None) -> Steps:
        noise = None if system.Q is None else covariance_root(system.Q.dense()).T

        def begin(_: Any) -> Gaussian:
            return Gaussian(system.background, covariance_root(system.B.dense()).T)

        def forecast(belief: Gaussian, step: Array) -> Gaussian:
            mean, root = propagate(system, belief, step)
            return Gaussian(mean, root if noise is None else compress(jnp.vstack([root, noise])))

        return Steps(begin, forecast, self._analyser(system))


class ExtendedKalmanFilter(KalmanFilter):
    """The Kalman filter, with the model and the operators linearised at its own estimate.

    It neglects what the linearisation leaves out, so a chaotic model needs `inflation`
    or a `model_error`.
    """
