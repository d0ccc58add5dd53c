"""Which reports an analysis can use, and why it leaves the others out."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from dagrad._core.conversion import as_duration
from dagrad._data.fields import Field, as_field
from dagrad._data.reports import Duration, Moment, Reports, as_moment
from dagrad.errors import InputError
from dagrad.grids import LatLon
from dagrad.mapping.mismatch import check_order

REASONS = (
    "no position",
    "impossible position",
    "no value",
    "no time",
    "flagged",
    "other time",
    "outside the grid",
    "duplicate",
    "gross error",
)
HOUR = np.timedelta64(3600, "s")
NO_TIME = np.timedelta64(0, "s")


def counted(reasons: np.ndarray) -> dict[str, int]:
    return {reason: int((reasons == reason).sum()) for reason in REASONS}


def require_some(reasons: np.ndarray) -> None:
    if not (reasons == "").any():
        counts = ", ".join(f"{why}: {n}" for why, n in counted(reasons).items() if n)
        raise InputError(
            f"There is no usable observation ({counts or 'no rows'}). Check the columns, "
            "the times, and that the grid covers the stations."
        )


class Screening:
    """The reports that are still in use, and for each of the rest the first test that it failed.

    All are in the background's units.
    """

    def __init__(
        self,
        reports: Reports,
        background: Field | LatLon,
        by_level: bool = False,
        may_be_empty: bool = False,
    ) -> None:
        """With `by_level`, a station may report once at each level."""
        if not isinstance(reports, Reports):
            raise InputError("For a file, a DataFrame or an xarray object, use `io.read_reports`.")
        field = as_field(background)
        if len(reports) and reports.time is not None and np.isnat(reports.time).all():
            reports = replace(reports, time=None)
        self.given = self.reports = reports.to(field.units)
        self.reasons = np.full(len(reports), "", object)
        self._by_level, self._may_be_empty = by_level, may_be_empty
        if not by_level:
            check_order(self.given, field)
        self.drop("no position", np.isnan(reports.lat) | np.isnan(reports.lon))
        self.drop("impossible position", ~possible(self.reports))
        self.drop("no value", ~np.isfinite(self.reports.values))
        if self.reports.time is not None:
            self.drop("no time", np.isnat(self.reports.time))
        if self.reports.flagged is not None:
            self.drop("flagged", self.reports.flagged)
        if by_level:
            self.drop("no position", np.isnan(self.reports.level))  # type: ignore
        else:
            self.drop("outside the grid", np.isnan(self.sample(field)))

    def sample(self, field: Field) -> np.ndarray:
        return field.at(self.reports.lat, self.reports.lon)

    def drop(self, reason: str, unwanted: Bool[np.ndarray, " p"]) -> None:
        self.reasons[np.flatnonzero(self.reasons == "")[unwanted]] = reason
        self.reports = self.reports.take(~unwanted)
        if not self._may_be_empty:
            require_some(self.reasons)

    def assign(self, times: np.ndarray | None, reach: np.timedelta64) -> Int[np.ndarray, " p"]:
        """Keep one report from each station near each time, and say which time each serves."""
        if times is None or self.reports.time is None:
            slots = lag = np.zeros(len(self.reports), int)
        else:
            slots = nearest_of(times, self.reports.time)
            lag = abs(self.reports.time - times[slots])
            far = np.asarray(lag > reach)
            self.drop("other time", far)
            slots, lag = slots[~far], lag[~far].astype(int)
        return slots[~self.thin(slots, lag)]

    def thin(self, slots: np.ndarray, lag: np.ndarray) -> Bool[np.ndarray, " p"]:
        """Keep one report from each station in each slot, and say which are dropped."""
        repeated = _repeated(self.reports, slots, lag, self._by_level)
        self.drop("duplicate", repeated)
        return repeated


def possible(reports: Reports) -> Bool[np.ndarray, " p"]:
    return (abs(reports.lat) <= 90) & (abs(reports.lon) <= 360)


def nearest_of(times: np.ndarray, moments: np.ndarray) -> Int[np.ndarray, " p"]:
    return np.searchsorted(times[:-1] + np.diff(times) / 2, moments)


def _repeated(
    reports: Reports, slots: np.ndarray, lag: np.ndarray, by_level: bool
) -> Bool[np.ndarray, " p"]:
    """All but the nearest in time from each station, and of those all but the last in the table.

    Without a name, reports from one place and time differ if their values do.
    """
    names = np.full(len(reports), "") if reports.station is None else reports.station
    keys = np.unique(names, return_inverse=True)[1], reports.lat, reports.lon % 360, slots
    keys += (reports.level,) * by_level
    station = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()  # type: ignore
    nearest = np.full(len(station), lag.max(initial=0))
    np.minimum.at(nearest, station, lag)
    candidates = np.flatnonzero(lag == nearest[station])[::-1]
    identity = np.column_stack([station, np.where(names == "", reports.values, 0)])[candidates]
    repeated = np.ones(len(reports), bool)
    repeated[candidates[np.unique(identity, axis=0, return_index=True)[1]]] = False
    return repeated


def nearest_multiple(times: np.ndarray, unit: np.timedelta64) -> np.ndarray:
    epoch = np.datetime64(0, "s")
    return epoch + (times - epoch + unit / 2) // unit * unit


def latest_time(times: np.ndarray) -> np.datetime64:
    """The last well-observed hour, so that a few late reports do not move the analysis."""
    hours = nearest_multiple(times, HOUR)
    distinct, counts = np.unique(hours, return_counts=True)
    hour = distinct[counts >= counts.max() / 4][-1]
    within = np.unique(times[hours == hour])
    return within[0] if len(within) == 1 else hour


def one_time(
    reports: Reports, time: Moment | None, window: Duration | None
) -> tuple[np.ndarray | None, np.timedelta64]:
    """The time of an analysis with no model, if it has one, and how far from it a report may be."""
    time = latest_time(reports.time) if time is None and reports.time is not None else time
    times = None if time is None else np.array([as_moment(time)])
    return times, (as_duration(window) or 3 * HOUR) / 2
