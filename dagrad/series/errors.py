"""The problem that time series pose, with the errors that were not given fitted to them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dagrad._core.devices import in_float64
from dagrad.covariance import Diagonal
from dagrad.errors import AnalysisError, InputError
from dagrad.filters.kalman import ExtendedKalmanFilter
from dagrad.forecast import Model
from dagrad.learning.likelihood import log_likelihood
from dagrad.learning.search import FEWEST, maximise
from dagrad.observations import Select
from dagrad.observations.instrument import Observations
from dagrad.problem import Problem

_WORST = 1e10  # the deviance of a filter that fails


class ErrorSizes(NamedTuple):
    """Standard deviations. That of the observations multiplies any that they state."""

    background: Float[np.ndarray, " n"]
    observation: Float[np.ndarray, " p"]
    model: Float[np.ndarray, " n"]


class SeriesTable(NamedTuple):
    """Series side by side, and the model that they are of."""

    steps: Int[np.ndarray, " k"]
    values: Float[np.ndarray, "k p"]
    variances: Float[np.ndarray, "k p"]
    stated: Bool[np.ndarray, " p"]  # whether a series has errors of its own
    initial: Float[np.ndarray, " n"]
    model: Model
    operator: Callable[[Array], Array] | None

    def problem(self, sizes: ErrorSizes) -> Problem:
        observations = Observations(
            values=self.values,
            operator=self.operator or Select(np.arange(len(self.stated))),
            error=Diagonal(self.variances * sizes.observation**2),
            steps=self.steps,
        )
        return Problem(
            background=self.initial,
            background_error=sizes.background**2,
            observations=observations,
            model=self.model,
            model_error=sizes.model**2 if sizes.model.any() else None,
        )


def fit_sizes(
    record: SeriesTable,
    background: ArrayLike | None,
    observation: ArrayLike | None,
    model: ArrayLike | None,
) -> tuple[ErrorSizes, tuple[str, ...]]:
    """Those that are given, with the likeliest of the rest; and which were fitted.

    Each series has its own two errors. Entries of the state that are not series share one factor.
    """
    n, p = len(record.initial), len(record.stated)
    spread = np.nanstd(record.values, axis=0)
    spread = np.where(spread > 0, spread, 1)
    seen = 0 if record.operator else p
    usual = np.r_[spread[:seen], np.maximum(abs(record.initial[seen:]), spread.mean())]
    first = ErrorSizes(
        _given(background, usual, "background error"),
        np.where(record.stated, 1, _given(observation, spread / 3, "observation error")),
        _given(model, usual / 10, "model error", zero=True),
    )
    groups = np.minimum(np.arange(n), seen)
    count = np.isfinite(record.values).sum()
    names = [
        f"observation_error {i}" for i in np.flatnonzero(~record.stated) if observation is None
    ]
    names += [f"model_error {i}" for i in np.unique(groups) if model is None]
    if not names:
        return first, ()
    if count < FEWEST:
        raise InputError(
            "The values are too few to fit errors to; give the observation and model errors."
        )

    def deviance(factors: dict[str, float]) -> tuple[float, ErrorSizes]:
        r = [factors.get(f"observation_error {i}", 1) for i in range(p)]
        q = [factors.get(f"model_error {i}", 1) for i in groups]
        sizes = ErrorSizes(first.background, first.observation * r, first.model * q)
        return min(-2 * float(_likelihood(record.problem(sizes))) / count, _WORST), sizes

    with in_float64():  # the search takes differences
        least, sizes = maximise(deviance, dict.fromkeys(names, (1.0, 1e-6, 100.0)), accuracy=1e-10)
    if least >= _WORST:
        raise AnalysisError(
            "The errors cannot be fitted: the model gave NaN or infinity. Check it from the "
            "initial state, shorten its step, or give the errors."
        )
    return sizes, tuple(dict.fromkeys(name.split()[0] for name in names))


def _given(std: ArrayLike | None, usual: np.ndarray, name: str, zero: bool = False) -> np.ndarray:
    std = usual if std is None else np.ravel(np.asarray(std, float))
    valid = (std >= 0 if zero else std > 0) & (std < np.inf)
    if len(std) not in (1, len(usual)) or not valid.all():
        raise InputError(f"The {name} must be positive and finite: one number, or {len(usual)}.")
    return np.broadcast_to(std, usual.shape)


@eqx.filter_jit
def _likelihood(problem: Problem) -> Array:
    return log_likelihood(problem, ExtendedKalmanFilter(inflation=1.0), throw=False)
