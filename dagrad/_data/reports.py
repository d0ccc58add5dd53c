"""Reports at scattered places."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from dagrad._data.units import conversion
from dagrad.errors import InputError

Moment: TypeAlias = str | datetime | np.datetime64
Duration: TypeAlias = timedelta | np.timedelta64

_COLUMNS = {"time": "M8[s]", "station": str, "kind": str, "flagged": bool}
_MISSING = {"time": np.datetime64("NaT", "s"), "station": "", "kind": "", "flagged": False}


@dataclass(frozen=True, kw_only=True)
class Reports:
    """One variable's values, as read: NaN and NaT mark what is missing.

    Attributes:
        lat, lon: in degrees north and east.
        values: one for each report, in `units`.
        time: UTC, as `datetime64`.
        station: the name of each report's station.
        elevation: in metres.
        error: each report's standard deviation, in `units`.
        flagged: the reports that their source marks as bad.
        units: such as "K", if they are known.
        level, level_units: in hPa if it is a pressure, and else in the source's own unit.
        kind: such as "sonde" or "aircraft", in a format that says.
    """

    lat: Float[np.ndarray, " p"]
    lon: Float[np.ndarray, " p"]
    values: Float[np.ndarray, " p"]
    time: np.ndarray | None = None
    station: np.ndarray | None = None
    elevation: Float[np.ndarray, " p"] | None = None
    error: Float[np.ndarray, " p"] | None = None
    flagged: Bool[np.ndarray, " p"] | None = None
    units: str | None = None
    level: Float[np.ndarray, " p"] | None = None
    level_units: str | None = None
    kind: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name, given in columns_of(self).items():
            column = np.array(given, _COLUMNS.get(name, float))
            object.__setattr__(self, name, column)
            check_column(name, column, self.values, "p")
        check_errors(self.error, self.values)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, index: np.ndarray | slice) -> "Reports":
        """The reports that row numbers or a mask pick."""
        return replace(self, **{name: column[index] for name, column in columns_of(self).items()})

    def to(self, units: str | None) -> "Reports":
        """The same in other units, such as "K". Reports that state none stay as they are."""
        change = conversion(self.units, units)
        if change is None:
            return self
        error = None if self.error is None else change.scale * self.error
        return replace(self, values=change(self.values), error=error, units=units)


def as_moment(time: Moment) -> np.datetime64:
    return time.astype("M8[s]") if isinstance(time, np.datetime64) else np.datetime64(time, "s")


def columns_of(reports: Reports) -> dict[str, np.ndarray]:
    return {k: v for k, v in vars(reports).items() if v is not None and not k.endswith("units")}


def joined_reports(parts: list[Reports]) -> Reports:
    """One after another. Where a part lacks a column, its values are missing."""
    joined = {}
    for name in {name for part in parts for name in columns_of(part)}:
        missing = _MISSING.get(name, np.nan)
        columns = [columns_of(part).get(name, np.full(len(part), missing)) for part in parts]
        joined[name] = np.concatenate(columns)
    return replace(parts[-1], **joined)


def check_column(name: str, column: np.ndarray, values: np.ndarray, length: str) -> None:
    if column.ndim != 1 or column.shape != np.shape(values):
        shapes = f"{name} has shape {column.shape} and values has {np.shape(values)}"
        raise InputError(f"{shapes}; both must be ({length},).")


def check_errors(error: np.ndarray | None, values: np.ndarray) -> None:
    if error is None:
        return
    bad = ((error <= 0) | np.isinf(error)) & np.isfinite(values)
    if bad.any():
        raise InputError(
            f"Observation number {bad.argmax() + 1} has an error of {error[bad][0]:g}. Give a "
            "positive standard deviation, or leave it empty."
        )


def completed(error: np.ndarray | None) -> np.ndarray | None:
    """Stated errors, with their median for those that are missing; None if all are."""
    if error is None or not (error > 0).any():
        return None
    return np.where(error > 0, error, np.median(error[error > 0]))
