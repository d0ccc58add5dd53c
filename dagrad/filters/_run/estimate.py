"""A filter's belief, as the user reads it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dagrad._core.partition import Packed
from dagrad._core.tree import Layout, Vector
from dagrad._tracing.meshes import readable_on_any_mesh
from dagrad.covariance.base import Covariance, Reshaped
from dagrad.covariance.matrices import LowRank
from dagrad.errors import InputError
from dagrad.filters._base.belief import (
    Belief,
    Own,
    dense_covariance,
    has_root,
    root_rows,
    weights_of,
)
from dagrad.filters._run.hidden import own_state
from dagrad.linalg.dense import matmul, root_and_excess, safe_sqrt
from dagrad.states import Land, fill_masked, is_complex
from dagrad.view import mean_state


class OutputLayout(eqx.Module):
    """The state as the user gave it: NaN on land, and without what a run adds after its end."""

    layout: Layout
    land: Land | None = None
    anchor: Packed | None = None
    hidden: int = eqx.field(default=0, static=True)  # entries of the model's own state
    summed: bool = eqx.field(default=False, static=True)  # whether running totals come last

    def __call__(self, flat: Float[Array, "*batch n"]) -> Vector:
        return fill_masked(self.land, self.layout.unflatten(flat[..., : self.layout.size]))

    def own(self, own: Own) -> PyTree:
        """One state of the model, from what the run carries."""
        state = own.state.state if self.summed else own.state
        return own_state(self.anchor.unpack(), state) if self.anchor and self.hidden else state


@readable_on_any_mesh
class Estimate(eqx.Module):
    """A state and its uncertainty. Each attribute is computed only if it is read.

    Attributes:
        mean, spread: shaped like the background. The spread is a standard deviation, or None
            if the filter has none.
        state: the mean in the model's own form. The others speak of the fields of a view.
        covariance: an operator, for Kalman, ensemble and particle filters.
        ensemble, weights: the members in the model's own form, along a leading axis, and
            weights that sum to 1.
    """

    _belief: Belief = eqx.field(repr=False)
    _output: OutputLayout = eqx.field(repr=False)

    @property
    def mean(self) -> Vector:
        whole = self._output.anchor is not None and self._output.anchor.unpack().view is None
        return self.state if whole else self._output(self._belief.mean)

    @property
    def state(self) -> PyTree:
        belief, output = self._belief, self._output
        if output.anchor is None:
            return output(belief.mean)
        anchor, x = (
            output.anchor.unpack(),
            output.layout.unflatten(belief.mean[: output.layout.size]),
        )
        if belief.members is not None:
            return mean_state(anchor, self.ensemble, x, belief.weights)
        return anchor.put(anchor.state if belief.own is None else output.own(belief.own), x)

    @property
    def spread(self) -> Vector:
        variances, excess = self._belief.variances, self._belief.excess
        if self._belief.matrix is not None:
            variances = jnp.diag(self._belief.matrix)
        elif variances is None and has_root(self._belief):
            variances = (root_rows(self._belief) ** 2).sum(0)
            variances += 0 if excess is None else jnp.diag(excess)
        variances = variances() if callable(variances) else variances
        anchor = self._output.anchor and self._output.anchor.unpack()
        if variances is None or anchor is None or anchor.view is not None:
            return None if variances is None else self._output(safe_sqrt(variances))

        def std(own: Array, variance: Array | None) -> Array:
            if variance is None:
                return jnp.zeros(own.shape, jnp.result_type(variances))
            return safe_sqrt(variance.sum(0) if is_complex(own) else variance)

        return jax.tree.map(std, anchor.state, self._output(variances))

    @property
    def covariance(self) -> Covariance:
        layout, matrix = self._output.layout, self._belief.matrix
        root, excess = (
            (root_rows(self._belief), self._belief.excess)
            if matrix is None
            else root_and_excess(matrix)
        )
        n, factor = layout.size, root.T[: layout.size]
        C = LowRank(factor) if excess is None else _WithExcess(factor, excess[:n, :n])
        return Reshaped(C, layout.like(factor.dtype))

    @property
    def ensemble(self) -> Vector:
        if self._belief.members is None:
            raise InputError("This method has no ensemble; use an ensemble or particle filter.")
        own = self._belief.own
        return self._output(self._belief.members) if own is None else self._output.own(own)

    @property
    def weights(self) -> Float[Array, " N"]:
        if self._belief.members is None:
            raise InputError("This method has no weights; use an ensemble or particle filter.")
        return weights_of(self._belief)


class _WithExcess(LowRank):
    excess: Float[Array, "n n"]

    def __init__(self, factor: Array, excess: Array) -> None:
        self.factor, self.excess = factor, excess

    def apply(self, x: Vector) -> Vector:
        return super().apply(x) + matmul(self.excess, x)

    def diagonal(self) -> Vector:
        return super().diagonal() + jnp.diag(self.excess)


def stored(name: str, belief: Belief, output: OutputLayout) -> Any:
    """An attribute of an `Estimate` as a `Run` keeps it, with the covariance as a matrix."""
    if name == "covariance":
        return dense_covariance(belief, output.layout.size)
    return getattr(Estimate(belief, output), name)
