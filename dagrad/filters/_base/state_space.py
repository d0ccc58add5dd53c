"""A problem as the filters see it: a state-space model on flat vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dagrad._core import tree
from dagrad.covariance.base import Covariance
from dagrad.covariance.varying import per_step
from dagrad.errors import InputError
from dagrad.filters._base.randomness import Seed, key_for
from dagrad.filters._base.schedule import Schedule
from dagrad.filters._base.time_slot import Reading, TimeSlot
from dagrad.models.stepping import step_of
from dagrad.observations import tables
from dagrad.observations.instrument import Observations
from dagrad.problem import Problem, covariance_of, model_error_of, ready

T = TypeVar("T")

_MAX_CORRELATED = 8192


class Cycle(NamedTuple):
    """All that defines a run, as it goes into a compiled program."""

    problem: Problem
    schedule: Schedule
    method: Any = None
    plan: Any = None
    seed: Seed = None
    members: Float[Array, "N n"] | None = None  # the ensemble at step 0, if the user gave it
    previous: Any = None  # or the state that an earlier run ended with
    readers: Any = None  # a function of a `Moment` for each field of the result
    shown: Any = None
    throw: bool = False
    truncate: int | None = None


class StateSpace:
    """The model and its errors, at the background's precision. `Filter.bind` gets one.

    Attributes:
        background: xb, as a flat vector of `size` entries of this `dtype`.
        layout: its `unflatten` turns flat vectors back into the user's state.
        ensemble: the members that the user gave for step 0, as rows, or None.
        plan: what `Filter.plan` returned.
        problem: the `Problem` itself.
    """

    def __init__(self, cycle: Cycle) -> None:
        self.dtype, self.problem = tree.dtype(cycle.problem.background), ready(cycle.problem)
        self.layout = tree.Layout(self.problem.background)
        self.background = tree.flatten(self.problem.background)
        self.size, self.ensemble = len(self.background), cycle.members
        self.plan, self.internals = tree.cast(cycle.plan, self.dtype), cycle
        self.instruments = list(map(tables.tabulated, self.problem.instruments))
        self._matrices = list(map(_matrix_of, self.instruments))

    @property
    def B(self) -> Covariance:
        """The error of the background, on flat vectors."""
        return background_error(self).adapted(self.background)

    def advance(self, x: Float[Array, " n"], step: Int[Array, ""]) -> Float[Array, " n"]:
        """One step of the model, with no noise."""
        assert self.problem.model is not None
        after = step_of(self.problem.model, self.layout.unflatten(x), step)
        return tree.flatten(after).astype(self.dtype)

    def noise(self, prepare: Callable[[Covariance], T]) -> Callable[[Any], T] | None:
        """step ↦ `prepare(Q)`, for that step's Q on flat vectors; or None if there is no Q.

        For a Q that does not vary, `prepare` runs once, here.
        """
        Q = model_error_of(self.problem)
        return Q and per_step(Q, lambda now: prepare(now.adapted(self.background)))

    def key(self, use: str, step: Any = 0) -> PRNGKeyArray:
        """A key of its own for each step and each use: "start", "model" or "analysis"."""
        return key_for(self.internals.seed, use, step)

    def slot(self, index: Any, step: Any = None) -> TimeSlot:
        """The observations of this time of the run. At any other `step`, all are missing."""
        schedule = self.internals.schedule
        step = jnp.asarray(schedule.steps)[index] if step is None else step
        rows = [jnp.asarray(each)[index] for each in schedule.rows]
        parts = zip(self.instruments, self._matrices, rows, strict=True)
        return TimeSlot([Reading(*each, step) for each in parts], self.layout, index, step)


def background_error(system: StateSpace) -> Covariance:
    """On the state as the user laid it out."""
    if (B := covariance_of(system.problem, "background_error")) is None:
        raise InputError("`cycle` starts from the background's error; give `background_error`.")
    return B


def _matrix_of(each: Observations) -> Array | None:
    """R, if it is not diagonal."""
    if tables.variances(each) is not None:
        return None
    if (size := each.values.shape[1]) > _MAX_CORRELATED:
        raise InputError(
            f"Filters factorise correlated observation errors, for at most {_MAX_CORRELATED} "
            f"values, not {size}. Split the instrument, thin it, or give variances."
        )
    matrices = tables.matrices(each)
    return tables.error_at_one_time(each).dense() if matrices is None else matrices
