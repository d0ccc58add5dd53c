"""What every covariance offers, and the algebra that makes new ones from old."""

import abc
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, as_count, fail_if, negative, not_finite, refuse
from dagrad._core.conversion import as_float, as_floats
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._tracing.callables import as_callable
from dagrad._tracing.compiled import compiled
from dagrad._tracing.sizes import is_large
from dagrad.errors import InputError
from dagrad.linalg import implicit
from dagrad.linalg.dense import safe_sqrt
from dagrad.linalg.maps import matrix_of, prepared, sum_of_squares, transpose

Entries: TypeAlias = Callable[[Int[Array, "..."], Int[Array, "..."]], Float[Array, "..."]]
Hook: TypeAlias = Callable[["Covariance", Vector], Vector]

_SINGULAR = "The covariance is singular at this precision; add a diagonal part to it."


def _on_controls(hook: Hook) -> Hook:
    @functools.wraps(hook)
    def root(self: "Covariance", control: Vector) -> Vector:
        control = as_floats(control, "control")
        dtype = tree.dtype(control)
        if not tree.same_shapes(control, self.control_structure):
            raise InputError(
                f"control has shape {tree.shapes(control)}, but the root takes "
                f"{tree.shapes(self.control_structure)}; see `control_structure`."
            )
        return tree.cast(hook(tree.cast(self, dtype), control), dtype)

    return root


def _on_states(hook: Hook, name: str) -> Hook:
    @functools.wraps(hook)
    def method(self: "Covariance", x: Vector) -> Vector:
        x = as_floats(x, "x")
        dtype = tree.dtype(x)
        if not tree.same_shapes(x, self.structure):
            return getattr(self.adapted(x), name)(x)
        result = tree.cast(hook(tree.cast(self, dtype), x), dtype)
        return fail_if(result, ~tree.finite(result), _SINGULAR) if name == "solve" else result

    return method


def _convert_arguments(kind: type) -> Any:
    """Hooks take exact shapes at one precision, while callers may give any numbers that fit."""
    for name in vars(kind).keys() & {"root", "root_transpose", "apply", "solve"}:
        hook = vars(kind)[name]
        setattr(kind, name, _on_controls(hook) if name == "root" else _on_states(hook, name))
    return kind


