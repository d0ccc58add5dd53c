"""The device that a program is being traced for, which decides its shape.

A CPU takes a branch for nothing, and works best within its cache. On an accelerator every branch,
and every turn of a loop of unknown length, waits for the host.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import jax
from jaxtyping import Array, Bool, PyTree

from dagrad._core import tree
from dagrad._core.checks import is_traced

T = TypeVar("T")


def device() -> jax.Device:  # type: ignore
    chosen = jax.config.jax_default_device  # type: ignore
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return device().platform == "cpu"


def has_float64() -> bool:
    return device().platform != "tpu"


@contextmanager
def in_float64() -> Iterator[None]:
    """For work that cannot do without it. Beside a TPU, that goes to the host."""
    with jax.enable_x64(True), nullcontext() if has_float64() else jax.default_device("cpu"):
        yield


def following(arrays: PyTree) -> AbstractContextManager:
    """Makes `device` the one that these arrays have been put on, if that is of another kind.

    JAX keeps a trace for each default device. An array inside `jit` does not say where it is.
    """
    for array in jax.tree.leaves(arrays):
        if isinstance(array, jax.Array) and not is_traced(array) and array.committed:
            held = next(iter(array.sharding.addressable_devices))
            is_other = held.platform != device().platform
            return jax.default_device(held) if is_other else nullcontext()
    return nullcontext()


def either(condition: Bool[Array, ""], first: Callable[[], T], second: Callable[[], T]) -> T:
    """`jax.lax.cond` on a CPU. An accelerator computes both, so each must be safe to."""
    if on_cpu():
        return jax.lax.cond(condition, first, second)
    return tree.where(condition, first(), second())
