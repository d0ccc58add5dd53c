"""Sampling a posterior whose prior is a diffusion model (Rozet and Louppe 2023)."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import as_count, output_of
from dagrad._core.seeds import as_seed
from dagrad._core.status import Status, first_of
from dagrad._core.tree import Scalar, Vector
from dagrad._ensemble.diffusion import Denoiser, Departures, Levels, State, sample
from dagrad._ensemble.draws import Members
from dagrad._tracing.callables import as_callable
from dagrad._tracing.calls import call
from dagrad.analysis._base.method import Method, Solution
from dagrad.analysis._base.twisted import weighted_sample
from dagrad.analysis._base.window import Window
from dagrad.covariance import Covariance, Ensemble
from dagrad.errors import InputError
from dagrad.linalg.maps import tabulate
from dagrad.prepare import as_system
from dagrad.system import System

_MOST_WEIGHTED = 128  # observations
_OCTAVES = 45  # of noise on either side of 1, at which the denoiser is tried
_PROBES = 32  # draws from the prior, which show how far from linear the operator is
_FORGOTTEN = 0.003  # the share of a change that the denoiser passes on at the first level
_RESOLVED = 0.005  # the last level, as a share of the least deviation in the prior


class ScoreSampler(Method):
    """Draw from the posterior, where the prior is known by a denoiser. The analysis is their mean.

    The background gives only the shape of the state, and a `background_error` is not used. The
    members start as noise. At each level of noise the observations steer them by the denoiser's own
    covariance, and weights correct what that gets wrong.

    Args:
        denoiser: `denoiser(x, sigma)` gives the mean of the state, given a copy x with Gaussian
            noise of deviation sigma in every entry. Both are in the state's units.
        members: how many are drawn.
        key: for the draws. By default a fixed one, so that `analyse` gives the same twice.
        levels: how many levels of noise the members pass through.
        noise: the least and the most `sigma` to use, such as those that a network was trained on.
            By default they are found by trying the denoiser.
        weighted: whether to weight the members, at the price of one adjoint of the denoiser for
            each observation. By default they are, up to 128 observations. Without weights, the
            draws are exact only for a Gaussian prior and a linear operator.
    """

    denoiser: Callable[..., PyTree] = eqx.field(converter=partial(as_callable, name="denoiser"))
    members: int = eqx.field(default=100, static=True)
    key: Any = eqx.field(default=None, kw_only=True, converter=as_seed)
    levels: int = eqx.field(default=64, static=True, kw_only=True)
    noise: tuple[float, ...] | None = eqx.field(
        default=None,
        static=True,
        kw_only=True,
        converter=lambda pair: pair if pair is None else tuple(map(float, pair)),
    )
    weighted: bool | None = eqx.field(default=None, static=True, kw_only=True)

    relinearises = True

    def __check_init__(self) -> None:
        as_count(self.members, "members", least=2)
        as_count(self.levels, "levels", least=2)
        if self.noise is not None and not (
            len(self.noise) == 2 and 0 < self.noise[0] < self.noise[1] < jnp.inf
        ):
            raise InputError(
                f"noise is the least and the most sigma, both positive, not {self.noise}."
            )

    def pose(self, problem: System) -> System:
        problem = as_system(problem)
        if problem.model_error is not None:
            raise InputError(
                "ScoreSampler takes no model_error. For an imperfect model, make the trajectory "
                "the state, with a denoiser from `learning.Stitched`."
            )
        return dataclasses.replace(problem, background_error=None)

    def covariance(self, problem: System, state: Vector) -> Covariance:
        return Ensemble(self.solve(Window(problem)).ensemble)

    def solve(self, window: Window) -> Solution:
        layout, whiten = tree.Layout(window.background), window.whitener()
        like = output_of(self.denoiser, "denoiser", window.background, jnp.ones((), window.dtype))
        if not tree.same_shapes(like, window.background):
            shapes = tree.shapes(like), tree.shapes(window.background)
            raise InputError(
                "denoiser returns shape {}, but the background has {}.".format(*shapes)
            )

        def denoise(x: State, sigma: Scalar) -> State:
            return tree.flatten(call(self.denoiser, layout.unflatten(x), sigma)).astype(x.dtype)

        def departures(x: State) -> Float[Array, " p"]:
            return whiten(window.departures(window.observe(layout.unflatten(x))))

        seed = jnp.zeros(2, jnp.uint32) if self.key is None else self.key
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), 2**31 - 1)
        planning, drawing = jax.random.split(key)
        start = jnp.zeros(layout.size, window.dtype)
        levels, excess = jax.lax.stop_gradient(self._plan(denoise, departures, start, planning))
        weighted = excess.shape[1] <= _MOST_WEIGHTED if self.weighted is None else self.weighted
        draw = weighted_sample if weighted else sample
        members = draw(denoise, levels, drawing, self.members, departures, excess)
        mean = layout.unflatten(members.mean(0))
        is_improper = levels.sigmas[0] > 2.0 ** (_OCTAVES - 1)  # no noise hid the prior
        status = first_of((is_improper, Status.UNDETERMINED), otherwise=Status.CONVERGED)
        return Solution(mean, status, self.levels, ensemble=layout.unflatten(members))

    def _plan(
        self, denoise: Denoiser, departures: Departures, start: State, key: PRNGKeyArray
    ) -> tuple[Levels, Float[Array, "levels p"]]:
        """The levels, and at each the variance that H's curvature adds to the departures."""
        keys = jax.random.split(key, 4)
        least, most, centre = _extent(denoise, start, keys[0], self.noise)

        def between(least: Scalar) -> Levels:
            return Levels(jnp.geomspace(most, least, self.levels, dtype=start.dtype), centre)

        draws = sample(denoise, between(least), keys[1], _PROBES)
        noise = jax.random.normal(keys[2], draws.shape, draws.dtype)

        def each(function: Callable[[State, State], Array]) -> Array:
            return tabulate(lambda i: function(draws[i], noise[i]), _PROBES, 16 * start.nbytes)

        if self.noise is None:  # the last noise must also be lost in the observations' errors
            slopes = each(lambda x, e: abs(jax.jvp(departures, (x,), (e,))[1]).max())
            least = jnp.fmin(least, 0.1 / jnp.nanmedian(slopes))
        levels = between(jnp.maximum(least, 4 * jnp.finfo(start.dtype).eps * abs(centre).min()))

        def curvature(sigma: Scalar, x: State, noise: State) -> Array:
            mean = denoise(x + sigma * noise, sigma)
            d, change = jax.jvp(departures, (mean,), (x - mean,))
            return (departures(x) - d - change) ** 2

        squares = jax.lax.map(lambda sigma: each(partial(curvature, sigma)), levels.sigmas)
        return levels, jnp.nan_to_num(
            jnp.nanmean(jnp.where(jnp.isfinite(squares), squares, jnp.nan), 1)
        )


