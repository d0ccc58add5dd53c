"""The description of an assimilation problem, and its checks."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from dagrad.covariance.base import Covariance
from dagrad.covariance.block import as_covariance, is_whole
from dagrad.errors import InputError
from dagrad.forecast import Model, check_model
from dagrad.grids.base import Grid
from dagrad.linalg import tree
from dagrad.linalg.checks import (
    Fault,
    as_callable,
    as_floats,
    is_traced,
    named,
    naming,
    not_finite,
    refuse,
)
from dagrad.linalg.compiled import tracing
from dagrad.linalg.partition import replaced
from dagrad.linalg.tree import Vector
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Matrix


class Augmented(NamedTuple):
    """A state, and parameters that are estimated with it."""

    state: Any
    parameters: dict[str, Any]


class Problem(eqx.Module):
    """What is known about a state: a prior, observations, and a model that links their times.

    Args:
        background: the prior state at step 0, any pytree of arrays. Its dtype is the
            precision of the whole computation. It may be left out if an operator is a
            matrix, which then gives the size of the state.
        background_error: B: a covariance, plain variances, or a network in place of B^½. Without
            it the cost has no background term, and `background` is only the first guess.
        observations: one `Observations`, or a list with one for each instrument.
        model: `model(state, step)`, which advances one step.
        model_error: Q, added at each model step.
        grid: where the entries of the state lie, for local methods. By default it is
            taken from B or from the operator.
    """

    background: Vector
    background_error: Any
    observations: Observations | Sequence[Observations]
    model: Model | None
    model_error: Any
    grid: Grid | None
    # How many distinct steps several instruments have, for when `jit` hides the steps.
    _times: int | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        background: Any = None,
        background_error: Any = None,
        observations: Observations | Sequence[Observations],
        model: Model | None = None,
        model_error: Any = None,
        grid: Grid | None = None,
    ) -> None:
        self.observations = observations
        instruments = self._instruments()
        if not instruments or not all(isinstance(each, Observations) for each in instruments):
            raise InputError("observations must be an `Observations`, or a list of one or more.")
        if background is None:
            background = _first_guess(instruments, background_error)
        self.background = as_floats(background, "background")
        if not tree.size(self.background):
            raise InputError("background is empty; give at least one value.")
        self.background_error = as_floats(background_error, "background_error", is_whole)
        self.model = None if model is None else as_callable(model, "model")
        self.model_error = as_floats(model_error, "model_error", is_whole)
        self.grid = grid
        steps = [each._steps() for each in instruments]
        counted = len(steps) > 1 and not is_traced(steps)
        self._times = len(np.unique(np.concatenate(steps))) if counted else None
        self._check()

    def _check(self) -> None:
        with tracing(self):
            self._check_shapes()
            refuse(self._state_faults())

    def _instruments(self) -> list[Observations]:
        given = self.observations
        return list(given) if isinstance(given, list | tuple) else [given]  # type: ignore

    def _with_instruments(self, instruments: list[Observations]) -> "Problem":
        """The same problem with as many other instruments, unchecked."""
        alone = isinstance(self.observations, Observations)
        return replaced(self, observations=instruments[0] if alone else instruments)

    def _names(self) -> list[str]:
        if isinstance(self.observations, Observations):
            return ["observations"]
        return [f"observations[{i}]" for i in range(len(self.observations))]

    @property
    def _last_step(self) -> int:
        return max(each.last_step for each in self._instruments())

    def _covariance(self, name: str) -> Covariance | None:
        """B or Q, as a covariance on the state."""
        if getattr(self, name) is None:
            return None
        with naming(name):
            # A change of variable needs the background's values too.
            like = (
                self.background if name == "background_error" else tree.structure(self.background)
            )
            return as_covariance(getattr(self, name), like)

    def _has_laws(self) -> bool:
        return any(each._law is not None for each in self._instruments())

    def _require_gaussian(self, who: str) -> None:
        if self._has_laws():
            raise InputError(
                f"{who} takes Gaussian observation errors only. Give variances, or use Var3D, "
                "Var4D or ParticleFilter."
            )

    def _as_given(self, tables: list[Any]) -> Any:
        """A (k, p) table for each instrument, laid out as the values were given."""
        pairs = zip(tables, self._instruments(), strict=True)
        shaped = [table.reshape(each.values.shape) for table, each in pairs]
        return shaped[0] if isinstance(self.observations, Observations) else shaped

    def _grids(self) -> list[Grid]:
        """The geometries that the state may lie on, the likeliest first."""
        sources = self.grid, self.background_error, [i.operator for i in self._instruments()]
        nodes = jax.tree.leaves(sources, is_leaf=lambda node: isinstance(node, Grid))
        return [node for node in nodes if isinstance(node, Grid)]

    def _check_shapes(self) -> None:
        state = tree.structure(tree.cast(self.background, tree.dtype(self.background)))
        for name, instrument in zip(self._names(), self._instruments(), strict=True):
            with naming(name):
                instrument._check_against(state)
        if self.model is not None:
            check_model(self.model, state)
        elif self._last_step:
            raise InputError(
                f"observations reach step {self._last_step}, but there is no model; give `model`."
            )
        if self.grid is not None and not isinstance(self.grid, Grid):
            raise InputError(f"grid must be from `dagrad.grids`, not {self.grid!r:.60}.")

    def _state_faults(self) -> Iterator[Fault]:
        for leaf in jax.tree.leaves(self.background):
            yield not_finite(leaf, "background")
        for name in ("background_error", "model_error"):
            if (covariance := self._covariance(name)) is not None:
                yield from named(name, covariance._faults())

    def _faults(self) -> Iterator[Fault]:
        yield from self._state_faults()
        for name, instrument in zip(self._names(), self._instruments(), strict=True):
            yield from named(name, instrument._faults())


def _first_guess(instruments: list[Observations], background_error: Any) -> np.ndarray:
    if background_error is not None:
        raise InputError("background_error is given without a background; give both or neither.")
    for each in instruments:
        if isinstance(each.operator, Matrix):
            return np.zeros(each.operator.matrix.shape[1], each.values.dtype)
    raise InputError(
        "The shape of the state is unknown. Give a first guess as `background`; without a "
        "`background_error` it has no weight."
    )
