"""A denoiser of long trajectories, from one of short stretches (Rozet and Louppe 2023)."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from dagrad._core import tree
from dagrad._core.checks import as_count
from dagrad._core.tree import Scalar
from dagrad._tracing.callables import as_callable
from dagrad._tracing.calls import call
from dagrad.errors import InputError


class Stitched(eqx.Module):
    """Denoise each time from the stretch that has it in the middle, or as near to that as may be.

    Time is the first axis of every array of the state. What lies beyond a stretch is not seen, so
    make it several times as long as the process remembers.

    Args:
        denoiser: `denoiser(x, sigma)`, for a stretch.
        length: how many times a stretch has.
    """

    denoiser: Callable[..., PyTree] = eqx.field(converter=partial(as_callable, name="denoiser"))
    length: int = eqx.field(static=True, converter=partial(as_count, name="length"))

    def __call__(self, trajectory: PyTree, sigma: Scalar) -> PyTree:
        times, *others = {np.shape(part)[:1] for part in jax.tree.leaves(trajectory)}
        if others or times < (self.length,):
            raise InputError(
                f"Stitched needs one first axis of {self.length} times or more in all of the "
                f"state, which has shape {tree.shapes(trajectory)}."
            )
        every, starts = np.arange(*times), np.arange(times[0] - self.length + 1)
        stretches = jax.tree.map(lambda x: x[starts[:, None] + every[: self.length]], trajectory)
        denoised = jax.vmap(lambda x: call(self.denoiser, x, sigma))(stretches)
        nearest = np.clip(every - self.length // 2, 0, starts[-1])
        return jax.tree.map(lambda x: x[nearest, every - nearest], denoised)
