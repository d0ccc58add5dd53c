"""What the minimisers need from a cost, and what they give back."""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Int

from dagrad.linalg.status import History
from dagrad.linalg.tree import Map, Scalar, Vector

# A minimiser that can make no progress has converged all the same, if what is
# left to gain is within this many times the rounding error of the cost.
ROUNDING_MARGIN = 10


class Expansion(NamedTuple):
    """A cost J = Jb + Jo near one point."""

    background_cost: Scalar
    observation_cost: Scalar
    rounding: Scalar  # the size of the rounding error in J
    gradient: Vector
    hessian: Map  # the Gauss-Newton approximation


class Objective(Protocol):
    @property
    def has_background(self) -> bool: ...

    def __call__(self, control: Vector, /) -> Scalar: ...

    def background_cost(self, control: Vector, /) -> Scalar: ...

    def _expand(self, control: Vector, /) -> Expansion: ...


class Minimum(NamedTuple):
    control: Vector
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History
    inner_history: History | None
