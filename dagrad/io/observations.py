"""Reports and time series, from any table of observations."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dagrad._core.checks import check_choice, naming
from dagrad._data.reports import Reports
from dagrad._data.series import Series
from dagrad._data.units import conversion, factor_to
from dagrad.errors import InputError
from dagrad.io.bufr import bufr_table
from dagrad.io.dart import dart_table
from dagrad.io.datasets import label, opened
from dagrad.io.delimited import read_delimited
from dagrad.io.formats import format_of
from dagrad.io.headings import ALIASES, plain
from dagrad.io.numbers import MISSING, numbers
from dagrad.io.point_data import from_frame, from_groups
from dagrad.io.selection import Level, at_level, in_hpa, listed
from dagrad.io.table import Column, Table
from dagrad.io.times import Calendar, time_column, times
from dagrad.io.workbook import read_workbook


def read_reports(
    source: Any,
    variable: str | None = None,
    *,
    level: Level | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
) -> Reports:
    """One variable at scattered places; or with no variable, just the places.

    Args:
        source: a CSV, Excel, netCDF, IODA, DART or BUFR file, a DataFrame or an xarray object.
        level: where there are several, one level or a (low, high) range. Pressures are in hPa.
        units: those of the values, in place of what the source says.
        columns: unusual names, as in {"lat": "y"}. The keys are lat, lon, time, date, station,
            elevation, level, error, variance and flagged. "none" ignores such a column.
        sheet: of a workbook in which several have the variable.
        day_first: whether 01/02/2024 is in February, if the table does not show it.
        time_zone: of times that state none, such as "Europe/Paris" or "+01:00"; by default UTC.
    """
    table = _table(source, variable, columns, sheet)
    lat, lon = (_angle(table, role) for role in ("lat", "lon"))
    own = table.require(variable) if variable else None
    station, ground, flagged = (
        None if (column := table.role(role)) is own else column
        for role in ("station", "elevation", "flagged")
    )
    metres = ground and (factor_to("m", ground.units) or 1) * numbers(table, ground)
    units = units or (own and own.units)
    values = numbers(table, own) if own else lat
    time = times(table, Calendar(day_first, time_zone), own)
    error = own and _errors(table, own, units)
    with naming(table.source):
        reports = Reports(
            lat=lat,
            lon=lon,
            values=values,
            time=time,
            station=station and station.text(),
            elevation=metres,
            error=error,
            flagged=flagged and _flags(table, flagged),
            units=units,
        )
    return reports.take(_on_level(table, reports, own, level)) if own else reports


def read_series(
    source: Any,
    variable: str,
    *,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
) -> Series:
    """One variable through time, with no position. The arguments are those of `read_reports`.

    Times may be dates or plain numbers, such as years. With none, the rows are one step apart.
    """
    table = _table(source, variable, columns, sheet)
    own = table.require(variable)
    for role in ("station", "lat", "lon"):
        column = table.role(role)
        usable = column and column is not own and column.heading.lower() != "id"  # a row number
        if column and usable and len(places := set(column.text()) - {""}) > 1:
            raise InputError(
                f"{table.source} has {len(places)} values of {column.heading!r}, so it is no "
                "single series. To map it, give either --background FILE, or --region S,N,W,E "
                "with --resolution."
            )
    counters = [table.find(name) for name in ("year", "step", "day", "hour", "t")]
    clock = time_column(table, own) or next((c for c in counters if c and c is not own), None)
    values, units = numbers(table, own), units or own.units
    time = np.arange(len(values), dtype=float) if clock is None else _counted(table, clock)
    if time is None:
        table.roles = table.roles if time_column(table, own) else {"time": clock.heading}  # type: ignore
        time = times(table, Calendar(day_first, time_zone), own)
    elif clock in counters and clock and len(np.unique(time)) < len(time) / 2:
        raise InputError(
            f"{table.source} has many rows for each {clock.heading!r}. Add a column of full times, "
            "and name it with --column time=NAME."
        )
    error = _errors(table, own, units)
    with naming(table.source):
        return Series(time=time, values=values, error=error, units=units)  # type: ignore


def _table(
    source: Any, variable: str | None, roles: Mapping[str, str] | None, sheet: str | None
) -> Table:
    for role in roles or {}:
        check_choice(role, "A column's role", ALIASES)
    kind = format_of(Path(source)) if isinstance(source, str | Path) else None
    if isinstance(source, pd.DataFrame | pd.Series):
        table = from_frame(source, label(source))
    elif kind in (None, "netCDF", "Zarr", "GRIB"):
        with opened(source) as groups:
            table = from_groups(groups, label(source), variable)
    elif kind == "Excel":
        table = read_workbook(Path(source), variable, sheet)
    else:
        reader = {"DART": dart_table, "BUFR": bufr_table, "text": read_delimited}[kind]
        table = reader(Path(source), variable)
    table.roles = {**table.roles, **(roles or {})}
    return table


def _counted(table: Table, clock: Column) -> np.ndarray | None:
    """The times, if they are plain numbers that do not spell dates."""
    if " since " in (clock.units or ""):
        return None
    try:
        values = numbers(table, clock)
    except InputError:
        return None
    least = 1e4 if "dat" in clock.heading.lower() else 1e7  # Excel's days, and 20240131
    return None if np.nanmin(values, initial=np.inf) > least else values


def _flags(table: Table, column: Column) -> np.ndarray:
    codes, cells = pd.factorize(np.char.lower(column.text()))
    raised = [bool(re.fullmatch(r"1([.,]0+)?|true|yes|y|x", cell)) for cell in cells]
    for i, cell in enumerate(cells):
        if not (raised[i] or cell in MISSING or re.fullmatch(r"0([.,]0+)?|false|no|n", cell)):
            problem = "is no flag. Write 1 or 0, or give --column flagged=none."
            raise table.unreadable(column, int(np.argmax(codes == i)), problem)
    return np.array(raised, bool)[codes]


def _angle(table: Table, role: str) -> np.ndarray:
    if (column := table.role(role)) is None:
        raise table.lacks(role)
    values, units = numbers(table, column, angle=True), plain(column.units or "")
    if units.startswith("rad"):
        return np.rad2deg(values)
    backward = re.fullmatch(r"(deg(rees?)?|°)?_?(w|west|s|south)", units)
    return -values if backward and not (values < 0).any() else values


def _errors(table: Table, own: Column, units: str | None) -> np.ndarray | None:
    """Standard deviations, from a column such as `t_error`, `error` or `variance`."""
    for role, power in (("error", 1), ("variance", 0.5)):
        stem = plain(own.name)
        names = [name for alias in ALIASES[role] for name in (f"{stem}_{alias}", f"{alias}_{stem}")]
        column = (role not in table.roles and table.find(*names)) or table.role(role)
        if column is None or column is own:
            continue
        values = numbers(table, column)
        if (bad := (values <= 0) & ~np.isnan(numbers(table, own))).any():
            problem = f"is no {role}. Give a positive one, or leave it empty."
            raise table.unreadable(column, int(bad.argmax()), problem)
        with naming(f"{table.source}, column {column.heading!r}"):
            change = conversion(column.units, units) if role == "error" else None
        return abs(values) ** power * (change.scale if change else 1)
    return None


def _on_level(table: Table, reports: Reports, own: Column, level: Level | None) -> np.ndarray:
    column = table.role("level")
    if column is None and "level" not in table.roles:
        column = _sounding_pressure(table, reports)
    every = np.ones(len(reports), bool)
    if column is None or column is own:
        return every
    if column.is_text and len(set(column.cells)) == 1 and not column.cells[0][:1].isdigit():
        return every  # such as "surface"
    levels = in_hpa(numbers(table, column), column.units)
    distinct, counts = np.unique(levels[~np.isnan(levels + reports.values)], return_counts=True)
    chosen = every if level is None else at_level(levels, level)
    if len(distinct) and (not chosen.any() or (level is None and len(distinct) > 1)):
        usual = np.sort(distinct[np.argsort(-counts, kind="stable")[:12]])
        raise InputError(
            f"{table.source} has {own.name} at {len(distinct)} levels, from {distinct[0]:g} to "
            f"{distinct[-1]:g}; most are at {listed(usual)}. Choose with --level LEVEL, or "
            "--level LOW,HIGH. If these are no levels, give --column level=none."
        )
    return chosen if len(distinct) else every


def _sounding_pressure(table: Table, reports: Reports) -> Column | None:
    """A column of pressures, if it runs through the atmosphere at each place and time."""
    columns = [
        c for c in table.columns if plain(c.name) in ("pressure", "pres", "p", "air_pressure")
    ]
    if not columns or not len(reports):
        return None
    try:
        pressure = pd.Series(numbers(table, columns[0]))
    except InputError:
        return None
    keys = [reports.lat, reports.lon, *([] if reports.time is None else [reports.time])]
    groups = pressure.groupby(keys)
    deep = np.asarray(groups.transform("min")) < 0.9 * np.asarray(groups.transform("max"))
    return columns[0] if deep.sum() > pressure.count() / 2 else None
