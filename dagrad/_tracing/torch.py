"""A module of PyTorch as a JAX function, through host callbacks, with derivatives of any order."""

import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dagrad._tracing.host import call_on_host
from dagrad._tracing.products import Arrays, Places, Products, Some
from dagrad._tracing.torch_derivatives import (
    NO_SECOND,
    OnTensors,
    abilities,
    no_tangent,
    pulled,
    pushed,
)
from dagrad.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor


# XLA may call back from several threads, and a call lends the module other weights.
_ONE_AT_A_TIME = threading.RLock()


def is_torch(value: Any) -> bool:
    """Whether this is a `torch.nn.Module`, found without importing PyTorch."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


class Torch(eqx.Module):
    """The module, with `weights` in place of its own. It reads the rest anew at each call."""

    module: Any = eqx.field(static=True)
    weights: Mapping[str, Array] | None = None

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.module.forward)

    def __call__(self, *arguments: PyTree) -> PyTree:
        import torch

        module, (leaves, layout) = (
            self.module,
            jax.tree.flatten((dict(self.weights or {}), arguments)),
        )
        leaves = list(map(jnp.asarray, leaves))
        first = jax.tree.leaves(layout.unflatten(leaves)[1])[0]
        precision = getattr(torch, jnp.result_type(jnp.real(first), 0.0).name)

        def run(tensors: "list[Tensor]", own: "Mapping[str, Tensor]") -> PyTree:
            device = next((each.device for each in own.values()), None)
            # A module may change its argument in place, which autograd allows only of a copy.
            weights, given = layout.unflatten(each.to(device, copy=True) for each in tensors)
            state = {name: each.detach() for name, each in own.items()} | weights
            state = {n: a.to(precision) if a.is_floating_point() else a for n, a in state.items()}
            with _differentiable_kernels():
                return torch.func.functional_call(module, state, tuple(given))

        def whole(tensors: "list[Tensor]") -> "list[Tensor]":
            if [part.training for part in module.modules()] != modes:
                raise InputError("The module was switched to or from training since it was traced.")
            return jax.tree.leaves(run(tensors, _own(module)))

        modes = [part.training for part in module.modules()]
        with _ONE_AT_A_TIME:
            x, example = _tried(run, module, leaves)
            results, returned = jax.tree.flatten(example)
            is_twice, has_tangent = abilities(whole, x)
        like = [
            jax.ShapeDtypeStruct(a.shape, jax.dtypes.canonicalize_dtype(_numpy(a).dtype))
            for a in results
        ]
        products = _lifted(whole, like, (module, layout, *modes), True)
        if not is_twice:
            products = replace(products, no_second=NO_SECOND)
        if not has_tangent:
            products = replace(products, tangent=no_tangent, has_tangent=False)
        return returned.unflatten(products(leaves))


def _own(module: Any) -> "dict[str, Tensor]":
    return dict(module.named_parameters()) | dict(module.named_buffers())


@contextmanager
def _differentiable_kernels() -> Iterator[None]:
    """The fused kernels of attention have no second derivative, from which a tangent is made."""
    import torch
    from torch.nn.attention import SDPBackend, sdpa_kernel

    with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False):
        yield


def _tried(run: Callable[..., PyTree], module: Any, like: Arrays) -> "tuple[list[Tensor], PyTree]":
    """Arguments that the module takes, and its result. It must give the same each time."""
    import torch

    rng = np.random.default_rng(0)
    is_real = [jnp.issubdtype(a.dtype, jnp.inexact) for a in like]
    signs = [rng.normal(size=a.shape) * real for a, real in zip(like, is_real, strict=True)]
    buffers = {name: each.clone() for name, each in module.named_buffers()}
    found: tuple[list[Tensor], PyTree] = [], None
    with torch.no_grad(), torch.random.fork_rng([]):
        for shares in ([0 * a for a in signs], list(map(np.abs, signs)), signs):
            trial = [
                torch.from_numpy(np.array(a, b.dtype)) for a, b in zip(shares, like, strict=True)
            ]
            with suppress(*[Exception] * any(np.any(a) for a in shares)):  # outside its domain
                seed, own = torch.get_rng_state(), _own(module) | buffers
                result = run(trial, own)
                # If it draws numbers, two results may well agree by chance.
                count = 1 if torch.equal(seed, torch.get_rng_state()) else 20
                is_steady = all(_agree(result, run(trial, own)) for _ in range(count))
                found = trial, result
                if not (is_steady and _agree(buffers, dict(module.named_buffers()))):
                    break
        else:
            return found
    raise InputError(
        "The module answers differently each time, or changes its own buffers, as dropout and "
        "batch normalisation do in training. Call `module.eval()` first."
    )


def _agree(first: PyTree, second: PyTree) -> bool:
    """To rounding, since a GPU may add in any order."""

    def values(tensor: "Tensor") -> np.ndarray:
        stored = tensor.coalesce() if tensor.is_sparse else tensor
        stored = stored.values() if "sparse" in str(stored.layout) else stored
        return _numpy(stored.float() if stored.element_size() < 4 else stored)

    pairs = zip(*(map(values, jax.tree.leaves(each)) for each in (first, second)), strict=True)
    return all(
        np.allclose(a, b, 1e-5, 1e-6 * np.nan_to_num(abs(a * 1.0)).max(initial=0), True)
        for a, b in pairs
    )


def _numpy(tensor: "Tensor") -> np.ndarray:
    return tensor.detach().cpu().resolve_conj().numpy()


def _lifted(
    function: OnTensors,
    like: list[jax.ShapeDtypeStruct],
    source: object = None,
    at_once: bool = False,
) -> Products:
    """Each derivative is again a function of tensors, and is lifted in the same way."""

    def value(x: Arrays) -> Arrays:
        on_host = functools.partial(_on_host, function, like, x[0].ndim, at_once)
        return list(call_on_host(on_host, like, *x, vmap_method="expand_dims"))

    def tangent(x: Arrays, dx: Some) -> Arrays:
        return _lifted(functools.partial(pushed, function, tuple(dx)), like)([*x, *dx.values()])

    def adjoint(x: Arrays, dy: Arrays, places: Places) -> Arrays:
        shapes = [jax.ShapeDtypeStruct(x[i].shape, x[i].dtype) for i in places]
        return _lifted(functools.partial(pulled, function, len(x), places), shapes)([*x, *dy])

    return Products(value, tangent, adjoint, source)


def _on_host(
    function: OnTensors, like: list[jax.ShapeDtypeStruct], rank: int, at_once: bool, *x: PyTree
) -> list[np.ndarray]:
    """`rank` is that of the first argument, so any further axes are those of a `vmap`."""
    import torch

    axes = np.ndim(x[0]) - rank
    batch = np.broadcast_shapes(*(np.shape(a)[:axes] for a in x))
    tensors = [torch.from_numpy(np.array(a)) for a in x]
    rows = [a.expand((*batch, *a.shape[axes:])).reshape((-1, *a.shape[axes:])) for a in tensors]
    with _ONE_AT_A_TIME, torch.no_grad():
        results = None
        if at_once and axes:
            shared = [all(n == 1 for n in a.shape[:axes]) for a in tensors]
            given = [row[0] if same else row for row, same in zip(rows, shared, strict=True)]
            try:
                results = torch.vmap(function, ([None if s else 0 for s in shared],))(given)
            except (RuntimeError, ValueError):  # it branches on values, or has a rule of its own
                results = None
        if results is None:
            each = (function(list(row)) for row in zip(*rows, strict=True))
            results = [torch.stack(column) for column in zip(*each, strict=True)]
    pairs = zip(results, like, strict=True)
    return [_numpy(a).reshape((*batch, *b.shape)).astype(b.dtype) for a, b in pairs]
