"""The command on real observations, with no option tuned to them."""

import pytest

from benchmarks.real_data import heights, surface


@pytest.mark.parametrize(("variable", "limit"), [("temperature", 1.75), ("pressure", 0.72)])
def test_surface_reports_at_withheld_stations(data, variable, limit):
    assert surface(data, variable)[1] <= limit


def test_4dvar_against_era5(data):
    scores = heights(data)[0].transpose("run", "cap", "time")
    north, south = (scores.sel(cap=cap) for cap in ("north", "south"))
    at_24, at_36 = north.sel(run="4dvar")[2:]
    assert at_24 <= 42 and at_36 <= 47
    assert (north.sel(run="4dvar")[2:] < north.sel(run="3dvar")[2:]).all()
    assert (south.sel(run="4dvar")[:3] < south.sel(run="background")[:3]).all()
