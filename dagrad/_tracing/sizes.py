"""Whether a program fits in memory, found from its shapes before it runs."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer, eval_context
from jax.extend.core import Jaxpr, Primitive, get_opaque_trace_state, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree

from dagrad._core import limits, tree
from dagrad._core.checks import is_traced
from dagrad.errors import InputError

_COPIES = 64  # a program hardly ever needs more than this many times its largest array
_MARGIN = 1.15  # libraries take up to a tenth more than the compiler plans
_SMALL = 2**28  # bytes that any machine has
_STORED = ("scan", "while", "dot_general", "fft")  # the compiler may never form other results
_CURE = "Use fewer members, steps or runs at once, keep less, or smooth with a shorter lag."


def is_large(nbytes: int) -> bool:
    """Whether a program with such an array is worth measuring."""
    return not jax.export.is_symbolic_dim(nbytes) and _COPIES * nbytes > _SMALL


def check_room(nbytes: int, what: str, cure: str) -> None:
    """Refuse early what a program is certain to hold, before the host prepares for it."""
    shortage = is_large(nbytes) and limits.shortage(nbytes, _all_room, what, cure)
    if shortage and not is_staged():
        raise InputError(shortage)


def check_members(count: int, each: int, copies: int = 2) -> None:
    """For members of `each` bytes. A method holds them at least before and after an analysis."""
    check_room(copies * count * each, f"An ensemble of {count:,} members", "Use fewer members.")


def within_memory(program: Any, arrays: list[Any], fitting: set[Any]) -> Any:
    """`program(arrays)` for a jitted program, unless that cannot fit.

    `fitting` remembers the shapes that have passed.
    """
    batches = _batches(arrays)
    shapes = tuple(getattr(a, "shape", None) for a in arrays), batches, is_traced(arrays)
    if shapes in fitting or jax.config.jax_disable_jit:  # type: ignore
        return program(arrays)
    traced = program.trace(arrays)
    most = _nbytes(_largest(traced)) * math.prod(size for size, _ in batches)
    if is_large(most) and _COPIES * most > _room(jax.local_devices()):
        traced = _mapped(program, arrays, batches) if is_traced(arrays) else traced
        shortage = _shortage(traced, is_traced(arrays))
        if shortage:
            if not is_staged():
                raise InputError(shortage)
            return _refused_later(program(arrays), traced, shortage)
    fitting.add(shapes)
    return program(arrays)


def _shortage(traced: Any, is_abstract: bool) -> str | None:
    # Wherever the program runs, and however it is sharded, its largest array must have room.
    largest = _largest(traced, used=[True] * len(traced.jaxpr.out_avals))
    needed, room = _nbytes(largest), _all_room
    is_placed = not is_abstract or jax.device_count() == 1
    if needed <= room() and is_placed and not (is_staged() or is_traced(traced.jaxpr.consts)):
        compiled = traced.lower().compile()  # a plain call then finds this in JAX's cache
        plan, devices = compiled.memory_analysis(), compiled.runtime_executable().local_devices()
        needed = _MARGIN * (plan.temp_size_in_bytes + plan.output_size_in_bytes) * len(devices)
        largest, room = _largest(traced), functools.partial(_room, devices)
    what = f"This run, with an array of shape {largest.shape},"
    return limits.shortage(needed, room, what, _CURE)


def _refused_later(results: PyTree, traced: Any, shortage: str) -> Any:
    """Inside `jit` only their shapes may be wanted, or only the small ones among the results."""
    small = [_nbytes(each) <= _all_room() for each in traced.jaxpr.out_avals]
    small_ones_fit = _nbytes(_largest(traced, used=small)) <= _all_room()
    arrays, layout = jax.tree.flatten(results)
    return layout.unflatten(
        array if is_small and small_ones_fit else _refused.bind(array, message=shortage)
        for array, is_small in zip(arrays, small, strict=True)
    )


def _room(devices: list[Any]) -> float:
    """Accelerators have their own memory, and CPU devices share the machine's."""
    own = sum((each.memory_stats() or {}).get("bytes_limit", 0) for each in devices)
    return own or limits.memory()


def _all_room() -> float:
    return max(_room(jax.local_devices()), limits.memory()) * jax.process_count()


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run."""
    now = get_opaque_trace_state()
    with eval_context():
        is_plain = now == get_opaque_trace_state()
    return not is_plain and is_traced(jnp.zeros(1))


def _nbytes(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


def _largest(traced: Any, used: list[bool] | None = None) -> ShapedArray:
    """Of all a program's arrays; or of those that it must store, if these results are `used`."""

    def made(jaxpr: Jaxpr) -> Iterator[Any]:
        for equation in jaxpr.eqns:
            if used is None or equation.primitive.name in _STORED:
                yield from equation.outvars
            for inner in jaxprs_in_params(equation.params):
                yield from made(inner)

    jaxpr = traced.jaxpr.jaxpr
    jaxpr = jaxpr if used is None else partial_eval.dce_jaxpr(jaxpr, used)[0]
    arrays = (a.aval for a in [*jaxpr.outvars, *made(jaxpr)] if isinstance(a.aval, ShapedArray))
    return max(arrays, key=_nbytes, default=ShapedArray((), bool))


def is_batched(value: PyTree) -> bool:
    """Whether a `vmap` is seen to map any of it. One outside a `jit` is hidden."""
    return bool(_batches(jax.tree.leaves(value)))


def _batches(arrays: list[Any]) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """The size of each `vmap` that is under way, and which of the arrays it maps."""
    found: dict[tuple[Any, int], list[int]] = {}
    for place, array in enumerate(arrays):
        while isinstance(array, Tracer):
            inner: Any = getattr(array, "val", getattr(array, "primal", None))
            axis = getattr(array, "batch_dim", None)
            if axis is not None:
                tag = array._trace.tag  # type: ignore  # noqa: SLF001
                found.setdefault((tag, inner.shape[axis]), []).append(place)
            array = inner
    return tuple((size, tuple(places)) for (_, size), places in found.items())


def _mapped(function: Callable[..., PyTree], arrays: list[Any], batches: tuple) -> Any:
    """The program traced with the axes that `vmap` hides."""
    shapes = tree.structure(arrays)
    for size, places in batches:
        axes = [0 if i in places else None for i in range(len(arrays))]
        function = jax.vmap(function, [axes])
        shapes = [tree.structure(a, size) if i in places else a for i, a in enumerate(shapes)]
    return jax.jit(function).trace(shapes)


def _refuse(*_: Any, message: str) -> None:
    raise InputError(message)


def _lower(context: Any, array: Any, *, message: str) -> list[Any]:
    if not context.module_context.lowering_parameters.for_export:  # which is for another machine
        raise InputError(message)
    return [array]


_refused = Primitive("refused")
_refused.def_impl(_refuse)
_refused.def_abstract_eval(lambda array, message: array)
mlir.register_lowering(_refused, _lower)
ad.deflinear2(_refused, lambda dy, _, message: [_refused.bind(dy, message=message)])
batching.defvectorized(_refused)
