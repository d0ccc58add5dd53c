"""The error of an analysis, as an operator that works when it is used."""

import abc
import dataclasses
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, fail_if
from dagrad._core.limits import check_count
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.window import Observed, Window, required_background
from dagrad.covariance.base import Covariance, Wrapping
from dagrad.system import System, with_values

Variances = tuple[Vector, Bool[Array, ""]]  # and whether rounding has spoiled them

EXACT_VARIANCES = 8192  # the most solves, or the largest matrix, that exact variances may take


class AnalysisCovariance(Covariance):
    problem: System
    throw: bool = eqx.field(default=True, static=True, kw_only=True)

    @property
    def structure(self) -> PyTree:
        background = self.problem.background
        return tree.uniform(background)

    @property
    def control_structure(self) -> PyTree:
        return eqx.filter_eval_shape(_controls, self.problem)

    @abc.abstractmethod
    def variances(self) -> Variances: ...

    def diagonal(self) -> Vector:
        message = (
            "Rounding at this precision hides some variances of the analysis, or the observations "
            "do not determine them. Use float64, or bring the variances of B and R closer."
        )
        variances, spoiled = self.variances()
        return fail_if(variances, spoiled, message) if self.throw else nan_if(spoiled, variances)

    def faults(self) -> Iterable[Fault]:
        return ()

    @compiled
    def dense(self) -> Array:
        return super().dense()


def nan_if(failed: Bool[Array, ""], value: PyTree) -> PyTree:
    """By a sum, so that a case that a loss leaves out does its gradient no harm."""
    return jax.tree.map(lambda a: a + jnp.where(failed, jnp.nan, 0).astype(a.dtype), value)


class OrNaN(Wrapping):
    """The error of an analysis that must not raise. It is NaN if that analysis `failed`."""

    failed: Bool[Array, ""]

    def __init__(self, inner: Covariance, failed: Bool[Array, ""]) -> None:
        is_ours = isinstance(inner, AnalysisCovariance)
        self.inner = dataclasses.replace(inner, throw=False) if is_ours else inner
        self.failed = failed

    def root(self, control: Vector) -> Vector:
        return nan_if(self.failed, self.inner.root(control))

    def apply(self, x: Vector) -> Vector:
        return nan_if(self.failed, self.inner.apply(x))

    def diagonal(self) -> Vector:
        return nan_if(self.failed, self.inner.diagonal())

    def dense(self) -> Array:
        return nan_if(self.failed, self.inner.dense())


def _controls(problem: System) -> PyTree:
    window = Window(problem)
    prior = None if window.B is None else window.B.control_structure
    return tree.zeros((prior, window.R.control_structure))


class Propagated(AnalysisCovariance):
    """The errors of the background and the observations, carried through a method's tangent.

    It holds for any method that leaves alone a background that fits the observations exactly.
    """

    analyse: Callable[[System], Vector]

    @compiled
    def root(self, control: Vector) -> Vector:
        window = Window(self.problem)
        B = required_background(window, "The analysis error")

        def analysed(xb: Vector, y: Observed) -> Vector:
            return self.analyse(dataclasses.replace(with_values(window.problem, y), background=xb))

        errors = B.root(control[0]), window.R.root(control[1])
        return jax.jvp(analysed, (window.background, window.values), errors)[1]

    @compiled
    def variances(self) -> Variances:
        cure = "Use `analysis.spread()`."
        check_count(tree.size(self.control_structure), EXACT_VARIANCES, "solves", cure)
        variances = Covariance.diagonal(self)
        return variances, ~tree.finite(variances)
