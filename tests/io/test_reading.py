import numpy as np
import pytest
import xarray as xr

import dagrad as dg
from dagrad.paths import replacing

CLEAN = """station,time,lat,lon,temperature
Köln,2024-01-31T12:00Z,50.9,6.96,-1.5
Oslo,2024-01-31T12:30Z,59.9,10.75,
"""
SAVED = {
    "clean": CLEAN.encode(),
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "German Excel": CLEAN.replace(",", ";").replace(".", ",").encode("cp1252"),
    "title and blank rows": ("Reports, by lat and lon\n\n" + CLEAN + ",,,,\n\n").encode(),
    "long names": CLEAN.replace("lat,lon,temperature", "Latitude, LON ,Temperature (°C)").encode(),
    "row of units": CLEAN.replace("ure\n", "ure\n,UTC,degrees_north,degrees_east,°C\n").encode(),
    "NA": CLEAN.replace(",\n", ",NA\n").encode(),
    "sentinel": CLEAN.replace(",\n", ",-9999\n").encode(),
    "time zone": CLEAN.replace("T12:00Z", " 13:00+01:00").encode(),
    "day first": CLEAN.replace("2024-01-31T", "31/01/2024 ").replace("Z", "").encode(),
    "date and time": CLEAN.replace("time", "date,time").replace("31T", "31,").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(way, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(SAVED[way])
    reports = dg.io.read_reports(path, "temperature")
    assert reports.station.tolist() == ["Köln", "Oslo"]
    assert reports.time.astype(str).tolist() == ["2024-01-31T12:00:00", "2024-01-31T12:30:00"]
    np.testing.assert_array_equal(
        [reports.lat, reports.lon, reports.values], [[50.9, 59.9], [6.96, 10.75], [-1.5, np.nan]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            CLEAN.replace("temperature", "t2m"),
            "no column 'temperature'.*station, time, lat, lon, t2m",
        ),
        (CLEAN.replace("-1.5", "cold"), "line 2: 'cold'.*not a number"),
        (CLEAN.replace("2024-01-31T12:30Z", "noon"), "line 3: 'noon'.*not a time"),
        (CLEAN.replace("2024-01-31T", "02/01/2024 "), "day and month"),
        (CLEAN.replace("Köln", "Köln, DE"), "line 2: 6 cells under 5"),
        (CLEAN.replace("Köln", '"Köln'), "quote"),
        (CLEAN[:-9], "cut short"),
        ("", "empty"),
    ],
)
def test_a_broken_table_is_named(text, message, tmp_path):
    (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
    with pytest.raises(dg.InputError, match=message):
        dg.io.read_reports(path, "temperature")


@pytest.mark.parametrize(
    "lon",
    [np.arange(0, 361, 30), np.arange(150, -181, -30), [160, 170, -180, -170], [0, 10, 340, 350]],
)
def test_a_background_in_any_order_of_longitudes(lon, tmp_path):
    def wave(lat, lon):
        return np.add.outer(lat, np.sin(np.deg2rad(lon)))

    lat = np.array([60.0, 30, 0])
    coords = {"lon": lon, "lat": lat, "level": [500]}
    xr.DataArray(wave(lat, lon).T[..., None], coords, name="z").to_netcdf(tmp_path / "b.nc")
    field = dg.io.read_background(tmp_path / "b.nc", "z")
    np.testing.assert_allclose(field.values, wave(field.grid.lat, field.grid.lon), atol=1e-12)
    np.testing.assert_allclose(field.values[:, field.columns], wave(lat, lon), atol=1e-12)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.nc").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("ha")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
