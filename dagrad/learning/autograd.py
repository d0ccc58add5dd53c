"""A JAX function as an operation of PyTorch's autograd."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.dlpack
import jax.numpy as jnp
import torch
from jaxtyping import Array, ArrayLike, PyTree

from dagrad._core.partition import Packed
from dagrad._tracing.compiled import compiled
from dagrad._tracing.snapshots import snapshot
from dagrad._tracing.traced import traced

_OnArrays: TypeAlias = Callable[[list[Array]], PyTree]

# For each kind of call, the snapshot of the function when it was last traced, and that trace.
_Traces: TypeAlias = dict[Hashable, tuple[list[object] | None, _OnArrays]]

_KEPT = 16
_apply_pullback = jax.jit(lambda pull, dy: pull(dy))


def bridged(function: Callable[..., PyTree], jit: bool) -> Callable[..., PyTree]:
    traces: _Traces | None = {} if jit else None

    @functools.wraps(function, updated=())
    def on_tensors(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        leaves, layout = jax.tree.flatten((arguments, keywords))
        others = [None if torch.is_tensor(leaf) else leaf for leaf in leaves]
        call = _Invocation(_Flat(function, layout, others), traces)
        return call([leaf for leaf in leaves if torch.is_tensor(leaf)])

    return on_tensors


class _Flat(eqx.Module):
    """The user's function, on the list of those arguments that were tensors."""

    function: Callable[..., PyTree]
    layout: Any = eqx.field(static=True)
    others: list[Any]

    def __call__(self, x: list[Array]) -> PyTree:
        given = iter(x)
        arguments, keywords = self.layout.unflatten(
            next(given) if other is None else other for other in self.others
        )
        return self.function(*arguments, **keywords)


class _Pulled(eqx.Module):
    """(x, dy) ↦ dx, in PyTorch's convention for complex values."""

    function: _OnArrays
    count: int
    moving: tuple[int, ...]

    def __call__(self, both: list[Array]) -> list[Array]:
        pull = _with_pullback(self.function, both[: self.count], self.moving)[1]
        return list(map(jnp.conj, pull(list(map(jnp.conj, both[self.count :])))[0]))


class _Pushed(eqx.Module):
    function: _OnArrays
    moving: tuple[int, ...]

    def __call__(self, both: list[Array]) -> list[Array]:
        x, dx = both[: -len(self.moving)], both[-len(self.moving) :]
        of_moving = functools.partial(_split, self.function, x, self.moving)
        return jax.jvp(lambda some: of_moving(some)[0], ([x[i] for i in self.moving],), (dx,))[1]


class _Mapped(eqx.Module):
    function: _OnArrays
    axes: tuple[int | None, ...]

    def __call__(self, x: list[Array]) -> PyTree:
        return eqx.filter_vmap(self.function, in_axes=(list(self.axes),))(x)


def _split(
    function: _OnArrays, x: list[Array], moving: tuple[int, ...], some: list[Array]
) -> tuple[list, Packed]:
    """The results that have derivatives, and all of them."""
    changed = dict(zip(moving, some, strict=True))
    result = Packed(function([changed.get(i, a) for i, a in enumerate(x)]))
    return [a for a in result.arrays if eqx.is_inexact_array(a)], result


def _with_pullback(
    function: _OnArrays, x: list[Array], moving: tuple[int, ...]
) -> tuple[Packed, Any]:
    of_moving = functools.partial(_split, function, x, moving)
    if not moving:
        return of_moving([])[1], None
    _, pull, result = jax.vjp(of_moving, [x[i] for i in moving], has_aux=True)
    return result, pull


_compiled_with_pullback = compiled(_with_pullback)


class _Invocation:
    """One call, which carries what autograd cannot: the pullback and the results' structure."""

    def __init__(self, function: _OnArrays, traces: _Traces | None) -> None:
        self.function, self.traces, self.jit = function, traces, traces is not None
        self.is_wide = False
        self.result: Any = None
        self.pull: Any = None

    def __call__(self, x: list[torch.Tensor]) -> PyTree:
        wanted = torch.is_grad_enabled()
        self.moving = tuple(i for i, a in enumerate(x) if wanted and a.requires_grad)
        y = iter(_Operation.apply(self, *x))  # type: ignore
        if not (jax.config.read("jax_enable_x64") or _has_doubles(x)):  # only integers were wide
            y = (a.float() if a.dtype == torch.float64 else a for a in y)
        pairs = zip(self.result.arrays, self.result.others, strict=True)
        return self.result.layout.unflatten(other if a is None else next(y) for a, other in pairs)

    def then(self, function: _OnArrays) -> "_Invocation":
        return _Invocation(function, self.traces)

    def traced(self, arrays: list[Array]) -> _OnArrays:
        """Tracing takes longer than a small analysis, so it waits until something changes."""
        if self.traces is None or jax.config.jax_disable_jit:  # type: ignore
            return self.function
        key = type(self.function), self.is_wide, *map(jax.typeof, arrays)
        now, (before, function) = snapshot(self.function), self.traces.pop(key, (None, None))
        if now is None or now != before or function is None:
            function = traced(self.function, arrays)
        if function is not self.function:  # which holds the caller's own arrays
            self.traces[key] = now, function
        if len(self.traces) > _KEPT:
            del self.traces[next(iter(self.traces))]
        return function


