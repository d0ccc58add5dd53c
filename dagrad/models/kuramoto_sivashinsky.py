"""The Kuramoto-Sivashinsky equation."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._core.checks import not_positive, refuse
from dagrad._core.conversion import as_float
from dagrad.errors import InputError


class KuramotoSivashinsky(eqx.Module):
    """∂u/∂t = −u ∂u/∂x − ∂²u/∂x² − ∂⁴u/∂x⁴ on a ring, at any number of points.

    It is spectral in space. Each call takes one step by fourth-order exponential time differencing
    (Cox and Matthews 2002), which is exact for the stiff linear terms.

    Args:
        length: of the ring, with no unit. The default is 32π.
        dt: the time step, with no unit.
    """

    length: float = eqx.field(default=32 * math.pi, static=True, kw_only=True, converter=float)
    dt: float = eqx.field(default=0.5, static=True, kw_only=True, converter=float)

    def __check_init__(self) -> None:
        refuse([not_positive(self.length, "length"), not_positive(self.dt, "dt")])

    def __call__(
        self, state: Float[Array, " n"], step: Int[ArrayLike, ""] = 0
    ) -> Float[Array, " n"]:
        state = as_float(state, "state")
        if state.ndim != 1:
            raise InputError(f"KuramotoSivashinsky takes a state of shape (n,), not {state.shape}.")
        n = len(state)
        k = 2 * np.pi * np.fft.rfftfreq(n, self.length / n)
        half, lead, first, middle, last = _weights((k**2 - k**4) * self.dt).astype(state.dtype)
        # The shortest wave of an even grid has no slope at the grid points.
        slope = (self.dt * k * (2 * np.arange(len(k)) < n)).astype(state.dtype)

        def forcing(spectrum: Array) -> Array:
            return -0.5j * jnp.fft.rfft(jnp.fft.irfft(spectrum, n) ** 2) * slope

        u = jnp.fft.rfft(state)
        at_u = forcing(u)
        a = half * u + lead * at_u
        at_a = forcing(a)
        at_b = forcing(half * u + lead * at_a)
        at_c = forcing(half * a + lead * (2 * at_b - at_u))
        return jnp.fft.irfft(half**2 * u + first * at_u + middle * (at_a + at_b) + last * at_c, n)


def _weights(rates: Float[np.ndarray, " m"]) -> Float[np.ndarray, "5 m"]:
    # The formulas cancel badly near 0. Being analytic, each equals its mean on a circle.
    z = rates[:, None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    phi1 = np.expm1(z) / z
    phi2 = (phi1 - 1) / z
    phi3 = (phi2 - 0.5) / z
    weights = np.expm1(z / 2) / z, phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2
    return np.vstack([np.exp(rates / 2), np.mean(weights, axis=2).real])
