"""Laws of observation error that are not Gaussian. Give one as `Observations(error=...)`.

Each has a `variance`: one number, p of them, or (k, p). The errors are independent.
"""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erf, gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from dagrad._core.checks import Fault, as_callable, inspectable, not_positive, refuse
from dagrad._core.conversion import as_float
from dagrad._core.partition import replaced
from dagrad._core.tree import Scalar
from dagrad._tracing.calls import call
from dagrad.errors import InputError

Values = Float[Array, "*k p"]
Present = Bool[Array, "*k p"]
_LOG_ROOT = math.log(2 * math.pi) / 2


class Law(eqx.Module):
    """The law of d = y − H(x). Its methods take d, with 0 and variance 1 where it is missing."""

    variance: Float[Array, "..."]

    def __check_init__(self) -> None:
        refuse(self._faults())

    def _faults(self) -> Iterator[Fault]:
        yield from ()

    def _check_shape(self, k: int, p: int) -> None:
        if self.variance.shape not in ((), (p,), (k, p)):
            raise InputError(
                f"variance has shape {self.variance.shape}, not (), {(p,)} or {(k, p)}."
            )

    def _wrapping(self, period: Array | None) -> "Law":
        """The law for values with this period. Its departures come already wrapped."""
        return self

    def _at(self, rows: Any) -> "Law":
        """The law at some of its times."""
        return replaced(self, variance=self.variance[rows]) if self.variance.ndim == 2 else self

    @abc.abstractmethod
    def _log_density(self, d: Values, variance: Values, present: Present) -> Float[Array, "*k"]: ...

    @abc.abstractmethod
    def _weights(self, d: Values, variance: Values, present: Present) -> Values:
        """How much each value counts, as a share of a Gaussian one of this variance."""

    def _curvatures(self, d: Values, variance: Values, present: Present) -> Values:
        """Likewise, for a quadratic that touches the cost at d and lies above it."""
        return self._weights(d, variance, present)

    def _standardised(self, d: Values, variance: Values, present: Present) -> Values:
        """Departures of about unit size, for checks that a filter is on track."""
        return jax.lax.stop_gradient(d * (self._weights(d, variance, present) / variance) ** 0.5)

    def _first_cost(self, d: Values, variance: Values, present: Present) -> Scalar | None:
        """A convex cost to minimise first, if this one has false minima."""
        return None


def _huber(s: Values, threshold: Any) -> Values:
    return jnp.where(abs(s) <= threshold, s**2 / 2, threshold * (abs(s) - threshold / 2))


class _Standard(Law):
    """A law of s = d / σ."""

    @abc.abstractmethod
    def _log(self, s: Values) -> Values: ...

    @abc.abstractmethod
    def _weight(self, s: Values) -> Values: ...

    def _log_density(self, d: Values, variance: Values, present: Present) -> Float[Array, "*k"]:
        return jnp.where(present, self._log(d / variance**0.5) - jnp.log(variance) / 2, 0).sum(-1)

    def _weights(self, d: Values, variance: Values, present: Present) -> Values:
        return self._weight(d / variance**0.5)

    def _first_cost(self, d: Values, variance: Values, present: Present) -> Scalar | None:
        # From a poor background, good values would look gross and never be heard.
        return _huber(d / variance**0.5, 1.5).sum()


class GaussianPlusFlat(_Standard):
    """Variational quality control (Andersson and Järvinen 1999).

    With this `probability` a value is a gross error, equally likely anywhere within `width`
    standard deviations. Its weight is the probability that it is not.
    """

    probability: Scalar
    width: Scalar

    def __init__(
        self, variance: ArrayLike, probability: ArrayLike = 0.01, width: ArrayLike = 5.0
    ) -> None:
        self.variance, self.width = as_float(variance, "variance"), as_float(width, "width")
        self.probability = as_float(probability, "probability")

    def _faults(self) -> Iterator[Fault]:
        share = inspectable(self.probability)[1]
        yield Fault(~((share > 0) & (share < 1)).all(), "probability must lie between 0 and 1.")
        yield not_positive(self.width, "width")

    def _parts(self, s: Values) -> tuple[Values, Values]:
        good = jnp.log1p(-self.probability) - s**2 / 2 - _LOG_ROOT
        return good, jnp.log(self.probability / (2 * self.width))

    def _log(self, s: Values) -> Values:
        return jnp.logaddexp(*self._parts(s))

    def _weight(self, s: Values) -> Values:
        return jax.nn.sigmoid(jnp.subtract(*self._parts(s)))


class Huber(_Standard):
    """Gaussian within `threshold` standard deviations, and exponential beyond. It is convex."""

    threshold: Scalar

    def __init__(self, variance: ArrayLike, threshold: ArrayLike = 1.5) -> None:
        self.variance = as_float(variance, "variance")
        self.threshold = as_float(threshold, "threshold")

    def _faults(self) -> Iterator[Fault]:
        yield not_positive(self.threshold, "threshold")

    def _log(self, s: Values) -> Values:
        c = self.threshold
        mass = math.sqrt(2 * math.pi) * erf(c / 2**0.5) + 2 / c * jnp.exp(-(c**2) / 2)
        return -_huber(s, c) - jnp.log(mass)

    def _weight(self, s: Values) -> Values:
        return self.threshold / jnp.maximum(abs(s), self.threshold)

    def _first_cost(self, d: Values, variance: Values, present: Present) -> None:
        return None


class StudentT(_Standard):
    """Student's law with these `degrees` of freedom. `variance` is the square of its scale."""

    degrees: Scalar

    def __init__(self, variance: ArrayLike, degrees: ArrayLike = 4.0) -> None:
        self.variance, self.degrees = as_float(variance, "variance"), as_float(degrees, "degrees")

    def _faults(self) -> Iterator[Fault]:
        yield not_positive(self.degrees, "degrees")

    def _log(self, s: Values) -> Values:
        n = self.degrees
        scale = gammaln((n + 1) / 2) - gammaln(n / 2) - jnp.log(n * math.pi) / 2
        return scale - (n + 1) / 2 * jnp.log1p(s**2 / n)

    def _weight(self, s: Values) -> Values:
        return (self.degrees + 1) / (self.degrees + s**2)


class LogDensity(Law):
    """Any law: `function(d)` gives the log-density of each of the p departures y − H(x).

    `variance` is its rough size. It scales the weights, and does not change the analysis.
    """

    function: Callable[[Array], Array]

    def __init__(self, function: Callable[[Array], Array], variance: ArrayLike = 1.0) -> None:
        self.function, self.variance = (
            as_callable(function, "function"),
            as_float(variance, "variance"),
        )

    def _each(self, d: Values) -> Values:
        logs = jnp.vectorize(lambda row: call(self.function, row), signature="(p)->(q)")(d)
        if logs.shape != d.shape:
            raise InputError(
                f"function must give one log-density for each of {d.shape[-1]} values."
            )
        return logs.astype(d.dtype)

    def _log_density(self, d: Values, variance: Values, present: Present) -> Float[Array, "*k"]:
        return jnp.where(present, self._each(d), 0).sum(-1)

    def _weights(self, d: Values, variance: Values, present: Present) -> Values:
        # The slope of the score between 0 and d, which for a symmetric law is the usual ρ′(d)/d.
        score, least = jax.grad(lambda d: self._each(d).sum()), 1e-3 * variance**0.5
        d = jnp.where(abs(d) < least, least, d)
        return jnp.maximum(variance * (score(0 * d) - score(d)) / d, 0)
