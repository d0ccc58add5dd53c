"""Code from outside JAX as a model or an operator, through host callbacks.

Its tangent is a JAX primitive whose transpose is its adjoint, so `jax.linearize`,
`jax.linear_transpose` and `jax.grad` all work on it, and hence every method does.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int, PyTree

from dagrad.adjoint.chain import at_step
from dagrad.adjoint.routine import Routine
from dagrad.errors import InputError
from dagrad.linalg import tree
from dagrad.linalg.checks import as_floats, is_numbers

Function = Callable[..., Any]

# XLA may call back from several threads, and saved Fortran variables are shared.
_ONE_AT_A_TIME = threading.Lock()


def as_model(forward: Function, tangent: Function | None, adjoint: Function | None) -> Function:
    """`model(state, step)`, from routines as `check_adjoint` takes them.

    A routine that takes one more argument gets the step's index. L-BFGS needs no tangent,
    and the ensemble filters need neither derivative.
    """
    code = _Code(forward, tangent, adjoint, stepped=True)
    return lambda state, step: _call(code, tree.structure(state), state, step)


def as_operator(
    forward: Function, tangent: Function | None, adjoint: Function | None, *, at: PyTree
) -> Function:
    """`operator(state)`. The forward routine runs once on the state `at`, to show its shapes."""
    code = _Code(forward, tangent, adjoint, stepped=False)
    value = Routine(forward, "forward")(lambda: (jax.tree.map(np.array, at, is_leaf=is_numbers),))
    shapes = tree.structure(as_floats(value, "The forward routine's result"))

    def operator(state: PyTree) -> PyTree:
        like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, tree.dtype(state)), shapes)
        return _call(code, like, state, 0)

    return operator


@dataclass(frozen=True, eq=False)
class _Code:
    forward: Function
    tangent: Function | None
    adjoint: Function | None
    stepped: bool

    def __post_init__(self) -> None:
        for role in ("forward", "tangent", "adjoint"):
            if role == "forward" or getattr(self, role) is not None:
                Routine(getattr(self, role), role)

    def run(self, role: str, like: PyTree, step: Int[Array, ""], *arguments: PyTree) -> PyTree:
        if (function := getattr(self, role)) is None:
            raise InputError(f"This method needs the {role} of the wrapped code; give one.")

        def on_host(step: Any, *arguments: PyTree) -> PyTree:
            bound = at_step(function, len(arguments), int(step) if self.stepped else None)
            routine = Routine(bound, role)
            with _ONE_AT_A_TIME:
                value = routine(lambda: jax.tree.map(np.array, arguments))
                value = jax.tree.map(np.array, value, is_leaf=is_numbers)
            if not tree.same_shapes(value, like):
                raise InputError(
                    f"{routine.name} returned shape {tree.shapes(value)}, but must return "
                    f"{tree.shapes(like)}."
                )
            return jax.tree.map(lambda a, b: a.astype(b.dtype), value, like)

        return jax.pure_callback(on_host, like, step, *arguments, vmap_method="sequential")


@dataclass(frozen=True, eq=False)
class _Site:
    """The code, and the shapes that it takes and gives at one place in a program."""

    code: _Code
    inputs: PyTree
    outputs: PyTree

    def gives(self, transposed: bool) -> PyTree:
        return self.inputs if transposed else self.outputs

    @property
    def fixed(self) -> int:
        """How many of the primitive's arguments are the step and the state."""
        return 1 + len(jax.tree.leaves(self.inputs))


def _call(code: _Code, like: PyTree, state: PyTree, step: Any) -> PyTree:
    site = _Site(code, tree.structure(state), like)

    @jax.custom_jvp
    def function(x: PyTree, step: Array) -> PyTree:
        return code.run("forward", like, step, x)

    @function.defjvp
    def _(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        x, step = primals
        leaves = jax.tree.leaves((step, x, tangents[0]))
        dy = _product.bind(*leaves, site=site, transposed=False, batch=())
        return function(x, step), jax.tree.unflatten(jax.tree.structure(like), dy)

    return function(state, jnp.asarray(step, jnp.int32))


def _evaluate(*leaves: Array, site: _Site, transposed: bool, batch: tuple[int, ...]) -> list[Array]:
    def one(step: Array, *rest: Array) -> list[Array]:
        structure = jax.tree.structure((site.inputs, site.gives(not transposed)))
        role = "adjoint" if transposed else "tangent"
        arguments = jax.tree.unflatten(structure, rest)
        return jax.tree.leaves(site.code.run(role, site.gives(transposed), step, *arguments))

    function: Function = one
    for _ in batch:
        function = jax.vmap(function)
    return function(*leaves)


def _shapes(*_: Any, site: _Site, transposed: bool, batch: tuple[int, ...]) -> list[ShapedArray]:
    return [ShapedArray(batch + a.shape, a.dtype) for a in jax.tree.leaves(site.gives(transposed))]


def _transpose(cotangents: Any, *leaves: Any, site: _Site, transposed: bool, batch: Any) -> list:
    given = [*leaves[: site.fixed], *map(ad.instantiate_zeros, cotangents)]
    results = _product.bind(*given, site=site, transposed=not transposed, batch=batch)
    wanted = zip(leaves[site.fixed :], results, strict=True)
    return [None] * site.fixed + [r if ad.is_undefined_primal(a) else None for a, r in wanted]


def _jvp(primals: Any, tangents: Any, *, site: _Site, **settings: Any) -> tuple[Any, Any]:
    if any(type(tangent) is not ad.Zero for tangent in tangents[1 : site.fixed]):
        raise InputError(
            "Wrapped code has first derivatives only. To differentiate an analysis made with it, "
            'give the method `derivative="gauss-newton"`.'
        )
    moved = [*primals[: site.fixed], *map(ad.instantiate_zeros, tangents[site.fixed :])]
    value, change = (_product.bind(*each, site=site, **settings) for each in (primals, moved))
    return value, change


def _batch(leaves: Any, axes: Any, *, batch: tuple[int, ...], **settings: Any) -> tuple[Any, Any]:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    stacked = [
        jnp.broadcast_to(leaf, (size, *leaf.shape)) if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in pairs
    ]
    results = _product.bind(*stacked, batch=(size, *batch), **settings)
    return results, [0] * len(results)


_product = Primitive("hand_coded_jacobian_product")
_product.multiple_results = True
_product.def_impl(_evaluate)
_product.def_abstract_eval(_shapes)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate))
ad.primitive_transposes[_product] = _transpose
ad.primitive_jvps[_product] = _jvp
batching.primitive_batchers[_product] = _batch
