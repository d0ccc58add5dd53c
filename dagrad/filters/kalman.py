"""The Kalman filter (Kalman 1960), carried as a square root of its covariance."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._core import tree
from dagrad._core.checks import Fault, check_choice
from dagrad._core.tree import Scalar
from dagrad._tracing.branches import fall_back_if
from dagrad._tracing.rules import vanishing
from dagrad.covariance import Covariance
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief
from dagrad.filters._base.filter import Filter, Outcome, Steps
from dagrad.filters._base.gaussian import GaussianFilter, Inflation, of_tangent
from dagrad.filters._base.moments import Moments, conditioned, expectation, forecaster, moments
from dagrad.filters._base.schedule import Schedule
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.linalg.dense import TINY, lower_factor, matmul, root_and_excess, whiten
from dagrad.linalg.precision import is_single, is_stiff, two_sum
from dagrad.linalg.transforms import squares_badly
from dagrad.linalg.written_out import compress_with_excess, solve_lower, triangle
from dagrad.observations import tables
from dagrad.system import System

_MAX_ENTRIES = 2**26  # a step holds about ten such matrices


class KalmanState(NamedTuple):
    """N(mean, rootᵀ root), which no rounding can make indefinite.

    A root has no derivative where a variance is zero. So the covariance has a second term,
    `excess`, which is zero too but has that derivative, and costs nothing unless it is wanted.
    In single precision, `remainder` keeps the increments that are too small for the mean.
    """

    mean: Float[Array, " n"]
    root: Float[Array, "r n"]
    excess: Float[Array, "n n"] | None
    remainder: Float[Array, " n"] | None
    inflation: ArrayLike  # the adaptive factor

    def as_belief(self) -> Belief:
        return Belief(self.mean, self.root, excess=self.excess)

    def scaled(self, factor: Array) -> "KalmanState":
        """With the errors times one factor, or one for each entry."""
        both = factor[..., None] * factor
        excess = None if self.excess is None else vanishing(both * self.excess)
        return self._replace(root=factor * self.root, excess=excess)


def starting(
    system: StateSpace, root: Float[Array, "r n"], excess: Array | None = None
) -> KalmanState:
    x = system.background
    remainder = jnp.zeros_like(x) if is_single(x.dtype) else None
    return KalmanState(x, root, excess, remainder, jnp.zeros((), x.dtype))


def propagate(system: StateSpace, belief: KalmanState, step: Int[Array, ""]) -> KalmanState:
    """x ← M(x) and P ← M P Mᵀ"""
    mean, tangent = jax.linearize(lambda x: system.advance(x, step), belief.mean)
    M = jax.vmap(tangent)
    _, root, excess, remainder, inflation = belief
    if remainder is None:
        root = M(root)
    else:
        moved = M(jnp.vstack([root, remainder]))
        root, remainder = moved[:-1], jax.lax.stop_gradient(moved[-1])
    excess = None if excess is None else vanishing(M(M(excess).T))
    return KalmanState(mean, root, excess, remainder, inflation)


class Influence(NamedTuple):
    """How an analysis treats one more error in the forecast. S is H P Hᵀ + R."""

    weight: Float[Array, "n n"]  # Hᵀ S⁻¹ H
    pull: Float[Array, " n"]  # Hᵀ S⁻¹ d
    kept: Float[Array, "n n"]  # I − K H


class Conditioned(NamedTuple):
    """An analysis in the forecast's own coordinates: x = xf + Sᵀ(w + U⁻¹z), for a white z."""

    outcome: Outcome
    w: Float[Array, " r"]
    U: Float[Array, "r r"]
    influence: Callable[[], Influence]


class LeastSquares(NamedTuple):
    w: Float[Array, " r"]
    U: Float[Array, "r r"]  # upper triangular, with UᵀU = I + Y Yᵀ
    left: Float[Array, " p"]
    chi_squared: Scalar
    log_det: Scalar


