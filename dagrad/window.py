"""A problem as the methods see it: x ↦ H(x) over all times, with y, B and R."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad.covariance import Block
from dagrad.forecast import Probe, Storage, run
from dagrad.linalg import tree
from dagrad.linalg.tree import Vector
from dagrad.observations.instrument import Observations
from dagrad.problem import Problem

Observed: TypeAlias = list[Float[Array, "k p"]]  # one table for each instrument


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
        return self.masked(run(model, state, count, probes, self.storage))

    def departures(self, predicted: Observed) -> Observed:
        """y − H(x)"""
        return tree.add(self.values, predicted, -1)


def probe_of(instrument: Observations) -> Probe:
    places = instrument._places()

    def read(state: Vector, row: Array) -> Array:
        return instrument._predict(state, jax.tree.map(lambda a: a[row], places))

    return Probe(jnp.asarray(instrument._steps()), read)
