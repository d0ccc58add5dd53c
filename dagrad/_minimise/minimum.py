"""What the minimisers need from a cost, and what they give back."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Int

from dagrad._core.status import History, Status, first_of
from dagrad._core.tree import Map, Scalar, Vector
from dagrad.linalg.precision import negligible

# A gain within this many times the rounding error of the cost cannot be seen in the cost.
ROUNDING_MARGIN = 10


class Expansion(NamedTuple):
    """A cost J = Jb + Jo near one point."""

    background_cost: Scalar
    observation_cost: Scalar
    rounding: Scalar  # the size of the rounding error in J
    noise: Scalar  # and in the departures, as a norm in their standard deviations
    gradient: Vector
    hessian: Map  # the Gauss-Newton approximation


class Objective(Protocol):
    @property
    def has_background(self) -> bool: ...

    @property
    def has_floor(self) -> bool:
        """Whether J − ½ |χ|² would be convex, if the model and the operators were linear."""
        ...

    def __call__(self, control: Vector, /) -> Scalar: ...

    def background_cost(self, control: Vector, /) -> Scalar: ...

    def expand(self, control: Vector, /) -> Expansion: ...


class Goal(NamedTuple):
    """When a minimiser has finished.

    The distance from the minimum, in analysis standard deviations, is √(gᵀA⁻¹g) for a gradient g
    and a Hessian A. With a background, A ≥ I in the control variable, so |g| is a bound.
    """

    tolerance: float
    accuracy: float | None
    observations: int
    least: float  # the square root of the least that an eigenvalue of A can be

    def distance(self, cost: Scalar) -> Any:
        """The most that may remain."""
        if self.accuracy is None:
            return self.tolerance**0.5
        # 2 J* should be about the number of observations. A gross error must not loosen the stop.
        allowed = self.accuracy * jnp.sqrt(
            jnp.clip(2 * cost, 0, self.observations) / (1 + self.accuracy**2)
        )
        return jnp.maximum(allowed, self.tolerance**0.5)

    def gradient(self, first_norm: Scalar) -> Any:
        """The largest gradient that may remain."""
        return self.tolerance * first_norm if self.accuracy is None else jnp.inf

    def certain(self, first_norm: Scalar, cost: Scalar) -> Scalar:
        """A gradient norm that proves both."""
        return jnp.minimum(self.gradient(first_norm), self.least * self.distance(cost))

    def when_stuck(self, norm: Scalar, cost: Scalar, size: int) -> Int[Array, ""]:
        """The status of a minimiser that knows only the gradient, and can go no further."""
        near = norm <= self.least * jnp.maximum(negligible(size), self.distance(cost))
        return first_of((near, Status.CONVERGED), otherwise=Status.IMPRECISE)


class Minimum(NamedTuple):
    control: Vector
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History
    inner_history: History | None
    pairs: Any = None  # what L-BFGS has learnt of the Hessian
