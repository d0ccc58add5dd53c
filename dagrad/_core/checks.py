"""Input checks that serve both plain and traced values.

An ingredient states what can be wrong with its values once, as `Fault`s. Values
that are known raise at construction. Traced ones are checked in the compiled program.
"""

import logging
import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from dagrad.errors import AnalysisError, InputError

T = TypeVar("T")


class Fault(NamedTuple):
    """Something that may be wrong with an input. A plain pair does as well.

    Attributes:
        found: whether it is wrong. It may be traced.
        message: the cause and the cure.
    """

    found: ArrayLike
    message: str


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def inspectable(value: Any) -> tuple[Any, Any]:
    """The array library that can inspect this value now, and the value as its array."""
    if is_traced(value):
        return jnp, jax.lax.stop_gradient(value)
    return np, jax.tree.map(np.asarray, value)


def refuse(faults: Iterable[Fault]) -> None:
    """Raise for the first fault that is already known to be present."""
    for found, message in faults:
        if not is_traced(found) and found:
            raise InputError(message)


def named(name: str, faults: Iterable[Fault]) -> Iterator[Fault]:
    return (Fault(found, f"{name}: {message}") for found, message in faults)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put an argument's name before any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__


def not_finite(value: Any, name: str) -> Fault:
    xp, value = inspectable(value)
    return Fault(
        ~xp.isfinite(xp.asarray(value)).all(), f"{name} holds NaN or infinity; give finite numbers."
    )


def negative(value: Any, name: str) -> Fault:
    return Fault((inspectable(value)[1] < 0).any(), f"{name} is negative; it must be 0 or more.")


def not_positive(value: Any, name: str) -> Fault:
    xp, value = inspectable(value)
    value = xp.asarray(value)
    return Fault(~(xp.isfinite(value) & (value > 0)).all(), f"{name} must be positive and finite.")


def not_a_share(value: Any, name: str, most: float = 1) -> Fault:
    share = inspectable(value)[1]
    return Fault(~((share >= 0) & (share <= most)), f"{name} must lie between 0 and {most:g}.")


def _after(value: T, one: Float[Array, ""]) -> T:
    """The value, times a 1 that has passed a check.

    The compiler drops a check that no result needs, and a derivative may not need the value.
    It does need the factor.
    """

    def tie(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        return jnp.multiply(leaf, one.astype(leaf.dtype))

    return jax.tree.map(tie, value)


def _one_unless(failed: Array, index: Array, messages: list[str]) -> Float[Array, ""]:
    """A TPU may swallow an error, and Equinox then waits for the keyboard. So there the message is
    logged as well as raised, and the 1 becomes NaN."""
    one, texts = jnp.float32(1), tuple(messages)  # with a list, no two traces would be equal

    def report(index: np.ndarray) -> None:
        logging.getLogger("dagrad").error(texts[int(index)])
        raise AnalysisError(texts[int(index)])

    def on_tpu() -> Array:
        def fail() -> Array:
            return jnp.nan * jax.pure_callback(report, one, unvmap_max(failed * index))

        return jax.lax.cond(unvmap_any(failed), fail, lambda: one)

    return jax.lax.platform_dependent(
        tpu=on_tpu, default=lambda: eqx.branched_error_if(one, failed, index, messages)
    )


def fail_if(value: T, failed: ArrayLike, message: str) -> T:
    """Pass a value on, or raise: now if the outcome is known, else when the program runs."""
    if is_traced(failed):
        return _after(value, _one_unless(jnp.any(failed), jnp.int32(0), [message]))
    if failed:
        raise AnalysisError(message)
    return value


def raise_outcome(
    value: T, outcome: Array, messages: list[str], failures: int, note: str = ""
) -> T:
    """Pass a value on if `outcome` is 0, or raise `messages[outcome]`.

    The first `failures` messages are failed computations; the rest are faults in the input.
    """
    if is_traced(outcome):
        return _after(value, _one_unless(outcome != 0, outcome, messages))
    index = int(outcome)
    if index:
        raise (
            AnalysisError(note + messages[index])
            if index < failures
            else InputError(messages[index])
        )
    return value


def as_count(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def check_choice(value: Any, name: str, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def output_of(function: Callable[..., PyTree], name: str, *arguments: PyTree) -> PyTree:
    """The shapes that a user's function returns, found without running it."""
    with explaining(name, arguments[0]):
        return jax.eval_shape(lambda *given: function(*given), *arguments)


@contextmanager
def explaining(name: str, state: PyTree) -> Iterator[None]:
    """Turn any failure of a user's function on this state into an `InputError` that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        shapes = jax.tree.map(lambda a: tuple(a.shape), state)
        raise InputError(
            f"{name} failed on a state of shape {shapes}. It must be a pure JAX function "
            f"that accepts this state. {type(error).__name__}: {error}"
        ) from error


def check_max_failed(share: Any) -> None:
    if not isinstance(share, int | float) or not 0 <= share <= 0.5:
        raise InputError(f"max_failed is a share of the members, from 0 to 0.5, not {share!r}.")


@jax.jit
def finite_rows(leaves: list[Array]) -> Bool[Array, " N"]:
    """Which members are finite in every leaf. A product is the quickest way to read them all."""
    rows = [a.reshape(len(a), -1) for a in jax.lax.stop_gradient(leaves)]
    # So small a weight keeps a sum of finite values finite.
    sums = [jnp.matmul(a, jnp.full(a.shape[1], 2.0**-40), precision="highest") for a in rows]
    return jnp.isfinite(jnp.stack(sums)).all(0)


def too_many_failed(members: PyTree, max_failed: float, name: str) -> Fault:
    """For leaves with the members on their first axis."""
    with jax.ensure_compile_time_eval():
        failed = ~inspectable(finite_rows(jax.tree.leaves(members)))[1]
    most = min(int(max_failed * len(failed)), len(failed) - 2)
    return Fault(
        failed.sum() > most,
        f"{name} holds NaN or infinity in more than {most} of its {len(failed)} members, which is "
        "the most that `max_failed` lets be left out. Run those members again.",
    )
