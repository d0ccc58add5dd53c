"""The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013)."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dagrad import InputError
from dagrad.analysis import EnsembleMethod, Sample


def _factors(given: Any) -> tuple[float, ...]:
    whole = isinstance(given, int | np.integer)
    factors = [1.0] * int(given) if whole else np.asarray(given, float).tolist()
    if (
        not isinstance(factors, Sequence)
        or not factors
        or not all(0 < a < math.inf for a in factors)
    ):
        raise InputError(
            f"iterations must be a count, or a list of positive factors on R, not {given}."
        )
    return tuple(a * sum(1 / b for b in factors) for a in factors)


class ESMDA(EnsembleMethod):
    """Assimilate the same observations several times, each with R inflated to make up for it.

    The small steps follow a nonlinear model better than one large one, and in a linear problem they
    add up to the exact posterior. It suits inverse problems whose simulator has no adjoint. The
    other settings are those of `analysis.EnsembleMethod`.

    Args:
        iterations: how many times the members are run, with R times that number; or a list with the
            factor on R for each time. Falling factors, such as [9.3, 7, 4, 2], start more gently.
            They are scaled so that their reciprocals sum to 1.
    """

    iterations: Any = eqx.field(default=4, static=True, kw_only=True, converter=_factors)

    @property
    def rounds(self) -> int:
        return len(self.iterations)

    def update(self, sample: Sample, index: Int[Array, ""]) -> Float[Array, "N n"]:
        factor = jnp.asarray(self.iterations, sample.noise.dtype)[index]
        return sample.corrected(sample.departures + factor**0.5 * sample.noise, factor)
