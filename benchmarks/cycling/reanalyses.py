"""`dagrad cycle` on real reports, scored at withheld stations.

python -m benchmarks.cycling.reanalyses DATA_FOLDER WORK_FOLDER [europe | hourly | scaling]
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dagrad as dg

EUROPE = "--variable pressure --every 12h --start 1901-01-01T07:00 --region 35,72,-30,25"
HOURLY = {
    "cycling/bob/surface": (24, 50, -105, -66),
    "surface/reports-00z-17z": (24, 50, -125, -66),
}


def cycle(reports: Path, output: Path, options: str) -> str:
    """Runs the command, and tells its time and memory."""
    start, program = time.perf_counter(), Path(sys.executable).with_name("dagrad")
    child = subprocess.Popen([program, "cycle", reports, "--output", output, *options.split()])
    _, status, usage = os.wait4(child.pid, 0)
    assert not status
    return f"{time.perf_counter() - start:.0f} s, {usage.ru_maxrss / 2**20:.2f} GiB"


def at_stations(output: Path, withheld: pd.DataFrame, reach: str) -> pd.DataFrame:
    """The withheld readings near a cycle's time, with the pressure fields there."""
    fields, times = xr.load_dataset(output), pd.to_datetime(withheld.time, utc=True)
    nearest = fields.time.sel(time=times.dt.tz_localize(None).to_numpy(), method="nearest")
    near = abs(times.dt.tz_localize(None) - nearest.to_numpy()) <= pd.Timedelta(reach)
    rows = withheld.assign(time=nearest.to_numpy())[near].dropna(subset="pressure")
    at = {name: xr.DataArray(rows[name].to_numpy()) for name in ("time", "lat", "lon")}
    found = fields.interp(at)
    forecast = found.pressure - found.pressure_increment
    rows = rows.assign(analysis=found.pressure, forecast=forecast, error=found.pressure_error)
    return rows.assign(noise=fields.pressure.observation_error).dropna(subset="analysis")


def rms(misses: pd.Series) -> float:
    return float(np.mean(misses**2) ** 0.5)


def score_europe(output: Path, data: Path) -> str:
    withheld = pd.read_csv(data / "cycling/europe-1901/pressure-1901-1903-withheld.csv")
    rows = at_stations(output, withheld, "90min").query("time >= '1903'")
    misses = rows.pressure - rows.analysis
    inside = np.mean(abs(misses) <= 1.645 * np.hypot(rows.error, rows.noise))
    return (
        f"1903, {len(rows)} readings: analysis {rms(misses):.3f}, forecast "
        f"{rms(rows.pressure - rows.forecast):.3f}, in the 90% interval {inside:.1%}"
    )


def europe(data: Path, work: Path) -> None:
    reports = data / "cycling/europe-1901/pressure-1901-1903.csv"
    storm = " ".join(f"--plot-time 1903-02-{d}T{h}:00" for d in (26, 27) for h in ("07", "19"))
    print(
        cycle(
            reports, work / "europe.nc", f"{EUROPE} --resolution 1 --plot {work}/storm.png {storm}"
        )
    )
    print(score_europe(work / "europe.nc", data))


def scaling(data: Path, work: Path) -> None:
    """A tenth of the cycles; and the first year, with 2 hPa added to the busiest station."""
    reports = data / "cycling/europe-1901/pressure-1901-1903.csv"
    print(cycle(reports, work / "tenth.nc", f"{EUROPE} --resolution 1 --end 1901-04-20T07:00"))
    table = pd.read_csv(reports)
    station = table.station.value_counts().idxmax()
    table.loc[table.station == station, "pressure"] += 2
    table.to_csv(work / "biased.csv", index=False)
    print(f"With 2 hPa added to {station}:", flush=True)
    cycle(
        work / "biased.csv", work / "biased.nc", f"{EUROPE} --resolution 1 --end 1901-12-31T19:00"
    )


def hourly(data: Path, work: Path) -> None:
    """Pressure, beside `analyse` of each hour alone. A miss of 10 hPa by both is not scored."""
    for name, region in HOURLY.items():
        output, box = work / f"{Path(name).name}.nc", ",".join(map(str, region))
        options = f"--variable pressure --every 1h --region {box} --resolution 0.25"
        print(name, cycle(data / f"{name}.csv", output, options))
        rows = at_stations(output, pd.read_csv(data / f"{name}-withheld.csv"), "30min")
        reports = dg.io.read_reports(data / f"{name}.csv", "pressure")
        grid = dg.io.read_background(output, "pressure", time=str(rows.time.min())).grid
        hour = np.timedelta64(1, "h")
        for moment, own in rows.groupby("time"):
            alone = dg.experiments.analyse_reports(
                reports, grid, time=str(moment), window=hour, method="oi"
            )
            rows.loc[own.index, "alone"] = alone.at(own.lat.to_numpy(), own.lon.to_numpy())[0]
        misses = rows[["analysis", "alone"]].sub(rows.pressure, axis=0)
        print(misses[abs(misses).min(axis=1) <= 10].apply(rms).to_dict(), flush=True)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (europe, hourly, scaling)}
    for case in sys.argv[3:] or cases:
        cases[case](Path(sys.argv[1]), Path(sys.argv[2]))
