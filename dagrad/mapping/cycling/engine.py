"""What the cycle asks of a way to forecast and analyse."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dagrad._data.reports import Reports

Fields = Float[np.ndarray, "level lat lon"]


class Batch(NamedTuple):
    """The reports of one cycle. Their `lags` are from its time, in cycles."""

    number: int
    reports: Reports
    lags: Float[np.ndarray, " p"]
    stations: np.ndarray


class Frame(NamedTuple):
    """The fields of one cycle. The forecast is that from the cycle before."""

    number: int
    forecast: Fields
    analysis: Fields
    error: Fields


class Engine(abc.ABC):
    """It forecasts to each report's own time, and then analyses. `state` is all that it carries."""

    state: dict[str, np.ndarray]

    @abc.abstractmethod
    def forecast(self, batch: Batch) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
        """What each report should read, and the covariance of their departures from that."""

    @abc.abstractmethod
    def analyse(
        self, batch: Batch, departures: Float[np.ndarray, " p"], more: Float[np.ndarray, " p"]
    ) -> tuple[list[Frame], Float[np.ndarray, " p"]]:
        """The frames that are now final, and how far the analysis moves at each report.

        A departure is NaN if its report is left out. `more` is further variance of each report.
        """

    def rest(self) -> list[Frame]:
        """The frames that still wait for later reports."""
        return []


def padded(values: np.ndarray, fill: float | None = None) -> np.ndarray:
    """To one of a few lengths, so that few programs are compiled. The last value is the `fill`."""
    count = max(len(values), 1)
    grain = max(32, 2 ** int(np.log2(count)) // 2)
    whole = np.zeros((count + -count % grain, *values.shape[1:]))
    whole[len(values) :] = fill if fill is not None else values[-1] if len(values) else 0
    whole[: len(values)] = values
    return whole
