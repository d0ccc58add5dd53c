"""Dense NumPy algebra: the truth that the methods are held to."""

import jax
import numpy as np
import scipy.linalg

import dagrad as dg


def spd(rng, n, rank=None):
    factor = rng.normal(size=(n, rank or n)) / np.sqrt(n)
    return factor @ factor.T + (0 if rank else 0.2 * np.eye(n))


def blue(xb, B, y, H, R):
    seen = ~np.isnan(y)
    y, H, R = y[seen], H[seen], R[np.ix_(seen, seen)]
    K = np.linalg.solve(H @ B @ H.T + R, H @ B).T
    return xb + K @ (y - H @ xb), B - K @ H @ B


def close(found, expected, tolerance):
    assert np.shape(found) == np.shape(expected)
    error = np.abs(np.asarray(found) - expected).max()
    assert error <= tolerance * np.abs(expected).max(), f"off by {error:.2e}"


def linear_case(seed, n, p, *, steps=None, missing=0.0, correlated=True, rank=None, dtype=float):
    """A random linear problem, with its exact analysis and covariance."""
    rng = np.random.default_rng(seed)
    xb, B, H = rng.normal(size=n), spd(rng, n, rank), rng.normal(size=(p, n))
    R = spd(rng, p) if correlated else np.diag(rng.uniform(0.2, 2, p))
    M = np.linalg.qr(rng.normal(size=(n, n)))[0] * 1.02
    times = [0] if steps is None else steps
    y = rng.normal(size=(len(times), p))
    y[rng.random(y.shape) < missing] = np.nan
    G = np.vstack([H @ np.linalg.matrix_power(M, s) for s in times])
    exact = blue(xb, B, y.ravel(), G, scipy.linalg.block_diag(*[R] * len(times)))
    xb, B, H, R, M, y = (a.astype(dtype) for a in (xb, B, H, R, M, y))
    problem = dg.Problem(
        background=xb,
        background_error=B,
        observations=dg.Observations(
            values=y[0] if steps is None else y,
            operator=H,
            error=R if correlated else np.diag(R),
            steps=steps,
        ),
        model=None if steps is None else jax.tree_util.Partial(_advance, M),
    )
    return problem, *exact


def _advance(M, x, step):
    return M @ x
