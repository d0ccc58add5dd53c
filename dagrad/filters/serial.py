"""The serial ensemble square-root filter (Whitaker and Hamill 2002)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dagrad.errors import InputError
from dagrad.filters._base.ensemble_filter import Forecast, Posterior, Updater
from dagrad.filters._base.localisation import Geometry, Localised
from dagrad.filters._base.positions import locator
from dagrad.filters._base.state_space import System
from dagrad.filters._base.time_slot import Snapshot
from dagrad.linalg.dense import matmul


class SerialEnSRF(Localised):
    """One observation at a time, so that no matrix is factorised. Its cost is n × p.

    With a `half_width`, each gain is multiplied by the Gaspari-Cohn function of distance.
    The other settings are those of `ETKF`.
    """

    def _updater(self, system: System, plan: Geometry | None) -> Updater:
        n, scale = system.size, (self.members - 1) ** 0.5
        locate = None if plan is None else locator(system, plan)

        def update(forecast: Forecast, now: Snapshot) -> Posterior:
            if plan is not None and now.correlated:
                raise InputError(
                    "Correlated observations cannot be localised one at a time. Use EnKF or "
                    "LETKF, or leave out `half_width`."
                )
            positions, faults = None, []
            if locate is not None:
                positions, *faults = locate(now)

            # The predicted observations join the state, and are updated with it.
            def assimilate(both: tuple[Array, Array], a: Array) -> tuple[Any, Any]:
                shift, Z = both
                y, d = Z[:, n + a], forecast.d[a] - shift[n + a]
                variance = 1 + matmul(y, y)
                gain = matmul(y, Z) / variance
                if plan is not None and positions is not None:
                    to_state = plan.entry_taper(jnp.arange(n), positions[a])
                    gain *= jnp.append(to_state, plan.taper(positions, positions[a]))
                Z -= y[:, None] * gain / (1 + jax.lax.rsqrt(variance))
                return (shift + d * gain, Z), (d**2 / variance, jnp.log(variance))

            Z = jnp.hstack([forecast.X / scale, forecast.Y])
            every = jnp.arange(len(forecast.d))
            (shift, Z), terms = jax.lax.scan(assimilate, (jnp.zeros_like(Z[0]), Z), every)
            return Posterior(shift[:n] + scale * Z[:, :n], terms[0].sum(), terms[1].sum(), faults)

        return update
