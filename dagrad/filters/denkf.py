"""The deterministic ensemble Kalman filter (Sakov and Oke 2008)."""

from dagrad.filters import Forecast, LocalisedFilter, Posterior, TimeSlot


class DEnKF(LocalisedFilter):
    """The mean gets the whole Kalman gain, and the anomalies half of it.

    That matches a square-root filter where the observations are weak, and leaves more spread
    where they are strong: an exact observation only halves it. With a `half_width` it is localised
    like `EnKF`. The other settings are those of `ETKF`.
    """

    def update(self, forecast: Forecast, now: TimeSlot) -> Posterior:
        return forecast.corrected(forecast.d - (self.members - 1) ** 0.5 * forecast.Y / 2, now)
