"""The names that people give to columns, and the units that they put in them."""

import re
import unicodedata

ALIASES = {
    "lat": ("lat", "latitude", "lats", "station_latitude", "decimallatitude", "lat_dd", "breite"),
    "lon": (
        *("lon", "longitude", "long", "lng", "lons"),
        *("station_longitude", "decimallongitude", "lon_dd", "länge"),
    ),
    "time": (
        *("time", "datetime", "date_time", "date/time", "timestamp", "valid_time", "time_utc"),
        *("valid", "obs_time", "observation_time", "time_obs", "utc", "local_time", "zeit"),
    ),
    "date": ("date", "datum", "obs_date"),
    "station": (
        *("station", "station_id", "stid", "id", "site", "site_id", "station_name", "name"),
        *("stationidentification", "timeseries_id", "stn", "wmo", "icao"),
    ),
    "elevation": (
        *("elevation", "elev", "station_elevation", "stationelevation", "station_height"),
        *("surface_altitude", "altitude", "alt"),
    ),
    "level": ("level", "pressure_level", "plev", "lev", "isobaricinhpa"),
    "x": ("x", "easting", "projection_x_coordinate", "utm_x", "x_coord", "rechtswert"),
    "y": ("y", "northing", "projection_y_coordinate", "utm_y", "y_coord", "hochwert"),
    "error": (
        *("error", "err", "sigma", "std", "sd", "stdev", "uncertainty", "obs_error"),
        *("observation_error", "standard_error", "error_std"),
    ),
    "variance": ("variance", "error_variance", "obs_variance"),
    "flagged": ("flagged",),
}
_BRACKETS = r"\s*[(\[]([^(\[]*)[)\]]\s*$"
_SUFFIX = (
    r"(?:[\s_/,]+(?:in[\s_])?|(?=°))"
    r"(°\s?[CFKNSEW]?|deg_?[CFKNSEW]?|celsius|kelvin|[CFK]|hPa|Pa|mb|mbar|g?p?m|km|ft|mm|kts?|knots|m/s|ms|%)$"
)


def plain(name: str) -> str:
    """Without case or spacing: `Air Temperature` is `air_temperature`."""
    name = unicodedata.normalize("NFKC", name).strip(' \t#"\ufeff\u200b')
    return re.sub(r"[\s_-]+", "_", name.casefold())


def split_units(heading: str) -> tuple[str, str | None]:
    """`Temperature (°C)`, `temperature [K]` and `temperature_degC` each have a name and a unit."""
    heading = heading.translate(str.maketrans("（）［］", "()[]"))
    found = re.search(_BRACKETS, heading) or re.search(_SUFFIX, heading.strip(), re.I)
    if not found or not found.start():
        return heading, None
    units = re.sub(r"""^units? ?[=:] ?|["']""", "", found[1].strip())  # as THREDDS writes it
    return found.string[: found.start()], units or None


def header_score(cells: list[str], variable: str | None) -> int:
    """How many of the columns that a table of observations might have are named here."""
    names = {
        plain(name) for cell in cells[:500] for name in (cell[:200], split_units(cell[:200])[0])
    }
    wanted = [*ALIASES.values(), ("year", "yyyy", "yy"), (plain(variable or "lat"),)]
    return sum(bool(names.intersection(aliases)) for aliases in wanted)
