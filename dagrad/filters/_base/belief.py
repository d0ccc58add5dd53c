"""What a filter believes about the state at one time, on flat vectors."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dagrad._core import tree
from dagrad.errors import InputError
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.linalg.dense import covariance_root, safe_sqrt
from dagrad.linalg.precision import mean_and_anomalies
from dagrad.linalg.written_out import square
from dagrad.observations.angles import together


class Own(tree.Opaque):
    """Under a view, a state in the model's own form; or one for each member, on a leading axis."""

    state: PyTree


class Belief(NamedTuple):
    """A mean, with as much about its error as the filter knows.

    Attributes:
        mean: the estimate, as a flat vector.
        root: S, of shape (r, n), where the covariance is SᵀS.
        variances: in place of that, the diagonal alone, or a function that computes it.
        members, weights: an ensemble as rows, and weights that sum to 1 if they are not equal.
        excess: a further term of the covariance. The Kalman filters' is zero, but has a derivative.
        own: under a view, what `StateSpace.lift` gives: one state, or one for each member.
        matrix: in place of `root`, the covariance itself.
    """

    mean: Float[Array, " n"]
    root: Float[Array, "r n"] | None = None
    variances: Any = None
    members: Float[Array, "N n"] | None = None
    weights: Float[Array, " N"] | None = None
    excess: Float[Array, "n n"] | None = None
    own: Own | None = None
    matrix: Float[Array, "n n"] | None = None

    @classmethod
    def of(
        cls,
        members: Float[Array, "N n"],
        weights: Float[Array, " N"] | None = None,
        own: PyTree = None,
    ) -> Self:
        """The belief that an ensemble stands for. The arguments are those of `Belief`."""
        rough, rest, _ = mean_and_anomalies(members, weights)
        return cls(rough + rest, members=members, weights=weights, own=own)


def belief_of(state: PyTree, own: Own | None = None) -> Belief:
    """Of a filter's state, and the own state that the loop carries for it, if it does."""
    if getattr(state, "ndim", 0) in (1, 2):
        state = Belief(state) if state.ndim == 1 else Belief.of(state)
    if not isinstance(state, Belief) and not hasattr(state, "as_belief"):
        raise InputError(
            "A filter's state must be a flat vector, members as rows, a `Belief`, or a pytree with "
            f"a method `as_belief()`, not {type(state).__name__}."
        )
    belief = state if isinstance(state, Belief) else state.as_belief()
    if own is not None and belief.members is not None:
        own = tree.take(jax.tree.map(lambda a: a[None], own), np.zeros(len(belief.members), int))
    return belief if own is None else belief._replace(own=own)


def weights_of(belief: Belief) -> Float[Array, " N"]:
    N = len(belief.members)  # type: ignore
    return jnp.full(N, 1 / N, belief.mean.dtype) if belief.weights is None else belief.weights


def _anomalies(belief: Belief, values: Float[Array, "N m"]) -> Float[Array, "N m"]:
    N, anomalies = len(values), mean_and_anomalies(values, belief.weights)[2]
    return safe_sqrt(weights_of(belief) * N / (N - 1))[:, None] * anomalies


def has_root(belief: Belief) -> bool:
    return any(each is not None for each in (belief.root, belief.members, belief.matrix))


def root_rows(belief: Belief) -> Float[Array, "r n"]:
    """S, where the covariance is SᵀS."""
    if not has_root(belief):
        raise InputError("This method carries no covariance; use a Kalman or ensemble filter.")
    if belief.matrix is not None:
        return covariance_root(belief.matrix).T
    return _anomalies(belief, belief.members) if belief.root is None else belief.root  # type: ignore


def dense_covariance(belief: Belief, n: int) -> Float[Array, "n n"]:
    """Of the first n entries."""
    if belief.matrix is not None:
        return belief.matrix[:n, :n]
    root = root_rows(belief)
    matrix = (square(root) + (0 if belief.excess is None else belief.excess))[:n, :n]
    return (matrix + matrix.T) / 2


def observed_mean(belief: Belief, now: TimeSlot) -> Float[Array, " p"]:
    if belief.members is None:
        return now.observe(belief.mean)
    predicted = together(now.observe_each(belief.members), now.values, now.period, belief.weights)
    return now.nearest(Belief.of(predicted, belief.weights).mean)


def observed_rows(belief: Belief, now: TimeSlot) -> Float[Array, "r p"]:
    """S Hᵀ"""
    if belief.members is None:
        return jax.vmap(jax.linearize(now.observe, belief.mean)[1])(root_rows(belief))
    return _anomalies(belief, now.observe_each(belief.members))
