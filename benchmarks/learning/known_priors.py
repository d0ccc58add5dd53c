"""`ScoreSampler` beside exact posteriors, for priors that are mixtures of Gaussians.

    python -m benchmarks.learning.known_priors

With a linear operator the posterior is again a mixture. With another, it comes from weighting two
million draws from the prior.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax
from scipy.stats import multivariate_normal

import dagrad as dg


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def denoiser(self) -> Callable[[jax.Array, jax.Array], jax.Array]:
        variances, axes = np.linalg.eigh(self.covariances)

        def denoise(x: jax.Array, sigma: jax.Array) -> jax.Array:
            along, total = jnp.einsum("ki,kij->kj", x - self.means, axes), variances + sigma**2
            logs = np.log(self.weights) - (along**2 / total + jnp.log(total)).sum(1) / 2
            each = self.means + jnp.einsum("kj,kij->ki", along * variances / total, axes)
            return jax.nn.softmax(logs) @ each

        return denoise

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = zip(self.means, self.covariances, rng.multinomial(count, self.weights), strict=True)
        return np.concatenate([rng.multivariate_normal(*part) for part in parts])

    def given(self, H: np.ndarray, y: np.ndarray, error: float) -> "Mixture":
        H, y = H[np.isfinite(y)], y[np.isfinite(y)]
        totals = H @ self.covariances @ H.T + error * np.eye(len(y))
        gains = np.linalg.solve(totals, H @ self.covariances).swapaxes(1, 2)
        logs = [
            multivariate_normal(H @ m, S).logpdf(y) for m, S in zip(self.means, totals, strict=True)
        ]
        means = self.means + np.einsum("kij,kj->ki", gains, y - self.means @ H.T)
        covariances = self.covariances - gains @ H @ self.covariances
        return Mixture(softmax(np.log(self.weights) + logs), means, covariances)


class Case(NamedTuple):
    """`peak` tells which peak each of some states is on."""

    prior: Mixture
    operator: Any
    values: np.ndarray
    error: float
    peak: Callable[[np.ndarray], np.ndarray] = lambda x: np.zeros(len(x), int)
    model: Any = None
    steps: list[int] | None = None

    def problem(self) -> dg.Problem:
        seen = dg.Observations(
            values=self.values, operator=self.operator, error=self.error, steps=self.steps
        )
        return dg.Problem(
            background=np.zeros(self.prior.means.shape[1]), observations=seen, model=self.model
        )

    def exact(self) -> np.ndarray:
        """Many draws from the posterior."""
        rng = np.random.default_rng(0)
        if isinstance(self.operator, np.ndarray):
            return self.prior.given(self.operator, self.values, self.error).draws(100_000, rng)
        draws = self.prior.draws(2_000_000, rng)

        def predicted(x: jax.Array) -> jax.Array:
            return (
                jax.vmap(self.operator)(dg.trajectory(self.model, x, self.steps))
                if self.model
                else self.operator(x)
            )

        misses = np.asarray(jax.vmap(predicted)(draws) - self.values).reshape(len(draws), -1)
        return rng.choice(draws, 100_000, p=softmax(-np.nansum(misses**2, 1) / self.error / 2))

    def errors(self, members: np.ndarray) -> tuple[float, float, float]:
        """The worst mean's in deviations, and the worst spread's and peak's weight's as shares."""
        exact = self.exact()
        found, right = (np.bincount(self.peak(x), minlength=9) / len(x) for x in (members, exact))
        return (
            np.max(abs(members.mean(0) - exact.mean(0)) / exact.std(0)),
            np.max(abs(members.std(0) / exact.std(0) - 1)),
            np.max(abs(found[right > 0.05] / right[right > 0.05] - 1)),
        )


def gaussian(mean: np.ndarray, covariance: np.ndarray) -> Mixture:
    return Mixture(np.ones(1), mean[None], covariance[None])


def cases() -> Iterator[tuple[str, Case]]:
    rng = np.random.default_rng(0)
    line = np.exp(-abs(np.subtract.outer(*[np.arange(40)] * 2)) / 6)
    field, H = gaussian(np.full(40, 280.0), 9 * line), np.eye(40)[::3]
    values = H @ field.draws(1, rng)[0]
    values[4] = np.nan
    yield "a Gaussian field", Case(field, H, values, 0.01)
    H = rng.normal(size=(150, 40))
    yield "150 observations", Case(field, H, H @ field.draws(1, rng)[0], 25.0)
    units = gaussian(np.array([1e5, 0.01]), np.array([[1e4, 0.06], [0.06, 1e-6]]))
    yield "unlike units", Case(units, np.eye(2)[:1], np.array([100_100.0]), 900.0)

    def side(x: np.ndarray) -> np.ndarray:
        return (x[:, 0] > 0).astype(int)

    two = Mixture(
        np.array([0.7, 0.3]),
        np.array([[-3.0, -1], [3, 1]]),
        np.array([np.diag([0.25, 1]), np.diag([0.5, 0.4])]),
    )
    yield "two peaks", Case(two, np.eye(2)[1:], np.array([0.3]), 0.1, side)
    yield "a value between two peaks", Case(two, np.eye(2)[:1], np.array([-0.2]), 1.0, side)
    centres = 3 * rng.normal(size=(4, 10))
    centres[:, :3] /= 8
    four = Mixture(
        np.array([0.4, 0.3, 0.2, 0.1]),
        centres,
        np.stack([s * line[:10, :10] for s in (0.3, 0.5, 0.7, 1)]),
    )

    def nearest(x: np.ndarray) -> np.ndarray:
        return ((x[:, None] - centres) ** 2).sum(2).argmin(1)

    yield "four peaks in ten dimensions", Case(four, np.eye(10)[:3], np.zeros(3), 0.05, nearest)
    plain = gaussian(np.array([0.2, 0.0]), np.array([[1, 0.6], [0.6, 1]]))
    yield "a squared value", Case(plain, lambda x: x[:1] ** 2, np.array([1.5]), 0.01, side)
    lorenz, start = dg.models.Lorenz63(), np.array([1.0, 2, 22])
    seen = np.asarray(dg.trajectory(lorenz, start + 1, [15, 30]))[:, :1]
    yield (
        "a window of Lorenz-63",
        Case(
            gaussian(start, 4 * np.eye(3)), lambda x: x[:1], seen, 0.5, model=lorenz, steps=[15, 30]
        ),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(
        "| Case | Means | Spreads | Peaks | Without weights | Seconds |\n|---|---|---|---|---|---|"
    )
    for name, case in cases():
        rows, began = [], time.perf_counter()
        for weighted in (None, False):
            method = dg.ScoreSampler(case.prior.denoiser(), 4000, weighted=weighted)
            members = np.asarray(dg.analyse(case.problem(), method).ensemble)
            rows.append((case.errors(members), time.perf_counter() - began))
        (errors, seconds), (plain, _) = rows
        cells = "{:.2f} | {:.0%} | {:.0%}".format(*errors), "{:.2f}, {:.0%}, {:.0%}".format(*plain)
        print(f"| {name} | {cells[0]} | {cells[1]} | {seconds:.0f} |", flush=True)
