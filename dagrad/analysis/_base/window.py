"""A problem as the methods see it: x ↦ H(x) over all times, with y, B and R."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core import tree
from dagrad._core.tree import Vector
from dagrad.analysis._base.reading import Reader, readings
from dagrad.covariance import Block
from dagrad.covariance.base import Covariance, inverse_of
from dagrad.covariance.nonlinear import require_linear
from dagrad.errors import InputError
from dagrad.forecast import Forcing, Model, Storage, joined, read_path, run
from dagrad.linalg.maps import prepared, transpose
from dagrad.models.stepping import step_of
from dagrad.observations import tables
from dagrad.observations.angles import nearest
from dagrad.prepare import as_system
from dagrad.problem import Problem
from dagrad.system import System, anchor_of, background_error_of
from dagrad.view import PLAIN, Anchor

Observed: TypeAlias = list[Float[Array, "k p"]]  # one table for each instrument


class Forced(eqx.Module):
    """A state, and an error to add at each model step. Each row lasts for `length` steps."""

    state: Vector
    errors: Vector
    length: int = eqx.field(static=True)

    def forcing(self, model: Model, anchor: Anchor = PLAIN) -> Model:
        """The model with these errors. One row is a bias for good; of several, the last ends."""

        def forced(x: Vector, step: Array) -> Vector:
            def error(rows: Array) -> Array:
                return (
                    rows[0]
                    if len(rows) == 1
                    else rows.at[step // self.length].get(mode="fill", fill_value=0)
                )

            return anchor.add(step_of(model, x, step), jax.tree.map(error, self.errors))

        return forced

    def by_step(self, count: int, anchor: Anchor) -> Forcing | None:
        """The error of each step; or None if a few rows would be repeated for many steps."""
        if len(jax.tree.leaves(self.errors)[0]) <= self.length:
            return None
        rows = jax.tree.map(lambda a: jnp.repeat(a, self.length, 0)[:count], self.errors)
        return Forcing(rows, anchor.add)


class Path(eqx.Module):
    """A state, and a row for the state at each later step, which need not obey the model."""

    state: Vector
    later: Vector

    def forcing(self, model: Model, anchor: Anchor = PLAIN) -> Model:
        """A model that gives these rows, and beyond them forecasts."""

        def forced(x: Vector, step: Array) -> Vector:
            count = len(jax.tree.leaves(self.later)[0])
            if not count:
                return step_of(model, x, step)
            row = tree.take(self.later, jnp.minimum(step, count - 1))
            return tree.where(step < count, row, step_of(model, x, step))

        return forced


class Window:
    """A problem as a method of `analyse` sees it, at the background's precision.

    Values in observation space are lists with a (k, p) table for each instrument. A missing value
    is 0 there, in y and in H(x), so it needs no other care.

    Args:
        problem: the one to present.
        trajectory: as in `Var4D`.
        throw: whether a failed derivative raises, rather than being NaN.

    Attributes:
        background: xb, a pytree of the analysed fields. With a model error it holds those errors
            too, and B covers them.
        B, R: covariances, on states and on those lists. B is None if the problem has none.
        values, present: y, and which of its entries were observed.
        problem: all of this with the attributes of a `Problem`, for `CostFunction`. Its background
            holds the analysed fields, and its functions take the shapes that they have here.
        throw: whether the caller wants a failed derivative to raise, rather than be NaN.
        jacobian: in a cycle, what a variational method has kept from the last window.
    """

    jacobian: Any = None

    def __init__(
        self, problem: Problem | System, *, trajectory: Storage = "auto", throw: bool = True
    ) -> None:
        self.problem = as_system(problem)
        self.dtype = tree.dtype(self.problem.background)
        self._trajectory: Storage = trajectory
        self.throw, self.instruments = throw, self.problem.instruments
        self.background = self.problem.background
        self.B = background_error_of(self.problem)
        self.R = Block([tables.covariance(each) for each in self.instruments])
        self.present = [tables.present(each) for each in self.instruments]
        self.values = self.masked(
            [each.values.reshape(tables.shape(each)) for each in self.instruments]
        )
        self._readers = [Reader(each, self.problem.last_step) for each in self.instruments]

    def masked(self, observed: Observed) -> Observed:
        """Values in observation space, with 0 for what is missing.

        Args:
            observed: a (k, p) table for each instrument.
        """
        return jax.tree.map(lambda present, a: jnp.where(present, a, 0), self.present, observed)

    def observe(self, state: Vector) -> Observed:
        """H(x): what the instruments would read if this were the state at step 0.

        Args:
            state: shaped like `background`.
        """
        model, count, anchor = self.problem.model, self.problem.last_step, anchor_of(self.problem)
        read = anchor.read if count else anchor.seen
        probes = [probe for each in self._readers for probe in each.probes(read)]
        if isinstance(state, Path):
            probed = read_path(joined(state.state, state.later), probes)
        else:
            forcing = None
            if isinstance(state, Forced) and model is not None:
                forcing = state.by_step(count, anchor)
                model, state = model if forcing else state.forcing(model, anchor), state.state
            start = anchor.lift(state) if count else state
            probed = run(model, start, count, probes, self._trajectory, forcing)
        found = readings(self._readers, probed)
        parts = zip(found, self.values, self.instruments, strict=True)
        return self.masked([nearest(table, y, each.period) for table, y, each in parts])

    def whitener(self) -> Callable[[Observed], Float[Array, " q"]]:
        """d ↦ R^-½ d, flat, with R factorised once."""
        R, weigh = self.R, inverse_of(self.R)
        root_transpose = transpose(prepared(R.root, R.control_structure), R.control_structure)
        return lambda d: tree.flatten(root_transpose(weigh(d)))

    def departures(self, predicted: Observed) -> Observed:
        """y − H(x), with angles taken the short way round.

        Args:
            predicted: H(x), from `observe`.
        """
        return tree.add(self.values, predicted, -1)


def widest(window: Window) -> int:
    """The most entries that an adjoint carries: a control, the fields, or the model's own state."""
    own = getattr(window.problem.anchor, "state", None)
    vectors = window.B and window.B.control_structure, window.background, own, window.values
    return max(map(tree.size, vectors))


def required_background(window: Window, method: str) -> Covariance:
    if window.B is None:
        raise InputError(f"{method} needs a background_error. Without one, use BLUE or Var4D.")
    return require_linear(window.B)
