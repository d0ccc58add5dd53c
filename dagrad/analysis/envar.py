"""Ensemble-variational analysis, which needs no adjoint of the model (Buehner and others 2010)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dagrad._core import tree
from dagrad._core.checks import not_a_share, refuse
from dagrad._core.conversion import as_floats, numbers
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad.analysis._base.window import spanned
from dagrad.analysis.variational import Variational
from dagrad.covariance import Covariance, Ensemble, Separable
from dagrad.errors import InputError
from dagrad.forecast import Probe, run
from dagrad.land import covered, without_land
from dagrad.observations import tables
from dagrad.problem import Problem, covariance_of, ready, with_instruments


class EnVar(Variational):
    """3D- or 4D-EnVar: the increment at each time combines the members' departures at that time.

    The members and the background run through the window once. The covariance is `weight` times
    theirs, plus 1 − `weight` times the problem's B, whose increment stays fixed in time. Other
    settings are as in `Var4D`.

    Args:
        ensemble: the members at step 0, on a leading axis.
        localisation: as in `covariance.Ensemble`.
    """

    ensemble: Vector = eqx.field(converter=lambda members: as_floats(members, "ensemble"))
    localisation: Covariance | None = eqx.field(default=None, kw_only=True)
    weight: Any = eqx.field(default=0.5, kw_only=True, converter=numbers("weight"))

    def __check_init__(self) -> None:
        Ensemble(without_land(self.ensemble), self.localisation)
        refuse([not_a_share(self.weight, "weight")])

    def pose(self, problem: Problem) -> Problem:
        """The problem whose state is the whole trajectory: step 0, then each instrument's times."""
        if problem.model_error is not None and problem.last_step:
            raise InputError("EnVar would ignore model_error. Leave it out, or use Var4D.")
        dtype = tree.dtype(problem.background)
        land, problem, method = problem.land, ready(problem), tree.cast(self, dtype)
        if not tree.same_shapes(_first(method.ensemble), problem.background):
            raise InputError(
                f"ensemble has shape {tree.shapes(method.ensemble)}, but its members must be "
                f"like the background, {tree.shapes(problem.background)}."
            )
        members = covered(land, method.ensemble, problem.background)
        # Each sum takes its own copy of the states that it spans, in probes that do not overlap.
        probes = [
            Probe(steps, lambda x, _: x)
            for each in problem.instruments
            for steps in spanned(jnp.asarray(tables.steps(each)), tables.span(each)).T
        ]

        def path(x: Vector) -> Vector:
            parts = run(problem.model, x, problem.last_step, probes)
            return jax.tree.map(lambda a, *t: jnp.concatenate([a[None], *t]), x, *parts)

        instruments, start = [], 1
        for each in problem.instruments:
            k = tables.shape(each)[0]
            instruments.append(
                replaced(
                    each,
                    values=each.values.reshape(tables.shape(each)),
                    operator=_AtRows(each.operator, each.where is not None, tables.weight(each)),
                    steps=jnp.arange(k, dtype=jnp.int32),
                    where=(
                        start + jnp.arange(k * tables.span(each)).reshape(-1, k).T,
                        tables.places(each),
                    ),
                    sum_over=None,
                    mean_over=None,
                    overlap=1,
                    last_step=k - 1,
                )
            )
            start += k * tables.span(each)
        B: Covariance = Ensemble(jax.vmap(path)(members), method.localisation)
        if (static := covariance_of(problem, "background_error")) is not None:
            held = Separable(jnp.ones((start, start), dtype), static)
            B = method.weight * B + (1 - method.weight) * held
        stacked = with_instruments(problem, instruments)
        return replaced(
            stacked, background=path(problem.background), background_error=B, model=_still
        )

    def initial(self, unknowns: Vector) -> Vector:
        return _first(unknowns)


def _first(stack: Vector) -> Vector:
    return tree.take(stack, 0)


def _still(stack: Vector) -> Vector:
    return stack


class _AtRows(eqx.Module):
    operator: Any
    moves: bool = eqx.field(static=True)
    weight: float = eqx.field(static=True)

    def __call__(self, stack: Vector, where: tuple[Array, PyTree]) -> Float[Array, " p"]:
        def read(row: Array) -> Array:
            state = tree.take(stack, row)
            return jnp.asarray(self.operator(state, *where[1:] * self.moves))

        return self.weight * jax.vmap(read)(where[0]).sum(0)
