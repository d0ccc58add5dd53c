"""A linear problem with two instruments, and the textbook Kalman filter on it in NumPy."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
import scipy.stats

import dagrad as dg
from tests.reference import spd

KEY = jax.random.key(0)


class Linear(eqx.Module):
    matrix: jax.Array

    def __call__(self, x, step):
        return self.matrix @ x + 0.1 * (step % 3).astype(x.dtype)


class Filtered(NamedTuple):
    steps: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    forecast_mean: np.ndarray
    log_likelihood: float
    chi_squared: np.ndarray

    @property
    def spread(self):
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))


def case(seed=0, *, noise=0.05, correlated=True, cycled=False, dtype=float, n=5):
    """Irregular times, a long gap, a time with nothing, and an instrument that moves.

    With `cycled`, the truth is that of a filter that resets its covariance to B.
    """
    rng = np.random.default_rng(seed)
    M = np.linalg.qr(rng.normal(size=(n, n)))[0] * 0.99
    xb, B, Q = rng.normal(size=n), spd(rng, n), noise * spd(rng, n)
    R = spd(rng, 3) if correlated else np.diag(rng.uniform(0.5, 2, 3))
    fixed_steps, moving_steps, stations = [0, 1, 4, 5, 30, 33], [2, 4, 31, 33], [0, 2, 3]
    fixed, moving = rng.normal(size=(6, 3)), rng.normal(size=(4, 2))
    fixed[rng.random(fixed.shape) < 0.25], fixed[3], moving[1, 0] = np.nan, np.nan, np.nan
    places, variances = rng.uniform(0, n, (4, 2)), rng.uniform(0.5, 2, (4, 2))

    def at(step):
        parts = []
        if step in fixed_steps:
            parts.append((fixed[fixed_steps.index(step)], np.eye(n)[stations], R))
        if step in moving_steps:
            row = moving_steps.index(step)
            H = [np.interp(places[row], range(n), unit, period=n) for unit in np.eye(n)]
            parts.append((moving[row], np.transpose(H), np.diag(variances[row])))
        y, H, errors = zip(*parts, strict=True)
        return np.concatenate(y), np.vstack(H), scipy.linalg.block_diag(*errors)

    truth = kalman(xb, B, M, Q, sorted({*fixed_steps, *moving_steps}), at, cycled)
    ring = dg.grids.Regular(n, periodic=True)
    instruments = [
        dg.Observations(
            values=fixed,
            steps=fixed_steps,
            operator=dg.observations.Select(stations),
            error=R if correlated else np.diag(R),
        ),
        dg.Observations(
            values=moving,
            steps=moving_steps,
            where=np.where(np.isnan(moving), np.nan, places),
            operator=dg.observations.Interpolate(ring),
            error=variances,
        ),
    ]
    problem = dg.Problem(
        background=xb.astype(dtype),
        background_error=B,
        observations=instruments,
        model=Linear(jax.numpy.asarray(M)),
        model_error=Q if noise else None,
    )
    return problem, truth


def kalman(x, B, M, Q, steps, at, cycled=False):
    P, rows, total = B, [], 0.0
    for step in range(steps[-1] + 1):
        if step in steps:
            y, H, R = at(step)
            seen, before, P = ~np.isnan(y), x, B if cycled else P
            H, d = H[seen], y[seen] - H[seen] @ x
            S = H @ P @ H.T + R[np.ix_(seen, seen)]
            K = P @ H.T @ np.linalg.inv(S)
            x, P = x + K @ d, P - K @ H @ P
            total += scipy.stats.multivariate_normal(cov=S).logpdf(d) if seen.any() else 0
            rows.append((x, P, before, d @ np.linalg.inv(S) @ d))
        x, P = M @ x + 0.1 * (step % 3), M @ P @ M.T + Q
    mean, covariance, forecast, chi_squared = map(np.array, zip(*rows, strict=True))
    return Filtered(np.array(steps), mean, covariance, forecast, total, chi_squared)


def lorenz(cycles, **settings):
    experiment = dg.experiments.standard_experiment("lorenz96", "etkf", cycles=cycles, **settings)
    return dg.experiments.Twin(experiment.problem, KEY)
