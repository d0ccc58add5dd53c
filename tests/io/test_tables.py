import gzip
from datetime import datetime, time

import numpy as np
import openpyxl
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import dagrad as dg
from dagrad._core import limits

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
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "M": CLEAN.replace(",\n", ",M\n").encode(),
    "totals": (CLEAN + "Total,,110.8,17.71,-1.5\n").encode(),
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


def read(tmp_path, text, variable="t", **options):
    (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return dg.io.read_reports(path, variable, **options)


@pytest.mark.parametrize(
    ("heading", "cells", "options"),
    [
        ("time", "1995 03 18 11:55 UTC", {}),
        ("time", "18 Mar 1995 11:55", {}),
        ("time", '"March 18, 1995 6:55 AM EST"', {}),
        ("time", "3/18/95 11:55", {}),
        ("time", "18.03.1995 12:55 MEZ", {}),
        ("time", "1995/03/18 13:55 UTC+2", {}),
        ("time", '"Sat, 18 Mar 1995 06:55:00 -0500"', {}),
        ("time", "199503181155", {}),
        ("time", "795527700", {}),
        ("time", "34776.49652778", {}),
        ("time (CET)", "1995-03-18 12:55", {}),
        ("Time [UTC-5]", "1995-03-18 06:55", {}),
        ("time (minutes since 1995-03-18)", "715", {}),
        ("local time", "1995-03-18 05:55", {"time_zone": "America/Chicago"}),
        ("time,tz", "1995-03-18 12:55,Europe/Paris", {}),
        ("year,month,day,hour,minute", "1995,3,18,11,55", {}),
        ("date,time", "19950318,1155", {}),
        ("Date,Time (UTC)", "18/03/1995,11:55:00", {}),
        ("fecha", "18/03/1995 11:55", {}),
        ("sent,seen", "1995-03-19,1995-03-18T11:55Z", {"columns": {"time": "seen"}}),
    ],
)
def test_spellings_of_a_time(heading, cells, options, tmp_path):
    reports = read(tmp_path, f"lat,lon,t,{heading}\n1,2,3,{cells}\n", **options)
    assert reports.time == [np.datetime64("1995-03-18T11:55")]


@pytest.mark.parametrize(
    ("heading", "cell", "options", "message"),
    [
        ("time", "12:00", {}, "not a time"),
        ("time", "2024-01-31 12:00 IST", {}, "--time-zone"),
        ("local time", "2024-01-31 12:00", {}, "--time-zone"),
        ("time", "2024-10-27 02:30", {"time_zone": "Europe/Paris"}, "clocks change"),
        ("time", "2024-10-27 02:30", {"time_zone": "Paris"}, "Europe/Paris"),
        ("time", "31/01/2024", {"day_first": False}, "not a time"),
    ],
)
def test_a_doubtful_time_is_not_guessed(heading, cell, options, message, tmp_path):
    with pytest.raises(dg.InputError, match=message):
        read(tmp_path, f"lat,lon,t,{heading}\n1,2,3,{cell}\n", **options)


@pytest.mark.parametrize(("day_first", "date"), [(True, "2024-02-01"), (False, "2024-01-02")])
def test_the_user_may_state_the_order_of_day_and_month(day_first, date, tmp_path):
    reports = read(tmp_path, "lat,lon,t,date\n1,2,3,01/02/2024\n", day_first=day_first)
    assert reports.time == [np.datetime64(date)]


@pytest.mark.parametrize(
    "text",
    [
        'lat,lon,t\n45.5,-7.25,"1,013"\n',
        "lat;lon;t\n45,5;-7,25;1.013,0\n",
        "lat\tlon\tt\n45,500\t−7,250\t1 013\n",
        "lat,lon,t\n45°30′N,7°15′W,1.013e3\n",
        "lat (°N),lon (°W),t\n45.5,7.25,1013\n",
        "# lat  lon  t\n  45.5 -7.25  1013\n",
        "t, as measured\nsep=;\nlat;lon;t\n45.5;-7.25;1013\nSource: our own\n",
    ],
)
def test_notations_of_numbers(text, tmp_path):
    reports = read(tmp_path, text)
    assert (reports.lat, reports.lon, reports.values) == (45.5, -7.25, 1013)


@pytest.mark.parametrize("text", ["lat\tlon\tt\n45\t7\t1,013\n", "lat;lon;t\n45,5;7,5;1.013\n"])
def test_a_thousand_or_one_is_not_guessed(text, tmp_path):
    with pytest.raises(dg.InputError, match=r"line 2.*thousands"):
        read(tmp_path, text)


@given(
    st.lists(st.floats(-900, 1e7).map(lambda x: round(x, 2)), min_size=1, max_size=6),
    st.sampled_from([";", "\t", "|"]),
    st.sampled_from([(".", ""), (".", ","), (",", "."), (",", "\u202f"), (".", "'")]),
)
def test_any_numbers_come_back_from_any_notation(tmp_path, values, delimiter, marks):
    swap = str.maketrans({".": marks[0], ",": marks[1]})
    rows = [delimiter.join(f"{x:,.2f}".translate(swap) for x in (1, 2, v)) for v in values]
    text = "\n".join([delimiter.join(["lat", "lon", "t"]), *rows])
    assert read(tmp_path, text).values.tolist() == values


@pytest.mark.parametrize(
    ("columns", "cells", "units", "error"),
    [
        ("t (°C),t_error", "5,0.5", "°C", 0.5),
        ("t_degF,sigma (K)", "5,0.5", "degF", 0.9),
        ("T [K],variance", "5,4", "K", 2),
    ],
)
def test_units_and_an_error_for_each_row(columns, cells, units, error, tmp_path):
    reports = read(tmp_path, f"lat,lon,elevation (ft),{columns}\n1,2,1000,{cells}\n")
    assert reports.units == units
    assert (reports.error[0], reports.elevation[0]) == pytest.approx((error, 304.8))
    with pytest.raises(dg.InputError, match=r"line 2.*positive"):
        read(tmp_path, f"lat,lon,{columns}\n1,2,5,0\n")


@pytest.mark.parametrize("heading", ["level", "pressure"])
def test_soundings_need_a_level(heading, tmp_path):
    text = f"lat,lon,{heading} (Pa),t\n1,2,85000,7\n1,2,50000,-20\n3,4,85000,8\n3,4,50000,-21\n"
    assert read(tmp_path, text, level=500).values.tolist() == [-20, -21]
    for level in (None, 700):
        with pytest.raises(dg.InputError, match=r"500, 850.*--level"):
            read(tmp_path, text, level=level)


def test_excel_with_a_title_a_margin_dates_and_a_second_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on latitude"])
    for name in ("January", "Copy"):
        sheet = book.create_sheet(name)
        for row in (
            ["Reports"],
            [],
            [None, "Station", "Date", "Time", "Latitude", "Longitude", "Temperature (°C)"],
            [None, 10033, datetime(2024, 1, 31), time(12, 30), 50.9, "6,96", -1.5],
            [None, "Oslo", datetime(2024, 1, 31), time(0, 0), 59.9, 10.75, "#N/A"],
        ):
            sheet.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    reports = dg.io.read_reports(tmp_path / "January.xlsx", "temperature")
    assert reports.station.tolist() == ["10033", "Oslo"] and reports.units == "°C"
    assert reports.time.astype(str).tolist() == ["2024-01-31T12:30:00", "2024-01-31T00:00:00"]
    np.testing.assert_array_equal([reports.lon, reports.values], [[6.96, 10.75], [-1.5, np.nan]])
    with pytest.raises(dg.InputError, match=r"--sheet.*January, Copy"):
        dg.io.read_reports(tmp_path / "Copy.xlsx", "temperature")
    assert len(dg.io.read_reports(tmp_path / "Copy.xlsx", "temperature", sheet="Copy")) == 2


def test_a_workbook_of_the_old_format(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("January")
    for row, cells in enumerate(
        [
            ["Station", "Latitude", "Longitude", "Temperature (°C)", "Date", "Time"],
            [10033, 50.9, 6.96, -1.5, datetime(2024, 1, 31), time(12, 30)],
            ["Oslo", 59.9, 10.75, "", datetime(2024, 2, 1), time(0, 0)],
        ]
    ):
        for column, cell in enumerate(cells):
            form = {datetime: "YYYY-MM-DD", time: "hh:mm"}.get(type(cell), "General")
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str=form))
    book.save(str(path := tmp_path / "a.xls"))
    reports = dg.io.read_reports(path, "temperature")
    assert reports.station.tolist() == ["10033", "Oslo"] and reports.units == "°C"
    assert reports.time.astype(str).tolist() == ["2024-01-31T12:30:00", "2024-02-01T00:00:00"]
    np.testing.assert_array_equal([reports.lon, reports.values], [[6.96, 10.75], [-1.5, np.nan]])
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(dg.InputError, match="cut short or corrupt"):
        dg.io.read_reports(path, "temperature")


def test_a_flag_is_understood_or_refused(tmp_path):
    text = "lat,lon,t,flagged\n1,1,5,1.0\n2,2,5,0.0\n3,3,5,\n4,4,5,TRUE\n5,5,5,no\n"
    (path := tmp_path / "a.csv").write_text(text)
    assert dg.io.read_reports(path, "t").flagged.tolist() == [True, False, False, True, False]
    path.write_text(text.replace("TRUE", "suspect"))
    with pytest.raises(dg.InputError, match=r"line 5: 'suspect'.*is no flag"):
        dg.io.read_reports(path, "t")


def test_a_table_beyond_the_limit_is_refused_even_when_packed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 5000)
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(100 * CLEAN.encode()))
    with pytest.raises(dg.InputError, match="beyond the limit of 5,000"):
        dg.io.read_reports(path, "temperature")
