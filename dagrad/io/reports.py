"""Tables of reports."""

import re
from pathlib import Path

import numpy as np

from dagrad.experiments.reports import Reports
from dagrad.io.table import Table
from dagrad.paths import existing

_LAT = ("lat", "latitude")
_LON = ("lon", "longitude", "long", "lng")
_TIME = ("time", "datetime", "date_time", "timestamp", "valid_time", "time_utc", "valid", "date")
_ELEVATION = ("elevation", "elev", "elevation_m", "altitude", "station_elevation", "station_height")
_STATION = ("station", "station_id", "stid", "id", "site", "station_name", "name")


def read_reports(path: str | Path, variable: str | None) -> Reports:
    """One variable from a CSV with columns `lat` and `lon`; or with None, just the places.

    It may have `time`, `station` and `elevation` too.
    """
    table = Table(existing(path), _LAT)
    lat, lon, values = (
        table.require(*names) for names in (_LAT, _LON, [variable] if variable else _LAT)
    )
    station, ground = table.find(*_STATION), table.find(*_ELEVATION)
    feet = ground is not None and re.search(r"\b(ft|feet)\b", table.names[ground].lower())
    return Reports(
        lat=table.numbers(lat),
        lon=table.numbers(lon),
        values=table.numbers(values),
        time=_times(table),
        station=None if station is None else np.array(table.text(station), str),
        elevation=None
        if ground in (None, values)
        else table.numbers(ground) * (0.3048 if feet else 1),
    )


def _times(table: Table) -> np.ndarray | None:
    time, date = table.find(*_TIME), table.find("date")
    if time is None:
        return None
    is_clock = any(re.match(r"\d\d?:\d\d", cell) for cell in table.text(time))
    return table.times(date, time) if is_clock and date is not None else table.times(time)
