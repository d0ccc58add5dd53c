"""What is done to reports: thinning, checks, bias correction and correlated errors."""

import jax
import numpy as np
import pytest

import dagrad as dg
from dagrad.observations import Correlated, superobs, thin, with_bias
from tests.reference import close
from tests.sets import slow
from tests.tables.cases import N, columns, exact, jacobian, power, problem, solved, table

KEY = jax.random.key(0)
CROWD = {
    "values": np.array([1.0, 2.0, 4.0, 8.0, np.nan]),
    "times": np.array([1.2, 1.0, 0.9, 3.0, 1.0]),
    "where": np.array([2.3, 2.1, 4.0, 2.0, 2.0]),
    "error": np.array([1.0, 4.0, 1.0, 1.0, 1.0]),
}


def test_thinning_keeps_the_report_nearest_the_middle_of_each_cell():
    seen = thin(table(CROWD), 1.0)
    frame = dg.io.to_dataframe(dg.analyse(problem(seen), dg.BLUE()))
    assert list(frame.reason) == ["thinned", "", "", "", "no value"] and frame.value[0] == 1
    G, x, _ = exact({key: a[1:4] for key, a in CROWD.items()})
    close(frame.analysis[1:4].to_numpy(), G @ x, 1e-6)
    assert thin(table(CROWD), np.inf, steps=np.inf).left_out == {"thinned": 3}
    assert thin(table(CROWD), 0.0).left_out == {}


def test_a_superobservation_is_a_weighted_mean_with_the_error_of_one():
    frame = dg.io.to_dataframe(dg.analyse(problem(superobs(table(CROWD), 1.0)), dg.BLUE()))
    w, std = np.array([0.8, 0.2]), np.array([1.0, 2.0])
    R = np.outer(std, std) * np.array([[1, 0.5], [0.5, 1]])
    assert list(frame["count"]) == [2, 1, 1]
    close(
        frame.loc[0, ["value", "time", "error"]].to_numpy(float),
        [1.2, 1.16, (w @ R @ w) ** 0.5],
        1e-6,
    )
    vanes = table(
        CROWD, values=[350.0, 20.0, 0, 0, 0], error=1.0, period=360.0, where=[2, 2, 4, 5, 0]
    )
    close(superobs(vanes, 1.0).values[1] % 360, 5.0, 1e-6)


