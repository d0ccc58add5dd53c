"""Compilation that the user did not ask for, and so must never notice."""

import functools
import logging
import re
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from dagrad._core.checks import is_traced
from dagrad._core.devices import following
from dagrad._core.partition import Packed
from dagrad._tracing.branches import Missed, with_missed
from dagrad._tracing.keys import Key
from dagrad._tracing.matmuls import full_precision
from dagrad._tracing.meshes import on_any_mesh, on_each_device
from dagrad._tracing.sizes import is_staged, within_memory
from dagrad._tracing.traced import Traced, trace
from dagrad._tracing.user_code import holds_user_code, without_user_code
from dagrad.errors import AnalysisError

P = ParamSpec("P")
T = TypeVar("T")
Arrays: TypeAlias = list[Array | Tracer | np.ndarray | np.generic | None]
Traces: TypeAlias = dict[Hashable, Traced]

_KEPT = 32
_CALLBACKS = logging.getLogger("jax._src.callback")
_ARRAYS = jax.Array, Tracer, np.ndarray, np.generic
_traces: ContextVar[Traces | None] = ContextVar("traces", default=None)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Like `eqx.filter_jit`, but a call whose arguments hold a user's code is traced each time.

    It is compiled again only if that trace differs. Stable branches wait until they are needed, and
    a program that cannot fit in memory is refused before it runs.
    """
    calls: OrderedDict[Hashable, _Programs] = OrderedDict()
    shared: OrderedDict[Hashable, OrderedDict[Hashable, _Jitted]] = OrderedDict()

    def programs_for(settings: tuple[object, ...]) -> _Programs:
        if not holds_user_code(settings):
            return _Programs(function.__name__, OrderedDict(), has_user_code=False)
        # The trace stands for the user's code, so calls with other closures may share a program.
        try:
            key = Key(without_user_code(settings))
        except TypeError:  # a static field that cannot be hashed
            key = Key(*settings)
        return _Programs(function.__name__, _latest(shared, key, OrderedDict), has_user_code=True)

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        leaves, layout = jax.tree.flatten((arguments, keywords))
        arrays: Arrays = [leaf if isinstance(leaf, _ARRAYS) else None for leaf in leaves]
        others = [leaf if a is None else None for leaf, a in zip(leaves, arrays, strict=True)]

        def flat(leaving_out: bool, arrays: Arrays) -> tuple[T, Missed]:
            given = (b if a is None else a for a, b in zip(arrays, others, strict=True))
            arguments, keywords = layout.unflatten(given)
            return with_missed(functools.partial(function, *arguments, **keywords), leaving_out)()

        settings = layout, *others
        programs = _latest(calls, Key(*settings), lambda: programs_for(settings))
        with following(arrays):
            return on_each_device(functools.partial(programs.run, flat), arrays)

    return on_any_mesh(call)


@contextmanager
def reusing(traces: Traces) -> Iterator[None]:
    """For a loop within one call of the user's. Each program is traced once, into `traces`."""
    token = _traces.set(traces)
    try:
        yield
    finally:
        _traces.reset(token)


def _latest(table: OrderedDict[Hashable, T], key: Hashable, make: Callable[[], T]) -> T:
    """Only the latest entries stay, or a sweep over a setting would exhaust the memory."""
    value = table.pop(key, None)
    value = table[key] = make() if value is None else value
    if len(table) > _KEPT:
        table.popitem(last=False)
    return value


@dataclass(eq=False)
class _Programs:
    """Of one function, for arguments that differ only in their arrays."""

    name: str
    jitted: OrderedDict[Hashable, "_Jitted"]
    has_user_code: bool
    has_left_out: bool = False
    needs_all: bool = False

    def run(self, flat: Callable[[bool, Arrays], tuple[T, Missed]], arrays: Arrays) -> T:
        if not self.needs_all and not is_staged():
            try:
                result, missed = self._run(flat, True, arrays)
                if missed is None or not (is_traced(missed) or missed):
                    return result
            except (_FailedInside, jax.errors.JaxRuntimeError):
                if not self.has_left_out:
                    raise
            self.needs_all = True
        return self._run(flat, False, arrays)[0]

    def _run(
        self, flat: Callable[[bool, Arrays], tuple[T, Missed]], leaving_out: bool, arrays: Arrays
    ) -> tuple[T, Missed]:
        def packed(arrays: Arrays) -> Packed:
            with full_precision():
                result, missed = flat(leaving_out, arrays)
            self.has_left_out |= missed is not None
            return Packed((result, missed))

        if jax.config.jax_disable_jit:  # type: ignore
            return _Jitted(packed, self.name)(arrays).unpack()
        if not self.has_user_code:
            return self._jitted(leaving_out, packed)(arrays).unpack()
        traces = _traces.get()
        traces = {} if traces is None else traces
        inputs = [a for a in arrays if a is not None]
        key = self, leaving_out, *map(jax.typeof, inputs)
        if key not in traces:
            traces[key] = trace(packed, arrays)
        traced = traces[key]
        run = self._jitted((leaving_out, traced.program), traced.program.evaluate)
        return traced.result(run([*traced.constants, *inputs])).unpack()

    def _jitted(self, key: Hashable, function: Callable[[list], PyTree]) -> "_Jitted":
        return _latest(self.jitted, key, lambda: _Jitted(function, self.name))


class _Jitted:
    def __init__(self, function: Callable[[list], PyTree], name: str) -> None:
        def run(arrays: list) -> PyTree:
            return function(arrays)

        run.__name__ = run.__qualname__ = name
        self.run = jax.jit(run)
        self.fitting: set[Hashable] = set()

    def __call__(self, arrays: list) -> PyTree:
        _CALLBACKS.addFilter(_is_unexpected)
        try:
            result = within_memory(self.run, arrays, self.fitting)
            first = next(iter(jax.tree.leaves(result)), None)
            if not isinstance(first, Tracer):
                jax.block_until_ready(first)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            found = re.search(r"(?:_EquinoxRuntime|Analysis)Error: (.*)", str(error))
            if found:
                raise _FailedInside(found[1]) from None
            raise
        finally:
            _CALLBACKS.removeFilter(_is_unexpected)
        return result


class _FailedInside(AnalysisError, eqx.EquinoxRuntimeError):
    """A check that failed in a compiled program, without JAX's long account of it."""


def _is_unexpected(record: logging.LogRecord) -> bool:
    return not record.exc_info or "EquinoxRuntimeError" not in type(record.exc_info[1]).__name__
