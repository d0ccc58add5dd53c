"""The description of an assimilation problem, and its checks."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dagrad._core import tree
from dagrad._core.checks import (
    Fault,
    as_callable,
    is_traced,
    named,
    naming,
    not_finite,
    output_of,
    refuse,
)
from dagrad._core.conversion import as_floats, check_resolution
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import tracing
from dagrad.covariance.base import Covariance
from dagrad.covariance.block import Block, as_covariance, is_whole
from dagrad.covariance.varying import Varying, changed, varies
from dagrad.errors import InputError
from dagrad.forecast import Model, check_model
from dagrad.grids.base import Grid
from dagrad.land import Land, at_sea, covered, without_gaps
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Matrix
from dagrad.ordering import check_covariance, check_operator

_LAND = "For cells to leave out, such as land, give `grid`, and build the Problem outside `jit`."


class Augmented(NamedTuple):
    """A state, and parameters that are estimated with it."""

    state: Any
    parameters: dict[str, Any]


class Problem(eqx.Module):
    """What is known about a state: a prior, observations, and a model that links their times.

    Args:
        background: the prior state at step 0, any pytree of arrays. Its dtype is the
            precision of the whole computation. It may be left out if an operator is a
            matrix, which then gives the size of the state. On a grid, cells that are NaN, such
            as land, take no part and stay NaN.
        background_error: B: a covariance, plain variances, or a network in place of B^½. Without
            it the cost has no background term, and `background` is only the first guess.
        observations: one `Observations`, or a list with one for each instrument.
        model: `model(state, step)`, which advances one step.
        model_error: Q, added at each model step. One that varies in time is a function
            `model_error(step)`, or an array with a row for each step.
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
    _has_land: bool = eqx.field(static=True, repr=False)
    # False once it is known that no derivative in B or Q can be wanted, which saves tracing.
    _errors_may_move: bool = eqx.field(default=True, static=True, repr=False)
    _may_be_batched: bool = eqx.field(default=True, static=True, repr=False)  # likewise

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
        if callable(model_error):
            self.model_error = as_callable(model_error, "model_error")
        self.grid = grid
        self._has_land = self._finds_land()
        steps = [each._steps() for each in instruments]
        counted = len(steps) > 1 and not is_traced(steps)
        self._times = len(np.unique(np.concatenate(steps))) if counted else None
        self._check()
        for name, given in ("background_error", background_error), ("model_error", model_error):
            check_covariance(given, background, name)
        for name, instrument in zip(self._names(), instruments, strict=True):
            check_operator(instrument.operator, background, f"{name}: the matrix")

    def _finds_land(self) -> bool:
        known = (
            jax.lax.stop_gradient(self.background)
            if is_traced(self.background)
            else self.background
        )
        if is_traced(known):
            return False
        leaves = [a for a in map(np.asarray, jax.tree.leaves(known)) if np.isnan(a).any()]
        gridded = all(a.ndim > 1 or (a.ndim and self._grids()) for a in leaves)
        return bool(leaves) and gridded and not any(np.isnan(a).all() for a in leaves)

    def _land(self) -> Land | None:
        return jax.tree.map(jnp.isnan, self.background) if self._has_land else None

    def _ready(self) -> "Problem":
        """As the methods take it: all at the background's precision, and with no NaN on land."""
        problem = tree.cast(self, tree.dtype(self.background))
        return at_sea(problem, self._land())[0] if self._has_land else problem

    def _check(self) -> None:
        with tracing(self):
            self._check_shapes()
            refuse(self._state_faults())
            if self._has_land:
                self._check_land()

    def _check_land(self) -> None:
        before, after = (
            sum(each._present().sum() for each in p._instruments()) for p in (self, self._ready())
        )
        if not is_traced(before, after) and after < before:
            message = (
                f"{before - after} observations read NaN cells of the background, and are left out."
            )
            warnings.warn(message, stacklevel=5)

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
        """B, or a Q that does not vary, as a covariance on the state."""
        if (given := getattr(self, name)) is None:
            return None
        with naming(name):
            # A change of variable needs the background's values too.
            like = (
                self.background if name == "background_error" else tree.structure(self.background)
            )
            if self._has_land:
                given = self._plain(name)
                like = jax.tree.map(
                    lambda a: jnp.where(jnp.isnan(a), jnp.nanmean(a), a), self.background
                )
            return as_covariance(given, like)

    def _model_error(self) -> Covariance | Varying | None:
        if self.model_error is not None and varies(self.model_error, self.background):
            return Varying(self.model_error, self.background)
        return self._covariance("model_error")

    def _extended(self, more: dict[str, Any], errors: Any, drift: Any) -> "Problem":
        """With these entries beside the state, their error at the start, and theirs in a step.

        The model and the operators are left for the caller to change.
        """
        Q = self._model_error()
        extend = jax.tree_util.Partial(_beside, drift or dict.fromkeys(more, 0.0))
        if isinstance(Q, Varying):
            Q = changed(Q, extend)
        elif Q is not None or drift:
            Q = extend(0.0 if Q is None else self._plain("model_error"))
        B = self.background_error
        return replaced(
            self,
            background=Augmented(self.background, more),
            background_error=None
            if B is None
            else _beside(errors, self._plain("background_error")),
            model_error=Q,
        )

    def _plain(self, name: str) -> Any:
        """B or Q as it was given, but with no NaN on land."""
        return without_gaps(getattr(self, name), self._land())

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
                for leaf in jax.tree.leaves((instrument.where, instrument.positions)):
                    if eqx.is_inexact_array(leaf) and not is_traced(leaf):
                        check_resolution(np.asarray(leaf), tree.dtype(state), "where")
        if self.model is not None:
            check_model(self.model, state)
        elif self._last_step:
            raise InputError(
                f"observations reach step {self._last_step}, but there is no model; give `model`."
            )
        if isinstance(Q := self._model_error(), Varying):
            output_of(lambda step: tree.zeros(Q(step).structure), "model_error", np.int32(0))
            rows, last = getattr(Q.given, "shape", (math.inf, 1)), self._last_step
            if rows[0] < last or (len(rows) == 1 < tree.size(state) and rows[0] > last + 1):
                raise InputError(
                    f"model_error has shape {rows}, which fits neither a state of shape "
                    f"{tree.shapes(state)} nor one row for each of {last} model steps."
                )
        if self.grid is not None and not isinstance(self.grid, Grid):
            raise InputError(f"grid must be from `dagrad.grids`, not {self.grid!r:.60}.")

    def _state_faults(self) -> Iterator[Fault]:
        for leaf in jax.tree.leaves(covered(self._land(), self.background, 0)):
            found, message = not_finite(leaf, "background")
            yield Fault(found, f"{message} {_LAND}")
        if (B := self._covariance("background_error")) is not None:
            yield from named("background_error", B._faults())
        if isinstance(Q := self._model_error(), Varying):
            last = jnp.stack([each._steps()[-1] for each in self._instruments()]).max()
            yield from named("model_error", Q.faults(last))
        elif Q is not None:
            yield from named("model_error", Q._faults())
        if self._has_land:
            yield from at_sea(tree.cast(self, tree.dtype(self.background)), self._land())[1]

    def _faults(self) -> Iterator[Fault]:
        yield from self._state_faults()
        for name, instrument in zip(self._names(), self._instruments(), strict=True):
            yield from named(name, instrument._faults())


def noting_tracers(problem: Problem, **changes: Any) -> Problem:
    """For a compiled program, inside which every array is traced."""
    errors = problem.background_error, problem.model_error
    traced = is_traced(problem)
    moving = (traced and is_traced(errors)) or callable(errors[1])
    return replaced(problem, _errors_may_move=moving, _may_be_batched=traced, **changes)


def _beside(others: Any, own: Any) -> Block:
    return Block(Augmented(own, others))


def _first_guess(instruments: list[Observations], background_error: Any) -> np.ndarray:
    if background_error is not None:
        raise InputError("background_error is given without a background; give both or neither.")
    for each in instruments:
        if isinstance(each.operator, Matrix):
            return np.zeros(each.operator.shape[1], each.values.dtype)
    raise InputError(
        "The shape of the state is unknown. Give a first guess as `background`; without a "
        "`background_error` it has no weight."
    )
