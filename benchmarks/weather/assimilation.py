"""From PREPBUFR files to maps by 4D-Var. The guide to real weather shows this code."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg
import xarray as xr

import dagrad as dg
from benchmarks.weather import model

AIR, WIND = model.AIR, {"sonde": 3.3, "aircraft": 4.6, "satellite": 5.3}
VARIABLES = {  # the operator, each kind's standard error, and the cells for thinning
    "height": (AIR.height(), {"sonde": 22.0}, [50, 1, 1]),
    "temperature": (AIR.at_pressure("temperature"), {"sonde": 1.7, "aircraft": 2.5}, [50, 1, 1]),
    "u": (AIR.at_pressure("u"), WIND, [50, 1, 1]),
    "v": (AIR.at_pressure("v"), WIND, [50, 1, 1]),
    "sp": (AIR.station_pressure(), {"station": 1.7, "ship": 2.5}, [np.inf, 2, 2]),
}
START, HALF_DAY = np.datetime64("1989-01-01T03:00"), np.timedelta64(12, "h")


def read(files: list[Path], name: str, withheld: list[str]) -> dg.experiments.Reports:
    reports = dg.io.read_reports(files, name, level=None if name == "sp" else (100, 1100))
    wanted = np.isin(reports.kind, list(VARIABLES[name][1])) & ~np.isin(reports.station, withheld)
    return reports.take(wanted)


def observations(files: list[Path], start: np.datetime64, withheld: list[str]) -> list:
    tables = []
    for name, (operator, errors, cell) in VARIABLES.items():
        reports = read(files, name, withheld)
        reports = reports.take((start <= reports.time) & (reports.time <= start + HALF_DAY))
        error = [errors[kind] ** 2 for kind in reports.kind]
        table = dg.Observations.from_table(
            reports, start=start, dt=model.DT, operator=operator, error=error, name=name, check=4
        )
        tables.append(dg.observations.thin(table, cell, steps=6))
    return tables


def background_error(size: float, peak: int) -> dg.covariance.Covariance:
    n, logs = np.arange(model.TRUNCATION + 1), np.log(model.SIGMA)
    power = n**3 / (1 + (n / peak) ** 2) ** 3
    wind = np.interp(model.SIGMA, [0.1, 0.25, 0.4, 1], [4.9, 8.4, 7.7, 4.2])
    spectra = []
    for k in n:  # narrow errors are shallower than broad ones
        r = abs(logs - logs[:, None]) / 0.6 * np.sqrt((10 + k) / (10 + peak))
        deep, shallow = (1 + r) * np.exp(-r), (1 + 4 * r) * np.exp(-4 * r)
        winds = power[k] * 2 * np.outer(wind, wind) * [0.95 * deep, 0.05 * shallow]
        mass = power[max(k, 4)] * scipy.linalg.block_diag(1.5**2 * shallow, 1.0)
        spectra.append(size**2 / power.sum() * scipy.linalg.block_diag(*winds, mass))
    rows = dict.fromkeys(["u", "v", "temperature"], len(logs)) | {"surface_pressure": None}
    return model.Balanced(dg.covariance.Spectral(model.GLOBE, spectra, rows, winds=("u", "v")))


def assimilate(folder: Path, withheld: list[str]) -> Iterator[dg.Analysis]:
    files = [folder / f"prepqm8901{time}.gz" for time in ("0106", "0112", "0118", "0200")]
    state = model.first_guess(folder / "era5-1959-01-02.nc")
    for i, B in enumerate([background_error(1.0, peak=8), background_error(0.6, peak=14)]):
        seen = observations(files[2 * i : 2 * i + 2], START + i * HALF_DAY, withheld)
        dynamics = {"model": model.step, "view": model.VIEW}
        problem = dg.Problem(background=state, background_error=B, observations=seen, **dynamics)
        analysis = dg.analyse(problem, dg.Var4D(max_iterations=60, on_limit="return"))
        state = analysis.trajectory(12 * model.HOUR)
        yield analysis


def maps(state: model.State) -> xr.Dataset:
    axes = {"level": [850, 700, 500, 300, 250, 200], "lon": model.LON, "lat": model.LAT}
    fields = AIR.maps(model.fields(state), axes["level"])
    depth = np.maximum(model.OROGRAPHY - fields["height"], 0)
    fields["temperature"] -= 0.0065 * depth  # in winter, valleys are no warmer than the hills
    dataset = xr.Dataset({name: (list(axes), np.asarray(a)) for name, a in fields.items()}, axes)
    return dataset.transpose("level", "lat", "lon")
