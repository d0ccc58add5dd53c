"""NCEP's PREPBUFR, and BUFR that is decoded once."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dagrad as dg
from dagrad.io import bufr_messages, prepbufr


@pytest.mark.parametrize("name", ["temperature", "height", "u"])
def test_the_sondes_agree_with_another_decoders(name, data):
    folder = data / "global-1989"
    table = pd.read_csv(folder / "sondes.csv", dtype={"station": str})
    expected = table[table.time.str.startswith("1989-01-01") & (table.level == 500)]
    reports = dg.io.read_reports(folder / "prepqm89010112.gz", name, level=500)
    good = reports.take((reports.kind == "sonde") & ~reports.flagged)
    found = pd.DataFrame({"station": good.station, name: good.values})
    both = expected.dropna(subset=name).merge(found, on="station", how="left")
    misses = (both[f"{name}_x"] - both[f"{name}_y"]).abs().groupby(both.station).min()
    assert len(misses) > 600 and (misses < 0.051).all()
    assert (abs(good.time - np.datetime64("1989-01-01T12")) < np.timedelta64(4, "h")).all()


def test_a_virtual_temperature_is_told_from_a_sensible_one():
    def level(*events):
        return {"stack": [dict(zip(("TOB", "TPC", "TRC"), each, strict=True)) for each in events]}

    levels = [
        level((20.0, 1.0, 100.0)),
        level((21.6, 10.0, 0.0), (21.5, 8.0, 0.0), (20.2, 6.0, 0.0), (20.0, 1.0, 100.0)),
        level(),
        level((15.0, 8.0, 3.0), (15.0, 1.0, 100.0)),
    ]
    sensible, virtual = prepbufr._temperatures(pa.array(levels))
    np.testing.assert_array_equal(sensible, [20.0, 20.2, np.nan, np.nan])
    np.testing.assert_array_equal(virtual, [np.nan, 21.6, np.nan, 15.0])


def test_a_message_with_a_centres_own_descriptors_is_not_called_corrupt(tmp_path):
    origin = [0, 0, 18, 0, 0, 98, 0, 0, 0, 0, 13, 0, 20, 1, 1, 0, 0, 0]
    body = bytes([*origin, 0, 0, 10, 0, 0, 1, 128, 55, 250, 0, 0, 0, 6, 0, 0, 0]) + b"7777"
    (tmp_path / "own.bufr").write_bytes(b"BUFR\0\0" + bytes([len(body) + 8, 3]) + body)
    with pytest.raises(dg.InputError, match=r"centre 98, such as 055250.*own tables"):
        dg.io.read_reports(tmp_path / "own.bufr", "temperature")


def test_a_second_variable_decodes_nothing(monkeypatch, data):
    path = data / "misread" / "syn_new.bufr"
    dg.io.read_reports(path, "temperature")
    monkeypatch.setattr(bufr_messages, "Message", None)
    assert len(dg.io.read_reports(path, "u")) == 3


def test_a_list_of_sources_is_read_in_the_units_of_the_first():
    place = {"lat": [1.0], "lon": [2.0]}
    sources = [pd.DataFrame(place | {"t (K)": [280.0]}), pd.DataFrame(place | {"t (degC)": [10.0]})]
    reports = dg.io.read_reports(sources, "t")
    assert reports.units == "K" and reports.values == pytest.approx([280, 283.15])
    with pytest.raises(dg.InputError, match="would hide"):
        dg.io.read_reports(sources, "t", units="K")
    with pytest.raises(dg.InputError, match="units"):
        dg.io.read_reports([sources[0], pd.DataFrame(place | {"t": [10.0]})], "t")
