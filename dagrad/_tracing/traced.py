"""A function as it is now: its operations, and copies of the arrays that it reads."""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array, PyTree

from dagrad._core import tree
from dagrad._core.checks import is_traced
from dagrad._core.conversion import owned
from dagrad._core.partition import Packed
from dagrad._tracing.calls import run_jaxpr
from dagrad._tracing.casts import forget_cast, is_cast
from dagrad._tracing.keys import key_of
from dagrad._tracing.matmuls import full_precision
from dagrad._tracing.meshes import has_explicit, plain, unchecked, untyped
from dagrad._tracing.user_code import holds_user_code
from dagrad.errors import InputError

_PASSES = 100  # reckoned for a loop of unknown length


class Operations:
    """A jaxpr with its constants as its first inputs. It equals any that computes the same."""

    def __init__(self, jaxpr: Jaxpr, source: tuple[Callable[..., PyTree], PyTree] | None) -> None:
        self.jaxpr = jaxpr
        self.key = key_of(jaxpr)
        self.source = source  # the function, and the shapes of its arguments

    def __reduce__(self) -> tuple[Callable[..., "Operations"], PyTree]:
        """A jaxpr cannot be pickled, so the function is, and is traced when it is loaded."""
        return _operations_of, self.source

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operations) and self.key == other.key

    def evaluate(self, inputs: list[Array]) -> list[Array]:
        return eval_jaxpr(self.jaxpr, [], *inputs)

    @functools.cached_property
    def shared(self) -> Callable[[list[Array], list[Array]], list[Array]]:
        """Under `jit`, so that JAX differentiates it once for all the places that call it."""

        def traced_function(constants: list[Array], arguments: list[Array]) -> list[Array]:
            names, count = self.jaxpr.invars, len(constants)
            jaxpr = self.jaxpr.replace(constvars=names[:count], invars=names[count:])
            return run_jaxpr(ClosedJaxpr(jaxpr, constants), arguments)

        return jax.jit(traced_function)


class Traced(tree.Opaque):
    """It stands in for the function, on arguments of the shapes that it was traced with."""

    program: Operations = eqx.field(static=True)
    constants: list[Array]
    layout: Any = eqx.field(static=True)  # of its result
    others: tuple[object, ...] = eqx.field(static=True)  # its leaves, with None for each array

    def __call__(self, *arguments: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        names, leaves = jaxpr.invars[len(self.constants) :], jax.tree.leaves(arguments)
        wanted, given = (
            [getattr(name.aval, "shape", ()) for name in names],
            list(map(jnp.shape, leaves)),
        )
        if given != wanted:
            raise InputError(f"The function takes shapes {wanted} in this problem, not {given}.")
        inputs = {name: tree.typed(a, name.aval) for name, a in zip(names, leaves, strict=True)}
        results = self.program.shared(self.constants, list(inputs.values()))
        # What the function only hands on stays the same array, which a loop need not carry.
        outputs = zip(jaxpr.outvars, results, strict=True)
        results = [y if isinstance(name, Literal) else inputs.get(name, y) for name, y in outputs]
        return self.result(results)

    def result(self, arrays: list[Array]) -> PyTree:
        """From the outputs of its program."""
        remaining = iter(arrays)
        return self.layout.unflatten(next(remaining) if a is None else a for a in self.others)

    @property
    def shapes(self) -> PyTree:
        """Of its result."""
        return self.result(tree.structure([each.aval for each in self.program.jaxpr.outvars]))


def trace(function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """The arguments give only their shapes and dtypes."""
    traced, casts = _trace(function, arguments)
    if any(cast() is not None for cast in casts):  # an older trace holds it, so it may be stale
        traced, _ = _trace(function, arguments)
    return traced


@full_precision()
@unchecked()
def _trace(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...]
) -> tuple[Traced, list[weakref.ref]]:
    def packed(*arguments: PyTree) -> Packed:
        return Packed(function(*arguments))

    closed, shapes = jax.make_jaxpr(packed, return_shape=True)(*arguments)
    jaxpr, casts = closed.jaxpr, list(filter(is_cast, closed.consts))
    jaxpr = untyped(jaxpr) if has_explicit(closed.consts) else jaxpr
    for cast in casts:
        forget_cast(cast)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    source = None if is_traced(closed.consts) else (function, _shapes(arguments))
    program = Operations(jaxpr.replace(constvars=[], invars=inputs), source)
    constants = [a if isinstance(a, jax.Array) else owned(a) for a in plain(closed.consts)]
    return Traced(program, constants, shapes.layout, shapes.others), list(map(weakref.ref, casts))


def _shapes(arguments: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)


def _operations_of(function: Callable[..., PyTree], arguments: PyTree) -> Operations:
    return trace(function, *arguments).program


def needs_trace(function: object) -> bool:
    """dagrad's own functions cannot change, and with `jit` off the user wants theirs to run."""
    return holds_user_code(function) and not jax.config.jax_disable_jit  # type: ignore


def traced(function: Callable[..., PyTree], *arguments: PyTree) -> Callable[..., PyTree]:
    """The same function, with no user's code left in it."""
    return trace(function, *arguments) if needs_trace(function) else function


def work_of(jaxpr: Jaxpr) -> float:
    """About how many numbers it computes."""
    total = 0.0
    for equation in jaxpr.eqns:
        passes = equation.params.get("length", _PASSES if equation.primitive.name == "while" else 1)
        total += passes * sum(map(work_of, jaxprs_in_params(equation.params)))
        arrays = equation.invars if equation.primitive.name == "dot_general" else equation.outvars
        total += sum(math.prod(getattr(each.aval, "shape", ())) for each in arrays)
    return total
