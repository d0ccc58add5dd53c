import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from dagrad._data.scattered import positions_of
from dagrad.cli import main
from tests.reference import blue, close

LAT, LON = np.arange(-80.0, 81, 10), np.arange(-180.0, 180, 10)
GIVEN = "--correlation exponential --length-scale 800 --background-error 2 --method oi"


def climate(lat, lon):
    return 240 + 60 * np.cos(np.deg2rad(lat)) + 3 * np.sin(np.deg2rad(lon))


@pytest.fixture
def table():
    lat, lon = (a.ravel() for a in np.meshgrid(LAT[12:], LON[16:22]))
    rng = np.random.default_rng(0)
    t = climate(lat, lon) + rng.normal(size=30)
    return pd.DataFrame({"lat": lat, "lon": lon, "t": t, "error": rng.uniform(0.3, 3, 30)})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    field = xr.DataArray(climate(LAT[:, None], LON), {"lat": LAT, "lon": LON}, name="t2m")
    field.assign_attrs(units="K").to_netcdf("bg.nc")

    def command(table, options=""):
        table.to_csv("obs.csv", index=False)
        words = (
            f"analyse obs.csv --variable t=t2m --background bg.nc --output a.nc {GIVEN} {options}"
        )
        return main(words.split()), *capsys.readouterr()

    return command


def test_other_units_and_an_error_for_each_row_give_the_dense_answer(run, table):
    at = positions_of(*(a.ravel() for a in np.meshgrid(LAT, LON, indexing="ij")))
    H = np.eye(len(at))[cdist(positions_of(table.lat, table.lon), at).argmin(1)]
    B, xb = 4 * np.exp(-cdist(at, at) / 8e5), climate(LAT[:, None], LON).ravel()
    xa, Pa = blue(xb, B, table.t.to_numpy(), H, np.diag(table.error**2))
    american = table.assign(t=1.8 * table.t - 459.67, error=1.8 * table.error)
    code, out, err = run(american.rename(columns={"t": "T (°F)"}), "--table a.csv")
    assert code == 0 and "converted from" in out, err
    result, rows = xr.load_dataset("a.nc"), pd.read_csv("a.csv")
    close(result.t.values.ravel(), xa, 1e-9)
    close(result.t_error.values.ravel(), np.sqrt(np.diag(Pa)), 1e-8)
    expected = [table.t - H @ xb, table.t - H @ xa, table.error]
    np.testing.assert_allclose(rows[["departure", "residual", "error"]].T, expected, atol=1e-6)
    assert result.t.units == "K" and "--length-scale=800" in result.history


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(t=t.t - 273.15), "in degC, and it in K"),
        (lambda t: t.assign(t=t.t - 273.15)[:2], "in degC, and it in K"),
        (lambda t: t.assign(t=t.t / 9.80665), "height"),
        (lambda t: t.assign(t=t.t * 100), "in Pa, and it in hPa"),
        (lambda t: t.rename(columns={"t": "t (degC)"}), "units seem to differ"),
        (lambda t: t.rename(columns={"t": "t (hPa)"}), "cannot be converted"),
        (lambda t: t.assign(lat=t.lon, lon=t.lat), "swapped"),
        (lambda t: t.assign(lat=t.lon - 110, lon=t.lat), "swapped"),
    ],
)
def test_a_mismatch_stops_the_analysis(run, table, change, message):
    code, _, err = run(change(table))
    assert code == 2 and message in err


def test_options_mend_a_mismatch(run, table):
    wrong = table.assign(lat=table.lon, lon=table.lat, t=table.t - 273.15)
    code, out, _ = run(wrong, "--units C --column lat=lon --column lon=lat --json")
    assert code == 0 and json.loads(out)["variables"]["t"]["used"] == 30


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_the_table_gives_each_reports_fate_and_keeps_names_as_text(run, table, name):
    table["station"] = ["=1+1", "@SUM(A1)", "-x", *map(str, range(27))]
    table.loc[3, "t"], table.loc[4, "lat"], table.loc[5, "t"] = np.nan, np.nan, 350
    assert run(table, f"--table {name}")[0] == 0
    rows = (pd.read_csv if name == "a.csv" else pd.read_excel)(name)
    assert rows.reason[2:7].fillna("").tolist() == [
        "",
        "no value",
        "no position",
        "gross error",
        "",
    ]
    assert rows.weight[2:7].tolist() == [1, 0, 0, 0, 1] and rows.departure[5] > 50
    if name == "a.csv":
        assert rows.station[:4].tolist() == ["'=1+1", "'@SUM(A1)", "'-x", "0"]
    else:
        cell = openpyxl.load_workbook(name).active["A2"]
        assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert "would overwrite" in run(table, "--table obs.csv")[2]