@_convert_arguments
class Covariance(eqx.Module):
    """A symmetric positive semi-definite operator C = U Uᵀ on arrays or pytrees.

    A subclass defines `structure` and `root`, and then serves as B, Q or R in every method. The
    rest is derived, and a subclass that knows a faster way overrides it. Its methods always get
    arrays of their own shapes, with its fields at the same precision.

    Fields should hold only what the user gave, never a factorisation, so that gradients and
    `eqx.tree_at` act on the true parameters. Solvers do the work that does not depend on the
    argument once, outside their loops.
    """

    # NumPy would otherwise take `array * covariance` element by element.
    __array_ufunc__ = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _convert_arguments(cls)

    @property
    @abc.abstractmethod
    def structure(self) -> PyTree:
        """The shapes and dtypes that C acts on, as a pytree of `jax.ShapeDtypeStruct`."""

    @property
    def control_structure(self) -> PyTree:
        """The shapes and dtypes of the vectors that U acts on."""
        return self.structure

    @abc.abstractmethod
    def root(self, control: Vector) -> Vector:
        """U χ, a correlated error from a χ like `control_structure`. It must be linear in χ."""

    def root_transpose(self, x: Vector) -> Vector:
        """Uᵀ x, which is shaped like the control."""
        like = tree.structure(self.control_structure, dtype=tree.dtype(x))
        return transpose(prepared(self.root, like), like)(x)

    def apply(self, x: Vector) -> Vector:
        """The product C x."""
        return self.root(self.root_transpose(x))

    def solve(self, x: Vector) -> Vector:
        """C⁻¹ x. If C is singular, an override returns NaN, which the caller gets as an error."""
        return solve_iteratively(self, x)

    def diagonal(self) -> Vector:
        """The variances, shaped like a state. By default it takes a root for each control."""
        like = tree.uniform(self.control_structure)
        root = prepared(self.root, like)
        item_bytes = tree.nbytes(like) + tree.nbytes(self.structure)
        return sum_of_squares(lambda i: root(tree.unit(i, like)), tree.size(like), item_bytes)

    def entries(self) -> Entries:
        """The function (i, j) ↦ Cᵢⱼ, on flat indices that broadcast together.

        Optimal interpolation reads it. By default it looks up the dense matrix.
        """
        matrix = self.dense()
        return lambda i, j: matrix[i, j]

    def faults(self) -> Iterable[Fault]:
        """What may be wrong with its values, as pairs of a condition and a message.

        Known values are refused at once, and traced ones when the program runs. By default it
        checks that the root is finite and linear.
        """
        like = self.control_structure
        control = tree.unflatten(jnp.cos(jnp.arange(tree.size(like), dtype=tree.dtype(like))), like)
        once, twice = (self.root(tree.scale(factor, control)) for factor in (1, -2))
        if not tree.same_shapes(once, self.structure):
            shapes = tree.shapes(once), tree.shapes(self.structure)
            raise InputError("`root` returns shape {}, but `structure` is {}.".format(*shapes))
        once = tree.flatten(once)
        yield not_finite(once, "the root")
        bent = abs(tree.flatten(twice) + 2 * once).max() > 1e-3 * abs(once).max()
        yield Fault(bent, "`root` is not linear in the control. For one that is not, use Decoder.")

    def adapted(self, like: PyTree) -> "Covariance":
        """The same covariance, with the shapes and the dtype of a state or of observed values."""
        same = tree.cast(self, tree.dtype(like))
        dtypes = {leaf.dtype for leaf in jax.tree.leaves(same.structure)}
        if tree.same_shapes(self.structure, like) and dtypes == {tree.dtype(like)}:
            return same
        either_flat = tree.is_flat(self.structure) or tree.is_flat(like)
        same_size = either_flat and tree.size(self.structure) == tree.size(like)
        # A state's other leaves may all be carried, and so be no leaves here.
        present, wanted = (
            [(path, a.shape) for path, a in jax.tree.leaves_with_path(each)]
            for each in (self.structure, like)
        )
        if same_size or present == wanted or present == [((), shape) for _, shape in wanted]:
            return Reshaped(same, like)
        raise InputError(
            f"the covariance is for shape {tree.shapes(self.structure)}, "
            f"but it must act on shape {tree.shapes(like)}."
        )

    def sample(self, key: PRNGKeyArray, count: int | None = None) -> Vector:
        """A random error from N(0, C), or `count` of them along a leading axis."""
        if count is None:
            return _draw(self, key)
        count = as_count(count, "count")
        # Compiled, many draws take less memory, and are refused if they cannot fit.
        many = is_large(count * tree.nbytes((self.structure, self.control_structure)))
        return (_compiled_draws if many else _draws)(self, key, count)

    def dense(self) -> Float[Array, "n n"]:
        """The matrix, with the leaves of a state flattened in `jax.tree.leaves` order."""
        like = tree.uniform(self.structure)
        matrix = matrix_of(prepared(self.apply, like), like)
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

    def __rmul__(self, factor: ArrayLike) -> "Covariance":
        return self * factor


def _draw(C: Covariance, key: PRNGKeyArray) -> Vector:
    return C.root(tree.normal(key, tree.uniform(C.control_structure)))


def _draws(C: Covariance, key: PRNGKeyArray, count: int) -> Vector:
    return jax.vmap(functools.partial(_draw, C))(jax.random.split(key, count))


_compiled_draws = compiled(_draws)


def fits_any_shape(C: Covariance) -> bool:
    """Whether this is one variance, which serves a state of any shape."""
    return getattr(C.structure, "shape", None) == ()


def solve_or_nan(C: Covariance, x: Vector) -> Vector:
    """C⁻¹ x, for a method that reports a failure by its status."""
    return inspect.unwrap(type(C).solve)(C, x)


def inverse_of(C: Covariance) -> Map:
    """The same, with C factorised once."""
    return prepared(functools.partial(solve_or_nan, C), C.structure)


def solve_iteratively(C: Covariance, x: Vector) -> Vector:
    scale = tree.cast(jax.tree.map(jax.lax.rsqrt, C.diagonal()), tree.dtype(x))
    product = prepared(C.apply, x)

    def correlation(v: Vector) -> Vector:
        return tree.multiply(scale, product(tree.multiply(scale, v)))

    return tree.multiply(scale, implicit.solve(correlation, tree.multiply(scale, x), failure=None))


class Wrapping(Covariance):
    """Made from another covariance, with the same control and by default the same state."""

    inner: Covariance

    @property
    def structure(self) -> PyTree:
        return self.inner.structure

    @property
    def control_structure(self) -> PyTree:
        return self.inner.control_structure

    def faults(self) -> Iterable[Fault]:
        return self.inner.faults()


