"""The covariance of one part of a larger state."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PyTree

from dagrad._core.tree import Vector
from dagrad.covariance.base import Covariance
from dagrad.linalg.maps import transpose


class Marginal(Covariance):
    """S C Sᵀ, where `select` picks entries of the state."""

    whole: Covariance
    select: Callable[[Vector], Vector] = eqx.field(static=True)

    @property
    def structure(self) -> PyTree:
        return jax.eval_shape(self.select, self.whole.structure)

    @property
    def control_structure(self) -> PyTree:
        return self.whole.control_structure

    def _root(self, control: Vector) -> Vector:
        return self.select(self.whole._root(control))

    def _apply(self, x: Vector) -> Vector:
        return self.select(self.whole._apply(transpose(self.select, self.whole.structure)(x)))

    def _diagonal(self) -> Vector:
        return self.select(self.whole._diagonal())
