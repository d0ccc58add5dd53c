"""What one instrument measured, when, and how well."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, as_callable, inspectable, named, naming, output_of, refuse
from dagrad._core.conversion import as_coordinates, as_float
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad._tracing.calls import call
from dagrad.covariance import Covariance, Dense, Diagonal
from dagrad.covariance.block import as_covariance
from dagrad.covariance.matrices import has_cholesky
from dagrad.errors import InputError
from dagrad.observations.angles import as_period
from dagrad.observations.laws import Law
from dagrad.observations.masked import EachTime, Masked, of_present
from dagrad.observations.operators import Matrix, Sparse
from dagrad.observations.schedule import as_steps, as_where, overlap


class Observations(eqx.Module):
    """The values from one instrument.

    Args:
        values: shape (p,) at step 0, or (k, p) with `steps`; or (k,) for one value at each.
            NaN means missing, and so does a mask.
        operator: `operator(state)`, or `operator(state, where)`, which gives p values;
            or a matrix on the flattened state, full or sparse. Only `update`, given the
            predicted values, can do without it.
        error: R at each time: a covariance, one variance, p variances or a (p, p) matrix.
            Variances that change in time are `Diagonal` of shape (k, p), or the plain
            array if k ≠ p, and matrices that do are (k, p, p). Or a law from
            `dagrad.observations`, such as `Huber`.
        steps: k increasing model steps, from 0 on. The last one fixes the length of the
            compiled loop, so they cannot be traced here.
        where: arrays with a leading axis k, if `steps` is given. The operator gets each
            time's slice.
        positions: where the values lie, for localisation: (p, d) or (k, p, d) in the
            grid's coordinates. By default they are found from the operator.
        period: for angles, such as 360.0: one number, or one for each value, with infinity for
            those that are not angles. Departures then go the short way round.
        sum_over, mean_over: each value is the sum, or the mean, of the operator over so many
            steps, the last of which is its own.
    """

    values: Float[Array, "*k p"]
    operator: Any
    error: Covariance | Law | Float[Array, "..."]
    steps: Int[Array, " k"] | None
    where: PyTree
    positions: Float[Array, "..."] | None
    period: Float[Array, "..."] | None
    last_step: int = eqx.field(static=True)
    sum_over: int | None = eqx.field(static=True)
    mean_over: int | None = eqx.field(static=True)
    _overlap: int = eqx.field(static=True, repr=False)  # the most rows that are summed at once

    def __init__(
        self,
        *,
        values: ArrayLike,
        operator: Callable[..., Array] | ArrayLike | None = None,
        error: Covariance | Law | ArrayLike,
        steps: ArrayLike | None = None,
        where: PyTree = None,
        positions: ArrayLike | None = None,
        period: ArrayLike | None = None,
        sum_over: int | None = None,
        mean_over: int | None = None,
    ) -> None:
        self.values = as_float(values, "values")
        self.operator = None if operator is None else _as_operator(operator)
        self.positions = None if positions is None else as_coordinates(positions, "positions")
        known = as_steps(steps, self.values.shape)
        self.last_step = 0 if known is None else int(known[-1])
        with jax.ensure_compile_time_eval():
            self.steps = None if known is None else jnp.asarray(known, jnp.int32)
            self.where = as_where(where, self.values)
        self.error = _as_error(error, *self._shape, self.steps is not None)
        self.period = None if period is None else as_period(period, *self._shape)
        self.sum_over, self.mean_over = sum_over, mean_over
        self._overlap = overlap(known, sum_over, mean_over, period is not None)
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
        return self.error._wrapping(self.period) if isinstance(self.error, Law) else None

    @property
    def _span(self) -> int:
        return self.sum_over or self.mean_over or 1

    @property
    def _weight(self) -> float:
        """Of each step in a sum or a mean."""
        return 1 / (self.mean_over or 1)

    @property
    def _shape(self) -> tuple[int, int]:
        k = 1 if self.steps is None else len(self.steps)
        return k, self.values.size // k

    def _steps(self) -> Int[Array | np.ndarray, " k"]:
        return np.zeros(1, np.int32) if self.steps is None else self.steps

    def _present(self) -> Bool[Array, "k p"]:
        return ~jnp.isnan(self.values).reshape(self._shape)

    def _periods(self) -> Float[Array, "k p"]:
        period = jnp.inf if self.period is None else self.period
        return jnp.broadcast_to(period, self._shape).astype(self.values.dtype)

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

    def _matrices(self) -> Float[Array, "k p p"] | None:
        """R, if it is a matrix that changes in time."""
        stacked = isinstance(self.error, jax.Array) and self.error.ndim == 3
        return self.error if stacked else None  # type: ignore

    def _each_time(self) -> Covariance:
        like = jax.ShapeDtypeStruct(self._shape[1:], self.values.dtype)
        with naming(f"error, for values of shape {self.values.shape}"):
            return as_covariance(self.error, like)

    def _covariance(self) -> Covariance:
        """R on all (k, p) values, with variance 1 and no correlation where they are missing."""
        variances = self._variances()
        if (matrices := self._matrices()) is not None:
            return EachTime(jnp.asarray(of_present(matrices, self._present())))
        if variances is None:
            return Masked(self._each_time(), self._present())
        # Built without its checks, which `_faults` makes with this argument's name.
        spread = jnp.where(self._present(), variances, 1)
        return replaced(Diagonal(1.0), variances=spread)

    def _log_det(self) -> Float[Array, ""]:
        """Of R, over all the values that are present."""
        if self._variances() is not None:
            return jnp.log(self._covariance()._diagonal()).sum()
        matrices = self._each_time().dense() if self._matrices() is None else self._matrices()
        return jnp.linalg.slogdet(of_present(matrices, self._present()))[1].sum()  # type: ignore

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
        if (matrices := self._matrices()) is not None:
            xp, (values, matrices) = inspectable((self.values, matrices))
            R = of_present(matrices, ~xp.isnan(values).reshape(self._shape))
            std = abs(xp.diagonal(R, axis1=1, axis2=2)) ** 0.5
            uneven = (abs(R - R.mT) > 1e-5 * std[:, None] * std[..., None]).any()
            message = "error: each time's matrix must be symmetric and positive definite."
            yield Fault(uneven | ~has_cholesky(xp, R), message)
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
    if type(operator).__module__.startswith("jax.experimental.sparse"):
        return jax.tree_util.Partial(_sparse_product, operator)
    is_table = hasattr(operator, "shape") or isinstance(operator, list | tuple)
    return (
        Matrix(operator)
        if is_table and not callable(operator)
        else as_callable(operator, "operator")
    )


def _sparse_product(matrix: Any, state: Vector) -> Float[Array, " p"]:
    return matrix @ tree.flatten(state)


def _as_error(given: Any, k: int, p: int, timed: bool) -> Covariance | Law | Array:
    """Forms that can only mean one variance for each time become (k, p)."""

    def by_time(variances: Any) -> Any:
        shape = getattr(variances, "shape", None)
        if timed and shape not in ((p,), (k, p), (p, p)) and shape in ((k,), (k, 1), (k, p, 1)):
            return jnp.broadcast_to(variances.reshape(k, -1), (k, p))
        return variances

    if isinstance(given, Law):
        return replaced(given, variance=by_time(given.variance))
    if isinstance(given, Diagonal):
        return replaced(given, variances=by_time(given.variances))
    if isinstance(given, Covariance):
        return given
    error = as_float(given, "error")
    if (spread := by_time(error)) is not error:
        return replaced(Diagonal(1.0), variances=spread)
    if error.ndim == 3 and error.shape != (k, p, p):
        raise InputError(
            f"error has shape {error.shape}, but a matrix for each time is {(k, p, p)}."
        )
    return error
