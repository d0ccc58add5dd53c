"""A problem as the methods see it: x ↦ H(x) over all times, with y, B and R."""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad._core.tree import Scalar, Vector
from dagrad.covariance import Block
from dagrad.forecast import Model, Probe, Storage, run
from dagrad.linalg.maps import prepared, transpose
from dagrad.linalg.precision import epsilon
from dagrad.models.stepping import step_of
from dagrad.observations.angles import nearest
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
        self.problem = problem._ready()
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
        model, count = self.problem.model, self.problem._last_step
        if isinstance(state, Forced) and model is not None:
            model, state = state.forcing(model), state.state
        probes = [probes_of(each) for each in self.instruments]
        tables = run(model, state, count, list(itertools.chain(*probes)), self.storage)
        parts = zip(self.readings(tables), self.values, self.instruments, strict=True)
        return self.masked([nearest(table, y, each.period) for table, y, each in parts])

    def readings(self, tables: list[Array]) -> Observed:
        """Each instrument's table, from those of its probes."""
        remaining = iter(tables)

        def assembled(each: Observations) -> Array:
            if each._span == 1:
                return next(remaining)
            table = jnp.zeros(each._shape, self.dtype)
            for first in range(each._overlap):
                sums = next(remaining).reshape(-1, each._span, each._shape[1]).sum(1)
                table = table.at[first :: each._overlap].set(each._weight * sums)
            return table

        return list(map(assembled, self.instruments))

    def periods(self) -> Float[Array, " p"] | None:
        """Of all the values, flattened, if any has one."""
        if all(each.period is None for each in self.instruments):
            return None
        return tree.flatten([each._periods() for each in self.instruments])

    def whitener(self) -> Callable[[Observed], Float[Array, " q"]]:
        """d ↦ R^-½ d, flat, with R factorised once."""
        R, weigh = self.R, prepared(self.R._solve, self.values)
        root_transpose = transpose(prepared(R._root, R.control_structure), R.control_structure)
        return lambda d: tree.flatten(root_transpose(weigh(d)))

    def rounding(self, tables: Observed) -> Scalar:
        """The norm of the rounding errors in values of this size, in standard deviations of R."""
        scaled = tree.multiply(tables, jax.tree.map(jax.lax.rsqrt, self.R._diagonal()))
        return tree.norm(jax.lax.stop_gradient(tree.scale(epsilon(self.dtype), scaled)))

    def departures(self, predicted: Observed) -> Observed:
        """y − H(x)"""
        return tree.add(self.values, predicted, -1)


def probes_of(instrument: Observations) -> list[Probe]:
    """A probe reads once in a step, so rows whose sums overlap are shared among several."""
    places, span, count = instrument._places(), instrument._span, instrument._overlap

    def probe(first: int) -> Probe:
        def read(state: Vector, i: Array) -> Array:
            row = i if span == 1 else first + i // span * count
            return instrument._predict(state, jax.tree.map(lambda a: a[row], places))

        steps = jnp.asarray(instrument._steps())
        return Probe(steps if span == 1 else spanned(steps[first::count], span).ravel(), read)

    return list(map(probe, range(count)))


def spanned(steps: Int[Array, " k"], span: int) -> Int[Array, "k span"]:
    """The steps that each sum takes in."""
    return steps[:, None] + jnp.arange(1 - span, 1, dtype=steps.dtype)
