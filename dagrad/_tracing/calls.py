"""Calls to a user's function, with better derivatives than JAX would find for it.

A stencil runs on halos. A custom rule holds to every order, and in both modes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import PyTree

from dagrad._core.checks import is_traced
from dagrad._tracing.halos import is_stencil, marked, padded
from dagrad._tracing.layout import by_rows, has_transform
from dagrad._tracing.matmuls import full_precision
from dagrad._tracing.products import Arrays, Places, Products, Some, jvp_of_some, vjp_of_some
from dagrad._tracing.rules import sealed


@full_precision()
def call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with derivatives of any order in either mode, and fast stencils."""
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    fence = by_rows if has_transform(closed.jaxpr) else lambda x: x
    leaves = list(map(jnp.asarray, jax.tree.leaves(arguments := fence(arguments))))
    if is_stencil(closed):
        results = _on_halos(closed, leaves)
    elif (jaxpr := sealed(closed.jaxpr)) is not closed.jaxpr:
        results = eval_jaxpr(jaxpr, closed.consts, *leaves)
    else:
        return fence(function(*arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), fence(results))


def _on_halos(closed: Any, arguments: Arrays) -> Arrays:
    jaxpr = closed.jaxpr
    known = [None if is_traced(each) else each for each in closed.consts]

    def value(x: Arrays) -> Arrays:
        given = iter(x)
        return eval_jaxpr(jaxpr, [next(given) if a is None else a for a in known], *given)

    def tangent(x: Arrays, dx: Some) -> Arrays:
        return jvp_of_some(marked(value), x, dx)[1]

    def adjoint(x: Arrays, dy: Arrays, places: Places) -> Arrays:
        return padded(lambda x, dy: vjp_of_some(marked(value), x, dy, places)[1])(x, dy)

    products = Products(padded(value), padded(tangent), adjoint)
    return products([*filter(is_traced, closed.consts), *arguments])
