"""Times from cells, in their usual spellings and zones."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import parser

from dagrad.errors import InputError
from dagrad.io.numbers import MISSING, numbers
from dagrad.io.table import Column, Table

# CST, IST and others that name several zones are left out on purpose.
_HOURS_EAST = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1},
    **{"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10},
    **{"AEDT": 11, "NZST": 12, "NZDT": 13, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7},
    **{"PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10},
}
_PARTS = (
    ("year", "yyyy", "yr"),
    ("month", "mo"),
    ("day", "dd", "dy"),
    ("hour", "hh", "hr"),
    ("minute",),
)
_DAY_AND_MONTH = re.compile(r"(?:[^\W\d]+,? )?(\d\d?)([./ -])(\d\d?)\2\d\d")
_NOT_A_TIME = "is not a time such as 2024-01-31T12:00Z. Correct it, or leave it empty."


class Calendar(NamedTuple):
    """What the user says of the times, where the table does not."""

    day_first: bool | None = None
    zone: str | None = None


def times(table: Table, calendar: Calendar, besides: Column | None = None) -> np.ndarray | None:
    """In UTC, from one column or from several. `besides` is the variable's own."""
    column = time_column(table, besides)
    if column is None:
        return None
    stated = re.split(r"[,;] *", column.units or "")[-1]
    zone = zone_of(calendar.zone) if calendar.zone else None
    if calendar.zone and zone is None:
        raise InputError(f"Give a time zone such as Europe/Paris or +01:00, not {calendar.zone!r}.")
    zone = zone or zone_of(stated) or zone_of(re.split("[ _]", column.heading)[-1].upper())
    local = re.search(r"\b(local|LST|LDT|CST|IST|LT)\b", column.heading.replace("_", " "), re.I)
    if column.cells.dtype.kind == "M" and zone is None and not local:
        return column.cells.astype("M8[s]")
    if " since " in (column.units or ""):
        return decoded(numbers(table, column), column.units or "")
    codes, cells = pd.factorize(column.text())
    known = [i for i, cell in enumerate(cells) if cell.casefold() not in MISSING | {"-9999"}]
    spelled = _without_codes([str(cells[i]) for i in known])
    day_first = _day_first(spelled, calendar, f"{table.source}, column {column.heading!r}")
    parsed = np.full(len(cells), "NaT", "M8[s]")
    for i, cell in zip(known, spelled, strict=True):
        try:
            parsed[i] = _in_utc(_moment(cell, day_first, zone), zone or (None if local else UTC))
        except (ValueError, OverflowError) as error:
            problem = str(error) if isinstance(error, InputError) else _NOT_A_TIME
            raise table.unreadable(column, int(np.argmax(codes == i)), problem) from None
    return parsed[codes]


def time_column(table: Table, besides: Column | None = None) -> Column | None:
    """One column, put together from a date, a clock and a zone if these are apart."""
    parts = [table.find(*names) for names in _PARTS]
    year, month, day, hour, minute = (None if part is besides else part for part in parts)
    time, date = table.role("time"), table.role("date")
    time = None if time is besides else time
    if date is None and year is not None and month is not None:
        date = _joined("{}-{:0>2}-{:0>2}", year, month, day or "1")
    if time is None and date is None and "time" not in table.roles:
        dated = [each for each in table.columns if _holds_dates(each)]
        date = dated[0] if len(dated) == 1 else None
    if time is None and date is not None and hour is not None:
        counted = minute is not None or all(len(cell) < 3 for cell in hour.text())
        time = _joined("{:0>2}:{:0>2}", hour, minute or "0") if counted else hour
    if time is not None and date is not None and date is not time:
        clocks = [cell for cell in time.text() if cell.casefold() not in MISSING]
        if all(re.match(r"\d\d?:\d\d|\d{1,4} ?Z?$|\d\d? ?[AP]M$", c, re.I) for c in clocks):
            digits = 2 if all(len(cell.rstrip("Zz ")) < 3 for cell in clocks) else 4
            cells = [_as_clock(cell, digits) for cell in time.text()]
            time = _joined("{} {}", date, Column(time.heading, np.array(cells, object), time.units))
    column, zone = time or date, table.find("time_zone", "timezone", "tz")
    return column if column is None or zone is None else _joined("{} {}", column, zone, keep=0)


def _holds_dates(column: Column) -> bool:
    if not column.is_text:
        return column.cells.dtype.kind == "M"
    cells = [cell for cell in column.cells[:100] if cell.casefold() not in MISSING]
    form = r"[12]\d{3}[-/][01]?\d([-/]\d|$)|\d\d?([-/.])\d\d?\2[12]\d{3}\b"
    return bool(cells) and all(re.match(form, cell) for cell in cells)


def _as_clock(cell: str, digits: int) -> str:
    if not (found := re.fullmatch(r"(\d{1,4}) ?(Z?)", cell, re.I)):
        return cell
    text = found[1].zfill(digits).ljust(4, "0")
    return f"{text[:2]}:{text[2:]}{found[2]}"


