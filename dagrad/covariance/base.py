"""What every covariance offers, and the algebra that makes new ones from old."""

import abc
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, as_count, fail_if, negative, not_finite, refuse
from dagrad._core.conversion import as_float, as_floats
from dagrad._core.tree import Scalar, Vector
from dagrad.errors import InputError
from dagrad.linalg import implicit
from dagrad.linalg.dense import safe_sqrt
from dagrad.linalg.maps import matrix_of, prepared, sum_of_squares, transpose

Entries: TypeAlias = Callable[[Int[Array, "..."], Int[Array, "..."]], Float[Array, "..."]]


class Covariance(eqx.Module):
    """A symmetric positive semi-definite operator C = U Uᵀ on arrays or pytrees.

    Fields hold only what the user gave, never a factorisation, so that gradients and
    `eqx.tree_at` act on the true parameters. Solvers factorise once, with `prepared`.
    """

    # NumPy would otherwise take `array * covariance` element by element.
    __array_ufunc__ = None

    @property
    @abc.abstractmethod
    def structure(self) -> PyTree:
        """The shapes and dtypes of the vectors that C acts on."""

    @property
    def control_structure(self) -> PyTree:
        """The shapes and dtypes of the vectors that U acts on."""
        return self.structure

    def apply(self, x: Vector) -> Vector:
        """C x"""
        x = as_floats(x, "x")
        return self._conform(x)._apply(x)

    def solve(self, x: Vector) -> Vector:
        """C⁻¹ x"""
        x = as_floats(x, "x")
        solution = self._conform(x)._solve(x)
        message = "The covariance is singular at this precision; add a diagonal part to it."
        return fail_if(solution, ~tree.finite(solution), message)

    def root(self, control: Vector) -> Vector:
        """U χ, for χ shaped like `control_structure`."""
        control = as_floats(control, "control")
        if not tree.same_shapes(control, self.control_structure):
            raise InputError(
                f"control has shape {tree.shapes(control)}, but the root takes "
                f"{tree.shapes(self.control_structure)}; see `control_structure`."
            )
        return tree.cast(self, tree.dtype(control))._root(control)

    def root_transpose(self, x: Vector) -> Vector:
        """Uᵀ x"""
        x = as_floats(x, "x")
        return self._conform(x)._root_transpose(x)

    def diagonal(self) -> Vector:
        """The variances, shaped like a state."""
        return self._diagonal()

    def sample(self, key: PRNGKeyArray, count: int | None = None) -> Vector:
        """A draw from N(0, C), or `count` draws along a leading axis."""

        def draw(key: PRNGKeyArray) -> Vector:
            return self._root(tree.normal(key, self.control_structure))

        if count is None:
            return draw(key)
        return jax.vmap(draw)(jax.random.split(key, as_count(count, "count")))

    def dense(self) -> Float[Array, "n n"]:
        """The matrix, with the leaves of a state flattened in `jax.tree.leaves` order."""
        matrix = matrix_of(prepared(self._apply, self.structure), self.structure)
        return (matrix + matrix.T) / 2

    def __add__(self, other: "Covariance") -> "Covariance":
        if isinstance(other, int) and other == 0:  # where `sum` starts
            return self
        if not isinstance(other, Covariance):
            raise InputError("Only covariances add; wrap plain variances in `Diagonal` or `Dense`.")
        return Sum(self, other)

    __radd__ = __add__

    def __mul__(self, factor: ArrayLike) -> "Covariance":
        return Scaled(self, factor)

    __rmul__ = __mul__

    # What follows is the side that subclasses and methods see: no checks, no casts.

    @abc.abstractmethod
    def _root(self, control: Vector) -> Vector: ...

    def _root_transpose(self, x: Vector) -> Vector:
        return transpose(prepared(self._root, self.control_structure), self.control_structure)(x)

    def _apply(self, x: Vector) -> Vector:
        return self._root(self._root_transpose(x))

    def _solve(self, x: Vector) -> Vector:
        """C⁻¹ x, or NaN if C is singular."""
        scale = jax.tree.map(jax.lax.rsqrt, self._diagonal())
        product = prepared(self._apply, self.structure)

        def correlation(v: Vector) -> Vector:
            return tree.multiply(scale, product(tree.multiply(scale, v)))

        solution = implicit.solve(correlation, tree.multiply(scale, x), failure=None)
        return tree.multiply(scale, solution)

    def _diagonal(self) -> Vector:
        like = self.control_structure
        root = prepared(self._root, like)
        item_bytes = tree.nbytes(like) + tree.nbytes(self.structure)
        return sum_of_squares(lambda i: root(tree.unit(i, like)), tree.size(like), item_bytes)

    def _entries(self) -> Entries:
        """The function (i, j) ↦ Cᵢⱼ, on flat indices that broadcast together."""
        matrix = self.dense()
        return lambda i, j: matrix[i, j]

    def _faults(self) -> Iterable[Fault]:
        return ()

    def _fits_any_shape(self) -> bool:
        """Whether this is one variance, which serves a state of any shape."""
        return False

    def _conform(self, like: PyTree) -> "Covariance":
        """The same covariance, with the shapes and the dtype of `like`."""
        same = tree.cast(self, tree.dtype(like))
        if tree.same_shapes(self.structure, like):
            return same
        either_flat = tree.is_flat(self.structure) or tree.is_flat(like)
        if either_flat and tree.size(self.structure) == tree.size(like):
            return Reshaped(same, like)
        raise InputError(
            f"the covariance is for shape {tree.shapes(self.structure)}, "
            f"but it must act on shape {tree.shapes(like)}."
        )


