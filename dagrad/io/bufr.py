"""Surface reports and soundings in BUFR."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dagrad.errors import InputError
from dagrad.grids.base import GRAVITY
from dagrad.io.formats import check_bytes, check_last_message, from_grib_extra, reading
from dagrad.io.headings import plain
from dagrad.io.table import Column, Table

_SOUNDING = 2  # WMO's category of data
_WIND = ("windSpeed", "windSpeedAt10M"), ("windDirection", "windDirectionAt10M")
_GEOPOTENTIAL = "nonCoordinateGeopotential", "geopotential"
_HEIGHT = "nonCoordinateGeopotentialHeight", "geopotentialHeight"
_Z, _GH, _COMPONENTS = ("z", "geopotential"), ("gh", "height", "hgt"), ("u", "u10", "v", "v10")
# Everyday names, and ecCodes' names for the same in various templates.
_NAMES = {
    ("temperature", "t", "t2m", "air_temperature"): ("airTemperature", "airTemperatureAt2M"),
    ("dewpoint", "td", "d2m"): ("dewpointTemperature", "dewpointTemperatureAt2M"),
    ("msl", "pressure", "mslp", "psl", "sea_level_pressure"): ("pressureReducedToMeanSeaLevel",),
    ("sp", "station_pressure"): ("nonCoordinatePressure",),
    _Z: (*_GEOPOTENTIAL, *_HEIGHT),
    _GH: (*_GEOPOTENTIAL, *_HEIGHT),
    ("wind_speed",): _WIND[0],
    _COMPONENTS: (*_WIND[0], *_WIND[1]),
}
_DATE = ("year", "month", "day", "hour", "minute")
_CALL_SIGNS = ("shipOrMobileLandStationIdentifier", "shortStationName", "stationOrSiteName")
_GROUND = ("heightOfStationGroundAboveMeanSeaLevel", "heightOfStation")
_DRIFT = ("latitudeDisplacement", "longitudeDisplacement")
_PLACE = ("latitude", "longitude", "blockNumber", "stationNumber", *_DATE, *_CALL_SIGNS, *_GROUND)


def bufr_table(path: Path, variable: str | None) -> Table:
    """A row for each surface report, and for each level of a sounding."""
    check_bytes(path.stat().st_size, path)
    check_last_message(path, "BUFR")
    name = plain(variable or "latitude")
    keys = next((keys for names, keys in _NAMES.items() if name in names), (variable or name,))
    reader = _Reader(from_grib_extra("eccodes", path), keys)
    with reading(path, "BUFR"):
        frame = pd.DataFrame(reader.rows(path))
    present = [key for key in keys if key in frame]
    if not present or frame[present].isna().to_numpy().all():
        everyday = [names[0] for names, own in _NAMES.items() if reader.seen & set(own)]
        raise InputError(
            f"{path} has no variable {variable!r}. It has: {', '.join(everyday)}; and by ecCodes' "
            f"names, {', '.join(sorted(reader.seen - {*_PLACE, 'pressure'})):.1500}."
        )

    first = functools.partial(_first, frame)
    parts = {key: first(key) for key in _DATE} | {"minute": np.nan_to_num(first("minute"))}
    columns = [
        Column("station", _stations(frame)),
        Column("time", pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy()),
        Column("lat", first("latitude") + np.nan_to_num(first(_DRIFT[0]))),
        Column("lon", first("longitude") + np.nan_to_num(first(_DRIFT[1]))),
        Column(variable or "values", *(_derived(frame, name) or (first(*keys), reader.units))),
    ]
    if "level" in frame:
        return Table(str(path), [*columns, Column("level", first("level"), "Pa")])
    return Table(str(path), [*columns, Column("elevation", first(*_GROUND))])


def _first(frame: pd.DataFrame, *keys: str) -> np.ndarray:
    """In each row, the first of these keys that has a value."""
    found = np.full(len(frame), np.nan)
    for key in (key for key in keys if key in frame):
        own = np.asarray(pd.to_numeric(frame[key], errors="coerce"), float)
        found = np.where(np.isnan(found), own, found)
    return found


def _derived(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, str] | None:
    """Values and their units, for what the templates give in other forms."""
    if name in _COMPONENTS:
        speed, direction = (_first(frame, *keys) for keys in _WIND)
        turn = np.sin if name[0] == "u" else np.cos
        return np.where(speed == 0, 0, -speed * turn(np.deg2rad(direction))), "m s-1"
    z = _first(frame, *_GEOPOTENTIAL)
    z = np.where(np.isnan(z), GRAVITY * _first(frame, *_HEIGHT), z)
    return (z, "m2 s-2") if name in _Z else (z / GRAVITY, "m") if name in _GH else None


def _stations(frame: pd.DataFrame) -> np.ndarray:
    numbers = 1000 * _first(frame, "blockNumber") + _first(frame, "stationNumber")
    signs = frame.reindex(columns=_CALL_SIGNS).to_numpy(object, na_value="")
    names = [
        next(filter(None, own), "") if np.isnan(number) else f"{number:05.0f}"
        for number, own in zip(numbers, signs, strict=True)
    ]
    return np.array(names, object)


class _Reader:
    """Walks each message once. A key that comes again is another sensor's, and is passed over."""

    def __init__(self, codes: Any, keys: tuple[str, ...]) -> None:
        self.codes, self.keys, self.wanted = codes, keys, {*keys, *_PLACE, *_DRIFT}
        self.seen: set[str] = set()
        self.units: str | None = None

    def rows(self, path: Path) -> Iterator[dict[str, Any]]:
        codes = self.codes
        with path.open("rb") as file:
            while (message := codes.codes_bufr_new_from_file(file)) is not None:
                try:
                    codes.codes_set(message, "skipExtraKeyAttributes", int(bool(self.units)))
                    codes.codes_set(message, "unpack", 1)
                    yield from self._subsets(message)
                finally:
                    codes.codes_release(message)

    def _subsets(self, message: Any) -> Iterator[dict[str, Any]]:
        codes = self.codes
        sounding = codes.codes_get(message, "dataCategory") == _SOUNDING
        subsets: list[list[dict[str, Any]]] = [[{}]]  # each has a report, then its levels
        iterator = codes.codes_bufr_keys_iterator_new(message)
        while codes.codes_bufr_keys_iterator_next(iterator):
            key = codes.codes_bufr_keys_iterator_get_name(iterator)
            if key == "subsetNumber" and subsets[-1] != [{}]:
                subsets.append([{}])
            if key[0] != "#" or "->" in key:
                continue
            self.seen.add(name := key.rpartition("#")[2])
            row = subsets[-1][0 if name in _PLACE else -1]
            if sounding and name == "pressure":
                subsets[-1].append({"level": self._values(message, key)})
            elif name in self.wanted and name not in row:
                row[name] = self._values(message, key)
                if name in self.keys and not self.units:
                    self.units = codes.codes_get(message, f"{key}->units")
        codes.codes_bufr_keys_iterator_delete(iterator)
        # In a compressed message, each key holds the values of all the subsets.
        compressed = codes.codes_get(message, "compressedData")
        for i in range(codes.codes_get(message, "numberOfSubsets") if compressed else 1):
            for report, *levels in subsets:
                for level in levels or [{}]:
                    yield {key: each[i % len(each)] for key, each in (report | level).items()}

    def _values(self, message: Any, key: str) -> list[Any]:
        missing = self.codes.CODES_MISSING_DOUBLE, self.codes.CODES_MISSING_LONG
        values = self.codes.codes_get_array(message, key)
        return [v.strip() if isinstance(v, str) else None if v in missing else v for v in values]
