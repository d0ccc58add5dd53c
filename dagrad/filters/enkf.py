"""The ensemble Kalman filter with perturbed observations (Burgers and others 1998)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dagrad._core.status import Status
from dagrad.errors import InputError
from dagrad.filters._base.ensemble import centred
from dagrad.filters._base.ensemble_filter import Forecast, Posterior, Updater
from dagrad.filters._base.localisation import Geometry, Localised
from dagrad.filters._base.positions import locator
from dagrad.filters._base.state_space import Stream, System
from dagrad.filters._base.time_slot import Snapshot
from dagrad.filters.etkf import squares_badly
from dagrad.linalg.dense import cholesky_solve, matmul
from dagrad.linalg.maps import tabulate
from dagrad.linalg.precision import ACCURACY, epsilon, rarely
from dagrad.linalg.transforms import reduced

_MAX_LOCALISED = 8192


class EnKF(Localised):
    """Each member assimilates the observations plus its own draw from R.

    With a `half_width`, covariances are multiplied by the Gaspari-Cohn function of distance
    (Houtekamer and Mitchell 2001), and a p × p matrix is factorised. The other settings
    are those of `ETKF`.
    """

    def _is_deterministic(self) -> bool:
        return False

    def _updater(self, system: System, plan: Geometry | None) -> Updater:
        scale = (self.members - 1) ** 0.5

        def innovations(forecast: Forecast, now: Snapshot) -> Array:
            """Each member's, whitened. The draws are centred, so the mean of these is d."""
            key = system.key(Stream.ANALYSIS, now.step)
            noise = centred(jax.random.normal(key, forecast.Y.shape, system.dtype))
            return forecast.d + now.present * noise - scale * forecast.Y

        def update(forecast: Forecast, now: Snapshot) -> Posterior:
            (X, Y, d, _), D = forecast, innovations(forecast, now)

            def by_factors() -> tuple[Array, Array, Array]:
                V, small = reduced(Y)
                change = matmul(small.weights(D.T).T, matmul(V.T, X))
                return matmul(V, small.weights(d)), change, small.log_det

            def by_products() -> tuple[Array, Array, Array]:
                few = Y.shape[1] <= Y.shape[0]
                gram = matmul(Y.T, Y) if few else matmul(Y, Y.T)
                factor = jnp.linalg.cholesky(jnp.eye(len(gram), dtype=system.dtype) + gram)
                if few:
                    gain = cholesky_solve(factor, matmul(Y.T, X))
                    w, change = matmul(Y, cholesky_solve(factor, d)), matmul(D, gain)
                else:
                    W = cholesky_solve(factor, matmul(Y, D.T)).T
                    w, change = W.mean(0), matmul(W, X)
                return w, change, 2 * jnp.log(jnp.diag(factor)).sum()

            w, change, log_det = rarely(squares_badly(Y, d), by_factors, by_products)
            chi_squared = (w**2).sum() + ((d - matmul(w, Y)) ** 2).sum()
            return Posterior(X + change / scale, chi_squared, log_det)

        if plan is None:
            return update
        if (p := sum(feed.size for feed in system.feeds)) > _MAX_LOCALISED:
            raise InputError(f"A localised EnKF would factorise a {p} × {p} matrix. Use LETKF.")
        locate = locator(system, plan)

        def localised(forecast: Forecast, now: Snapshot) -> Posterior:
            (positions, unplaced), a = locate(now), jnp.arange(p)
            X, Y, D = forecast.X, now.colour(forecast.Y), now.colour(innovations(forecast, now))
            S = plan.taper(positions[:, None], positions) * matmul(Y.T, Y)
            S += now.error_entries()(a[:, None], a)
            # Not Cholesky: a wide taper on a periodic axis is slightly indefinite.
            std = jnp.sqrt(now.variances)
            factors = jax.scipy.linalg.lu_factor(S / std[:, None] / std)
            W = jax.scipy.linalg.lu_solve(factors, (D / std).T).T / std

            def change(i: Array) -> Array:
                return matmul(W, plan.entry_taper(i, positions) * matmul(X[:, i], Y))

            changes = tabulate(jax.checkpoint(change), system.size, 64 * p).T
            log_det = jnp.log(abs(jnp.diag(factors[0])) * now.variances).sum() - now.log_det()
            # Rounding in S acts as an error in the departures, of about ε |S| |w|.
            sizes = jnp.sqrt(jnp.diag(S))
            error = (sizes * jnp.linalg.norm(sizes * W[0]) - 4 * abs(D[0])) / std
            lost = epsilon(S.dtype) * jax.lax.stop_gradient(error).max() > ACCURACY
            status = jnp.where(lost, int(Status.IMPRECISE), int(Status.CONVERGED))
            chi_squared = matmul(D.mean(0), W.mean(0))
            return Posterior(X + changes / scale, chi_squared, log_det, [unplaced], status)

        return localised
