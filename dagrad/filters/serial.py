"""The serial ensemble square-root filter (Whitaker and Hamill 2002)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dagrad.errors import InputError
from dagrad.filters._base.forecast import Forecast, Posterior
from dagrad.filters._base.localisation import LocalisedFilter
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.linalg.dense import matmul


class SerialEnSRF(LocalisedFilter):
    """One observation at a time, so that no matrix is factorised. Its cost is n × p.

    With a `half_width`, each gain is multiplied by the Gaspari-Cohn function of distance.
    The other settings are those of `ETKF`.
    """

    def update(self, forecast: Forecast, now: TimeSlot) -> Posterior:
        n, scale, taper = len(forecast.mean), (self.members - 1) ** 0.5, forecast.taper
        every = jnp.arange(len(forecast.d))
        if taper is not None and now.correlated:
            raise InputError(
                "Correlated observations cannot be localised one at a time. Use EnKF or LETKF, or "
                "leave out `half_width`."
            )

        # The predicted observations join the state, and are updated with it.
        def assimilate(both: tuple[Array, Array], a: Array) -> tuple[Any, Any]:
            shift, Z = both
            y, d = Z[:, n + a], forecast.d[a] - shift[n + a]
            variance = 1 + matmul(y, y)
            gain = matmul(y, Z) / variance
            if taper is not None:
                gain *= jnp.append(taper.to_state(jnp.arange(n), a), taper.between(every, a))
            Z -= y[:, None] * gain / (1 + jax.lax.rsqrt(variance))
            return (shift + d * gain, Z), (d**2 / variance, jnp.log(variance))

        Z = jnp.hstack([forecast.X / scale, forecast.Y])
        (shift, Z), terms = jax.lax.scan(assimilate, (jnp.zeros_like(Z[0]), Z), every)
        return Posterior(shift[:n] + scale * Z[:, :n], terms[0].sum(), terms[1].sum())
