"""The turn from a fast algorithm to a stable one, which is compiled when a problem first needs it.

A plain call first runs a program without the stable branches, which only notes whether one was
needed. `compiled` then builds the whole program. Inside the user's own `jit` no second try is
possible, so there every branch is compiled.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool

from dagrad._core import tree
from dagrad._core.checks import is_traced
from dagrad._core.devices import on_cpu

P = ParamSpec("P")
T = TypeVar("T")
Missed: TypeAlias = Bool[Array, "..."] | None  # None if no branch was left out


class _Scope(NamedTuple):
    trace: object  # a flag can be noted only in this one, and not in a loop or a `vmap` within it
    flags: list[Array]


_scope: ContextVar[_Scope | None] = ContextVar("scope", default=None)


def _flags() -> list[Array] | None:
    scope = _scope.get()
    return scope.flags if scope and scope.trace == get_opaque_trace_state() else None


def fall_back_if(needed: Bool[Array, ""], stable: Callable[[], T], fast: Callable[[], T]) -> T:
    """A branch that stays one under `vmap`, where the whole batch goes the same way."""
    if not is_traced(needed):
        return stable() if needed else fast()
    needed, flags = unvmap_any(needed), _flags()
    if flags is None:
        # Recomputed, or a derivative would keep room for its workings in the usual case too.
        return jax.lax.cond(needed, jax.checkpoint(stable, prevent_cse=False), fast)
    flags.append(needed)
    if not on_cpu():
        return fast()
    # Still a branch, so that the compiler rounds the fast one as it does in the whole program.
    return jax.lax.cond(needed, lambda: tree.zeros(jax.eval_shape(fast)), fast)


@contextmanager
def _new_scope(leaving_out: bool) -> Iterator[list[Array]]:
    flags: list[Array] = []
    token = _scope.set(_Scope(get_opaque_trace_state(), flags) if leaving_out else None)
    try:
        yield flags
    finally:
        _scope.reset(token)


def with_missed(
    function: Callable[P, T], leaving_out: bool | None = None
) -> Callable[P, tuple[T, Missed]]:
    """The function, with a second result: whether it needed a branch that was left out.

    By default it leaves them out if the present trace does. Wrap the body of a loop or a branch in
    it, and give that result to `note_missed`.
    """
    leaving_out = _flags() is not None if leaving_out is None else leaving_out

    def run(*arguments: P.args, **keywords: P.kwargs) -> tuple[T, Missed]:
        with _new_scope(leaving_out) as flags:
            result = function(*arguments, **keywords)
        return result, unvmap_any(functools.reduce(jnp.logical_or, flags)) if flags else None

    return run


def note_missed(missed: Missed) -> None:
    if missed is not None:
        flags = _flags()
        assert flags is not None, "only the trace that called `with_missed` can note its result"
        flags.append(missed.any())


def when(condition: Bool[Array, ""], function: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`jax.lax.cond`, in whose first branch the stable algorithms may be left out too."""
    run = with_missed(function)
    found: list[Missed] = []

    def first() -> tuple[T, Array]:
        result, missed = run()
        found.append(missed)
        return result, jnp.asarray(False) if missed is None else missed

    result, missed = jax.lax.cond(condition, first, lambda: (otherwise(), jnp.asarray(False)))
    note_missed(None if found[0] is None else missed)
    return result
