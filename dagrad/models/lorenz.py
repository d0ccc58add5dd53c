"""Lorenz's two small chaotic models."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad.errors import InputError
from dagrad.linalg import tree
from dagrad.linalg.checks import as_float
from dagrad.linalg.tree import Scalar
from dagrad.models.stepping import as_parameter, runge_kutta


class Lorenz63(eqx.Module):
    """Convection in three variables (Lorenz 1963), by one Runge-Kutta step of `dt`."""

    sigma: Scalar
    rho: Scalar
    beta: Scalar
    dt: Scalar

    def __init__(
        self,
        *,
        sigma: ArrayLike = 10.0,
        rho: ArrayLike = 28.0,
        beta: ArrayLike = 8 / 3,
        dt: ArrayLike = 0.01,
    ) -> None:
        self.sigma, self.rho = as_parameter(sigma, "sigma"), as_parameter(rho, "rho")
        self.beta, self.dt = as_parameter(beta, "beta"), as_parameter(dt, "dt", positive=True)

    def __call__(self, state: Float[Array, "3"], step: Int[ArrayLike, ""] = 0) -> Float[Array, "3"]:
        state = as_float(state, "state")
        if state.shape != (3,):
            raise InputError(f"Lorenz63 takes a state of shape (3,), not {state.shape}.")
        p = tree.cast(self, state.dtype)

        def rhs(state: Array, _: Scalar) -> Array:
            x, y, z = state
            return jnp.stack([p.sigma * (y - x), x * (p.rho - z) - y, x * y - p.beta * z])

        return runge_kutta(rhs, state, 0, p.dt)


class Lorenz96(eqx.Module):
    """dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F on a ring of any size (Lorenz 1996).

    Each call takes one Runge-Kutta step of `dt`. `forcing` is one number or one for each point.
    """

    forcing: Float[Array, "..."]
    dt: Scalar

    def __init__(self, *, forcing: ArrayLike = 8.0, dt: ArrayLike = 0.05) -> None:
        self.forcing = as_parameter(forcing, "forcing")
        self.dt = as_parameter(dt, "dt", positive=True)

    def __call__(
        self, state: Float[Array, " n"], step: Int[ArrayLike, ""] = 0
    ) -> Float[Array, " n"]:
        state = as_float(state, "state")
        if state.ndim != 1 or len(state) < 4:
            raise InputError(f"Lorenz96 takes a state of shape (n,), n ≥ 4, not {state.shape}.")
        p = tree.cast(self, state.dtype)

        def rhs(x: Array, _: Scalar) -> Array:
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p.forcing

        return runge_kutta(rhs, state, 0, p.dt)
