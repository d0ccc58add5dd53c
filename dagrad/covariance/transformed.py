"""Errors that are Gaussian after a change of variable T: x = T⁻¹(T(xb) + B^½ χ).

The background is then the median, and a variational analysis the mode in T(x).
"""

import abc
from collections.abc import Iterator
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr
from jaxtyping import Array, ArrayLike, Float, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, inspectable, not_finite, refuse
from dagrad._core.conversion import as_float, as_floats
from dagrad._core.partition import replaced
from dagrad._core.tree import Map, Vector
from dagrad.covariance.base import Covariance
from dagrad.covariance.block import as_covariance, is_whole, scaled_parts
from dagrad.covariance.nonlinear import Nonlinear, root_of
from dagrad.errors import InputError
from dagrad.linalg.cg import combine
from dagrad.linalg.dense import safe_sqrt

_KNOTS, _NODES = 41, 48


class ChangeOfVariable(Nonlinear):
    inner: PyTree  # a covariance, or plain variances
    _background: Vector  # a problem fills this in

    def __init__(self, inner: PyTree) -> None:
        self.inner = as_floats(inner, "The covariance", is_whole)
        self._background = None

    @abc.abstractmethod
    def forward(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """T(x), the variable whose error is Gaussian."""

    @abc.abstractmethod
    def inverse(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """T⁻¹(z), in the state's units."""

    @abc.abstractmethod
    def _bounds(self) -> tuple[ArrayLike, ArrayLike]: ...

    @property
    def structure(self) -> PyTree:
        if self._background is None:
            raise InputError(
                f"{type(self).__name__} needs a background; give it to a Problem as "
                "`background_error`."
            )
        return tree.structure(self._background)

    @property
    def control_structure(self) -> PyTree:
        return as_covariance(self.inner, self.structure).control_structure

    def prepared(self) -> Map:
        """The same function as `root`, with the work that it would repeat done now."""
        root, change = root_of(self.inner), self._change()
        return lambda control: change(root(control))

    def _change(self) -> Map:
        """From an error of T(x) to that of x."""
        xb = self._background
        centre = jax.tree.map(self.forward, xb)
        return lambda z: tree.add(jax.tree.map(self.inverse, tree.add(centre, z)), xb, -1)

    def diagonal(self) -> Vector:
        """The variances of x itself, by Gauss-Hermite quadrature."""
        std = jax.tree.map(safe_sqrt, as_covariance(self.inner, self.structure).diagonal())
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        nodes, weights = (jnp.asarray(a, tree.dtype(std)) for a in (nodes, weights / weights.sum()))
        change = self._change()
        errors = jax.lax.map(lambda node: change(tree.scale(node, std)), nodes)
        errors = tree.add(errors, combine(errors, weights), -1)
        return combine(tree.multiply(errors, errors), weights)

    def __mul__(self, factor: ArrayLike) -> Covariance:
        """It scales the variances of T(x), so that the bounds still hold."""
        return replaced(self, inner=scaled_parts(self.inner, factor))

    def root(self, control: Vector) -> Vector:
        return self.prepared()(control)

    def adapted(self, like: PyTree) -> Covariance:
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(like)):
            return super().adapted(like)
        if self._background is not None and not tree.same_shapes(like, self._background):
            return super().adapted(like)
        same = tree.cast(self, tree.dtype(like))
        return replaced(same, inner=as_covariance(same.inner, like), _background=like)

    def faults(self) -> Iterator[Fault]:
        yield from self.inner.faults()
        _, (lower, upper, leaves) = inspectable(
            (*self._bounds(), jax.tree.leaves(self._background))
        )
        for x in leaves:
            yield Fault(
                ~((x > lower) & (x < upper)).all(),
                f"{type(self).__name__} needs a background strictly within its bounds. Move values "
                "that lie on a bound a little inside.",
            )


def is_unplaced(C: Covariance) -> TypeGuard[ChangeOfVariable]:
    """Whether it is a change of variable to which no problem has yet given its background."""
    return isinstance(C, ChangeOfVariable) and C._background is None  # noqa: SLF001


class Log(ChangeOfVariable):
    """A positive variable, whose logarithm has Gaussian errors. Where it is zero it stays so.

    Args:
        inner: the covariance, or plain variances, of the logarithm, which has no unit.
    """

    def forward(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.log(x)

    def inverse(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(z)

    def _bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, np.inf

    def _change(self) -> Map:
        return lambda z: tree.multiply(self._background, jax.tree.map(jnp.expm1, z))

    def diagonal(self) -> Vector:
        """Those of a lognormal distribution."""
        logs = as_covariance(self.inner, self.structure).diagonal()
        return jax.tree.map(lambda x, s: x**2 * jnp.exp(s) * jnp.expm1(s), self._background, logs)

    def faults(self) -> Iterator[Fault]:
        yield from self.inner.faults()
        for x in inspectable(jax.tree.leaves(self._background))[1]:
            yield Fault(~(x >= 0).all(), "Log needs a background with no negative value.")


class Logit(ChangeOfVariable):
    """A variable between two bounds, whose logit has Gaussian errors.

    Args:
        inner: the covariance, or plain variances, of log((x − lower)/(upper − x)).
        lower, upper: the bounds, in the variable's unit.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, inner: PyTree, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> None:
        super().__init__(inner)
        self.lower, self.upper = as_float(lower, "lower"), as_float(upper, "upper")
        refuse([not_finite(self.lower, "lower"), not_finite(self.upper, "upper")])

    def forward(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return logit((x - self.lower) / (self.upper - self.lower))

    def inverse(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(z)

    def _bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return self.lower, self.upper


class Anamorphosis(ChangeOfVariable):
    """A variable that T makes standard normal over a sample of its values.

    T⁻¹ is a smoothed curve through the sample's quantiles, and stays between its least and greatest
    values.

    Args:
        inner: the covariance, or plain variances, of T(x), which has no unit.
        climate: the sample, in the variable's unit.
    """

    quantiles: Float[Array, " knots"]

    def __init__(self, inner: PyTree, climate: ArrayLike) -> None:
        super().__init__(inner)
        sample = as_float(climate, "climate").ravel()
        values = inspectable(sample)[1]
        flat = Fault(values.size < 2 or values.min() == values.max(), "climate needs some spread.")
        refuse([not_finite(sample, "climate"), flat])
        levels = ndtr(jnp.linspace(-4, 4, _KNOTS, dtype=sample.dtype))
        self.quantiles = jnp.quantile(sample, levels.at[0].set(0).at[-1].set(1))

    def inverse(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        width = 8 / (_KNOTS - 1)
        middles = -4 + width * (0.5 + jnp.arange(_KNOTS - 1, dtype=z.dtype))
        rises = jnp.diff(self.quantiles) * ndtr((z[..., None] - middles) / (0.7 * width))
        return self.quantiles[0] + rises.sum(-1)

    def forward(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        def halve(i: Array, z: Array) -> Array:
            return z + jnp.where(self.inverse(z) < x, 4, -4) * jnp.exp2(-i.astype(z.dtype))

        z = jax.lax.stop_gradient(jax.lax.fori_loop(0, 55, halve, jnp.zeros_like(x)))
        # A Newton step of length zero, which carries the derivative.
        value, slope = jax.jvp(self.inverse, (z,), (jnp.ones_like(z),))
        miss = x - value
        slope = jax.lax.stop_gradient(jnp.where(slope > 0, slope, jnp.inf))
        return z + (miss - jax.lax.stop_gradient(miss)) / slope

    def _bounds(self) -> tuple[ArrayLike, ArrayLike]:
        quantiles = inspectable(self.quantiles)[1]
        return quantiles[0], quantiles[-1]
