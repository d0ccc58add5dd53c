"""What a file holds is understood or refused, and an option is applied or refused."""

import gzip
import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import dagrad as dg
from dagrad.cli import main

PLACES = {"lat": [40.0, 41, 42], "lon": [1.0, 2, 3], "t": [285.0, 250, 220]}


def points(**more):
    data = {name: ("obs", values) for name, values in PLACES.items()}
    return xr.Dataset(data | {name: ("obs", *rest) for name, rest in more.items()})


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame(PLACES | {"Depth (m)": [5, 500, 2000]}),
        pd.DataFrame(PLACES | {"pressure [Pa]": [90000, 50000, 25000]}),
        pd.DataFrame(PLACES | {"altitude": [11000, 500, 9000]}),
        points(k=([5, 500, 2000], {"positive": "down"})),
    ],
)
def test_a_vertical_coordinate_is_found_by_what_it_holds(source):
    assert dg.io.read_reports(source, "t", level=500).values.tolist() == [250]
    with pytest.raises(dg.InputError, match="3 levels"):
        dg.io.read_reports(source, "t")


def test_the_ground_and_the_barometer_are_no_levels():
    table = pd.DataFrame(PLACES | {"pressure": [1013, 850, 700], "altitude": [0, 1500, 3000]})
    assert dg.io.read_reports(table, "t").elevation.tolist() == [0, 1500, 3000]


def test_a_series_has_levels_and_flags_too():
    table = pd.DataFrame({"year": [2000, 2000, 2001, 2001], "depth": [1, 9] * 2, "t": range(4)})
    table["t_qc"] = ["good", "good", "good", "bad"]
    np.testing.assert_array_equal(dg.io.read_series(table, "t", level=9).values, [1, np.nan])
    with pytest.raises(dg.InputError, match="2 levels"):
        dg.io.read_series(table, "t")


@pytest.mark.parametrize(
    ("head", "cells"),
    [
        ("#YY MM DD hh mm", "21 08 03 15 50"),
        ("Jahr Monat Tag Stunde min", "2021 8 3 15 50"),
        ("year doy hhmm", "2021 215 1550"),
        ("MM DD YYYY time", "8 3 2021 15:50"),
        ("DATUM UTC", "20210803 155000"),
        ("epoch_ms", "1628005800000"),
        ("observed", "3-Aug-2021T15:50"),
    ],
)
def test_dates_in_plain_sight(tmp_path, head, cells):
    (path := tmp_path / "a.txt").write_text(f"{head} lat lon min_t t\n{cells} 50 8 3 20.5\n")
    assert str(dg.io.read_reports(path, "t").time[0]) == "2021-08-03T15:50:00"


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            {
                "start": ["2020-01-01"] * 2 + ["2020-01-02"],
                "end": ["2020-01-02"] * 2 + ["2020-01-03"],
            },
            "start and end",
        ),
        ({"hour": [1, 2, 3]}, "no whole date"),
        ({"t_flag": [1, 4, 1]}, "flagged=t_flag:3,4"),
        ({"elevation (cubits)": [1, 2, 3]}, "no length"),
    ],
)
def test_what_is_not_understood_is_named(more, message):
    with pytest.raises(dg.InputError, match=message):
        dg.io.read_reports(pd.DataFrame(PLACES | more), "t")


def test_flags_by_their_bits_or_by_the_users_codes():
    bits = {"flag_masks": [1, 2], "flag_meanings": "interpolated sensor_failure"}
    source = points(marks=([1, 3, 0], bits))
    source.t.attrs["ancillary_variables"] = "marks"
    for columns in ({}, {"flagged": "marks:3,4"}):
        assert dg.io.read_reports(source, "t", columns=columns).flagged.tolist() == [0, 1, 0]


def test_sd_is_an_error_only_beside_a_lone_variable():
    table = pd.DataFrame(PLACES | {"sd": [0.3, 0.8, 0.1]})
    assert dg.io.read_reports(table, "t").error.tolist() == [0.3, 0.8, 0.1]
    assert dg.io.read_reports(table.assign(tp=0.0), "t").error is None


def test_parquet_packed_files_and_projected_tables(tmp_path):
    x, y = pyproj.Transformer.from_crs(4326, 32631).transform(PLACES["lat"], PLACES["lon"])
    table = pd.DataFrame({"x (km)": np.divide(x, 1000), "y": y, "t": PLACES["t"]})
    table.to_parquet(tmp_path / "a")
    table.to_xarray().to_netcdf(tmp_path / "b")
    (tmp_path / "b").write_bytes(gzip.compress((tmp_path / "b").read_bytes()))
    for name in "ab":
        found = dg.io.read_reports(tmp_path / name, "t", crs="EPSG:32631")
        np.testing.assert_allclose([found.lat, found.lon, found.values], list(PLACES.values()))
        with pytest.raises(dg.InputError, match=rf"{tmp_path / name} has x and y.*--crs"):
            dg.io.read_reports(tmp_path / name, "t")


FIELD = xr.DataArray(np.full((4, 4), 280.0), {"lat": range(39, 43), "lon": range(4)}, name="t")


@pytest.mark.parametrize("option", ["level", "time", "member"])
def test_a_field_refuses_an_option_that_it_cannot_apply(option):
    with pytest.raises(dg.InputError, match=f"has no {option}s"):
        dg.io.read_background(FIELD, **{option: "2020-01-01" if option == "time" else 5})


