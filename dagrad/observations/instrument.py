"""What one instrument measured, when, and how well."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from dagrad.covariance import Covariance, Dense, Diagonal
from dagrad.covariance.block import as_covariance
from dagrad.covariance.matrices import has_cholesky
from dagrad.errors import InputError
from dagrad.linalg.calls import call
from dagrad.linalg.checks import (
    Fault,
    as_callable,
    as_float,
    inspectable,
    is_numbers,
    is_traced,
    named,
    naming,
    output_of,
    refuse,
)
from dagrad.linalg.partition import replaced
from dagrad.linalg.tree import Vector
from dagrad.observations.laws import Law
from dagrad.observations.masked import Masked
from dagrad.observations.operators import Matrix, Sparse


class Observations(eqx.Module):
    """The values from one instrument.

    Args:
        values: shape (p,) at step 0, or (k, p) with `steps`. NaN means missing.
        operator: `operator(state)`, or `operator(state, where)`, which gives p values;
            or a matrix on the flattened state. Only `update`, given the predicted
            values, can do without it.
        error: R at each time: a covariance, one variance, p variances or a (p, p) matrix.
            Variances that change in time are `Diagonal` of shape (k, p), or the plain
            array if k ≠ p. Or a law from `dagrad.observations`, such as `Huber`.
        steps: k increasing model steps, from 0 on. The last one fixes the length of the
            compiled loop, so they cannot be traced here.
        where: arrays with a leading axis k, if `steps` is given. The operator gets each
            time's slice.
        positions: where the values lie, for localisation: (p, d) or (k, p, d) in the
            grid's coordinates. By default they are found from the operator.
    """

    values: Float[Array, "*k p"]
    operator: Any
    error: Covariance | Law | Float[Array, "..."]
    steps: Int[Array, " k"] | None
    where: PyTree
    positions: Float[Array, "..."] | None
    last_step: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        values: ArrayLike,
        operator: Callable[..., Array] | ArrayLike | None = None,
        error: Covariance | Law | ArrayLike,
        steps: ArrayLike | None = None,
        where: PyTree = None,
        positions: ArrayLike | None = None,
    ) -> None:
        self.values = as_float(values, "values")
        self.operator = None if operator is None else _as_operator(operator)
        self.positions = None if positions is None else as_float(positions, "positions")
        self.error = error if isinstance(error, Covariance | Law) else as_float(error, "error")
        known = _as_steps(steps, self.values.shape)
        self.last_step = 0 if known is None else int(known[-1])
        with jax.ensure_compile_time_eval():
            self.steps = None if known is None else jnp.asarray(known, jnp.int32)
            self.where = jax.tree.map(jnp.asarray, where, is_leaf=is_numbers)
        for leaf in jax.tree.leaves(self.where):
            if known is not None and leaf.shape[:1] != known.shape:
                raise InputError(
                    f"where has shape {leaf.shape}, but steps has {known.shape}; "
                    "give one slice of `where` for each step."
                )
        if self._law is not None:
            with naming("error"):
                self._law._check_shape(*self._shape)
        refuse(self._faults())

    @property
    def _law(self) -> Law | None:
        return self.error if isinstance(self.error, Law) else None

    @property
    def _shape(self) -> tuple[int, int]:
        k = 1 if self.steps is None else len(self.steps)
        return k, self.values.size // k

    def _steps(self) -> Int[Array | np.ndarray, " k"]:
        return np.zeros(1, np.int32) if self.steps is None else self.steps

    def _present(self) -> Bool[Array, "k p"]:
        return ~jnp.isnan(self.values).reshape(self._shape)

    def _variances(self) -> Float[Array, "..."] | None:
        """The variances if the errors are independent, in a shape that spreads to (k, p)."""
        if self._law is not None:
            return self._law.variance
        error = self.error.variances if isinstance(self.error, Diagonal) else self.error
        if not isinstance(error, jax.Array):
            return None
        k, p = self._shape
        is_matrix = error is self.error and error.shape == (p, p) and p > 1
        return error if error.shape in ((), (p,), (k, p)) and not is_matrix else None

    def _each_time(self) -> Covariance:
        like = jax.ShapeDtypeStruct(self._shape[1:], self.values.dtype)
        with naming(f"error, for values of shape {self.values.shape}"):
            return as_covariance(self.error, like)

    def _covariance(self) -> Covariance:
        """R on all (k, p) values, with variance 1 and no correlation where they are missing."""
        variances = self._variances()
        if variances is None:
            return Masked(self._each_time(), self._present())
        # Built without its checks, which `_faults` makes with this argument's name.
        spread = jnp.where(self._present(), variances, 1)
        return replaced(Diagonal(1.0), variances=spread)

    def _places(self) -> PyTree:
        """`where` with a leading axis k. Gaps at missing values borrow a real place."""
        present = self._present()

        def fill(leaf: Array) -> Array:
            leaf = leaf[None] if self.steps is None else leaf
            if not eqx.is_inexact_array(leaf):
                return leaf
            used = present if leaf.shape[:2] == present.shape else present.any(1)
            borrowed = jnp.nan_to_num(leaf[jnp.unravel_index(used.argmax(), used.shape)])
            used = used.reshape(used.shape + (1,) * (leaf.ndim - used.ndim))
            return jnp.where(used | jnp.isfinite(leaf), leaf, jax.lax.stop_gradient(borrowed))

        return jax.tree.map(fill, self.where)

    def _predict(self, state: Vector, place: PyTree) -> Float[Array, " p"]:
        arguments = () if self.where is None else (place,)
        ours = isinstance(self.operator, Sparse | Matrix)
        values = (
            self.operator(state, *arguments) if ours else call(self.operator, state, *arguments)
        )
        return jnp.ravel(jnp.asarray(values)).astype(self.values.dtype)

    def _check_against(self, state: PyTree) -> None:
        if self.operator is None:
            raise InputError("there is no operator; give `Observations(operator=...)`.")

        def first(state: Vector) -> Array:
            return self._predict(state, jax.tree.map(lambda a: a[0], self._places()))

        shape = output_of(first, "operator", state).shape
        if shape != self._shape[1:]:
            raise InputError(
                f"operator returns shape {shape}, but values has shape {self.values.shape}; "
                f"it must return {self._shape[1:]} at each time."
            )

    def _faults(self) -> Iterator[Fault]:
        xp, values = inspectable(self.values)
        yield Fault(xp.isinf(values).any(), "values holds infinity; mark missing values as NaN.")
        variances = self._variances()
        if self._law is not None:
            yield from named("error", self._law._faults())
        if variances is not None:
            xp, (values, variances) = inspectable((self.values, variances))
            yield from named("error", _variance_faults(xp, values.reshape(self._shape), variances))
            return
        each = self._each_time()
        yield from named("error", each._faults())
        if isinstance(each, Dense):
            xp, matrix = inspectable(each.matrix)
            message = "error: the matrix is singular, but R must be positive definite."
            yield Fault(~has_cholesky(xp, matrix), f"{message} Add a small variance to it.")


def _variance_faults(xp: Any, values: Any, variances: Any) -> Iterator[Fault]:
    used = xp.where(xp.isnan(values), 1, variances)
    yield Fault((used < 0).any(), "a variance is negative; it must be positive.")
    yield Fault((used == 0).any(), "a variance is zero; give exact values a small positive one.")
    yield Fault(~xp.isfinite(used).all(), "a variance is NaN or infinite; mark the value missing.")


def _as_operator(operator: Any) -> Callable[..., Array]:
    if not (eqx.is_array(operator) or is_numbers(operator)):
        return as_callable(operator, "operator")
    matrix = as_float(operator, "operator")
    if matrix.ndim != 2:
        raise InputError(f"operator must be a function or a (p, n) matrix, not {matrix.shape}.")
    return Matrix(matrix)


def _as_steps(steps: Any, shape: tuple[int, ...]) -> Int[np.ndarray, " k"] | None:
    if 0 in shape:
        raise InputError(f"values has shape {shape}: there is no observation. Give at least one.")
    if steps is None:
        if len(shape) > 1:
            raise InputError(f"values has shape {shape}; give `steps`, one for each row, or (p,).")
        return None
    if is_traced(steps):
        raise InputError(
            "steps is traced, but it fixes the length of the window. Give a NumPy array or a "
            "list, or build the Observations outside `jit` and pass it in."
        )
    known = np.atleast_1d(steps)
    if known.ndim != 1 or len(shape) != 2 or len(known) != shape[0]:
        raise InputError(
            f"steps has shape {known.shape}, but values has shape {shape}; "
            "values must be (k, p), with one row for each of k steps."
        )
    if known.dtype.kind not in "iuf" or (known != np.round(known)).any() or known.min() < 0:
        raise InputError(f"steps must be whole model steps, 0 or more, not {known}.")
    known = known.astype(int)
    if (disorder := np.flatnonzero(np.diff(known) <= 0)).size:
        before, after = known[disorder[0] : disorder[0] + 2]
        raise InputError(
            f"steps must be in increasing order, but {after} follows {before}. Sort them, and "
            "put values of one step in one row."
        )
    return known
