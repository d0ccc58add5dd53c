"""The description of an assimilation problem, and its checks."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from dagrad._core import tree
from dagrad._core.checks import is_traced, naming, output_of, refuse
from dagrad._core.conversion import as_floats, check_resolution
from dagrad._tracing.callables import as_callable
from dagrad._tracing.meshes import plain, unchecked
from dagrad.covariance.block import is_whole
from dagrad.covariance.varying import Varying
from dagrad.errors import InputError
from dagrad.forecast import Model, check_model
from dagrad.grids.base import Grid
from dagrad.linalg.shards import Sharding
from dagrad.observations import tables
from dagrad.observations.flat import clock_of
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Matrix
from dagrad.ordering import check_coordinates, check_covariance, check_operator, in_order_of
from dagrad.outside import without_outside
from dagrad.placement import as_sharding, by_value, like_state
from dagrad.prepare import in_fields, traced_functions, transformed
from dagrad.states import Land, as_state, is_real, unknowns
from dagrad.system import (
    Ingredients,
    System,
    anchor_of,
    grids_of,
    model_error_of,
    names_of,
    rows_of,
    state_faults,
    with_instruments,
)
from dagrad.view import View, check_view


class Problem(Ingredients):
    """What is known about a state: a prior, observations, and a model that links their times.

    Args:
        background: the prior state at step 0, any pytree of arrays. Its dtype is the
            precision of the whole computation. It may be left out if an operator is a
            matrix, which then gives the size of the state. On a grid, cells that are NaN, such
            as land, take no part and stay NaN. Integer, boolean and key arrays beside float ones
            are carried exactly, and a complex entry is two real unknowns.
        background_error: B, in the state's units squared: a covariance, plain variances, or a
            network in place of B^½. Without it the cost has no background term, and `background` is
            only the first guess.
        observations: one `Observations`, or a list with one for each instrument.
        model: `model(state, step)`, which advances one step. One with a required argument `key`
            gets a random key of its own for each member and step.
        model_error: Q, the covariance of the error that is added at each model step, in the state's
            units squared. One that varies in time is a function `model_error(step)`, or an array
            with a row for each step.
        grid: where the entries of the state lie, for local methods. By default it is
            taken from B or from the operator.
        view: which fields of the state are analysed, if not all of it. B, Q, the operators and
            the grid then speak of those fields.
        sharding: a `jax.sharding.NamedSharding` of one axis. The state is split along its first
            axis, and so are the observations of each time and the LETKF's tables.
    """

    view: View | None
    has_land: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        background: Any = None,
        background_error: Any = None,
        observations: Observations | Sequence[Observations],
        model: Model | None = None,
        model_error: Any = None,
        grid: Grid | None = None,
        view: View | None = None,
        sharding: Sharding = None,
    ) -> None:
        self.observations = list(observations) if isinstance(observations, list) else observations
        instruments = self.instruments
        if not instruments or not all(isinstance(each, Observations) for each in instruments):
            raise InputError("observations must be an `Observations`, or a list of one or more.")
        if background is None:
            background = _first_guess(instruments, background_error)
        self.background_error = _as_error(background_error, "background_error")
        self.model = None if model is None else as_callable(model, "model")
        self.model_error = _as_error(model_error, "model_error")
        errors = self.background_error, None if callable(model_error) else self.model_error
        self.background = as_state(background, "background", self.model, errors, bool(view))
        if view is not None:
            background = check_view(view, self.background)
        elif not all(map(is_real, jax.tree.leaves(self.background))):
            background = in_order_of(background, jax.eval_shape(unknowns, self.background))
        if not any(a.size for a in jax.tree.leaves(self.background) if not tree.is_key(a)):
            raise InputError("background is empty; give at least one value.")
        self.grid, self.view = grid, view
        check_coordinates(background, grids_of(self))
        self.time_count = None
        self.sharding, self.has_land = None, False
        system = in_fields(self)
        self.has_land = _finds_land(system)
        check(self, None if self.has_land else system)
        clock_of(rows_of(self))
        if any(each.where is not None for each in instruments):
            instruments = without_outside(self, _for_operators(transformed(self)))
            self.observations = with_instruments(self, instruments).observations
        self.time_count = _count_times(instruments)
        for name, given in ("background_error", background_error), ("model_error", model_error):
            check_covariance(given, background, name)
        for name, instrument in zip(names_of(self), instruments, strict=True):
            check_operator(instrument.operator, background, f"{name}: the matrix")
        self.sharding = as_sharding(sharding)
        if self.sharding is None:
            return
        with unchecked(self.background):
            given = self.background, self.background_error, self.model_error, self.model
            placed = like_state(
                given if is_traced(given) else plain(given),
                (self.background, system.background),
                self.sharding,
            )
            self.background, self.background_error, self.model_error, self.model = placed
            instruments = [
                each if each.rows else by_value(plain(each), self.sharding) for each in instruments
            ]
            self.observations = with_instruments(self, instruments).observations

    @property
    def land(self) -> Land | None:
        """Where the background is NaN, if it is anywhere."""
        return in_fields(self).land if self.has_land else None


def _as_error(given: PyTree, name: str) -> PyTree:
    given = as_floats(given, name, is_whole)
    return jax.tree.map(
        lambda a: as_callable(a, name) if callable(a) else a, given, is_leaf=is_whole
    )


def _for_operators(system: System) -> System:
    alone = dataclasses.replace(system, background_error=None, model=None, model_error=None)
    return traced_functions(alone)


def _count_times(instruments: list[Observations]) -> int | None:
    steps = list(map(tables.nearest_steps, instruments))
    return (
        len(np.unique(np.concatenate(steps))) if len(steps) > 1 and not is_traced(steps) else None
    )


def _finds_land(system: System) -> bool:
    known = system.background
    if is_traced(known):  # under `grad` alone, its values are still known
        known = jax.lax.stop_gradient(known)
    if is_traced(known):
        return False
    leaves = [a for a in map(np.asarray, jax.tree.leaves(known)) if np.isnan(a).any()]
    gridded = all(a.ndim > 1 or (a.ndim and grids_of(system)) for a in leaves)
    return bool(leaves) and gridded and not any(np.isnan(a).all() for a in leaves)


def check(problem: Problem, fields: System | None = None) -> None:
    """`fields` is the problem `in_fields`, if that is at hand."""
    system = fields or in_fields(problem)
    _check_shapes(system)
    if problem.has_land:
        system = transformed(problem)
    refuse(state_faults(system))
    if problem.has_land:
        _warn_of_land(problem, system)


def _warn_of_land(problem: Problem, system: System) -> None:
    given = [[each.values for each in p.instruments] for p in (problem, system)]
    if is_traced(given):
        return
    before, after = (sum((~np.isnan(a)).sum() for a in values) for values in given)
    if after < before:
        message = (
            f"{before - after} observations read NaN cells of the background, and are left out."
        )
        warnings.warn(message, stacklevel=5)


def _check_shapes(system: System) -> None:
    state, anchor = tree.uniform(system.background), anchor_of(system)
    for name, instrument in zip(names_of(system), system.instruments, strict=True):
        with naming(name):
            tables.check_operator(instrument, anchor.seen(state))
            for leaf in jax.tree.leaves((instrument.where, instrument.positions)):
                if eqx.is_inexact_array(leaf) and not is_traced(leaf):
                    check_resolution(np.asarray(leaf), tree.dtype(state), "where")
    if system.model is not None:
        check_model(system.model, getattr(anchor, "state", state))
    elif system.last_step:
        raise InputError(
            f"observations reach step {system.last_step}, but there is no model; give `model`."
        )
    Q = model_error_of(system)
    if isinstance(Q, Varying):
        output_of(lambda step: tree.zeros(Q(step).structure), "model_error", np.int32(0))
        rows, last = getattr(Q.given, "shape", (math.inf, 1)), system.last_step
        if rows[0] < last or (len(rows) == 1 < tree.size(state) and rows[0] > last + 1):
            raise InputError(
                f"model_error has shape {rows}, which fits neither a state of shape "
                f"{tree.shapes(state)} nor one row for each of {last} model steps."
            )
    if system.grid is not None and not isinstance(system.grid, Grid):
        raise InputError(f"grid must be from `dagrad.grids`, not {system.grid!r:.60}.")


def _first_guess(instruments: list[Observations], background_error: PyTree) -> np.ndarray:
    if background_error is not None:
        raise InputError("background_error is given without a background; give both or neither.")
    for each in instruments:
        if isinstance(each.operator, Matrix):
            return np.zeros(each.operator.shape[1], each.values.dtype)
    raise InputError(
        "The shape of the state is unknown. Give a first guess as `background`; without a "
        "`background_error` it has no weight."
    )
