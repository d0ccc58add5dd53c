"""Errors at sondes that were left out, beside those of kriging."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
import xarray as xr
from jaxtyping import Float
from scipy.spatial.distance import cdist

GROSS = {"height": 200.0, "temperature": 10.0, "u": 30.0, "v": 30.0}  # beside kriging
VALID, BEFORE = pd.Timestamp("1989-01-02 00:00"), pd.Timestamp("1989-01-01 12:00")


def sondes(folder: Path) -> pd.DataFrame:
    """A row for each value on the three levels."""
    table = pd.read_csv(folder / "sondes.csv", dtype={"station": str}, parse_dates=["time"])
    table["temperature"] += 273.15
    table = table[table.level.isin([850, 500, 250])]
    return table.melt(["station", "time", "lat", "lon", "level"], list(GROSS)).dropna()


def targets(folder: Path, scored: set[str], unused: set[str]) -> pd.DataFrame:
    """The values to score, with what kriging gives from that time and from 12 hours before."""
    table, parts = sondes(folder), []
    for _, rows in table.groupby(["variable", "level"]):
        wanted = rows[rows.station.isin(scored) & (rows.time == VALID) & (rows.lat > 20)]
        kept = rows[~rows.station.isin(scored | unused) & (rows.lat > 10)]
        kriging, persistence = (_kriged(kept[kept.time == t], wanted) for t in (VALID, BEFORE))
        parts.append(wanted.assign(kriging=kriging, persistence=persistence))
    found = pd.concat(parts, ignore_index=True)
    return found[abs(found.value - found.kriging) <= found.variable.map(GROSS)]


def at_targets(maps: xr.Dataset, table: pd.DataFrame) -> Float[np.ndarray, " p"]:
    wrapped = xr.concat([maps, maps.isel(lon=[0]).assign_coords(lon=[360.0])], "lon").to_array()
    columns = {name: xr.DataArray(table[name].to_numpy()) for name in ("variable", "level", "lat")}
    place = {"lat": columns.pop("lat"), "lon": xr.DataArray(table.lon.to_numpy() % 360)}
    return wrapped.interp(place).sel(columns).values


def errors(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The RMS error of each of these columns, with the levels pooled."""
    squares = table[names].sub(table.value, axis=0) ** 2
    return (squares.groupby(table.variable).agg(lambda a: a.mean(skipna=False)) ** 0.5).T


def _kriged(known: pd.DataFrame, wanted: pd.DataFrame) -> Float[np.ndarray, " p"]:
    """About a zonal mean. A value that its neighbours miss by four deviations is left out."""
    zonal = np.polynomial.Polynomial.fit(known.lat, known.value, 4)
    d, places = (known.value - zonal(known.lat)).to_numpy(), _on_sphere(known)
    for _ in range(2):
        inverse = _fitted(cdist(places, places), d)[1]
        misses = inverse @ d / inverse.diagonal() ** 0.5
        sound = abs(misses) < 4 * misses.std()
        d, places = d[sound], places[sound]
    length, inverse = _fitted(cdist(places, places), d)
    across = _matern(cdist(_on_sphere(wanted), places) / length)
    return zonal(wanted.lat.to_numpy()) + across @ inverse @ d


def _matern(r: np.ndarray) -> np.ndarray:
    return (1 + r) * np.exp(-r)


def _fitted(apart: Float[np.ndarray, "p p"], d: np.ndarray) -> tuple[float, np.ndarray]:
    """The likeliest length of a Matérn 3/2 covariance with noise, and the inverse correlation."""

    def covariance(logs: np.ndarray) -> np.ndarray:
        return _matern(apart / np.exp(logs[0])) + np.exp(logs[1]) * np.eye(len(d))

    def cost(logs: np.ndarray) -> float:
        root = np.linalg.cholesky(covariance(logs))
        white = scipy.linalg.solve_triangular(root, d, lower=True)
        return len(d) * np.log(white @ white) + 2 * np.log(root.diagonal()).sum()

    logs = scipy.optimize.minimize(cost, np.log([0.1, 0.1]), method="Nelder-Mead", tol=0.1).x
    return np.exp(logs[0]), np.linalg.inv(covariance(logs))


def _on_sphere(table: pd.DataFrame) -> Float[np.ndarray, "p 3"]:
    lat, lon = np.deg2rad(table.lat), np.deg2rad(table.lon)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