@pytest.mark.parametrize(
    "method",
    [
        dg.BLUE(),
        dg.KalmanFilter(),
        *slow(dg.Cycled(dg.BLUE(), window=4), dg.Cycled(dg.BLUE()), dg.LETKF(8, half_width=2.0)),
        *slow(dg.IterativeEnsembleSmoother(8, window=4), dg.Hybrid(8), dg.Hybrid(8, window=4)),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_gross_error_counts_as_if_it_were_missing(method):
    def result(wild, **check):
        given = columns()
        given["values"][[7, 10]] = wild
        whole = problem(table(given, **check))
        if isinstance(method, dg.BLUE):
            return (found := dg.analyse(whole, method)), found.state
        return (found := dg.cycle(whole, method, key=KEY)), found.final.mean

    found, state = result([30.0, -25.0], check=5)
    close(state, result(np.nan)[1], 1e-6, 1.0)
    frame = dg.io.to_dataframe(found)
    assert frame[frame.reason != ""].reason.to_dict() == {7: "gross error", 10: "gross error"}


def test_the_check_allows_for_the_error_of_the_background():
    far = table(columns(), values=np.full(40, 30.0), check=5)
    assert dg.analyse(problem(far, background_error=100.0**2), dg.BLUE()).weights.all()


@pytest.mark.parametrize("method", [dg.BLUE(), *slow(dg.Var4D(), dg.KalmanFilter())])
def test_the_weights_of_predictors_match_dense_algebra(method):
    given, rng = columns(), np.random.default_rng(1)
    given["times"] = given["times"].round()
    predictors, channel = rng.normal(size=(40, 2)), rng.choice(["b", "a"], 40)
    seen = with_bias(table(given), predictors, groups=channel, bias=np.ones((2, 2)))
    joint = dg.learning.augment(problem(seen), {"observations.bias": 1.0})
    verb = dg.cycle if isinstance(method, dg.KalmanFilter) else dg.analyse
    found = dg.learning.parameters_of(verb(joint, method))["observations.bias"]
    G = np.hstack([exact(given)[0], *(predictors * (channel == c)[:, None] for c in "ab")])
    x, P = solved(G, given["values"], given["error"], np.append(np.zeros(N), np.ones(4)))
    close(found.value.ravel(), x[N:], 1e-6, 1.0)
    close(found.std.ravel(), np.diag(P)[N:] ** 0.5, 1e-6)


def dense(variance, groups, share, along, length):
    C = share * np.exp(-abs(along[:, None] - along) / length) * (groups[:, None] == groups)
    np.fill_diagonal(C, 1)
    return C * np.outer(variance, variance) ** 0.5


@pytest.mark.parametrize(("share", "length"), [(0.6, 2.0), *slow((1.0, 0.5), (0.3, 1e30))])
@pytest.mark.parametrize("dtype", ["f8", *slow("f4")])
def test_correlated_errors_are_the_matrix_that_they_claim(share, length, dtype):
    rng = np.random.default_rng(0)
    variance, groups, along = rng.uniform(1, 9, 12), rng.integers(3, size=12), rng.permutation(12)
    R, x = dense(variance, groups, share, along, length), rng.normal(size=12).astype(dtype)
    C = Correlated(variance, groups, share, along=along, length=length)
    found = jax.jit(lambda C: (C.apply(x), C.solve(x), C.dense(), C.log_det()))(C)
    expected = R @ x, np.linalg.solve(R, x), R, np.linalg.slogdet(R)[1]
    for a, b in zip(found, expected, strict=True):
        close(a, b, 1e-10 if dtype == "f8" else 1e-4, 1.0)


@pytest.mark.parametrize(
    "method", [dg.Var4D(), *slow(dg.BLUE(), dg.Cycled(dg.PSAS(), window=8), dg.KalmanFilter())]
)
def test_a_table_with_correlated_errors_and_gaps_matches_dense_algebra(method):
    given, rng = columns(), np.random.default_rng(1)
    is_filter = isinstance(method, dg.KalmanFilter)
    given["values"][3] = np.nan
    times = np.floor(given["times"] + 0.5) if is_filter else given["times"]
    groups = rng.integers(3, size=40) + 3 * times * is_filter
    error = Correlated(given["error"], groups, 0.8, along=given["where"], length=2.0)
    whole, there = problem(table(given, error=error)), np.arange(40) != 3
    R = dense(given["error"], groups, 0.8, given["where"], 2.0)[np.ix_(there, there)]
    x = solved(jacobian(times, given["where"])[there], given["values"][there], R)[0]
    if isinstance(method, dg.Var4D | dg.BLUE):
        close(dg.analyse(whole, method).state, x, 1e-6, 1.0)
    else:
        close(dg.cycle(whole, method).final.mean, power(8) @ x, 1e-6, 1.0)


def test_a_filter_refuses_errors_that_are_correlated_across_its_steps():
    seen = table(columns(), error=Correlated(1.0, np.zeros(40), 0.5))
    with pytest.raises(dg.InputError, match="spans several"):
        dg.cycle(problem(seen), dg.KalmanFilter())


@pytest.mark.slow
def test_planted_weights_are_recovered_from_2000_profiles():
    """Five channels, each with a constant and two predictors, anchored by 300 unbiased values."""
    rng, levels = np.random.default_rng(0), np.arange(10.0)
    grid = dg.grids.Layered(dg.grids.Regular((32, 32), periodic=True), levels)
    B = dg.covariance.Spatial(grid, dg.covariance.Gaussian(3.0), vertical=dg.covariance.Gaussian(2))
    truth, planted = B.sample(KEY), rng.normal(size=(5, 3))
    kernels = jax.nn.softmax(-((levels - 2 * np.arange(5)[:, None] - 0.5) ** 2) / 4)

    def sounder(x, where):
        read = dg.observations.Interpolate(grid.horizontal)
        profiles = jax.vmap(read, (0, None), 1)(x, where["place"])
        return (kernels[where["channel"]] * profiles).sum(1)

    channel = np.tile(np.arange(5), 2000)
    where = {"place": rng.uniform(0, 32, (2000, 2)).repeat(5, 0), "channel": channel}
    predictors = np.column_stack([np.ones(2000), rng.normal(size=(2000, 2))]).repeat(5, 0)
    y = sounder(truth, where) + (predictors * planted[channel]).sum(1) + rng.normal(0, 0.3, 10_000)
    radiances = dg.Observations.from_table(y, where=where, operator=sounder, error=0.09)
    sonde = dg.observations.Interpolate(grid, rng.uniform(0, [9, 32, 32], (300, 3)))
    anchors = dg.Observations(
        values=sonde(truth) + rng.normal(0, 0.3, 300), operator=sonde, error=0.09
    )
    seen = [with_bias(radiances, predictors, groups=channel), anchors]
    whole = dg.Problem(background=0 * truth, background_error=B, observations=seen)
    joint = dg.learning.augment(whole, {"observations[0].bias": 1.0})
    found = dg.analyse(joint).state.parameters["observations[0].bias"]
    close(found, planted, 4.0, np.array([0.035, 0.007, 0.007]))  # the posterior's deviations


def test_superobs_average_whole_degrees_on_either_count_of_longitude():
    operator = dg.observations.Interpolate(dg.grids.LatLon([0.0, 60.0], np.arange(0, 360, 60)))
    given = {"values": [1.0, 3.0], "where": [[10, -20], [11, 341]], "error": 1}
    merged = dg.observations.superobs(dg.Observations.from_table(**given, operator=operator), 10)
    close(merged.where, np.array([[10.5, 340.5]]), 1e-12)
    indexed = dg.Observations.from_table(**given, operator=lambda x, at: x[at[:, 0]])
    with pytest.raises(dg.InputError, match="different whole numbers"):
        dg.observations.superobs(indexed, np.inf)


@pytest.mark.slow
def test_a_cycled_window_gives_its_bias():
    seen = dg.observations.with_bias(table(columns()), np.ones((40, 1)))
    joint = dg.learning.augment(problem(seen), {"observations.bias": 1.0})
    run = dg.cycle(joint, dg.Cycled(dg.BLUE(), window=8), keep="spread")
    found, whole = (
        dg.learning.parameters_of(each)["observations.bias"]
        for each in (run, dg.analyse(joint, dg.BLUE()))
    )
    close(np.array(found), np.array(whole), 1e-6)