class Reshaped(Covariance):
    """A covariance that acts on the same numbers, laid out another way."""

    inner: Covariance
    _layout: tree.Layout

    def __init__(self, inner: Covariance, like: PyTree) -> None:
        self.inner, self._layout = inner, tree.Layout(like)

    @property
    def structure(self) -> PyTree:
        return self._layout.like(tree.dtype(self.inner.structure))

    @property
    def control_structure(self) -> PyTree:
        return self.inner.control_structure

    def _inward(self, x: Vector) -> Vector:
        return tree.unflatten(tree.flatten(x), self.inner.structure)

    def _outward(self, x: Vector) -> Vector:
        return tree.unflatten(tree.flatten(x), self.structure)

    def _root(self, control: Vector) -> Vector:
        return self._outward(self.inner._root(control))

    def _apply(self, x: Vector) -> Vector:
        return self._outward(self.inner._apply(self._inward(x)))

    def _solve(self, x: Vector) -> Vector:
        return self._outward(self.inner._solve(self._inward(x)))

    def _diagonal(self) -> Vector:
        return self._outward(self.inner._diagonal())

    def _entries(self) -> Entries:
        return self.inner._entries()

    def _faults(self) -> Iterable[Fault]:
        return self.inner._faults()


class Sum(Covariance):
    """A + B, whose root is the two roots side by side."""

    first: Covariance
    second: Covariance

    def __init__(self, first: Covariance, second: Covariance) -> None:
        if first._fits_any_shape() or tree.is_flat(first.structure):
            first, second = second, first
        self.first = first
        self.second = second if first._fits_any_shape() else second._conform(first.structure)

    @property
    def structure(self) -> PyTree:
        return self.first.structure

    @property
    def control_structure(self) -> PyTree:
        return self.first.control_structure, self.second.control_structure

    def _root(self, control: Vector) -> Vector:
        return tree.add(self.first._root(control[0]), self.second._root(control[1]))

    def _apply(self, x: Vector) -> Vector:
        return tree.add(self.first._apply(x), self.second._apply(x))

    def _diagonal(self) -> Vector:
        return tree.add(self.first._diagonal(), self.second._diagonal())

    def _entries(self) -> Entries:
        first, second = self.first._entries(), self.second._entries()
        return lambda i, j: first(i, j) + second(i, j)

    def _faults(self) -> Iterable[Fault]:
        return *self.first._faults(), *self.second._faults()

    def _fits_any_shape(self) -> bool:
        return self.first._fits_any_shape() and self.second._fits_any_shape()

    def _conform(self, like: PyTree) -> Covariance:
        parts = self.first._conform(like), self.second._conform(like)
        return eqx.tree_at(lambda c: (c.first, c.second), self, parts)


class Wrapping(Covariance):
    """Made from another covariance, with the same shapes of state and control."""

    inner: Covariance

    @property
    def structure(self) -> PyTree:
        return self.inner.structure

    @property
    def control_structure(self) -> PyTree:
        return self.inner.control_structure


class Scaled(Wrapping):
    """A covariance with its variances multiplied by one factor."""

    factor: Scalar

    def __init__(self, inner: Covariance, factor: ArrayLike) -> None:
        factor = as_float(factor, "factor")
        if factor.ndim:
            raise InputError(f"A covariance scales by one number, not by shape {factor.shape}.")
        refuse(_factor_faults(factor))
        self.inner, self.factor = inner, tree.cast(factor, tree.dtype(inner.structure))

    def _root(self, control: Vector) -> Vector:
        return tree.scale(safe_sqrt(self.factor), self.inner._root(control))

    def _apply(self, x: Vector) -> Vector:
        return tree.scale(self.factor, self.inner._apply(x))

    def _solve(self, x: Vector) -> Vector:
        return tree.scale(1 / self.factor, self.inner._solve(x))

    def _diagonal(self) -> Vector:
        return tree.scale(self.factor, self.inner._diagonal())

    def _entries(self) -> Entries:
        entries = self.inner._entries()
        return lambda i, j: self.factor * entries(i, j)

    def _faults(self) -> Iterable[Fault]:
        return *_factor_faults(self.factor), *self.inner._faults()

    def _fits_any_shape(self) -> bool:
        return self.inner._fits_any_shape()

    def _conform(self, like: PyTree) -> Covariance:
        return Scaled(self.inner._conform(like), self.factor)


def _factor_faults(factor: Scalar) -> list[Fault]:
    return [check(factor, "the covariance's factor") for check in (not_finite, negative)]


def is_covariance(value: Any) -> bool:
    return isinstance(value, Covariance)
