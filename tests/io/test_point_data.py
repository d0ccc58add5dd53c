import struct

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dagrad as dg

TIMES = np.array(["2024-01-31T00", "2024-01-31T06"], "M8[ns]")
STATIONS = xr.Dataset(
    {"t": (("station", "time"), [[1.0, 2], [3, np.nan]], {"units": "degC"})},
    {
        "station": ["a", "b"],
        "time": TIMES,
        "lat": ("station", [10.0, 20]),
        "lon": ("station", [5.0, 6]),
    },
)
FLAT = STATIONS.to_dataframe().reset_index()


def ragged(indexed):
    link = (
        {"owner": ("obs", [0, 0, 1, 1], {"instance_dimension": "station"})}
        if indexed
        else {"size": ("station", [2, 2], {"sample_dimension": "obs"})}
    )
    data = {name: ("obs", FLAT[name]) for name in ("t", "time")}
    return STATIONS.drop_vars(["t", "time"]).assign(data | link)


@pytest.mark.parametrize(
    "source",
    [
        FLAT,
        FLAT.set_index(["station", "time"]),
        FLAT.assign(time=FLAT.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        FLAT.convert_dtypes(),
        STATIONS,
        STATIONS.t,
        ragged(True),
        ragged(False),
    ],
)
def test_objects_and_their_netcdf_files_give_the_same_reports(source, tmp_path):
    sources = [source]
    if not isinstance(source, pd.DataFrame):
        source.to_netcdf(path := tmp_path / "a.nc")
        sources.append(path)
    for each in sources:
        reports = dg.io.read_reports(each, "t")
        np.testing.assert_array_equal(
            [reports.values, reports.lat], [[1, 2, 3, np.nan], [10, 10, 20, 20]]
        )
        assert reports.station.tolist() == list("aabb")
        assert (reports.time == np.tile(TIMES, 2)).all()


def test_ioda(tmp_path):
    def group(**columns):
        return xr.Dataset({k: ("Location", *v) for k, v in columns.items()})

    fill = np.float32(-3.3687953e38)
    groups = {
        "MetaData": group(
            latitude=([10.0, 20, 30, 40],),
            longitude=([350.0, 351, 352, 353],),
            dateTime=([1706702400] * 4, {"units": "seconds since 1970-01-01T00:00:00Z"}),
            pressure=([50000.0, 50000, 50000, 85000], {"units": "Pa"}),
            stationIdentification=(list("abcd"),),
        ),
        "ObsValue": group(airTemperature=(np.array([250, 251, fill, 280], "f4"), {"units": "K"})),
        "ObsError": group(airTemperature=([1.0, 2, 3, 4], {"units": "K"})),
        "PreQC": group(airTemperature=([2, 9, 0, 0],)),
    }
    xr.DataTree.from_dict(groups).to_netcdf(path := tmp_path / "ioda.nc")
    reports = dg.io.read_reports(path, "airTemperature", level=500)
    np.testing.assert_array_equal([reports.values, reports.error], [[250, 251, np.nan], [1, 2, 3]])
    assert reports.flagged.tolist() == [False, True, False] and reports.units == "K"
    assert reports.station[1] == "b" and reports.time[0] == np.datetime64("2024-01-31T12")
    with pytest.raises(dg.InputError, match="500, 850"):
        dg.io.read_reports(path, "airTemperature")
    with pytest.raises(dg.InputError, match="It has: airTemperature"):
        dg.io.read_reports(path, "windEastward")


@pytest.mark.parametrize("order", "<>")
def test_binary_dart_in_either_byte_order_with_metadata(order, tmp_path):
    def pack(form, *values):
        return struct.pack(order + form, *values)

    records = [
        b"obs_sequence",
        b"obs_type_definitions",
        pack("i", 1),
        pack("i31s", 4, b"GPS".ljust(31)),
    ]
    records += [pack("4i", 1, 0, 2, 2), b"observation".ljust(64), pack("2i", 1, 2)]
    for value in (7.0, 8.0):
        records += [pack("d", value), pack("3i", -1, -1, -1), pack("3di", np.pi, np.pi / 4, 900, 3)]
        records += [
            pack("i", 4),
            pack("i", 1),
            pack("6d", *range(6)),
            pack("2i", 60, 1),
            pack("d", 4),
        ]
    (path := tmp_path / "obs_seq").write_bytes(
        b"".join(pack("i", len(r)) + r + pack("i", len(r)) for r in records)
    )
    frame = dg.io.read_dart(path)
    assert frame.observation.tolist() == [7, 8] and (frame.time == "1601-01-02T00:01").all()
    assert frame.loc[1, ["kind", "lat", "lon", "error"]].tolist() == ["GPS", 45, 180, 2]


@pytest.mark.parametrize("compressed", [0, 1])
def test_bufr_with_several_subsets(compressed, tmp_path):
    codes = pytest.importorskip("eccodes")
    message = codes.codes_bufr_new_from_samples("BUFR4")
    for key, value in {
        "dataCategory": 0,
        "numberOfSubsets": 2,
        "compressedData": compressed,
    }.items():
        codes.codes_set(message, key, value)
    codes.codes_set_array(message, "unexpandedDescriptors", [301001, 301011, 301012, 301021, 12101])
    columns = {
        "blockNumber": [6, 6],
        "stationNumber": [260, 380],
        "year": [2024] * 2,
        "month": [1, 1],
    }
    columns |= {"day": [31, 31], "hour": [12, 12], "minute": [0, 0], "latitude": [52.1, 50.9]}
    for key, values in (
        columns | {"longitude": [5.2, 5.8], "airTemperature": [280.0, 281.5]}
    ).items():
        codes.codes_set_array(message, key, values)
    codes.codes_set(message, "pack", 1)
    (path := tmp_path / "a.bufr").write_bytes(
        b"ISMD01 EHDB 311200\r\r\n" + codes.codes_get_message(message)
    )
    reports = dg.io.read_reports(path, "temperature")
    np.testing.assert_allclose([reports.lat, reports.values], [[52.1, 50.9], [280, 281.5]])
    assert reports.station.tolist() == ["06260", "06380"] and reports.units == "K"
