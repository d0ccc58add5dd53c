"""What the minimisers need from a cost, and what they give back."""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from dagrad._core import tree
from dagrad._core.status import RUNNING, History, Status, first_of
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
    whitened: Map  # G, with GᵀG the observations' part of that if their errors are Gaussian


class Objective(Protocol):
    @property
    def has_background(self) -> bool: ...

    @property
    def has_floor(self) -> bool:
        """Whether J − ½ |χ|² would be convex, if the model and the operators were linear."""
        ...

    @property
    def nbytes(self) -> int:
        """Of the largest vector that an adjoint carries."""
        ...

    def __call__(self, control: Vector, /) -> Scalar: ...

    def background_cost(self, control: Vector, /) -> Scalar: ...

    def expand(self, control: Vector, /) -> Expansion: ...

    @property
    def count(self) -> Int[Array, ""]:
        """Of the observed values that it fits."""
        ...

    def until(self, share: Scalar, /) -> Self:
        """With only the observations of this first share of the window."""
        ...

    def softened(self, when: Array, /) -> Self:
        """With convex stand-ins for the laws that have false minima, if `when` is true."""
        ...


class Goal(NamedTuple):
    """When a minimiser has finished.

    The distance from the minimum, in analysis standard deviations, is √(gᵀA⁻¹g) for a gradient g
    and a Hessian A. With a background, A ≥ I in the control variable, so |g| is a bound.
    """

    tolerance: float
    accuracy: float | None
    observations: int
    least: float  # the square root of the least that an eigenvalue of A can be

    def distance(self, cost: Scalar) -> Scalar | float:
        """The most that may remain."""
        if self.accuracy is None:
            return self.tolerance**0.5
        # 2 J* should be about the number of observations. A gross error must not loosen the stop.
        allowed = self.accuracy * jnp.sqrt(
            jnp.clip(2 * cost, 0, self.observations) / (1 + self.accuracy**2)
        )
        return jnp.maximum(allowed, self.tolerance**0.5)

    def gradient(self, first_norm: Scalar) -> Scalar | float:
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
    jacobian: Map | None = None  # the inverse Hessian that the whole Jacobian gave, as a pytree


class Search(Protocol):
    """Where a minimiser has got to."""

    @property
    def status(self) -> Int[Array, ""]: ...

    @property
    def history(self) -> History: ...

    @property
    def learnt(self) -> Map | None:
        """An estimate of the inverse Hessian, as a pytree."""
        ...


J = TypeVar("J", bound=Objective)
S = TypeVar("S", bound=Search)


Enough: TypeAlias = Callable[[History], Bool[Array, ""]]  # whether to stop before the goal


def never(_: History) -> Bool[Array, ""]:
    return jnp.asarray(False)


class Minimiser(abc.ABC, Generic[S]):
    """Only `step` evaluates the cost, since each further place is another model to compile."""

    @abc.abstractmethod
    def begin(self, objective: Objective, start: Vector) -> S: ...

    @abc.abstractmethod
    def step(self, objective: Objective, search: S) -> S: ...

    @abc.abstractmethod
    def result(self, search: S) -> Minimum: ...

    def minimise(self, objective: Objective, start: Vector, enough: Enough = never) -> Minimum:
        return self.result(self.go_on(objective, self.begin(objective, start), enough))

    def go_on(self, objective: Objective, search: S, enough: Enough) -> S:
        return jax.lax.while_loop(
            lambda search: (search.status == RUNNING) & ~enough(search.history),
            lambda search: self.step(objective, search),
            search,
        )


def in_two_stages(minimise: Callable[[J, Vector], Minimum], objective: J, start: Vector) -> Minimum:
    """Where the cost has false minima, start from the minimum of a convex stand-in."""

    def stage(start: Vector, is_first: Array) -> tuple[Vector, Minimum]:
        minimum = minimise(objective.softened(is_first), start)
        return minimum.control, minimum._replace(control=None)

    control, both = jax.lax.scan(stage, start, jnp.array([True, False]))
    iterations = both.iterations.sum(dtype=jnp.int32)
    return tree.take(both, 1)._replace(control=control, iterations=iterations)