def _extent(
    denoise: Denoiser, start: State, key: PRNGKeyArray, given: tuple[float, ...] | None
) -> tuple[Scalar, Scalar, State]:
    """The least and the most noise that matter to the prior, and its mean.

    The denoiser is tried on pairs of opposite draws, from noise that hides any prior downwards.
    """

    def tried(carry: tuple[State, Scalar], level: tuple[Scalar, Array]) -> tuple[tuple, Array]:
        (centre, most), (sigma, key) = carry, level
        noise: Members = sigma * jax.random.normal(key, (4, len(centre)), centre.dtype)
        up, down = jnp.split(
            jax.vmap(denoise, (0, None))(centre + jnp.vstack([noise, -noise]), sigma), 2
        )
        responses = jnp.nan_to_num(jnp.sqrt(jnp.mean((up - down) ** 2, 0)) / 2, posinf=0)
        middle = (up + down).mean(0) / 2
        is_hidden = (most <= 2 * sigma) & (jnp.linalg.norm(responses) < _FORGOTTEN * sigma)
        centre = jnp.where(is_hidden & jnp.isfinite(middle).all(), middle, centre)
        return (centre, jnp.where(is_hidden, sigma, most)), responses * ~is_hidden

    if given is not None:
        least, most = jnp.asarray(given, start.dtype)
        return least, most, denoise(denoise(start, most), most)
    sigmas = 2.0 ** jnp.arange(_OCTAVES, -_OCTAVES, -1, dtype=start.dtype)
    levels = sigmas, jax.random.split(key, len(sigmas))
    (centre, most), responses = jax.lax.scan(tried, (start, sigmas[0]), levels)
    # An entry of deviation s responds most at sigma = s, and then by s / 2.
    deviations = 2 * responses.max(0)
    least = _RESOLVED * jnp.where(deviations > 1e-13 * most, deviations, most).min()
    return least, most, centre
