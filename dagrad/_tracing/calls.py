"""Calls to a user's function, with better derivatives than JAX would find for it.

On a CPU a stencil runs on halos. A custom rule holds to every order, and in both modes.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from dagrad._core.checks import is_traced
from dagrad._core.conversion import owned
from dagrad._core.devices import on_cpu
from dagrad._core.flax import call_nnx, is_flax
from dagrad._tracing.halos import is_stencil, marked, padded
from dagrad._tracing.layout import by_rows, has_transform
from dagrad._tracing.matmuls import full_precision
from dagrad._tracing.products import Arrays, Places, Products, Some, jvp_of_some, vjp_of_some
from dagrad._tracing.rules import sealed


@full_precision()
def call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with derivatives of any order in either mode, and fast stencils."""
    function = functools.partial(call_nnx, function) if is_flax(function, "nnx") else function
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    results = run_jaxpr(closed, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@full_precision()
def run_jaxpr(closed: ClosedJaxpr, arguments: Arrays) -> Arrays:
    fence = by_rows if has_transform(closed.jaxpr) else lambda x: x
    leaves = list(map(jnp.asarray, fence(arguments)))
    if on_cpu() and is_stencil(closed):
        return fence(_on_halos(closed, leaves))
    return fence(eval_jaxpr(sealed(closed.jaxpr), closed.consts, *leaves))


def _on_halos(closed: ClosedJaxpr, arguments: Arrays) -> Arrays:
    jaxpr = closed.jaxpr
    known = tuple(None if is_traced(each) else owned(each) for each in closed.consts)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

    def value(x: Arrays) -> Arrays:
        given = iter(x)
        return eval_jaxpr(jaxpr, [], *[next(given) if a is None else a for a in known], *given)

    def tangent(x: Arrays, dx: Some) -> Arrays:
        return jvp_of_some(marked(value), x, dx)[1]

    def adjoint(x: Arrays, dy: Arrays, places: Places) -> Arrays:
        return padded(lambda x, dy: vjp_of_some(marked(value), x, dy, places)[1])(x, dy)

    products = Products(padded(value), padded(tangent), adjoint, (jaxpr, known))
    return products([*filter(is_traced, closed.consts), *arguments])