def _needs_64_bits(x: tuple[torch.Tensor, ...]) -> bool:
    """JAX would round float64 to float32, and wrap int64 round, without a word.

    Whole numbers beside narrower floats are most often indices, and count only if they are large.
    """
    floats = [a.dtype for a in x if _has_derivative(a)]
    longs = [a for a in x if a.dtype in (torch.int64, torch.uint64)]
    is_large = any(bool((a != a.int().to(a.dtype)).any()) for a in longs) if floats else bool(longs)
    return is_large or _has_doubles(x)


def _has_doubles(x: Sequence[torch.Tensor]) -> bool:
    return any(a.dtype in (torch.float64, torch.complex128) for a in x)


def _to_jax(tensor: torch.Tensor) -> Array:
    return jax.dlpack.from_dlpack(tensor.detach().resolve_conj().resolve_neg().contiguous())


def _to_torch(array: ArrayLike) -> torch.Tensor:
    return torch.from_dlpack(jax.block_until_ready(jnp.asarray(array)))


def _has_derivative(tensor: torch.Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(call: _Invocation, *x: torch.Tensor) -> tuple[torch.Tensor, ...]:
        call.is_wide = jax.config.read("jax_enable_x64") or _needs_64_bits(x)
        with jax.enable_x64(call.is_wide):
            arrays = list(map(_to_jax, x))
            run = _compiled_with_pullback if call.jit else _with_pullback
            call.result, call.pull = run(call.traced(arrays), arrays, call.moving)
            return tuple(_to_torch(a) for a in call.result.arrays if a is not None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[torch.Tensor, ...]) -> None:
        ctx.call = inputs[0]
        ctx.count = len(inputs) - 1
        ctx.has_derivative = list(map(_has_derivative, output))
        ctx.mark_non_differentiable(*(a for a in output if not _has_derivative(a)))
        # The pullback shares their memory, so autograd must notice a change in place.
        ctx.save_for_backward(*inputs[1:], *output)
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *seeds: torch.Tensor) -> tuple:
        call = ctx.call
        x = ctx.saved_tensors[: ctx.count]
        dy = [a for a, wanted in zip(seeds, ctx.has_derivative, strict=True) if wanted]
        moving = tuple(i for i in range(ctx.count) if ctx.needs_input_grad[i + 1])
        if torch.is_grad_enabled() or moving != call.moving or not all(map(_is_plain, dy)):
            dx = call.then(_Pulled(call.function, ctx.count, moving))([*x, *dy])
        else:
            with jax.enable_x64(call.is_wide):
                given = [_to_jax(a.conj()) for a in dy]
                (found,) = _apply_pullback(call.pull, given) if call.jit else call.pull(given)
                # Autograd adds into a gradient in place, and JAX may give one array for several.
                dx = [_to_torch(a).conj().resolve_conj().clone() for a in found]
        return None, *map(dict(zip(moving, dx, strict=True)).get, range(ctx.count))

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: torch.Tensor | None) -> tuple:  # type: ignore
        x = ctx.saved_tensors[: ctx.count]
        moving = tuple(i for i, a in enumerate(changes) if a is not None and _has_derivative(x[i]))
        pushed = ctx.call.then(_Pushed(ctx.call.function, moving))
        dy = iter(pushed([*x, *(changes[i] for i in moving)]))
        return tuple(next(dy) if wanted else None for wanted in ctx.has_derivative)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, call: _Invocation, *x: torch.Tensor) -> tuple:  # type: ignore
        mapped = call.then(_Mapped(call.function, tuple(in_dims[1:])))
        y = tuple(a for a in jax.tree.leaves(mapped(list(x))) if torch.is_tensor(a))
        call.result = mapped.result
        return y, (0,) * len(y)


def _is_plain(tensor: torch.Tensor) -> bool:
    """Inside `torch.vmap` and its kin, a tensor has no memory of its own."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True
