"""Reports and time series, from any table of observations."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dagrad._core.checks import naming
from dagrad._data.reports import Reports, joined_reports
from dagrad._data.series import Series
from dagrad._data.units import in_metres
from dagrad.errors import InputError
from dagrad.io.cf_time import is_dated
from dagrad.io.datasets import DataSource
from dagrad.io.headings import ALIASES, plain
from dagrad.io.levels import levels_of, on_level, unit_of, vertical_of
from dagrad.io.numbers import numbers
from dagrad.io.places import places_of
from dagrad.io.projections import Projection
from dagrad.io.quality import errors_of, flags_of
from dagrad.io.selection import Level
from dagrad.io.sources import table_of
from dagrad.io.table import Column, Table
from dagrad.io.time_columns import time_column
from dagrad.io.times import Calendar, times


class ParsedTable(NamedTuple):
    """All the rows of one variable, and the columns that each part came from."""

    rows: Any
    table: Table
    measured: Column | None
    columns: dict[str, list[Column]]

    @property
    def roles(self) -> dict[str, str]:
        found = {role: [h for c in each for h in c.headings] for role, each in self.columns.items()}
        return {role: ", ".join(headings) for role, headings in found.items() if headings}

    def chosen(self, level: Level | str | None, period: timedelta | str | None) -> np.ndarray:
        """Which rows are at the level, and over the period."""
        if self.measured is None:
            return np.ones(len(self.rows.values), bool)
        kept = _over_period(self.table, self.rows.values, self.measured.name, period)
        vertical = next(iter(self.columns["level"]), None)
        level = (-np.inf, np.inf) if isinstance(level, str) and level == "all" else level
        values = np.where(kept, self.rows.values, np.nan)
        return kept & on_level(self.table, vertical, values, self.measured.name, level)  # type: ignore


def read_reports(
    source: DataSource | list[DataSource],
    variable: str | None = None,
    *,
    level: Level | str | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    period: timedelta | str | None = None,
    crs: "Projection | None" = None,
) -> Reports:
    """One variable at scattered places; or with no variable, just the places.

    Args:
        source: a CSV, Excel, Parquet, netCDF, IODA, DART, BUFR or PREPBUFR file, a DataFrame or an
            xarray object. The reports of a list follow one another, in the units of the first.
        variable: the name of the column or the variable that holds the values.
        level: where there are several, one level, a (low, high) range, or "all". Pressures are in
            hPa.
        units: those of the values, in place of what the source says.
        columns: unusual names, as in {"lat": "y"}. The keys are lat, lon, x, y, time, date,
            station, elevation, level, error, variance and flagged. "none" ignores such a column.
        sheet: of a workbook in which several have the variable.
        day_first: whether 01/02/2024 is in February, if the table does not show it.
        time_zone: of times that state none, such as "Europe/Paris" or "+01:00"; by default UTC.
        period: in BUFR, that of a sum or an extreme, such as "6h".
        crs: the projection of columns x and y, such as "EPSG:28992".
    """
    parts, stated, calendar = [], set(), Calendar(day_first, time_zone)
    for each in source if isinstance(source, list) else [source]:
        table = table_of(each, variable, columns, sheet)
        found = reports_in(table, variable, units, calendar, crs, level is not None)
        parts.append(found.rows.take(found.chosen(level, period)))
        stated |= {found.measured.units} if units and found.measured is not None else set()
    if not parts:
        raise InputError("The list of files is empty.")
    parts = [each.to(parts[0].units) for each in parts]
    if len({(each.units, each.level_units) for each in parts}) > 1 or len(stated - {None}) > 1:
        raise InputError(
            "These sources differ in the units of their values or levels, in a way that cannot be "
            "converted or that `units` would hide. Read each on its own."
        )
    return joined_reports(parts)


def reports_in(
    table: Table,
    variable: str | None,
    units: str | None,
    calendar: Calendar,
    crs: "Projection | None",
    has_level: bool,
) -> ParsedTable:
    lat, lon, used = places_of(table, crs)
    measured = table.require(variable) if variable else None
    station, ground = table.role("station"), table.role("elevation")
    station = None if station is measured else station
    units = units or (measured.units if measured else None)
    clock = time_column(table, measured)
    used |= {"station": station, "time": clock}
    error, by_error = None, []
    flagged, by_flag = None, []
    if measured:
        error, by_error = errors_of(table, measured, units, _is_alone(table, measured, clock))
        flagged, by_flag = flags_of(table, measured)
    parts: Any = {"lat": lat, "lon": lon, "values": numbers(table, measured) if measured else lat}
    parts["time"] = times(table, clock, calendar) if clock else None
    parts["station"] = station.text() if station else None
    kind = table.marked("kind")
    parts["kind"] = kind.text() if kind else None
    vertical = vertical_of(table, Reports(**parts), measured, has_level) if measured else None
    ground = None if ground in (measured, vertical) else ground
    if ground:
        what = f"{table.source}, column {ground.heading!r},"
        parts["elevation"] = in_metres(numbers(table, ground), ground.units, what)
    if vertical:
        parts |= {"level": levels_of(table, vertical), "level_units": unit_of(vertical)}
    with naming(table.source):
        reports = Reports(**parts, error=error, flagged=flagged, units=units)
    suspect = None if by_flag else table.marked("suspect")
    used |= {"elevation": ground, "level": vertical, "suspect": suspect}
    listed = {role: [column] if column else [] for role, column in used.items()}
    return ParsedTable(reports, table, measured, listed | {"error": by_error, "flagged": by_flag})


def read_series(
    source: DataSource,
    variable: str,
    *,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    level: Level | None = None,
    period: timedelta | str | None = None,
) -> Series:
    """One variable through time, with no position. The arguments are those of `read_reports`.

    Times may be dates or plain numbers, such as years. With none, the rows are one step apart.
    A value that its file marks as bad is missing.
    """
    table = table_of(source, variable, columns, sheet)
    found = series_in(table, variable, units, Calendar(day_first, time_zone), level is not None)
    return found.rows.take(found.chosen(level, period))


def series_in(
    table: Table, variable: str, units: str | None, calendar: Calendar, has_level: bool
) -> ParsedTable:
    measured = table.require(variable)
    for role in ("station", "lat", "lon"):
        column = table.role(role)
        if column is None or column is measured or column.heading.lower() == "id":  # a row number
            continue
        places = set(column.text()) - {""}
        if len(places) > 1:
            raise InputError(
                f"{table.source} has {len(places)} values of {column.heading!r}, so it is no "
                "single series. To map it, give either --background FILE, or --region S,N,W,E "
                "with --resolution."
            )
    counters = [table.find(name) for name in ("year", "step", "day", "hour", "t")]
    clock = time_column(table, measured, years=False)
    if clock is None and "time" not in table.roles:
        clock = next((c for c in counters if c and c is not measured), None)
    values = numbers(table, measured)
    units = units or measured.units
    time = np.arange(len(values), dtype=float) if clock is None else _counted(table, clock)
    if clock and time is None:
        time = times(table, clock, calendar)
    elif clock in counters and clock and len(np.unique(time)) < len(values) / 2:  # type: ignore
        raise InputError(
            f"{table.source} has many rows for each {clock.heading!r}. Add a column of full times, "
            "and name it with --column time=NAME."
        )
    error, by_error = errors_of(table, measured, units, _is_alone(table, measured, clock))
    flagged, by_flag = flags_of(table, measured)
    values = values if flagged is None else np.where(flagged, np.nan, values)
    with naming(table.source):
        series = Series(time=time, values=values, error=error, units=units)  # type: ignore
    one_place = Reports(lat=0 * values, lon=series.time.astype(float), values=values)
    vertical = vertical_of(table, one_place, measured, has_level)
    used = {"time": [clock] if clock else [], "level": [vertical] if vertical else []}
    return ParsedTable(series, table, measured, used | {"error": by_error, "flagged": by_flag})


def _is_alone(table: Table, measured: Column, clock: Column | None) -> bool:
    """Whether it is the table's only variable."""
    known = {alias for aliases in ALIASES.values() for alias in aliases}
    taken = {measured.heading, *table.roles.values(), *(clock.headings if clock else ())}
    return all(c.heading in taken or plain(c.name) in known for c in table.columns)


