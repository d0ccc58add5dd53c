"""Both modes of autodiff, where JAX cannot derive the tangent and the adjoint from each other.

That is so for code outside JAX, and for a `custom_vjp` such as Diffrax's default. One primitive
stands for Dᵏf(x)[v₁, …, vₖ], or if `pulled`, for the gradient of ⟨u, Dᵏ⁻¹f(x)[v₂, …, vₖ]⟩. The
derivative and the transpose of either is again one of the two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from dagrad.errors import InputError
from dagrad.linalg import tree

Arrays: TypeAlias = list[Array]


@dataclass(frozen=True, eq=False)
class Products:
    """f and its first derivatives, on lists of arrays. `fixed` ones have no derivative."""

    value: Callable[[Arrays, Arrays], Arrays]  # (fixed, x) ↦ y
    tangent: Callable[[Arrays, Arrays, Arrays], Arrays]  # (fixed, x, dx) ↦ dy
    adjoint: Callable[[Arrays, Arrays, Arrays], Arrays]  # (fixed, x, dy) ↦ dx
    no_second: str | None = None  # the error to raise if JAX cannot differentiate these two

    def __call__(self, fixed: Arrays, x: Arrays) -> Arrays:
        # Not a `custom_jvp`, whose rule JAX may drop after one derivative inside a loop.
        outputs = jax.eval_shape(self.value, fixed, x)
        return _bind([fixed, x], _Site(self, tuple(tree.structure(x)), tuple(outputs)), False, ())


@dataclass(frozen=True, eq=False)
class _Site:
    products: Products
    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]


def _bind(groups: list[Any], site: _Site, pulled: bool, batch: tuple[int, ...]) -> Arrays:
    """`groups` are the fixed arrays, x, and the vectors."""
    leaves = [leaf for group in groups for leaf in group]
    sizes = tuple(map(len, groups))
    return _product.bind(*leaves, site=site, sizes=sizes, pulled=pulled, batch=batch)


def _grouped(leaves: Any, sizes: tuple[int, ...]) -> list[list[Any]]:
    each = iter(leaves)
    return [[next(each) for _ in range(size)] for size in sizes]


def _evaluate(*leaves: Array, site: _Site, sizes: Any, pulled: bool, batch: Any) -> Arrays:
    first = site.products.adjoint if pulled else site.products.tangent

    def one(fixed: Arrays, x: Arrays, *vectors: Arrays) -> Arrays:
        if not vectors:
            return site.products.value(fixed, x)
        if len(vectors) == 1:
            return first(fixed, x, *vectors)
        return jax.jvp(lambda x: one(fixed, x, *vectors[:-1]), (x,), (vectors[-1],))[1]

    function: Callable[..., Arrays] = one
    for _ in batch:
        function = jax.vmap(function)
    return function(*_grouped(leaves, sizes))


def _shapes(*_: Any, site: _Site, sizes: Any, pulled: bool, batch: Any) -> list[ShapedArray]:
    return [
        ShapedArray(batch + a.shape, a.dtype) for a in (site.inputs if pulled else site.outputs)
    ]


def _jvp(primals: Any, tangents: Any, *, site: _Site, sizes: Any, **form: Any) -> tuple[Any, Any]:
    groups, terms = _grouped(primals, sizes), []
    for i, change in list(enumerate(_grouped(tangents, sizes)))[1:]:
        if all(type(leaf) is ad.Zero for leaf in change):
            continue
        if i == 1 and len(groups) > 2 and site.products.no_second:
            raise InputError(site.products.no_second)
        change = list(map(ad.instantiate_zeros, change))
        moved = [*groups, change] if i == 1 else [*groups[:i], change, *groups[i + 1 :]]
        terms.append(_bind(moved, site, **form))
    value = _bind(groups, site, **form)
    return value, [
        sum(each[1:], each[0]) for each in zip(*terms or [tree.zeros(value)], strict=True)
    ]


def _transpose(given: Any, *leaves: Any, site: _Site, sizes: Any, pulled: bool, batch: Any) -> list:
    groups, given = _grouped(leaves, sizes), list(map(ad.instantiate_zeros, given))
    i = next(i for i, group in enumerate(groups) if any(map(ad.is_undefined_primal, group)))
    rest = groups[2:i] + groups[i + 1 :]
    vectors = [*rest, given] if pulled else [given, *rest]
    found = _bind([*groups[:2], *vectors], site, not (pulled and i == 2), batch)
    results: list[Any] = [None] * sum(sizes[:i]) + found + [None] * sum(sizes[i + 1 :])
    return [r if ad.is_undefined_primal(a) else None for a, r in zip(leaves, results, strict=True)]


def _batch(leaves: Any, axes: Any, *, batch: tuple[int, ...], **form: Any) -> tuple[Any, Any]:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    stacked = [
        jnp.broadcast_to(leaf, (size, *leaf.shape)) if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in pairs
    ]
    results = _product.bind(*stacked, batch=(size, *batch), **form)
    return results, [0] * len(results)


_product = Primitive("jacobian_product")
_product.multiple_results = True
_product.def_impl(_evaluate)
_product.def_abstract_eval(_shapes)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate))
ad.primitive_transposes[_product] = _transpose
ad.primitive_jvps[_product] = _jvp
batching.primitive_batchers[_product] = _batch
