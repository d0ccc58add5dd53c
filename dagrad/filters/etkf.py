"""The ensemble transform Kalman filter (Bishop and others 2001; Hunt and others 2007)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dagrad._core.tree import Scalar
from dagrad.filters._base.ensemble_filter import EnsembleFilter, Forecast, Posterior, Updater
from dagrad.filters._base.state_space import System
from dagrad.linalg.dense import inverse_root, matmul, small_matmul
from dagrad.linalg.precision import is_stiff, rarely
from dagrad.linalg.transforms import reduced


class ETKF(EnsembleFilter):
    """The Kalman analysis within the span of the ensemble, by the symmetric square root.

    It needs more members than the model has growing directions. Otherwise use `LETKF`.

    Args:
        members: the size of the ensemble.
        inflation: a factor on the analysis anomalies, or "adaptive" to estimate it.
        relaxation: the share of the spread lost in an analysis that is given back.
        additive: the covariance of noise that is added to each member after an analysis.
        rescue: widen the forecast, up to twofold, when the innovations are too large for
            chance. It is on by default with adaptive inflation.
        rotate: turn the anomalies at random after each analysis, which keeps the mean and
            covariance, and stops outliers from forming.
    """

    def _updater(self, system: System, plan: Any) -> Updater:
        return lambda forecast, _: transform(forecast)


def weights(
    gram: Float[Array, "*sites N N"], projection: Float[Array, "*sites N"]
) -> tuple[Float[Array, "*sites N N"], Float[Array, "*sites N"], Scalar]:
    """T = (I + Y Yᵀ)^-½, w = T² Y d and log det(I + Y Yᵀ), from Y Yᵀ and Y d."""
    T, log_det = inverse_root(gram)
    return T, small_matmul(T, small_matmul(T, projection[..., None]))[..., 0], log_det


def squares_badly(Y: Float[Array, "N p"], d: Float[Array, " p"]) -> Bool[Array, ""]:
    """Whether rounding in Y Yᵀ or Y d would swamp the directions that are weakly observed."""
    size = (Y**2).sum(0)
    return is_stiff(jnp.maximum(size, abs(d) * jnp.sqrt(size)).sum() / min(Y.shape) ** 0.5)


def transform(forecast: Forecast) -> Posterior:
    stiff = squares_badly(forecast.Y, forecast.d)
    return Posterior(*rarely(stiff, lambda: _by_factors(forecast), lambda: _by_products(forecast)))


def _by_factors(forecast: Forecast) -> tuple[Array, Scalar, Scalar]:
    X, Y, d, _ = forecast
    V, small = reduced(Y)
    w, inside = matmul(V, small.weights(d)), matmul(V.T, X)
    turned = matmul(V, matmul(small.T, inside))
    turned += X - matmul(V, inside) if len(inside) < len(X) else 0
    return _posterior(forecast, w, turned, small.log_det)


def _by_products(forecast: Forecast) -> tuple[Array, Scalar, Scalar]:
    X, Y, d, _ = forecast
    N, p = Y.shape
    if 2 * p > N:
        T, w, log_det = weights(matmul(Y, Y.T), matmul(Y, d))
        turned = matmul(T, X)
    else:
        # The same T is I − Y G (I + G)⁻¹ G Yᵀ with G = (I + YᵀY)^-½, which is smaller.
        G, solved, log_det = weights(matmul(Y.T, Y), d)
        shrink = jnp.linalg.solve(jnp.eye(p, dtype=G.dtype) + G, matmul(G, G))
        w, turned = matmul(Y, solved), X - matmul(Y, matmul(shrink, matmul(Y.T, X)))
    return _posterior(forecast, w, turned, log_det)


def _posterior(
    forecast: Forecast, w: Array, turned: Array, log_det: Scalar
) -> tuple[Array, Scalar, Scalar]:
    X, Y, d, _ = forecast
    chi_squared = (w**2).sum() + ((d - matmul(w, Y)) ** 2).sum()
    return matmul(w, X) / (len(X) - 1) ** 0.5 + turned, chi_squared, log_det