def _over_period(
    table: Table, values: np.ndarray, name: str, period: timedelta | str | None
) -> np.ndarray:
    column = table.marked("period")
    if column is None:
        if period is not None:
            raise InputError(f"{table.source} gives no period for {name}; leave out --period.")
        return np.ones(len(values), bool)
    distinct, counts = np.unique(column.cells[~np.isnan(values)], return_counts=True)
    try:
        wanted = distinct if period is None else [pd.Timedelta(period).total_seconds()]
    except ValueError:
        raise InputError(f"period must be a duration such as 6h, not {period!r}.") from None
    if len(wanted) != 1 or wanted[0] not in distinct:
        offers = ", ".join(f"{duration(s)} ({n})" for s, n in zip(distinct, counts, strict=True))
        raise InputError(
            f"{table.source} has {name} over these periods: {offers}. Choose with --period."
        )
    return column.cells == wanted[0]


def duration(seconds: float) -> str:
    if not seconds:
        return "0h, for none stated"
    return f"{seconds / 60:g}min" if seconds % 3600 else f"{seconds / 3600:g}h"


def _counted(table: Table, clock: Column) -> np.ndarray | None:
    """The times, if they are plain numbers that do not spell dates."""
    if is_dated(clock.units):
        return None
    try:
        values = numbers(table, clock)
    except InputError:
        return None
    least = 1e4 if "dat" in clock.heading.lower() else 1e7  # Excel's days, and 20240131
    return None if np.nanmin(values, initial=np.inf) > least else values
