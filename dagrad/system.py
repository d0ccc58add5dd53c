"""A problem as the methods take it: real fields at one precision, and no NaN in the background."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, named, naming, not_finite
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad.covariance.base import Covariance
from dagrad.covariance.block import as_covariance
from dagrad.covariance.varying import Varying, varies
from dagrad.errors import InputError
from dagrad.forecast import Model
from dagrad.grids.base import Grid
from dagrad.linalg.shards import Sharding
from dagrad.observations import tables
from dagrad.observations.instrument import Observations
from dagrad.observations.packing import in_given_order
from dagrad.observations.rows import Rows
from dagrad.states import Land
from dagrad.view import PLAIN, Anchor

_LAND = "For cells to leave out, such as land, give `grid`, and build the Problem outside `jit`."
_LEAK = (
    "model carries the background's NaN cells into others. Mask them in the model, as with "
    "`jnp.where(land, 0, state)`."
)


class Ingredients(eqx.Module):
    """What a `Problem` and the `System` made from it have in common."""

    background: Vector
    background_error: Any
    observations: Observations | Sequence[Observations]
    model: Model | None
    model_error: Any
    grid: Grid | None
    sharding: Sharding = eqx.field(static=True, repr=False)
    # How many distinct steps several instruments have, which `jit` would hide.
    time_count: int | None = eqx.field(static=True, repr=False)

    @property
    def instruments(self) -> list[Observations]:
        """`observations`, always as a list."""
        given = self.observations
        return [given] if isinstance(given, Observations) else list(given)

    @property
    def last_step(self) -> int:
        """Of any instrument."""
        return max(each.last_step for each in self.instruments)


class System(Ingredients):
    """What `prepare` makes of a `Problem`. Its `background` holds the analysed fields."""

    anchor: Anchor | None = None  # turns fields into the model's state, if that is another
    land: Land | None = None  # where the user's own members may be NaN
    leaks: Bool[Array, ""] | None = None  # whether the model carries that NaN into the sea
    spread: Float[Array, " n"] | None = None  # of the user's own members, where there is no B
    longest_sum: int = eqx.field(default=1, static=True)  # in steps, once totals stand for sums
    # Each is false if nothing could be differentiated or mapped, which saves tracing and memory.
    errors_may_move: bool = eqx.field(default=True, static=True)
    may_be_batched: bool = eqx.field(default=True, static=True)
    is_batched: bool = eqx.field(default=False, static=True)  # for certain


T = TypeVar("T", bound=Ingredients)


def with_instruments(problem: T, instruments: list[Observations]) -> T:
    """The same with as many other instruments, unchecked."""
    alone = isinstance(problem.observations, Observations)
    return replaced(problem, observations=instruments[0] if alone else instruments)


def with_values(problem: T, values: Sequence[Array | np.ndarray]) -> T:
    """The same with other observed values. Those that were missing stay so."""
    return with_instruments(
        problem, list(map(tables.refilled, problem.instruments, map(jnp.asarray, values)))
    )


def starting_at(system: System, state: PyTree) -> System:
    """With this state of the model as its background."""
    if system.anchor is None:
        return dataclasses.replace(system, background=state)
    anchor = system.anchor.at(state)
    return dataclasses.replace(system, background=anchor.origin, anchor=anchor)


def anchor_of(system: System) -> Anchor:
    return system.anchor or PLAIN


def background_error_of(system: System) -> Covariance | None:
    if system.background_error is None:
        return None
    with naming("background_error"):
        # A change of variable needs the background's values too.
        return as_covariance(system.background_error, system.background)


def model_error_of(system: System) -> Covariance | Varying | None:
    if system.model_error is None:
        return None
    if varies(system.model_error, system.background):
        return Varying(system.model_error, system.background)
    with naming("model_error"):
        return as_covariance(system.model_error, tree.structure(system.background))


def names_of(problem: Ingredients) -> list[str]:
    if isinstance(problem.observations, Observations):
        return ["observations"]
    return [f"observations[{i}]" for i in range(len(problem.observations))]


def rows_of(problem: Ingredients) -> tuple[Rows | None, ...]:
    """For each instrument that is a table. `prepare` leaves them behind."""
    return tuple(each.rows for each in problem.instruments)


def as_given(
    system: Ingredients, rows: tuple[Rows | None, ...], tables: list[Array], fill: float
) -> Array | list[Array]:
    """A (k, p) table for each instrument, laid out as the values were given."""
    shaped = [
        table.reshape(each.values.shape) if given is None else in_given_order(given, table, fill)
        for table, each, given in zip(tables, system.instruments, rows, strict=True)
    ]
    return shaped[0] if isinstance(system.observations, Observations) else shaped


def grids_in(value: PyTree) -> list[Grid]:
    nodes = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Grid))
    return [node for node in nodes if isinstance(node, Grid)]


def grids_of(problem: Ingredients) -> list[Grid]:
    """The geometries that the state may lie on, the likeliest first."""
    operators = [each.operator for each in problem.instruments]
    return grids_in((problem.grid, problem.background_error, operators))


def has_laws(problem: Ingredients) -> bool:
    return any(tables.law(each) is not None for each in problem.instruments)


def require_gaussian(problem: Ingredients, who: str) -> None:
    if has_laws(problem):
        raise InputError(
            f"{who} takes Gaussian observation errors only. Give variances, or use Var3D, "
            "Var4D or ParticleFilter."
        )


def state_faults(system: System) -> Iterator[Fault]:
    """Of all but the observations, which check themselves when they are built."""
    for leaf in jax.tree.leaves(system.background):
        found, message = not_finite(leaf, "background")
        yield Fault(found, f"{message} {_LAND}")
    B = background_error_of(system)
    if B is not None:
        yield from named("background_error", B.faults())
    Q = model_error_of(system)
    if isinstance(Q, Varying):
        last = jnp.stack([tables.steps(each)[-1] for each in system.instruments]).max()
        yield from named("model_error", Q.faults(last))
    elif Q is not None:
        yield from named("model_error", Q.faults())
    if system.leaks is not None:
        yield Fault(system.leaks, _LEAK)


def faults_of(system: System) -> Iterator[Fault]:
    yield from state_faults(system)
    for name, instrument in zip(names_of(system), system.instruments, strict=True):
        yield from named(name, tables.faults(instrument))
