"""The ensemble score filter (Bao and others 2024)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad import InputError
from dagrad._core.checks import as_count
from dagrad._ensemble.diffusion import Levels, sample
from dagrad.filters import EnsembleFilter, Forecast, TimeSlot
from dagrad.linalg import matmul
from dagrad.linalg.dense import safe_sqrt


class EnsembleScoreFilter(EnsembleFilter):
    """Draw the analysis by reverse diffusion, from a prior that has a kernel on each member.

    That prior's denoiser is known, so nothing is trained. It needs no localisation, and follows a
    nonlinear operator, but with wide kernels it does little for what is not observed. The
    observations steer by the denoiser's own covariance, in place of the paper's damped likelihood,
    so no unit matters. The other settings are those of `ETKF`.

    Args:
        levels: how many levels of noise the members pass through.
        bandwidth: each kernel's deviation, as a share of the spread, up to 1. The members are drawn
            in to make up for it. By default it follows Silverman's rule.
    """

    levels: int = eqx.field(default=32, static=True, kw_only=True)
    bandwidth: float | None = eqx.field(default=None, static=True, kw_only=True)

    is_deterministic = False

    def __check_init__(self) -> None:
        as_count(self.levels, "levels", least=2)
        if self.bandwidth is not None and not 0 < self.bandwidth <= 1:
            raise InputError(f"bandwidth is a share of the spread, up to 1, not {self.bandwidth}.")

    def update(self, forecast: Forecast, now: TimeSlot) -> Float[Array, "N n"]:
        N, n = forecast.X.shape
        width = self.bandwidth or min((4 / (N * (n + 2))) ** (1 / (n + 4)), 1.0)
        spread = safe_sqrt(forecast.X.var(0, ddof=1))
        centres = (1 - width**2) ** 0.5 * forecast.X / jnp.where(spread > 0, spread, 1)

        def denoise(z: Array, sigma: Array) -> Array:
            variance = width**2 + sigma**2
            closeness = matmul(centres, z) - (centres**2).sum(1) / 2
            centre = matmul(jax.nn.softmax(closeness / variance), centres)
            return centre + width**2 / variance * (z - centre)

        def departures(z: Array) -> Array:
            return now.whiten(now.values - now.observe(forecast.mean + spread * z))

        # The last noise is small beside both the kernels and the observations' errors.
        sharpest = jax.lax.stop_gradient((forecast.Y**2).sum(0).max()) ** 0.5
        least = 0.05 * width / jnp.maximum(sharpest, 1)
        sigmas = jnp.geomspace(10 * (n**0.5 + 1), least, self.levels, dtype=spread.dtype)
        drawn = spread * sample(denoise, Levels(sigmas, 0 * spread), forecast.key(), N, departures)
        return jnp.where(now.count > 0, drawn, forecast.X)
