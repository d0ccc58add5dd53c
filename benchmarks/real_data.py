"""Scores and wall times of `dagrad analyse` on real observations.

    python -m benchmarks.real_data DATA_FOLDER

The output files are scored with xarray alone, against data that the analysis never saw.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

GRAVITY = 9.80665
PLAUSIBLE = {"temperature": (-60, 45), "pressure": (900, 1080)}
VAR4D = "--method", "4dvar", "--model", "barotropic", "--forecast", "12h"


def analyse(*arguments: object) -> tuple[xr.Dataset, float]:
    with tempfile.TemporaryDirectory() as folder:
        output, start = Path(folder) / "out.nc", time.monotonic()
        command = [sys.executable, "-m", "dagrad", "analyse", *arguments, "--output", output]
        subprocess.run([str(part) for part in command], check=True, stdout=subprocess.DEVNULL)
        return xr.load_dataset(output), time.monotonic() - start


def withheld_reports(stem: Path, variable: str, hour: int) -> pd.DataFrame:
    table = pd.read_csv(f"{stem}-withheld.csv", parse_dates=["time"])
    table = table[table.lat.between(24, 50) & table.lon.between(-125, -66)]
    then = table.time.dt.round("h") == pd.Timestamp(1995, 3, 18, hour, tz="UTC")
    table = table[then & table[variable].between(*PLAUSIBLE[variable])]
    return table.drop_duplicates("station", keep="last")


def surface(data: Path, variable: str, hour: int | None = None) -> tuple[float, ...]:
    """RMS errors at the withheld stations: of the background, the grid and the points; seconds."""
    stem = data / "surface" / ("reports-12z" if hour is None else "reports-00z-17z")
    table = withheld_reports(stem, variable, 12 if hour is None else hour)
    options = ["--region", "24,50,-125,-66", "--resolution", 0.25]
    options += [] if hour is None else ["--time", f"1995-03-18T{hour:02}:00Z"]
    with tempfile.NamedTemporaryFile(suffix=".csv") as points:
        table.to_csv(points.name, index=False)
        result, seconds = analyse(
            f"{stem}.csv", "--variable", variable, *options, "--points", points.name
        )
    withheld = table[["lat", "lon", variable]].to_xarray()
    found = result[[variable, f"{variable}_increment"]].interp(lat=withheld.lat, lon=withheld.lon)
    after = found[variable] - withheld[variable]
    misses = (
        after - found[f"{variable}_increment"],
        after,
        result[f"{variable}_points"] - table[variable].to_numpy(),
    )
    return *(float(np.sqrt((each**2).mean())) for each in misses), seconds


def sondes(data: Path, *names: str) -> dict[str, float]:
    """RMS errors at the withheld sondes north of 20°N, in m and m/s."""
    folder = data / "upper-air"
    options = [word for name in names for word in ("--variable", name)]
    result = analyse(folder / "500hPa.csv", *options, "--background", folder / "january-500hPa.nc")[
        0
    ]
    table = pd.read_csv(folder / "500hPa-withheld.csv").query("lat >= 20").to_xarray()
    ring = xr.concat(
        [result, result.isel(longitude=[0]).assign_coords(longitude=[180])], "longitude"
    )
    found = ring.interp(latitude=table.lat, longitude=table.lon)
    errors = {name: float(np.sqrt(((found[name] - table[name]) ** 2).mean())) for name in names}
    return errors | {"z": errors["z"] / GRAVITY}


def sampled_era5(data: Path, *options: str) -> tuple[xr.Dataset, float]:
    """The analysis of ERA5's heights at the sonde sites, and its seconds."""
    folder = data / "upper-air"
    common = ["--variable", "z", "--background", folder / "january-500hPa.nc"]
    return analyse(folder / "era5-z500-at-sondes.csv", *common, *options)


def heights(data: Path, *options: str) -> tuple[xr.DataArray, float]:
    """Area-weighted RMS errors against ERA5 in metres, by run, cap and time; 4D-Var's seconds."""
    folder = data / "upper-air"
    window, seconds = sampled_era5(data, *VAR4D, *options)
    last = sampled_era5(data, "--method", "3dvar")[0].drop_vars("time")
    runs = {"background": last.z - last.z_increment, "3dvar": last.z, "4dvar": window.z}
    truth = xr.load_dataset(folder / "era5-z500-2017-01-01.nc").z.reset_coords(drop=True)
    caps = xr.Dataset({"north": truth.latitude >= 20, "south": truth.latitude <= -20})
    weights = caps.to_dataarray("cap") * np.cos(np.deg2rad(truth.latitude))

    def score(z: xr.DataArray) -> xr.DataArray:
        z = z.reset_coords(drop=True).assign_coords(longitude=z.longitude % 360)
        squares = (z.sel(latitude=truth.latitude, longitude=truth.longitude) - truth) ** 2
        return np.sqrt(squares.weighted(weights).mean(["latitude", "longitude"])) / GRAVITY

    return xr.Dataset({name: score(z) for name, z in runs.items()}).to_dataarray("run"), seconds


def main(data: Path) -> None:
    print("variable     hour  background      grid  points  seconds")
    for variable in PLAUSIBLE:
        for hour in (None, 0, 6, 17):
            before, after, points, seconds = surface(data, variable, hour)
            shown = 12 if hour is None else hour
            print(
                f"{variable:12} {shown:4} {before:11.2f} {after:9.3f} {points:7.3f} {seconds:8.0f}"
            )
    print("Sondes, together:", sondes(data, *"zuv"), "Heights alone:", sondes(data, "z"))
    for options in ((), ("--weak",)):
        scores, seconds = heights(data, *options)
        print(scores.to_series().unstack("time").round(1).to_string())
        print(f"4D-Var {' '.join(options)} took {seconds:.0f} s.")
    times = [sampled_era5(data, *VAR4D)[1] for _ in range(5)]
    low, median, high = np.quantile(times, [0, 0.5, 1])
    print(f"Run again, with its programs cached, it takes {median:.1f} s ({low:.1f}–{high:.1f}).")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
