"""A problem as the methods see it: x ↦ H(x) over all times, with y, B and R."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad.covariance import Block
from dagrad.forecast import Model, Probe, Storage, run
from dagrad.linalg import tree
from dagrad.linalg.tree import Vector
from dagrad.models.stepping import step_of
from dagrad.observations.instrument import Observations
from dagrad.problem import Problem

Observed: TypeAlias = list[Float[Array, "k p"]]  # one table for each instrument


class Forced(eqx.Module):
    """A state, and an error to add at each model step. Each row lasts for `length` steps."""

    state: Vector
    errors: Vector
    length: int = eqx.field(static=True)

    def forcing(self, model: Model) -> Model:
        """The model with these errors. One row is a bias for good; of several, the last ends."""

        def forced(x: Vector, step: Array) -> Vector:
            def error(rows: Array) -> Array:
                return (
                    rows[0]
                    if len(rows) == 1
                    else rows.at[step // self.length].get(mode="fill", fill_value=0)
                )

            return tree.add(step_of(model, x, step), jax.tree.map(error, self.errors))

        return forced


class Window:
    """Everything at the background's precision. A missing value is 0 in y and in H(x)."""

    def __init__(self, problem: Problem, storage: Storage = "auto") -> None:
        self.dtype = tree.dtype(problem.background)
        self.problem: Problem = tree.cast(problem, self.dtype)
        self.storage: Storage = storage
        self.instruments = self.problem._instruments()
        self.background = self.problem.background
        self.B = self.problem._covariance("background_error")
        self.R = Block([each._covariance() for each in self.instruments])
        self.present = [each._present() for each in self.instruments]
        self.values = self.masked([each.values.reshape(each._shape) for each in self.instruments])

    def masked(self, tables: Observed) -> Observed:
        return jax.tree.map(lambda present, a: jnp.where(present, a, 0), self.present, tables)

    def observe(self, state: Vector) -> Observed:
        """H(x): what the instruments would read if this were the state at step 0."""
        probes = [probe_of(each) for each in self.instruments]
        model, count = self.problem.model, self.problem._last_step
        if isinstance(state, Forced) and model is not None:
            model, state = state.forcing(model), state.state
        return self.masked(run(model, state, count, probes, self.storage))

    def departures(self, predicted: Observed) -> Observed:
        """y − H(x)"""
        return tree.add(self.values, predicted, -1)


def probe_of(instrument: Observations) -> Probe:
    places = instrument._places()

    def read(state: Vector, row: Array) -> Array:
        return instrument._predict(state, jax.tree.map(lambda a: a[row], places))

    return Probe(jnp.asarray(instrument._steps()), read)
