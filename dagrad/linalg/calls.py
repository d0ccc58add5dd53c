"""Calls to a model, with better derivatives than JAX would find for it.

A stencil runs on halos. A `custom_vjp`, such as Diffrax's default, gains forward mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core.primitives import closed_call_p
from jaxtyping import PyTree

from dagrad.linalg.checks import is_traced
from dagrad.linalg.halos import is_stencil, marked, padded
from dagrad.linalg.products import Arrays, Products


def call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with derivatives of any order in either mode, and fast stencils."""
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    stencil = is_stencil(closed)
    if not stencil and _without_rules(closed.jaxpr) is closed.jaxpr:
        return function(*arguments)
    jaxpr, count = closed.jaxpr, len(closed.consts)
    leaves = [*closed.consts, *map(jnp.asarray, jax.tree.leaves(arguments))]
    known = {i: leaf for i, leaf in enumerate(leaves[:count]) if not is_traced(leaf)}
    live = [i for i in range(len(leaves)) if i not in known]
    varied = [i for i in live if jnp.issubdtype(leaves[i].dtype, jnp.inexact)]
    held = [i for i in live if i not in varied]

    def value(fixed: Arrays, x: Arrays) -> Arrays:
        given = known | dict(zip(held + varied, fixed + x, strict=True))
        inputs = [given[i] for i in sorted(given)]
        return eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])

    products = _of_stencil(value) if stencil else _of_rules(value)
    results = products(*([leaves[i] for i in at] for at in (held, varied)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _of_stencil(value: Callable[[Arrays, Arrays], Arrays]) -> Products:
    def tangent(fixed: Arrays, x: Arrays, dx: Arrays) -> Arrays:
        return jax.jvp(partial(marked(value), fixed), (x,), (dx,))[1]

    def adjoint(fixed: Arrays, x: Arrays, dy: Arrays) -> Arrays:
        return jax.vjp(partial(marked(value), fixed), x)[1](dy)[0]

    return Products(padded(value), padded(tangent), padded(adjoint))


def _of_rules(value: Callable[[Arrays, Arrays], Arrays]) -> Products:
    @_plain
    def adjoint(fixed: Arrays, x: Arrays, dy: Arrays) -> Arrays:
        return jax.vjp(partial(value, fixed), x)[1](dy)[0]

    def tangent(fixed: Arrays, x: Arrays, dx: Arrays) -> Arrays:
        try:
            return jax.vjp(partial(adjoint, fixed, x), _plain(value)(fixed, x))[1](dx)[0]
        except (TypeError, ValueError, RuntimeError):  # a rule with a loop has no transpose
            return jax.jvp(partial(_plain(value), fixed), (x,), (dx,))[1]

    return Products(value, tangent, adjoint)


def _plain(function: Callable[..., Arrays]) -> Callable[..., Arrays]:
    """The same computation, with no `custom_vjp` left in it."""

    def plain(*arguments: Arrays) -> Arrays:
        closed = jax.make_jaxpr(function)(*arguments)
        return eval_jaxpr(_without_rules(closed.jaxpr), closed.consts, *jax.tree.leaves(arguments))

    return plain


def _without_rules(part: Any) -> Any:
    """A jaxpr, or a parameter that may hold some. If nothing changes, it is the same object."""
    if type(part) is tuple:
        parts = tuple(map(_without_rules, part))
        return part if _same(parts, part) else parts
    if not hasattr(part, "eqns"):
        return part
    if (inner := getattr(part, "jaxpr", part)) is not part:
        return part if (new := _without_rules(inner)) is inner else part.replace(jaxpr=new)
    equations = list(map(_equation, part.eqns))
    return part if _same(equations, part.eqns) else part.replace(eqns=equations)


def _equation(equation: Any) -> Any:
    if (name := equation.primitive.name).startswith("custom_jvp"):
        return equation
    params = {key: _without_rules(value) for key, value in equation.params.items()}
    if name.startswith("custom_vjp"):
        return equation.replace(
            primitive=closed_call_p, params={"call_jaxpr": params["call_jaxpr"]}
        )
    unchanged = _same(params.values(), equation.params.values())
    return equation if unchanged else equation.replace(params=params)


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
