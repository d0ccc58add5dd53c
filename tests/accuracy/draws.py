"""Badly scaled linear-Gaussian problems, and their answers in 80 digits."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import dagrad as dg

KEY = jax.random.key(0)
OFFSET = 101_325.0


class Draw(NamedTuple):
    """Every array is exactly representable at its precision. Without M, there is one time."""

    xb: np.ndarray
    B: np.ndarray
    H: np.ndarray
    R: np.ndarray
    y: np.ndarray
    M: np.ndarray | None
    Q: np.ndarray | None

    def problem(self):
        timed = self.M is not None
        seen = dg.Observations(
            values=self.y if timed else self.y[0],
            steps=range(len(self.y)) if timed else None,
            operator=self.H,
            error=self.R,
        )
        return dg.Problem(
            background=self.xb,
            background_error=self.B,
            observations=seen,
            model=jax.tree_util.Partial(jnp.matmul, self.M) if timed else None,
            model_error=self.Q,
            grid=dg.grids.Regular(len(self.xb)),
        )

    def in_units(self, state, values):
        """The same problem, with each variable and each observation multiplied by a factor."""
        M = None if self.M is None else state[:, None] * self.M / state
        Q = None if self.Q is None else self.Q * state**2
        H = values[:, None] * self.H / state
        parts = (
            self.xb * state,
            self.B * np.outer(state, state),
            H,
            self.R * values**2,
            self.y * values,
            M,
            Q,
        )
        return Draw(*(None if a is None else a.astype(self.xb.dtype) for a in parts))


def draw(seed, dtype, decades, times=1, n=4, p=5, perfect=False):
    """Each variance lies within 10^±decades. The values come from a truth with those errors.

    Half the draws have an offset in some variables. Half read single entries alone, some of them
    twice, and in the rest some observations mix them all. A fifth of the values are missing,
    and B is correlated in three draws of ten. A perfect model has no error.
    """
    rng = np.random.default_rng(seed)
    B, Q, R = (10 ** rng.uniform(-decades, decades, size) for size in (n, n, p))
    Q *= not perfect
    xb = rng.normal(size=n) + OFFSET * (rng.random() < 0.5) * (rng.random(n) < 0.5)
    H, M = np.eye(n)[rng.integers(n, size=p)], np.eye(n)
    if rng.random() < 0.5:
        H = np.where(rng.random((p, 1)) < 0.5, rng.normal(size=(p, n)), H)
        H[-1] = H[0]
        M += 0.3 * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.3)
    index = np.arange(n)
    correlation = (0.7 * (rng.random() < 0.3)) ** abs(index[:, None] - index)
    B = np.sqrt(np.outer(B, B)) * correlation
    xb, B, Q, R, H, M = (a.astype(dtype) for a in (xb, B, Q, R, H, M))
    x, y = xb + np.linalg.cholesky(B.astype(float)) @ rng.normal(size=n), []
    for _ in range(times):
        y.append(H @ x + np.sqrt(R) * rng.normal(size=p))
        x = M @ x + np.sqrt(Q) * rng.normal(size=n)
    y = np.where(rng.random((times, p)) < 0.2, np.nan, y).astype(dtype)
    return Draw(xb, B, H, R, y, *((M, Q) if times > 1 else (None, None)))


class Exact(NamedTuple):
    filtered: tuple[np.ndarray, np.ndarray]  # means and standard deviations at each time
    smoothed: tuple[np.ndarray, np.ndarray]
    log_likelihood: float


@mpmath.workdps(80)
def exact(case):
    """The states of all times as one Gaussian, conditioned on one value after another."""
    wide = np.frompyfunc(lambda a: mpmath.mpf(float(a)), 1, 1)
    k, n = len(case.y), len(case.xb)
    mean, P = wide(case.xb), wide(case.B)
    for _ in range(k - 1):
        M = wide(case.M)
        cross = M @ P[-n:]
        last = cross[:, -n:] @ M.T + wide(np.diag(case.Q))
        mean, P = np.r_[mean, M @ mean[-n:]], np.block([[P, cross.T], [cross, last]])

    def moments():
        return mean.astype(float).reshape(k, n), np.diag(P).astype(float).reshape(k, n) ** 0.5

    filtered, likelihood = [], 0
    for time in range(k):
        here = slice(time * n, (time + 1) * n)
        for i in np.flatnonzero(~np.isnan(case.y[time])):
            h = wide(case.H[i])
            cross, d = P[:, here] @ h, wide(case.y[time, i]) - mean[here] @ h
            S = cross[here] @ h + wide(case.R[i])
            mean, P = mean + cross * (d / S), P - np.outer(cross, cross / S)
            likelihood -= (d**2 / S + mpmath.log(2 * mpmath.pi * S)) / 2
        filtered.append([each[time] for each in moments()])
    return Exact(tuple(np.swapaxes(filtered, 0, 1)), moments(), float(likelihood))


def _analysis(method):
    def solve(problem):
        analysis = dg.analyse(problem, method)
        column = analysis.covariance.apply(jnp.ones_like(analysis.state).at[1:].set(0))
        std = np.sqrt(analysis.covariance.diagonal())
        return analysis.state[None], np.r_[np.sqrt(abs(column[0])), std[1:]][None]

    return solve, lambda truth: [each[:1] for each in truth.smoothed]


def _boxes(problem):
    analysis = dg.analyse(problem, dg.OptimalInterpolation(radius=np.inf, box=2))
    return analysis.state[None], np.sqrt(analysis.covariance.diagonal())[None]


def _filter(method):
    def solve(problem):
        run = dg.cycle(problem, method, key=KEY)
        return run.mean, run.spread

    return solve, lambda truth: truth.filtered


def _smoother(method):
    def solve(problem):
        run = dg.smooth(problem, method)
        return run.mean, run.spread

    return solve, lambda truth: truth.smoothed


# With more members than unknowns, the deterministic ensemble filters are exact.
_ANY = {
    "gain": _analysis(dg.BLUE("gain")),
    "information": _analysis(dg.BLUE("information")),
    "psas": _analysis(dg.PSAS()),
    "4dvar": _analysis(dg.Var4D()),
    "lbfgs": _analysis(dg.Var4D(incremental=False)),
    "kalman": _filter(dg.KalmanFilter()),
    "reduced rank": _filter(dg.ReducedRankKalmanFilter(rank=4)),
    "etkf": _filter(dg.ETKF(members=12)),
    "letkf": _filter(dg.LETKF(members=12, half_width=1e9)),
    "unscented": _filter(dg.UnscentedKalmanFilter()),
    "serial": _filter(dg.SerialEnSRF(members=12)),
}
METHODS = {
    1: _ANY
    | {
        "oi": _analysis(dg.OptimalInterpolation()),
        "boxes": (_boxes, lambda truth: truth.smoothed),
        "3dvar": _analysis(dg.Var3D()),
        "cycled": _filter(dg.Var3D()),
        "local iterative": _filter(dg.IterativeEnsembleSmoother(members=12, half_width=1e9)),
        "iterative": _filter(dg.IterativeEnsembleSmoother(members=12)),
    },
    3: _ANY
    | {"smoother": _smoother(None), "unscented smoother": _smoother(dg.UnscentedKalmanFilter())},
}


def loudly(function, *arguments):
    """The result, or None if it raised or warned."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", dg.FilterWarning)
        try:
            return jax.block_until_ready(function(*arguments))
        except (dg.AnalysisError, dg.FilterWarning):
            return None


def excess(found, mean, std):
    """The worst error, as a share of 0.05 standard deviations plus the value's rounding."""
    allowed = 0.05 * std + 4 * np.finfo(found[0].dtype).eps * abs(mean)
    return np.max(
        [abs(np.asarray(a, float) - b) / allowed for a, b in zip(found, (mean, std), strict=True)]
    )