def fit(Y: Float[Array, "r p"], d: Float[Array, " p"]) -> LeastSquares:
    """The w that minimises |w|² + |d − Yᵀw|².

    Where a prior is vague, QR solves that without squaring its condition number.
    """
    r = len(Y)

    def by_qr() -> tuple[Array, Array]:
        stacked = jnp.vstack([jnp.column_stack([Y.T, d]), jnp.eye(r + 1, dtype=d.dtype)])
        R = triangle(stacked)
        return R[:r, :r].T, R[:r, r]

    def by_cholesky() -> tuple[Array, Array]:
        L = lower_factor(jnp.eye(r, dtype=d.dtype) + matmul(Y, Y.T))
        return L, whiten(L, matmul(Y, d))

    L, projected = by_qr() if r <= TINY else fall_back_if(squares_badly(Y, d), by_qr, by_cholesky)
    U, w = L.T, solve_lower(L.T[::-1, ::-1], projected[::-1])[::-1]
    left = d - matmul(w, Y)
    return LeastSquares(
        w, U, left, (w**2).sum() + (left**2).sum(), 2 * jnp.log(abs(jnp.diag(U))).sum()
    )


def condition(belief: KalmanState, now: TimeSlot) -> Conditioned:
    """The analysis: x = xf + Sᵀw, where w minimises |w|² + |R^-½ (d − H Sᵀw)|²."""
    predicted, H = jax.linearize(now.observe, belief.mean)
    d = now.values - predicted
    d = d if belief.remainder is None else d - H(belief.remainder)
    Y, d = now.whiten(jax.vmap(H)(belief.root)), now.whiten(d)
    w, U, left, chi_squared, log_det = fit(Y, d)
    increment, root = matmul(w, belief.root), solve_lower(U.T, belief.root)

    def influence() -> Influence:
        identity = jnp.eye(len(belief.mean), dtype=d.dtype)
        Z = now.whiten(jax.vmap(H)(identity))
        A = whiten(U.T, matmul(Y, Z.T))
        return Influence(
            matmul(Z, Z.T) - matmul(A.T, A), matmul(Z, left), identity - matmul(root.T, A)
        )

    excess = belief.excess
    if excess is not None:
        weight, pull, kept = influence()
        widened = jnp.eye(len(excess), dtype=d.dtype) + matmul(excess, weight)
        excess = jnp.linalg.solve(widened, excess)
        shift = matmul(excess, pull)
        increment += vanishing(matmul(kept, shift))
        chi_squared -= vanishing(matmul(pull, shift))
        log_det += vanishing(jnp.linalg.slogdet(widened)[1])
        excess = vanishing(matmul(kept, excess, kept.T))
    mean, remainder = belief.mean + increment, None
    if belief.remainder is not None:
        mean, remainder = two_sum(belief.mean, increment + belief.remainder)
    after = KalmanState(mean, root, excess, remainder, belief.inflation)
    beliefs = belief.as_belief(), after.as_belief()
    outcome = Outcome(after, *beliefs, now.log_density(chi_squared, log_det), chi_squared)
    return Conditioned(outcome, w, U, influence)


def _joined(root: Array, rows: Array, square: Float[Array, "n n"]) -> tuple[Array, Array]:
    """A root of P = rootᵀ root + rowsᵀ rows, with its excess. The last term is `square`.

    Cholesky's factor serves, unless some combination of entries is known far better than each.
    """
    if len(square) <= TINY:
        return compress_with_excess(jnp.vstack([root, rows]))
    P = matmul(root.T, root) + square
    L, std = jax.lax.stop_gradient((lower_factor(jax.lax.stop_gradient(P)), jnp.diag(P) ** 0.5))
    probe = np.random.default_rng(0).normal(size=len(P)).astype(P.dtype)  # any draws serve
    ratios = jnp.maximum(abs(whiten(L, std * probe)), std / jnp.diag(L)) ** 2
    return fall_back_if(
        is_stiff(jnp.nan_to_num(ratios, nan=jnp.inf)),
        lambda: compress_with_excess(jnp.vstack([root, rows])),
        lambda: ((L + vanishing(lower_factor(P))).T, jnp.zeros_like(P)),
    )


