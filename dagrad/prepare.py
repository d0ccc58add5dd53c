"""From a `Problem` to a plain `System`, and from its results back. Each feature is one step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dagrad._core import tree
from dagrad._core.checks import is_traced
from dagrad._core.conversion import as_floats
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled
from dagrad._tracing.sizes import is_batched
from dagrad._tracing.traced import Traced, needs_trace, trace
from dagrad._tracing.user_code import holds_user_code
from dagrad.covariance.block import is_whole
from dagrad.covariance.varying import varies
from dagrad.grids.base import Grid
from dagrad.land import without_gaps, without_land
from dagrad.models.stepping import traced_model
from dagrad.observations import tables
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Sparse
from dagrad.observations.packing import in_one_row
from dagrad.observations.timing import BATCH, InBatches
from dagrad.states import (
    Land,
    fill_masked,
    for_both_parts,
    is_complex,
    is_real,
    on_unknowns,
    unknowns,
)
from dagrad.system import Ingredients, System, anchor_of, grids_in, with_instruments
from dagrad.view import Anchor, View, fields_by, traced_anchor

if TYPE_CHECKING:
    from dagrad.problem import Problem


class Restore(eqx.Module):
    """Turns what a method found into the user's own terms."""

    anchor: Anchor | None
    land: Land | None

    @property
    def is_plain(self) -> bool:
        return self.anchor is None and self.land is None

    def fields(self, x: Vector) -> Vector:
        """With NaN on land, along any leading axes."""
        return fill_masked(self.land, x)

    def state(self, x: Vector) -> PyTree:
        """In the form of the problem's background."""
        return self.fields(x) if self.anchor is None else self.anchor.lift(x)


def prepare(problem: "Problem | System") -> tuple[System, Restore]:
    """The system that a method solves. A system, which a method may hand on, is ready already."""
    if isinstance(problem, System):
        return noting_tracers(problem), Restore(problem.anchor, None)
    system = traced_functions(transformed(problem))
    return noting_tracers(system), Restore(system.anchor, system.land)


def instruments_on(system: System, given: list[Observations]) -> list[Observations]:
    """Further ones of the user's, prepared as those of this system were."""
    anchor, packed = system.anchor, list(map(in_one_row, given))
    if anchor is not None and anchor.view is None:
        packed = [on_unknowns(each, anchor.state) for each in packed]
    fields = fill_masked(system.land, system.background)
    bare = dataclasses.replace(system, background=fields, observations=packed)
    bare = dataclasses.replace(bare, background_error=None, model=None, model_error=None)
    return traced_functions(without_land(at_one_precision(bare))).instruments


def as_system(problem: "Problem | System") -> System:
    return problem if isinstance(problem, System) else prepare(problem)[0]


def transformed(problem: "Problem | System") -> System:
    """All of `prepare` that still holds after the user's functions have changed."""
    if isinstance(problem, System):
        return problem
    packed = with_instruments(problem, [in_one_row(each) for each in problem.instruments])
    return without_land(at_one_precision(in_fields(packed)))


def in_fields(problem: "Problem") -> System:
    """With the analysed fields as its background. They are still NaN on land."""
    given = {each.name: getattr(problem, each.name) for each in dataclasses.fields(Ingredients)}
    system, view = System(**given), problem.view
    system = in_real_numbers(system) if view is None else _anchored(system, view, system.background)
    if not problem.has_land:
        return system
    land = jax.tree.map(jnp.isnan, system.background)
    B, Q = without_gaps(system.background_error, land), without_gaps(system.model_error, land)
    return dataclasses.replace(system, background_error=B, model_error=Q, land=land)


def _anchored(system: System, view: View | None, state: PyTree) -> System:
    if is_traced(view, state):
        fields = fields_by(view, state)
    else:
        with jax.ensure_compile_time_eval():
            fields = _compiled_fields(view, state)
    return dataclasses.replace(system, background=fields, anchor=Anchor(view, state, fields))


_compiled_fields = compiled(fields_by)


def in_real_numbers(system: System) -> System:
    """With integer leaves carried, and not analysed, and a complex leaf as two real ones."""
    state = system.background
    if all(map(is_real, jax.tree.leaves(state))):
        return system
    state = tree.cast(state, tree.dtype(jax.eval_shape(unknowns, state)))
    system = _anchored(system, None, state)
    if not any(map(is_complex, jax.tree.leaves(state))):
        return system
    return dataclasses.replace(
        with_instruments(system, [on_unknowns(each, state) for each in system.instruments]),
        background_error=for_both_parts(system.background_error, state),
        model_error=for_both_parts(system.model_error, state),
    )


def at_one_precision(system: System) -> System:
    """That of the background. Under a view the model keeps its own."""
    with jax.ensure_compile_time_eval():
        cast = tree.cast(system, tree.dtype(system.background))
    has_view = system.anchor is not None and system.anchor.view is not None
    return dataclasses.replace(cast, model=system.model) if has_view else cast


def traced_functions(system: System) -> System:
    """With the user's functions as they are now, so that an equal trace compiles nothing."""
    fields = tree.structure(system.background)
    state = fields if system.anchor is None else tree.structure(system.anchor.state)
    seen = anchor_of(system).seen(fields, state)
    instruments = [_traced_instrument(each, seen) for each in system.instruments]
    return dataclasses.replace(
        with_instruments(system, instruments),
        model=None if system.model is None else traced_model(system.model, state),
        model_error=_traced_error(system),
        anchor=traced_anchor(system.anchor),
    )


def _traced_instrument(each: Observations, seen: PyTree) -> Observations:
    if isinstance(each.operator, Sparse) or not needs_trace(each.operator):
        return each  # the methods read the stencil of a sparse one

    def at_one_time(a: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(a.shape if each.steps is None else a.shape[1:], a.dtype)

    def batch(a: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((rows, *a.shape[each.values.ndim :]), a.dtype)

    rows, like = min(tables.shape(each)[1], BATCH), at_one_time if each.timing is None else batch
    where = [] if each.where is None else [jax.tree.map(like, each.where)]
    operator = _TracedOperator(trace(each.operator, seen, *where), grids_in(each.operator))
    return tables.with_operator(each, InBatches(operator, rows) if each.timing else operator)


class _TracedOperator(eqx.Module):
    function: Traced
    grids: list[Grid]  # which localisation may look for

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


def _traced_error(system: System) -> PyTree | Callable[[Array], PyTree]:
    Q = system.model_error
    if not (callable(Q) and varies(Q, system.background) and needs_trace(Q)):
        return Q
    traced = trace(functools.partial(_error_at, Q), np.int32(0))
    return Q if holds_user_code(traced) else traced


def _error_at(Q: Callable[[Array], PyTree], step: Array) -> PyTree:
    return as_floats(Q(step), "Q", is_whole)


def noting_tracers(system: System) -> System:
    """Record which inputs are tracers, since `jit` will hide that."""
    traced = is_traced(system)
    errors = system.background_error, system.model_error
    moving = (traced and is_traced(errors)) or (callable(errors[1]) and needs_trace(errors[1]))
    flags = {"may_be_batched": traced, "is_batched": traced and is_batched(system)}
    return dataclasses.replace(system, errors_may_move=moving, **flags)