def test_the_command_applies_a_level_to_some_file_or_refuses_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(PLACES | {"t": 281.0, "when": "2020-01-01 12:00"}).to_csv("a.csv", index=False)
    FIELD.to_netcdf("flat.nc")
    FIELD.expand_dims(level=[500, 850]).to_netcdf("deep.nc")
    words = ["analyse", "a.csv", "--variable=t", "--level=500", "--method=barnes", "--output=o.nc"]
    assert main([*words, "--background=flat.nc"]) == 2
    assert main([*words, "--background=deep.nc"]) == 0
    assert "time taken from                 when" in capsys.readouterr().out
    assert main(["inspect", "deep.nc", "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["variables"]
    assert (found["levels"]["count"], found["places"]["north"]) == (2, 42)


def test_a_satellites_disc_and_staggered_winds():
    view = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0}
    view |= {"longitude_of_projection_origin": -75.0, "sweep_angle_axis": "x"}
    axis = np.linspace(-0.15, 0.15, 31)
    lon, lat = pyproj.Proj(pyproj.CRS.from_cf(view))(
        *np.meshgrid(*[axis * 35786023] * 2), inverse=True
    )
    data = {
        "t": (("y", "x"), np.nan_to_num(lat, posinf=0), {"grid_mapping": "view"}),
        "view": ((), 0, view),
    }
    disc = dg.io.read_background(xr.Dataset(data, {k: (k, axis, {"units": "rad"}) for k in "xy"}))
    assert np.isinf(lon).any() and disc.at(20, -60) == pytest.approx(20, abs=0.05)

    project, data = pyproj.Proj("+proj=lcc +lat_1=30 +lat_2=60 +lon_0=-97"), {}
    for name, (di, dj) in {"U": (0.5, 0), "V": (0, 0.5)}.items():
        j, i = np.mgrid[:6, :6] * 1e4
        lon, lat = project(2e6 + i + 1e4 * di, 5e6 + j + 1e4 * dj, inverse=True)
        turn, dims = (
            np.deg2rad(project.get_factors(lon, lat).meridian_convergence),
            (f"j{name}", f"i{name}"),
        )
        values = 10 * (np.cos(turn) if name == "U" else np.sin(turn))
        data |= {name: (dims, values), f"XLAT_{name}": (dims, lat), f"XLONG_{name}": (dims, lon)}
    for name, speed in (("U", 10), ("V", 0)):
        found = dg.io.read_background(xr.Dataset(data, attrs={"MAP_PROJ": 1}), name)
        assert found.at(lat[2, 2], lon[2, 2]) == pytest.approx(speed, abs=0.01)


def test_real_files_that_were_misread(data):
    pdbufr, codes = pytest.importorskip("pdbufr"), pytest.importorskip("eccodes")
    folder = data / "misread"
    path = folder / "aircraft_mrar_compressed.bufr"
    peer = pdbufr.read_bufr(path, ("flightLevel", "airTemperature")).query("flightLevel >= 10000")
    found = dg.io.read_reports(path, "temperature", level=(10000, 13000))
    np.testing.assert_allclose(found.values, peer.airTemperature)

    with pytest.raises(dg.InputError, match=r"10min \(.*6h \("):
        dg.io.read_reports(folder / "syn_new.bufr", "gust")
    for name, period, value in (("gust", "1h", 5.3), ("gust", "6h", 7.6), ("tmin", "24h", 296.45)):
        found = dg.io.read_reports(folder / "syn_new.bufr", name, period=period)
        assert found.values[found.station == "91948"] == pytest.approx([value])

    with (folder / "hpa_and_pa.grib").open("rb") as file:
        for level in (1, 0.1):
            values = codes.codes_get_values(codes.codes_grib_new_from_file(file))
            found = dg.io.read_background(folder / "hpa_and_pa.grib", level=level)
            np.testing.assert_allclose(found.values.ravel(), values, 1e-6)
    with pytest.raises(dg.InputError, match=r"gh in .* predefined"):
        dg.io.read_background(folder / "ced1.lf00.t00z.eta.grb", "gh", level=500)

    zinc = dg.io.read_reports(folder / "meuse.txt", "zinc", crs="EPSG:28992")
    assert (zinc.lat[0], zinc.lon[0], zinc.values[0]) == pytest.approx(
        (50.9916, 5.7585, 1022), abs=2e-4
    )
    buoy = dg.io.read_series(folder / "ndbc_realtime_txt.txt", "WTMP")
    assert (str(buoy.time[0]), buoy.values[0], buoy.units) == ("2018-08-01T15:10:00", 28, "degC")


def test_parts_of_a_date_may_be_written_with_a_point(tmp_path):
    path, header = tmp_path / "a.csv", "year,month,day,hour,flow （m3/s）\n"
    path.write_text(f"{header}2024.0,1.0,31.0,18.0,5\n2024.0,2.0,1.0,6.0,7\n", "utf-8")
    series = dg.io.read_series(path, "flow")
    assert series.time.astype(str).tolist() == ["2024-01-31T18:00:00", "2024-02-01T06:00:00"]
    assert series.units == "m3/s"
    path.write_text(header, "utf-8")
    assert not len(dg.io.read_series(path, "flow").values)