def exact_steps(
    system: StateSpace,
) -> tuple[Callable[..., KalmanState], Callable[..., KalmanState]]:
    """How a filter with the whole covariance begins, and how it forecasts."""

    def parts(Q: Covariance) -> tuple[Array, Array, Array]:
        rows, excess = root_and_excess(Q.dense())
        return rows, matmul(rows.T, rows), excess

    noise = system.noise(parts)

    def begin() -> KalmanState:
        return starting(system, *root_and_excess(system.B.dense()))

    def forecast(belief: KalmanState, step: Array) -> KalmanState:
        belief = propagate(system, belief, step)
        if noise is None:
            return belief
        rows, square, added = noise(step)
        root, left = _joined(belief.root, rows, square)
        return belief._replace(root=root, excess=vanishing(tree.add(belief.excess, added + left)))

    return begin, forecast


def analyser(inflation: Inflation) -> Callable[[KalmanState, TimeSlot], Outcome]:
    def analyse(belief: KalmanState, now: TimeSlot) -> Outcome:
        factors, following = inflation(belief.inflation, now, lambda: of_tangent(*belief[:2], now))
        return condition(belief.scaled(factors)._replace(inflation=following), now).outcome

    return analyse


def dense_sizes(method: Filter, problem: System) -> tuple[int, int]:
    """Of the state and of one time's observations, if their matrices fit in memory."""
    n, p = tree.size(problem.background), sum(tables.shape(i)[1] for i in problem.instruments)
    if n * (n + p) > _MAX_ENTRIES:
        size = 10 * (n + p) * tree.nbytes(problem.background) / 2**30
        raise InputError(
            f"{type(method).__name__} holds dense matrices, which for {n} unknowns and {p} "
            f"observations need about {size:,.0f} GiB of memory. Use ReducedRankKalmanFilter, "
            "or an ensemble filter such as LETKF or ETKF."
        )
    return n, p


class KalmanFilter(GaussianFilter):
    """The exact filter for a linear model and linear operators with Gaussian errors.

    Args:
        inflation: multiplies the forecast's standard deviations before each analysis. By default
            there is none.
        form: "root" carries a square root of the covariance, which suits any scales. "covariance"
            carries the matrix, with less work, and refuses a problem that it would get wrong.
            "parallel" does the same for all times at once, which is more work in fewer rounds.
    """

    form: Literal["root", "covariance", "parallel"] = eqx.field(
        default="root", static=True, kw_only=True
    )

    is_approximate = False

    def __check_init__(self) -> None:
        check_choice(self.form, "form", ("root", "covariance", "parallel"))

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.form == "parallel" and self.inflation is not None:
            yield Fault(self.inflation != 1, 'form="parallel" cannot inflate; use "covariance".')

    @property
    def is_parallel(self) -> bool:
        return self.form == "parallel"

    @property
    def kind(self) -> str:
        return "a full covariance" if self.form == "root" else "a covariance matrix, not its root"

    def plan(self, problem: System, previous: None) -> None:
        n, p = dense_sizes(self, problem)
        if self.form != "root" and p**2 > _MAX_ENTRIES:
            raise InputError(f"This form factorises a {p} × {p} matrix. Leave out `form`.")
        if self.form == "parallel":
            if problem.anchor is not None:
                raise InputError(
                    'form="parallel" needs a state of real numbers alone; use "covariance".'
                )
            k = len(Schedule(problem).steps)
            if k * (n + p) ** 2 > _MAX_ENTRIES:
                raise InputError(
                    f'form="parallel" holds the matrices of all {k} times at once, which is too '
                    'much memory. Use "covariance", or run in parts with `start`.'
                )

    def bind(self, system: StateSpace) -> Steps:
        if self.form == "root":
            return Steps(*exact_steps(system), analyser(Inflation(self, system)))
        return matrix_steps(self, system, linked=False)


def matrix_steps(method: KalmanFilter, system: StateSpace, linked: bool) -> Steps:
    inflation = Inflation(method, system)

    def analyse(state: Moments, now: TimeSlot) -> Outcome:
        factors, following = inflation(state.inflation, now, lambda: expectation(state, now))
        return conditioned(state.scaled(factors)._replace(inflation=following), now)

    return Steps(
        lambda: moments(system.background, system.B.dense(), linked), forecaster(system), analyse
    )


class ExtendedKalmanFilter(KalmanFilter):
    """The Kalman filter, with the model and the operators linearised at its own estimate.

    It neglects what the linearisation leaves out, which its `inflation` makes up for. By default
    that is estimated as the run goes, unless the problem is linear.
    """

    is_approximate = True
