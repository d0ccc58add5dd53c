"""Covariances that are a product of a vertical and a horizontal one."""

from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, as_count, named
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad.covariance.base import Covariance, Entries
from dagrad.covariance.block import as_covariance
from dagrad.covariance.matrices import Dense
from dagrad.covariance.transformed import is_unplaced
from dagrad.errors import InputError
from dagrad.linalg.dense import covariance_root, einsum


class Separable(Covariance):
    """V ⊗ C, on fields with a leading axis of levels.

    Args:
        vertical: V, a matrix or a covariance between the levels.
        horizontal: C, the covariance of one level. It may be of several variables. With a change of
            variable, such as `Log(C)`, the product holds after that change.
        variables: for a state that is a dict, the number of levels of each entry, in the order
            of V's rows; None for one with no such axis. With {"t": 5, "ps": None}, V is 6 × 6
            and its last row ties the temperatures to the surface pressure.
    """

    vertical: Covariance
    horizontal: Covariance
    variables: tuple[tuple[str, int | None], ...] | None = eqx.field(static=True)

    def __init__(
        self,
        vertical: Covariance | ArrayLike,
        horizontal: Covariance,
        variables: Mapping[str, int | None] | None = None,
    ) -> None:
        if not isinstance(horizontal, Covariance):
            raise InputError("horizontal must be a covariance, such as `Spatial(grid, kernel)`.")
        self.vertical = vertical if isinstance(vertical, Covariance) else Dense(vertical)
        self.horizontal = horizontal
        self.variables = tuple(variables.items()) if variables else None
        rows = sum(1 if n is None else as_count(n, name) for name, n in self.variables or ())
        if variables and rows != self._levels:
            raise InputError(
                f"variables has {rows} levels in all, but vertical has {self._levels}."
            )

    @property
    def _levels(self) -> int:
        return tree.size(self.vertical.structure)

    @property
    def structure(self) -> PyTree:
        return jax.eval_shape(self._split, tree.structure(self.horizontal.structure, self._levels))

    @property
    def control_structure(self) -> PyTree:
        return tree.structure(self.horizontal.control_structure, self._levels)

    def _split(self, stack: Vector) -> Vector:
        if not self.variables:
            return stack
        parts = {}
        start = 0
        for name, count in self.variables:
            rows = start if count is None else slice(start, start + count)
            parts[name] = jax.tree.map(lambda a, rows=rows: a[rows], stack)
            start += count or 1
        return parts

    def _joined(self, x: Vector) -> Vector:
        if not self.variables:
            return x
        parts = [x[k] if n else jax.tree.map(lambda a: a[None], x[k]) for k, n in self.variables]
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def _both(self, matrix: Float[Array, "l l"], across: Callable, stack: Vector) -> Vector:
        def mix(a: Array) -> Array:
            return einsum("kl,l...->k...", matrix.astype(a.dtype), a)

        return self._split(jax.tree.map(mix, jax.vmap(across)(stack)))

    def root(self, control: Vector) -> Vector:
        return self._both(covariance_root(self.vertical.dense()), self.horizontal.root, control)

    def apply(self, x: Vector) -> Vector:
        return self._both(self.vertical.dense(), self.horizontal.apply, self._joined(x))

    def diagonal(self) -> Vector:
        up = tree.flatten(self.vertical.diagonal())
        across = self.horizontal.diagonal()
        return self._split(jax.vmap(lambda variance: tree.scale(variance, across))(up))

    def entries(self) -> Entries:
        V = self.vertical.dense()
        C = self.horizontal.entries()
        like = self.horizontal.structure
        size = tree.size(like)
        places = tree.Layout(like).unflatten(
            jnp.asarray(np.arange(self._levels * size).reshape(-1, size))
        )
        level, point = jnp.divmod(tree.flatten(self._split(places)), size)
        return lambda i, j: V[level[i], level[j]] * C(point[i], point[j])

    def __mul__(self, factor: ArrayLike) -> Covariance:
        if is_unplaced(self.horizontal):
            return replaced(self, horizontal=self.horizontal * factor)
        return super().__mul__(factor)

    def adapted(self, like: PyTree) -> Covariance:
        change = self.horizontal
        if not is_unplaced(change):
            return super().adapted(like)
        level = jax.eval_shape(lambda x: tree.take(self._joined(x), 0), like)
        inner = replaced(self, horizontal=as_covariance(change.inner, level))
        return replaced(change, inner=inner).adapted(like)

    def faults(self) -> Iterable[Fault]:
        return *named("vertical", self.vertical.faults()), *self.horizontal.faults()
