"""A correlation on a geometry, by its full matrix. The fast forms build on this one."""

import math
from collections.abc import Iterable
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from dagrad._core.checks import Fault
from dagrad.covariance.base import Entries
from dagrad.covariance.kernels import Kernel
from dagrad.grids.base import Grid
from dagrad.linalg.dense import matmul, symmetric_root


def fast_length(least: float) -> int:
    """The first length from `least` on that an FFT is quick at."""
    return cast(int, next_fast_len(math.ceil(least), real=True))


class Correlation:
    """The operator whose entries are kernel(distance). `extent` is the shape of its control."""

    def __init__(self, grid: Grid, kernel: Kernel, extent: tuple[int, ...]) -> None:
        self.grid, self.kernel, self.extent = grid, kernel, extent
        self.dtype = kernel.length.dtype

    def entries(self) -> Entries:
        return lambda i, j: self.kernel(self.grid.distance(i, j, self.dtype))

    def matrix(self) -> Float[Array, "n n"]:
        index = jnp.arange(self.grid.size)
        return self.entries()(index[:, None], index)

    def apply(self, x: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
        return matmul(self.matrix(), x.ravel()).reshape(x.shape)

    def root(self, control: Float[Array, "*extent"]) -> Float[Array, "*grid"]:
        return matmul(symmetric_root(self.matrix()), control.ravel()).reshape(self.grid.shape)

    def faults(self) -> Iterable[Fault]:
        return ()
