"""The weak constraint: model errors join the unknowns, and any method of `analyse` finds them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from dagrad.covariance import Block, Covariance
from dagrad.errors import InputError
from dagrad.linalg import tree
from dagrad.linalg.partition import replaced
from dagrad.problem import Problem
from dagrad.window import Forced


def with_model_errors(problem: Problem, sub_window: int | str) -> Problem:
    """A problem with an exact model, whose state is `Forced`; or with no Q, the same one."""
    steps, Q = problem._last_step, problem._covariance("model_error")
    if Q is None or not steps:
        return problem
    if (B := problem._covariance("background_error")) is None:
        raise InputError("With a model_error, give a background_error too; it may be large.")
    length = sub_window if isinstance(sub_window, int) else steps
    count = -(-steps // length)
    errors = tree.zeros(tree.cast(problem.background, tree.dtype(problem.background)), count)
    return replaced(
        problem,
        background=Forced(problem.background, errors, length),
        background_error=Block(Forced(B, _Repeated(Q, count), length)),
        model_error=None,
    )


class _Repeated(Covariance):
    """Independent errors with one covariance, along a leading axis."""

    each: Covariance
    count: int = eqx.field(static=True)

    @property
    def structure(self) -> PyTree:
        return tree.structure(self.each.structure, self.count)

    @property
    def control_structure(self) -> PyTree:
        return tree.structure(self.each.control_structure, self.count)

    def _root(self, control: PyTree) -> PyTree:
        return jax.vmap(self.each._root)(control)

    def _apply(self, x: PyTree) -> PyTree:
        return jax.vmap(self.each._apply)(x)

    def _diagonal(self) -> PyTree:
        return jax.tree.map(lambda a: jnp.stack([a] * self.count), self.each._diagonal())
