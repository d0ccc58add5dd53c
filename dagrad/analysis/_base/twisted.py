"""Reverse diffusion that the observations steer, with weights that undo the steering's error.

It is sequential Monte Carlo on the levels of noise (Wu and others 2023). Each step is drawn from
the prior's own, as the observations would condition it if all were linear and Gaussian from there
on. The weights compare that promise with the next step's, and the last with the true likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from dagrad._core.tree import Scalar
from dagrad._ensemble.diffusion import Denoiser, Departures, Levels, State
from dagrad._ensemble.draws import Members, systematic
from dagrad.linalg.maps import tabulate

_ENOUGH = 50  # members' worth of weight, or half of fewer


class _Particles(NamedTuple):
    members: Members
    log_weights: Float[Array, " N"]
    promised: Float[Array, " N"]  # the log-likelihood that each was drawn to have


def weighted_sample(
    denoise: Denoiser,
    levels: Levels,
    key: PRNGKeyArray,
    count: int,
    departures: Departures,
    excess: Float[Array, "levels p"],
) -> Members:
    """Draws of equal weight from the posterior."""
    sigmas, (first, moving, choosing) = levels.sigmas, jax.random.split(key, 3)
    item_bytes = 4 * levels.centre.nbytes * excess.shape[1]

    def step(before: _Particles, level: Array) -> tuple[_Particles, None]:
        keys = jax.random.split(jax.random.fold_in(moving, level), count)

        def move(i: Array) -> tuple[State, Scalar, Scalar]:
            noise = sigmas[level - 1], sigmas[level]
            return _moved(denoise, departures, before.members[i], *noise, excess[level], keys[i])

        members, expected, promised = tabulate(move, count, item_bytes)
        weights = before.log_weights + expected - before.promised
        after = _Particles(members, weights, promised)
        return _resampled(after, jax.random.fold_in(choosing, level), 0.5), None

    def finish(x: State) -> tuple[State, Scalar]:
        mean = denoise(x, sigmas[-1])
        return mean, -jnp.sum(departures(mean) ** 2) / 2

    zeros = jnp.zeros(count, sigmas.dtype)
    start = _Particles(levels.noise(first, count), zeros, zeros)
    last, _ = jax.lax.scan(jax.checkpoint(step), start, jnp.arange(1, len(sigmas)))
    members, likelihoods = tabulate(lambda i: finish(last.members[i]), count, item_bytes)
    weights = last.log_weights + likelihoods - last.promised
    return _resampled(last._replace(members=members, log_weights=weights), choosing, 2.0).members


def _moved(
    denoise: Denoiser,
    departures: Departures,
    x: State,
    higher: Scalar,
    lower: Scalar,
    excess: Float[Array, " p"],
    key: PRNGKeyArray,
) -> tuple[State, Scalar, Scalar]:
    """The state at the lower level, and the Gaussian log-likelihoods before and after its draw.

    The prior's step is m + L ε, with L = s (ρ + (1 − ρ) J), ρ the ratio of the levels and s² the
    variance that is shed. That has the true step's mean and, to second order, its covariance.
    """
    ratio, shed = lower / higher, jnp.sqrt(higher**2 - lower**2)
    middle = x + (1 - ratio**2) * (denoise(x, higher) - x)
    mean, pull = jax.vjp(lambda x: denoise(x, lower), middle)
    d, back = jax.vjp(departures, mean)
    (H,) = jax.vmap(back)(-jnp.eye(len(d), dtype=d.dtype))
    (HJ,) = jax.vmap(pull)(H)
    # G = H J L, where a row's Rayleigh quotient stands in for L's J. The weights allow for that.
    along = (HJ * H).sum(1)
    gains = jnp.where(along > 0, (HJ**2).sum(1) / jnp.where(along > 0, along, 1), 0)
    G = shed * (ratio + (1 - ratio) * jnp.minimum(gains, 1))[:, None] * HJ
    later = _positive(lower**2 * HJ @ H.T) + jnp.diag(1 + excess)
    after, before = jnp.linalg.cholesky(later), jnp.linalg.cholesky(later + G @ G.T)
    draw, error = jnp.split(jax.random.normal(key, (len(x) + len(d),), x.dtype), [len(x)])
    draw += cho_solve((before, True), d - G @ draw - after @ error) @ G
    moved = middle + shed * (ratio * draw + (1 - ratio) * pull(draw)[0])
    return moved, _log_density(d, before), _log_density(d - G @ draw, after)


def _positive(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A trained denoiser's covariance is neither symmetric nor positive, nor is a rounded one."""
    matrix = (matrix + matrix.T) / 2
    fixed = jax.lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(fixed)
    floor = 10 * jnp.finfo(matrix.dtype).eps * jnp.diag(abs(jnp.diag(fixed)))
    return matrix - 2 * (vectors * jnp.minimum(values, 0)) @ vectors.T + len(matrix) * floor


def _log_density(d: Float[Array, " p"], root: Float[Array, "p p"]) -> Scalar:
    white = solve_triangular(root, d, lower=True)
    return -jnp.sum(white**2) / 2 - jnp.log(jnp.diag(root)).sum()


def _resampled(particles: _Particles, key: PRNGKeyArray, threshold: float) -> _Particles:
    """If the effective size is below this share of them, or any has failed.

    A trained denoiser's faults can give one member all the weight. The weights are then flattened,
    by the largest power that leaves enough, so that the draws fall back on the steering alone.
    """
    members, log_weights, promised = particles
    is_sound, count = jnp.isfinite(log_weights + promised + members.sum(1)), len(members)
    powers = jnp.append(0.7 ** jnp.arange(30, dtype=members.dtype), 0)[:, None]
    flattened = jnp.where(is_sound, powers * jax.lax.stop_gradient(log_weights), -jnp.inf)
    choices = jax.nn.softmax(flattened)
    sizes = 1 / jnp.sum(choices**2, 1)
    weights = choices[jnp.argmax(sizes >= jnp.minimum(sizes[-1] / 2, _ENOUGH))]
    is_due = (sizes[0] < threshold * count) | ~is_sound.all()
    parents = jnp.where(is_due, systematic(key, weights), jnp.arange(count))
    return _Particles(members[parents], jnp.where(is_due, 0, jnp.log(weights)), promised[parents])
