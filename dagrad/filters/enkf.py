"""The ensemble Kalman filter with perturbed observations (Burgers and others 1998)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core.status import Status
from dagrad.errors import InputError
from dagrad.filters._base.ensemble import Members, centred
from dagrad.filters._base.ensemble_filter import Forecast, Posterior
from dagrad.filters._base.localisation import LocalisedFilter
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.linalg.dense import cholesky_solve, matmul
from dagrad.linalg.maps import tabulate
from dagrad.linalg.precision import ACCURACY, epsilon, rarely
from dagrad.linalg.transforms import reduced, squares_badly

_MAX_LOCALISED = 8192


class EnKF(LocalisedFilter):
    """Each member assimilates the observations plus its own draw from R.

    With a `half_width`, covariances are multiplied by the Gaspari-Cohn function of distance
    (Houtekamer and Mitchell 2001), and a p × p matrix is factorised. The other settings
    are those of `ETKF`.
    """

    is_deterministic = False

    def __check_init__(self) -> None:
        self._require_one_width()

    def update(self, forecast: Forecast, now: TimeSlot) -> Posterior:
        # Each member's innovation. The draws are centred, so the mean of these is d.
        noise = centred(jax.random.normal(forecast.key(), forecast.Y.shape, forecast.Y.dtype))
        D = forecast.d + now.present * noise - (self.members - 1) ** 0.5 * forecast.Y
        return _whole(*forecast[:3], D) if forecast.taper is None else _tapered(forecast, now, D)


def _whole(X: Members, Y: Float[Array, "N p"], d: Array, D: Float[Array, "N p"]) -> Posterior:
    def by_factors() -> tuple[Array, Array, Array]:
        V, small = reduced(Y)
        change = matmul(small.weights(D.T).T, matmul(V.T, X))
        return matmul(V, small.weights(d)), change, small.log_det

    def by_products() -> tuple[Array, Array, Array]:
        few = Y.shape[1] <= Y.shape[0]
        gram = matmul(Y.T, Y) if few else matmul(Y, Y.T)
        factor = jnp.linalg.cholesky(jnp.eye(len(gram), dtype=gram.dtype) + gram)
        if few:
            gain = cholesky_solve(factor, matmul(Y.T, X))
            w, change = matmul(Y, cholesky_solve(factor, d)), matmul(D, gain)
        else:
            W = cholesky_solve(factor, matmul(Y, D.T)).T
            w, change = W.mean(0), matmul(W, X)
        return w, change, 2 * jnp.log(jnp.diag(factor)).sum()

    w, change, log_det = rarely(squares_badly(Y, d), by_factors, by_products)
    chi_squared = (w**2).sum() + ((d - matmul(w, Y)) ** 2).sum()
    return Posterior(X + change / (len(X) - 1) ** 0.5, chi_squared, log_det)


def _tapered(forecast: Forecast, now: TimeSlot, D: Float[Array, "N p"]) -> Posterior:
    if (p := len(forecast.d)) > _MAX_LOCALISED:
        raise InputError(f"A localised EnKF would factorise a {p} × {p} matrix. Use LETKF.")
    X, Y, D, a = forecast.X, now.colour(forecast.Y), now.colour(D), jnp.arange(p)
    S = forecast.taper.between(a[:, None], a) * matmul(Y.T, Y) + now.error_entries()(a[:, None], a)
    # Not Cholesky: a wide taper on a periodic axis is slightly indefinite.
    std = jnp.sqrt(now.variances)
    factors = jax.scipy.linalg.lu_factor(S / std[:, None] / std)
    W = jax.scipy.linalg.lu_solve(factors, (D / std).T).T / std

    def change(i: Array) -> Array:
        return matmul(W, forecast.taper.to_state(i, a) * matmul(X[:, i], Y))

    changes = tabulate(jax.checkpoint(change), X.shape[1], 64 * p).T / (len(X) - 1) ** 0.5
    log_det = jnp.log(abs(jnp.diag(factors[0])) * now.variances).sum() - now.log_det()
    # Rounding in S acts as an error in the departures, of about ε |S| |w|.
    sizes = jnp.sqrt(jnp.diag(S))
    error = (sizes * jnp.linalg.norm(sizes * W[0]) - 4 * abs(D[0])) / std
    lost = epsilon(S.dtype) * jax.lax.stop_gradient(error).max() > ACCURACY
    status = lost * int(Status.IMPRECISE)
    return Posterior(X + changes, matmul(D.mean(0), W.mean(0)), log_det, status=status)
