"""How a solve ended, and what it went through."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int


class Status(enum.IntEnum):
    """How an analysis ended. Compare with `analysis.status`."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    NOT_FINITE = 3
    UNDETERMINED = 4
    INVALID_INPUT = 5
    IMPRECISE = 6


ADVICE = {
    Status.CONVERGED: "The analysis converged.",
    Status.MAX_ITERATIONS: (
        "The solve did not converge within its limit of iterations. Raise `max_iterations` (or "
        "`outer_loops`), loosen `tolerance`, or shorten the window. To take the result so far, "
        'give the method `on_limit="return"`.'
    ),
    Status.STALLED: (
        "The solve did not converge: no step lowers the cost, though the gradient is not yet "
        "small. Check that the model and operators are smooth, shorten the window, or use float64."
    ),
    Status.NOT_FINITE: (
        "The analysis met NaN or infinity: the model blew up, an operator left its domain, or a "
        "covariance is singular at this precision; in an ensemble, more members failed than "
        "`max_failed` allows. Run the model and operators on the background, shorten the time "
        "step, or use float64."
    ),
    Status.UNDETERMINED: (
        "The observations do not determine the state. Give a `background_error`, or add "
        "observations of what is unseen. For a denoiser, give the range of `noise` that it knows."
    ),
    Status.INVALID_INPUT: "The input is invalid.",
    Status.IMPRECISE: (
        "Rounding at this precision keeps the analysis from being accurate to a twentieth of its "
        "standard deviation. Use float64, subtract a large offset from the state and the "
        "observations, or bring the largest and the smallest variances closer."
    ),
}

LEFT_OUT = (
    "Members met NaN or infinity, and were left out: {} in all. That biases the ensemble if they "
    "fail for their values, and not by chance."
)
RUNNING = -1


def first_of(*cases: tuple[ArrayLike, Any], otherwise: ArrayLike = RUNNING) -> Int[Array, ""]:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status


class History(eqx.Module):
    """Jb, Jo and the gradient norm along a minimisation.

    The arrays have a fixed size. Past `length`, they repeat their last entry.
    """

    table: Float[Array, "capacity 3"]
    length: Int[Array, ""]

    @property
    def background_cost(self) -> Float[Array, " capacity"]:
        return self.table[..., 0]

    @property
    def observation_cost(self) -> Float[Array, " capacity"]:
        return self.table[..., 1]

    @property
    def cost(self) -> Float[Array, " capacity"]:
        return self.background_cost + self.observation_cost

    @property
    def gradient_norm(self) -> Float[Array, " capacity"]:
        return self.table[..., 2]


def empty_history(capacity: int, dtype: DTypeLike) -> History:
    return History(jnp.zeros((capacity, 3), dtype), jnp.zeros((), jnp.int32))


def append(history: History, *entry: Array, when: ArrayLike = True) -> History:
    # An entry that is not wanted is written all the same, and overwritten by the next.
    table = history.table.at[history.length].set(jnp.stack(entry), mode="drop")
    return History(table, history.length + jnp.asarray(when, jnp.int32))


def close(history: History) -> History:
    """Fill the unused part with the last entry."""
    rows = jnp.minimum(jnp.arange(len(history.table)), jnp.maximum(history.length - 1, 0))
    return History(jax.lax.stop_gradient(history.table[rows]), history.length)
