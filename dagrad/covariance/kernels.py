"""Correlation as a function of distance. Each is valid in up to three dimensions."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dagrad._core.checks import not_positive, refuse
from dagrad._core.conversion import as_float
from dagrad.errors import InputError


class Kernel(eqx.Module):
    """A correlation that depends on r = distance / `length`."""

    length: Any  # a scalar array; not narrower, or type checkers would refuse `Gaussian(2.0)`

    def __init__(self, length: ArrayLike) -> None:
        self.length = as_float(length, "length")
        if self.length.ndim:
            raise InputError(f"length must be one number, not of shape {self.length.shape}.")
        refuse([not_positive(self.length, "length")])

    def __call__(self, distance: ArrayLike) -> Float[Array, "..."]:
        return self._profile(jnp.abs(distance) / self.length, jnp)

    @staticmethod
    @abc.abstractmethod
    def _profile(r: Any, xp: Any) -> Any:
        """The correlation at r, with NumPy or JAX as `xp`."""


class Gaussian(Kernel):
    """exp(−r²/2): very smooth fields."""

    @staticmethod
    def _profile(r: Any, xp: Any) -> Any:
        return xp.exp(-(r**2) / 2)


class Exponential(Kernel):
    """exp(−r), the Matérn 1/2 correlation: rough fields."""

    @staticmethod
    def _profile(r: Any, xp: Any) -> Any:
        return xp.exp(-r)


class Matern32(Kernel):
    """(1 + s) exp(−s), with s = √3 r: fields with one derivative."""

    @staticmethod
    def _profile(r: Any, xp: Any) -> Any:
        s = 3**0.5 * r
        return (1 + s) * xp.exp(-s)


class Matern52(Kernel):
    """(1 + s + s²/3) exp(−s), with s = √5 r: fields with two derivatives."""

    @staticmethod
    def _profile(r: Any, xp: Any) -> Any:
        s = 5**0.5 * r
        return (1 + s + s**2 / 3) * xp.exp(-s)


class GaspariCohn(Kernel):
    """The fifth-order function of Gaspari and Cohn (1999), which is zero from 2 `length` on."""

    @staticmethod
    def _profile(r: Any, xp: Any) -> Any:
        a, b = xp.where(r < 1, r, 1), xp.where(r < 1, 1, xp.minimum(r, 2))
        near = 1 + a**2 * (-5 / 3 + a * (5 / 8 + a * (1 / 2 - a / 4)))
        far = (2 - b) ** 4 * (2 * b**2 + 4 * b - 1) / (24 * b)
        return xp.where(r < 1, near, far)