def _joined(form: str, *parts: Column | str, keep: int = -1) -> Column:
    columns = [part for part in parts if isinstance(part, Column)]
    count = len(columns[0].cells)
    texts = [[part] * count if isinstance(part, str) else part.text() for part in parts]
    cells = [
        ""
        if any(cell.casefold() in MISSING for cell in row)
        else form.format(*(re.sub(r"[T ]00:00:00(\.0*)?$", "", cell) for cell in row))
        for row in zip(*texts, strict=True)
    ]
    return Column(columns[keep].heading, np.array(cells, object), columns[keep].units)


def zone_of(text: str) -> tzinfo | None:
    if text in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[text]))
    if found := re.fullmatch(r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?", text):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        with suppress(ValueError):
            return timezone(offset if found[1] == "+" else -offset)
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(text) if re.fullmatch(r"[A-Z]\w+/[\w/+-]+", text) else None
    return None


def decoded(values: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray:
    """CF times. Months and years are whole ones of the calendar."""
    import cftime

    unit, _, origin = units.lower().partition(" since ")
    known, result = ~np.isnan(values), np.full(values.shape, "NaT", "M8[s]")
    try:
        start = cftime.num2date(0, f"days since {origin.upper()}", calendar)
        if unit.startswith(("month", "year")):
            months = np.floor(values[known] * (12 if unit[0] == "y" else 1)).astype("m8[M]")
            first = np.datetime64(start.isoformat(), "s")  # type: ignore
            result[known] = first.astype("M8[M]") + months + (first - first.astype("M8[M]"))
        else:
            distinct, index = np.unique(values[known], return_inverse=True)
            dates = cftime.num2date(distinct, f"{unit} since {origin.upper()}", calendar)
            fine = np.array([date.isoformat() for date in dates], "M8[us]")  # type: ignore
            result[known] = (fine + np.timedelta64(500, "ms"))[index]
    except (ValueError, OverflowError) as error:
        raise InputError(f"The times in {units!r} cannot be read as dates: {error}") from None
    return result


def _without_codes(cells: list[str]) -> list[str]:
    """Dates that are one number: 2024013112, seconds or milliseconds from 1970, or Excel's days."""
    if not cells or not all(re.fullmatch(r"\d+([.,]\d+)?", cell) for cell in cells):
        return cells
    compact = r"((?:1[89]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)([0-2]\d)?([0-5]\d)?([0-5]\d)?"
    if all(found := [re.fullmatch(compact, cell) for cell in cells]):
        return ["{}-{}-{}T{}:{}:{}".format(*each.groups("00")) for each in found if each]
    values = np.array([float(cell.replace(",", ".")) for cell in cells])
    for low, high, origin, seconds in [
        (1e4, 8e4, "1899-12-30", 86400),
        (1e8, 5e9, "1970-01-01", 1),
        (1e11, 5e12, "1970-01-01", 1e-3),
    ]:
        if low <= values.min() and values.max() < high:
            moments = np.datetime64(origin, "s") + np.round(values * seconds).astype("m8[s]")
            return moments.astype(str).tolist()
    return cells


def _day_first(cells: list[str], calendar: Calendar, where: str) -> bool:
    matches = [found for cell in cells if (found := _DAY_AND_MONTH.match(cell))]
    if calendar.day_first is not None or not matches:
        return bool(calendar.day_first)
    first, second = np.array([(int(found[1]), int(found[3])) for found in matches]).T
    if (first.max() > 12) != (second.max() > 12):
        return bool(first.max() > 12)
    if first.max() <= 12 and ((first == second).all() or matches[0][2] == "."):
        return True
    raise InputError(
        f"{where}: day and month cannot be told apart in {matches[0].string!r}. Give --date-order "
        "day-first or month-first, or write the year first, as in 2024-01-31T12:00Z."
    )


def _moment(cell: str, day_first: bool, zone: tzinfo | None) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    # dateutil takes UTC+1 for an hour behind, and ignores names that it does not know.
    own = None
    if named := re.search(
        r"(?<=[\d M])\(?((?:UTC|GMT) ?[-+][\d:]+|[A-Z]\w+/\S+|[A-Z]{1,3}[TZK]|UTC|Z)\)?$", cell
    ):
        cell, own = cell[: named.start()], zone_of(named[1]) or zone
        if own is None:
            raise InputError("names a zone that is unknown or ambiguous. Give --time-zone.")
    cell, late = re.subn(r"(?<=[T ])24:00(:00)?", "00:00", cell)
    leading = _DAY_AND_MONTH.match(cell)
    first, second = (
        parser.parse(cell, default=default, dayfirst=bool(leading and day_first), tzinfos=_no_zone)
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 1))
    )
    if first != second or (leading and first.day != int(leading[1 if day_first else 3])):
        raise ValueError
    return first.replace(tzinfo=own or first.tzinfo) + timedelta(days=late)


def _no_zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is None and name and not zone_of(name):
        raise ValueError
    return zone_of(name or "") if offset is None else timezone(timedelta(seconds=offset))


def _in_utc(moment: datetime, zone: tzinfo | None) -> datetime:
    if moment.tzinfo is None and zone is None:
        raise InputError("is a local time. Say where with --time-zone, such as Europe/Paris.")
    moment = moment.replace(tzinfo=moment.tzinfo or zone)
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise InputError("falls in the hour when the clocks change. Add its offset, as in +01:00.")
    return moment.astimezone(UTC).replace(tzinfo=None)
