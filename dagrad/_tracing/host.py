"""Calling a user's foreign code from a compiled program."""

import os
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import PyTree


def _has_one_thread() -> bool:
    """Whether programs run on the CPU, with one thread in JAX's pool."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = os.environ.get("PJRT_NPROC") or os.environ.get("NPROC") or str(usable)
    return threads == "1" and jax.default_backend() == "cpu"


def call_on_host(
    function: Callable[..., PyTree], like: PyTree, *arguments: PyTree, vmap_method: str
) -> PyTree:
    """`jax.pure_callback`, except where that would hang.

    It leaves the copying of a large argument to another thread of the pool, and so with one thread
    it waits for ever. There the program's own buffers are read instead.
    """
    if not _has_one_thread():
        return jax.pure_callback(function, like, *arguments, vmap_method=vmap_method)

    def into(_: object, outputs: PyTree, *inputs: PyTree) -> None:
        results = function(*jax.tree.map(lambda a: np.asarray(a).copy(), inputs))
        for output, result in zip(*map(jax.tree.leaves, (outputs, results)), strict=True):
            np.copyto(np.asarray(output), np.reshape(result, output.shape))

    return buffer_callback(into, like, vmap_method=vmap_method)(*arguments)
