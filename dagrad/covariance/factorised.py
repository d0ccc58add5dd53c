"""A covariance for use inside a loop."""

from typing import Any

from jaxtyping import PyTree

from dagrad.covariance.base import Covariance, Entries
from dagrad.covariance.nonlinear import root_of
from dagrad.linalg.maps import prepared
from dagrad.linalg.tree import Vector


class Factorised(Covariance):
    """The same covariance, with its factors and spectra computed once, here."""

    inner: Covariance
    _factor: Any
    _product: Any

    def __init__(self, inner: Covariance) -> None:
        self.inner = inner
        self._factor = root_of(inner)
        self._product = prepared(inner._apply, inner.structure)

    @property
    def structure(self) -> PyTree:
        return self.inner.structure

    @property
    def control_structure(self) -> PyTree:
        return self.inner.control_structure

    def _root(self, control: Vector) -> Vector:
        return self._factor(control)

    def _apply(self, x: Vector) -> Vector:
        return self._product(x)

    def _diagonal(self) -> Vector:
        return self.inner._diagonal()

    def _entries(self) -> Entries:
        return self.inner._entries()
