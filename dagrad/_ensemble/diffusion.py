"""Samples of a prior that is known by its denoiser, drawn by reverse diffusion.

A denoiser D(x, σ) is the mean of the state, given a copy x with Gaussian noise of deviation σ. Its
Jacobian J gives the covariance about that mean, V = σ² J. All vectors here are flat.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float, PRNGKeyArray

from dagrad._core.tree import Scalar
from dagrad._ensemble.draws import Members
from dagrad.linalg.maps import linearise, tabulate

State: TypeAlias = Float[Array, " n"]
Denoiser: TypeAlias = Callable[[State, Scalar], State]
Departures: TypeAlias = Callable[[State], Float[Array, " p"]]  # R^-½ (y − H(x))

# A trained denoiser has no symmetric Jacobian, and conjugate gradients diverge on it.
_RESTART, _ROUNDS = 30, 3  # of GMRES at each level, from the last level's solution


class Levels(NamedTuple):
    """The deviations of the noise, falling by one ratio, and the prior's mean."""

    sigmas: Float[Array, " levels"]
    centre: State

    def noise(self, key: PRNGKeyArray, count: int) -> Members:
        """Draws at the first level, where the noise hides all of the prior but its mean."""
        shape, dtype = (count, len(self.centre)), self.centre.dtype
        return self.centre + self.sigmas[0] * jax.random.normal(key, shape, dtype)


def sample(
    denoise: Denoiser,
    levels: Levels,
    key: PRNGKeyArray,
    count: int,
    departures: Departures | None = None,
    excess: Float[Array, "levels p"] | None = None,
) -> Members:
    """Draws from the prior, or with `departures` from the posterior, by DPM-Solver++ (Lu and others
    2022) in its stochastic form of second order.

    Given x, the state is taken to be Gaussian about D with the covariance V, and the observations
    move D by the Kalman gain (Rozet and others 2024). That is exact for a Gaussian prior and a
    linear operator.

    Args:
        excess: a further variance of the departures at each level, for H's curvature.
    """
    sigmas, (first, later) = levels.sigmas, jax.random.split(key)
    start = levels.noise(first, count)
    size = len(jax.eval_shape(departures, levels.centre)) if departures else 0
    excess = jnp.zeros((len(sigmas), size), start.dtype) if excess is None else excess

    def estimate(x: State, solved: Array, level: Array) -> tuple[State, Array]:
        sigma = sigmas[level]
        if departures is None:
            return denoise(x, sigma), solved
        mean, pull = jax.vjp(lambda x: denoise(x, sigma), x)
        d, push, back = linearise(departures, mean)

        def spread(v: Array) -> State:
            return sigma**2 * pull(back(v))[0]

        def total(v: Array) -> Array:
            return (1 + excess[level]) * v + push(spread(v))

        solved, _ = gmres(
            total,
            d,
            solved,
            tol=1e-3,
            restart=_RESTART,
            maxiter=_ROUNDS,
            solve_method="incremental",
        )
        return mean - spread(solved), solved

    def step(carry: tuple[Members, Members, Array], level: Array) -> tuple[tuple, None]:
        x, before, solved = carry
        mean, solved = tabulate(lambda i: estimate(x[i], solved[i], level), count, 16 * x[0].nbytes)
        lower = sigmas[jnp.minimum(level + 1, len(sigmas) - 1)]
        kept = (sigmas[1] / sigmas[0]) ** 2
        ahead = mean + jnp.where(level > 0, (mean - before) / 2, 0)
        noise = jax.random.normal(jax.random.fold_in(later, level), x.shape, x.dtype)
        return (ahead + kept * (x - ahead) + lower * jnp.sqrt(1 - kept) * noise, mean, solved), None

    carry = start, start, jnp.zeros((count, size), start.dtype)
    return jax.lax.scan(jax.checkpoint(step), carry, jnp.arange(len(sigmas)))[0][1]
