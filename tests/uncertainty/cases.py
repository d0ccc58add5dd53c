"""A linear problem on a line of any size, with its answer by dense algebra."""

from typing import NamedTuple

import numpy as np

import dagrad as dg


class Case(NamedTuple):
    problem: dg.Problem
    B: np.ndarray
    H: np.ndarray  # of the values that are present
    R: np.ndarray
    P: np.ndarray
    present: np.ndarray

    @property
    def K(self):
        return self.P @ self.H.T / self.R


def line(n, p, dtype=float, error=0.1, seed=0):
    """Footprints of several widths, with unequal errors. Every seventh value is missing."""
    rng, x = np.random.default_rng(seed), np.arange(n)
    grid = dg.grids.Regular(n, periodic=True)
    B = dg.covariance.Spatial(grid, dg.covariance.Matern32(n / 40), std=1 + x / n)
    H = np.exp(-(((x - rng.uniform(0, 0.7 * n, (p, 1))) / rng.uniform(1, 9, (p, 1))) ** 2))
    H, R = H / H.sum(1, keepdims=True), error * rng.uniform(0.5, 2, p)
    present = np.arange(p) % 7 > 0
    values = np.where(present, H @ np.sin(x / 9) + R**0.5 * rng.normal(size=p), np.nan)
    seen = dg.Observations(values=values, operator=H, error=R)
    problem = dg.Problem(background=np.zeros(n, dtype), background_error=B, observations=seen)
    B, H, R = np.asarray(B.dense()), H[present], R[present]
    P = B - B @ H.T @ np.linalg.solve(H @ B @ H.T + np.diag(R), H @ B)
    return Case(problem, B, H, R, P, present)
