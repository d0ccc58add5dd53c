"""A covariance for use inside a loop."""

from typing import Any

from dagrad._core.tree import Vector
from dagrad.covariance.base import Covariance, Entries, Wrapping
from dagrad.covariance.nonlinear import root_of
from dagrad.linalg.maps import prepared


class Factorised(Wrapping):
    """The same covariance, with its factors and spectra computed once, here."""

    _factor: Any
    _product: Any

    def __init__(self, inner: Covariance) -> None:
        self.inner = inner
        self._factor = root_of(inner)
        self._product = prepared(inner._apply, inner.structure)

    def _root(self, control: Vector) -> Vector:
        return self._factor(control)

    def _apply(self, x: Vector) -> Vector:
        return self._product(x)

    def _diagonal(self) -> Vector:
        return self.inner._diagonal()

    def _entries(self) -> Entries:
        return self.inner._entries()
