"""Initialisation by a digital filter (Lynch and Huang 1992; Lynch 1997)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dagrad._core import tree
from dagrad._core.checks import as_count, fail_if
from dagrad._core.conversion import as_floats
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad._tracing.callables import as_callable
from dagrad._tracing.compiled import compiled
from dagrad.errors import InputError
from dagrad.forecast import Model, check_model, repeat
from dagrad.models.stepping import step_of
from dagrad.observations.instrument import Observations


class DigitalFilter(eqx.Module):
    """A weighted mean over a short run of the model, which removes its fast waves.

    The weights are Dolph's: of all with this span, they damp the fast waves most.

    Args:
        model: `model(state, step)`, whose fast waves are to be removed.
        cutoff: the longest period to remove, in model steps.
        span: the steps to run each way. By default it equals `cutoff`, which leaves 0.4% of those
            waves; half of that leaves 9%, and harms slow waves less.
    """

    model: Model
    cutoff: float = eqx.field(static=True)
    span: int = eqx.field(static=True)

    def __init__(self, model: Model, cutoff: float, *, span: int | None = None) -> None:
        if not 2 < cutoff < math.inf:
            raise InputError(f"cutoff is a period in model steps, above 2, not {cutoff}.")
        self.model, self.cutoff = as_callable(model, "model"), float(cutoff)
        self.span = as_count(math.ceil(cutoff) if span is None else span, "span")

    @property
    def weights(self) -> Float[np.ndarray, " 2*span+1"]:
        """Of the states from `span` steps before to `span` steps after."""
        count = 2 * self.span + 1
        x = np.cos(np.pi * np.arange(count) / count) / np.cos(np.pi / self.cutoff)
        response = np.polynomial.Chebyshev.basis(count - 1)(x)
        return np.fft.fftshift(np.fft.ifft(response / response[0]).real)

    def initialise(self, state: Vector, backward: Model | None = None) -> Vector:
        """The filtered state, for the same time.

        Args:
            state: one of the model's.
            backward: `backward(state, step)` goes from `step` to the one before. By default it is
                the model with its `dt` negated, so a strong viscosity must be taken out first.
        """
        if backward is None and not hasattr(self.model, "dt"):
            raise InputError("The model has no field `dt` to negate; give `backward`.")
        backward = backward or replaced(self.model, dt=-self.model.dt)  # type: ignore
        result = self._both_ways(as_floats(state, "state"), backward)
        message = "The model blew up in the filter. Give a `backward` model with no friction."
        return fail_if(result, ~tree.finite(result), message)

    @compiled
    def _both_ways(self, state: Vector, backward: Model) -> Vector:
        check_model(self.model, state)
        weights = self.weights[self.span + 1 :]
        ahead, behind = (
            _drift(*way, state, weights)[1] for way in ((self.model, 1), (backward, -1))
        )
        return tree.add(state, tree.add(ahead, behind))

    def noise(self, state: Vector) -> Vector:
        """What the filter would remove at step `span`, in a run from this state.

        Args:
            state: one of the model's, at step 0.
        """
        weights = self.weights[1:].copy()
        weights[self.span - 1] -= 1
        return tree.scale(-1, _drift(self.model, 1, as_floats(state, "state"), weights)[1])

    def penalty(self, like: Vector, variances: Any) -> Observations:
        """The term ½ Σ noise² / variance of 4D-Var's cost, to add to the list of observations.

        Args:
            like: any state of the model, which shows the shapes.
            variances: one number, or one for each part of the state, in its units squared. A
                smaller one removes the fast waves more firmly.
        """
        like = as_floats(like, "like")
        try:
            spread = jax.tree.map(
                lambda v, part: jax.tree.map(lambda a: v + 0 * a, part), variances, like
            )
        except ValueError as error:
            raise InputError(f"variances must be laid out like the state: {error}") from None
        error = tree.flatten(spread)
        return Observations(values=0 * error, operator=_Noise(self), error=error)


def _drift(model: Model, way: int, start: Vector, weights: np.ndarray) -> tuple[Vector, Vector]:
    """The last state, and Σ wₙ (xₙ − x₀) over steps 1, 2, …"""
    table = jnp.asarray(weights, tree.dtype(start))

    def advance(carry: tuple[Vector, Vector], i: Array) -> tuple[Vector, Vector]:
        x = tree.cast(step_of(model, carry[0], way * i), table.dtype)
        return x, tree.add(carry[1], tree.add(x, start, -1), table[i])

    return repeat(advance, (start, tree.zeros(start)), 0, len(table), len(table))


class _Noise(eqx.Module):
    filter: DigitalFilter

    def __call__(self, state: Vector) -> Float[Array, " n"]:
        return tree.flatten(self.filter.noise(state))