class Marginal(Wrapping):
    """S C Sᵀ, where `select` picks, moves or zeroes entries of the state."""

    select: Map = eqx.field(converter=lambda select: as_callable(select, "select"))

    @property
    def structure(self) -> PyTree:
        return jax.eval_shape(lambda x: self.select(x), self.inner.structure)

    def root(self, control: Vector) -> Vector:
        return self.select(self.inner.root(control))

    def apply(self, x: Vector) -> Vector:
        return self.select(self.inner.apply(transpose(self.select, self.inner.structure)(x)))

    def diagonal(self) -> Vector:
        return self.select(self.inner.diagonal())


class Reshaped(Wrapping):
    """A covariance that acts on the same numbers, laid out another way or at another precision."""

    _layout: tree.Layout
    _zero: Scalar

    def __init__(self, inner: Covariance, like: PyTree) -> None:
        self.inner = inner
        self._layout = tree.Layout(like)
        self._zero = jnp.zeros((), tree.dtype(like))

    @property
    def structure(self) -> PyTree:
        return self._layout.like(self._zero.dtype)

    @property
    def control_structure(self) -> PyTree:
        return tree.structure(self.inner.control_structure, dtype=self._zero.dtype)

    def _inward(self, x: Vector) -> Vector:
        return tree.unflatten(tree.flatten(x), self.inner.structure)

    def _outward(self, x: Vector) -> Vector:
        return self._layout.unflatten(tree.flatten(x).astype(self._zero.dtype))

    def root(self, control: Vector) -> Vector:
        return self._outward(self.inner.root(control))

    def apply(self, x: Vector) -> Vector:
        return self._outward(self.inner.apply(self._inward(x)))

    def solve(self, x: Vector) -> Vector:
        return self._outward(solve_or_nan(self.inner, self._inward(x)))

    def diagonal(self) -> Vector:
        return self._outward(self.inner.diagonal())

    def entries(self) -> Entries:
        entries = self.inner.entries()
        return lambda i, j: entries(i, j).astype(self._zero.dtype)


class Sum(Covariance):
    """A + B, whose root is the two roots side by side."""

    first: Covariance
    second: Covariance

    def __init__(self, first: Covariance, second: Covariance) -> None:
        if fits_any_shape(first) or tree.is_flat(first.structure):
            first, second = second, first
        self.first = first
        self.second = second if fits_any_shape(first) else second.adapted(first.structure)

    @property
    def structure(self) -> PyTree:
        return self.first.structure

    @property
    def control_structure(self) -> PyTree:
        return self.first.control_structure, self.second.control_structure

    def root(self, control: Vector) -> Vector:
        return tree.add(self.first.root(control[0]), self.second.root(control[1]))

    def apply(self, x: Vector) -> Vector:
        return tree.add(self.first.apply(x), self.second.apply(x))

    def diagonal(self) -> Vector:
        return tree.add(self.first.diagonal(), self.second.diagonal())

    def entries(self) -> Entries:
        first, second = self.first.entries(), self.second.entries()
        return lambda i, j: first(i, j) + second(i, j)

    def faults(self) -> Iterable[Fault]:
        return *self.first.faults(), *self.second.faults()

    def adapted(self, like: PyTree) -> Covariance:
        parts = self.first.adapted(like), self.second.adapted(like)
        return eqx.tree_at(lambda c: (c.first, c.second), self, parts)


class Scaled(Wrapping):
    """A covariance with its variances multiplied by one factor."""

    factor: Scalar

    def __init__(self, inner: Covariance, factor: ArrayLike) -> None:
        factor = as_float(factor, "factor")
        if factor.ndim:
            raise InputError(f"A covariance scales by one number, not by shape {factor.shape}.")
        refuse(_factor_faults(factor))
        self.inner = inner
        self.factor = tree.cast(factor, tree.dtype(inner.structure))

    def root(self, control: Vector) -> Vector:
        return tree.scale(safe_sqrt(self.factor), self.inner.root(control))

    def apply(self, x: Vector) -> Vector:
        return tree.scale(self.factor, self.inner.apply(x))

    def solve(self, x: Vector) -> Vector:
        return tree.scale(1 / self.factor, solve_or_nan(self.inner, x))

    def diagonal(self) -> Vector:
        return tree.scale(self.factor, self.inner.diagonal())

    def entries(self) -> Entries:
        entries = self.inner.entries()
        return lambda i, j: self.factor * entries(i, j)

    def faults(self) -> Iterable[Fault]:
        return *_factor_faults(self.factor), *self.inner.faults()

    def adapted(self, like: PyTree) -> Covariance:
        return Scaled(self.inner.adapted(like), self.factor)


def _factor_faults(factor: Scalar) -> list[Fault]:
    return [check(factor, "the covariance's factor") for check in (not_finite, negative)]


def is_covariance(value: PyTree) -> TypeGuard[Covariance]:
    return isinstance(value, Covariance)
