"""Results with labels: tables, datasets, and statistics by group."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dagrad as dg
from tests.reference import close
from tests.tables.cases import N, columns, exact, power, problem, table

START, HOUR = np.datetime64("2024-01-01T00", "us"), np.timedelta64(3600, "s")
GIVEN = columns() | {"times": np.round(columns()["times"] * 4) / 4}
IDS, KINDS = np.resize(["=a", "c", "b"], 40), np.resize(["ship", "buoy"], 40)
LIKE = xr.DataArray(
    np.zeros(N), {"x": 10.0 * np.arange(N), "time": START - HOUR}, "x", "sst", {"units": "K"}
)


@pytest.fixture(scope="module")
def dated():
    times = START + GIVEN["times"] * HOUR
    labelled = {"ids": IDS, "labels": {"kind": KINDS}, "name": "sst", "units": "K"}
    return problem(table(GIVEN, times=times, start=START, dt=HOUR, **labelled))


def test_the_table_has_a_row_for_each_report_in_the_order_given(dated):
    frame, (G, x, _) = dg.io.to_dataframe(dg.analyse(dated, dg.BLUE())), exact(GIVEN)
    expected = pd.DataFrame(
        {
            "station": IDS,
            "time": START + GIVEN["times"] * HOUR,
            "kind": KINDS,
            "variable": "sst",
            "units": "K",
            "value": GIVEN["values"],
            "background": 0.0,
            "analysis": G @ x,
            "departure": GIVEN["values"],
            "residual": GIVEN["values"] - G @ x,
            "error": GIVEN["error"] ** 0.5,
            "weight": 1.0,
            "reason": "",
        }
    )
    pd.testing.assert_frame_equal(frame, expected, atol=1e-9)


def test_a_dataset_has_the_backgrounds_coordinates_and_units_and_the_tables_dates(dated, tmp_path):
    analysis, run = dg.analyse(dated, dg.BLUE()), dg.cycle(dated, dg.KalmanFilter())
    one, many = (dg.io.to_xarray(each, like=LIKE) for each in (analysis, run))
    assert (
        one.time == START and one.sst.units == one.sst_increment.units == many.spread.units == "K"
    )
    close(one.sst.sel(x=20.0).item(), exact(GIVEN)[1][2], 1e-6)
    close(many["mean"].sel(time=START + 8 * HOUR, x=20.0).item(), run.final.mean[2], 1e-6)
    for each in one, many:
        each.to_netcdf(tmp_path / "result.nc")
    with pytest.raises(dg.InputError, match="like has shape"):
        dg.io.to_xarray(analysis, like=LIKE[1:])


@pytest.mark.parametrize("is_run", [False, True])
@pytest.mark.parametrize("by", ["station", ["kind", "station"]])
def test_statistics_by_group_are_those_of_the_table(dated, is_run, by):
    result = dg.cycle(dated, dg.KalmanFilter()) if is_run else dg.analyse(dated, dg.BLUE())
    innovations = dg.diagnostics.innovation_statistics(result, by=by)
    errors = dg.diagnostics.desroziers(result, by=by)
    groups = dict(iter(dg.io.to_dataframe(result).groupby(by)))
    assert innovations.keys() == groups.keys()
    for name, rows in groups.items():
        found, d = innovations[name], rows.sort_values("time", kind="stable").departure.to_numpy()
        lagged = (d - d.mean())[1:] @ (d - d.mean())[:-1] / len(d) / d.var()
        close(np.array(found[:4]), [len(d), d.mean(), d.std(), lagged], 1e-9, 1.0)
        close(errors[name].observation_error, (rows.departure * rows.residual).mean(), 1e-6)
    if by == "station":
        close(dg.diagnostics.innovation_statistics(result).bias[1], innovations["b"].bias, 1e-6)


@pytest.mark.slow
def test_impacts_come_in_the_order_given_or_by_group(dated):
    G, _, P = exact(GIVEN)
    expected = (P @ G.T / GIVEN["error"]).sum(0) * GIVEN["values"]
    close(dg.diagnostics.observation_impact(dated, dg.BLUE(), np.sum).impact, expected, 1e-8, 1.0)
    found = dg.diagnostics.observation_impact(dated, dg.BLUE(), np.sum, by="kind").impact
    close(found["ship"], expected[::2].sum(), 1e-6)


def test_statistics_follow_a_platform_from_one_column_to_another():
    rng = np.random.default_rng(0)
    places = np.array([rng.permutation(N)[:4] for _ in range(30)])
    seen = dg.Observations(
        values=1.0 * places,
        steps=range(30),
        where=places,
        operator=dg.observations.Select(),
        error=1,
    )
    run = dg.cycle(problem(seen, background_error=0.0), dg.KalmanFilter(), throw=False)
    close(dg.diagnostics.innovation_statistics(run).bias, np.arange(N), 1e-9, 1.0)


@pytest.mark.slow
def test_the_impacts_on_a_run_match_dense_algebra(dated):
    G, _, P = exact(GIVEN, nearest=True)
    sensitivity = (power(8) @ P @ G.T / GIVEN["error"]).sum(0)
    found = dg.diagnostics.observation_impact(dated, dg.KalmanFilter(), np.sum, by="kind")
    close(found.sensitivity, sensitivity, 1e-8, 1.0)
    close(found.impact["ship"], (sensitivity * GIVEN["values"])[::2].sum(), 1e-6)
    with pytest.raises(dg.InputError, match="does not hold its problem"):
        dg.diagnostics.observation_impact(dg.cycle(dated, dg.KalmanFilter()), np.sum)


@pytest.mark.slow
def test_a_filter_credits_no_rejected_report_and_none_for_its_time_between_steps():
    seen = dg.Observations.from_table(
        [1.0, 100.0], times=[0.6, 2], where=[0, 1], operator=lambda x, i: x[i], error=1, check=4
    )
    drifting = dg.Problem(
        background=[0.0, 0.0], background_error=1.0, observations=seen, model=lambda x: x + 3
    )
    found = dg.diagnostics.observation_impact(drifting, dg.KalmanFilter(), np.sum)
    close(np.r_[found.impact, found.actual], np.array([-1.0, 0.0, -1.0]), 1e-9)


def test_named_columns_and_an_xarray_background_keep_their_latitudes():
    grid = dg.grids.LatLon([0.0, 60.0], [0.0, 60.0])
    field = xr.DataArray([[0.0, 0.0], [60.0, 60.0]], {"lat": grid.lat, "lon": grid.lon})
    for where in ({"lon": [10.0], "lat": [50.0]}, pd.DataFrame({"Longitude": [10], "LAT": [50]})):
        operator = dg.observations.Interpolate(grid)
        seen = dg.Observations.from_table([1.0], where=where, operator=operator, error=1)
        close(operator(field.values, seen.where), np.array([50.0]), 1e-12)
    dg.Problem(background=field, background_error=1.0, observations=seen)
    for slip in (field.T, field[::-1]):
        with pytest.raises(dg.InputError, match="not those of the grid"):
            dg.Problem(background=slip, background_error=1.0, observations=seen)
