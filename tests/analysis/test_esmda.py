"""ES-MDA, whole and a round at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dagrad as dg
from dagrad.observations import Select
from tests.filters.cases import KEY, case
from tests.sets import slow, thorough


def misses(found, exact):
    spread = np.sqrt(exact.covariance.diagonal())
    both = found.state - exact.state, np.sqrt(found.covariance.diagonal()) - spread
    return np.sqrt(np.mean((np.array(both) / spread) ** 2))


@pytest.mark.thorough
@pytest.mark.parametrize("noise", [0, 0.05])
def test_it_tends_to_the_exact_posterior(noise):
    problem = case(noise=noise)[0]
    exact = dg.analyse(problem, dg.Var4D())
    few, many = (
        misses(dg.analyse(problem, dg.ESMDA(N, iterations=[9, 5, 2])), exact) for N in (50, 8000)
    )
    assert many < min(0.03, few / 4)


def field(n=300, every=5):
    grid, rng = dg.grids.Regular(n), np.random.default_rng(0)
    B = dg.covariance.Spatial(grid, dg.covariance.Exponential(4.0))
    y = np.asarray(B.sample(KEY))[::every] + 0.3 * rng.normal(size=n // every)
    seen = dg.Observations(values=y, operator=Select(np.arange(0, n, every)), error=0.09)
    return dg.Problem(background=np.zeros(n), background_error=B, observations=seen)


@pytest.mark.parametrize(
    "options",
    [*slow({"min_correlation": 0.35}), *thorough({"half_width": 8.0}, {"half_width": [8.0]})],
)
def test_localisation_keeps_a_small_ensemble_from_collapsing(options):
    problem = field()
    exact = dg.analyse(problem, dg.BLUE())
    plain, local = (
        misses(dg.analyse(problem, dg.ESMDA(60, **each)), exact)
        for each in ({"min_correlation": 0.0}, options)
    )
    assert local < 0.5 * plain


def test_the_mean_of_one_round_is_the_localised_kalman_analysis():
    problem, rng = field(40), np.random.default_rng(1)
    X, H, lag = (
        rng.normal(size=(8, 40)),
        np.eye(40)[::5],
        abs(np.arange(40)[:, None] - np.arange(40)),
    )
    P = np.cov(X.T) * dg.covariance.GaspariCohn(1.0).profile(lag / 6.0)
    d = problem.observations.values - H @ X.mean(0)
    expected = X.mean(0) + P @ H.T @ np.linalg.solve(H @ P @ H.T + 0.09 * np.eye(8), d)
    found = dg.analyse(problem, dg.ESMDA(ensemble=X, iterations=1, half_width=6.0))
    assert_allclose(found.state, expected, atol=1e-10)


def test_rounds_with_a_simulator_outside_jax_give_the_same_members():
    members = {"a": np.random.default_rng(0).normal(size=(30, 2)), "b": np.linspace(1, 2, 30)}
    values, method = [0.5, np.nan, 2.0], dg.ESMDA(iterations=3, key=KEY)

    def simulate(x, xp=np):
        return xp.stack([x["a"][..., 0] * x["b"], x["b"], xp.exp(x["a"][..., 1])], -1)

    seen = dg.Observations(values=values, operator=lambda x: simulate(x, jnp), error=0.1)
    problem = dg.Problem(background={"a": np.zeros(2), "b": 1.5}, observations=seen)
    whole = dg.analyse(problem, dg.ESMDA(ensemble=members, iterations=3, key=KEY))
    result, seen = None, dg.Observations(values=values, error=0.1)
    for _ in range(method.rounds):
        result = dg.update(members, seen, method, predicted=simulate(members), previous=result)
        members = result.ensemble
    assert_allclose(members["a"], whole.ensemble["a"], atol=1e-10)
    with pytest.raises(dg.InputError, match="twice"):
        dg.update(members, seen, method, predicted=simulate(members), previous=result)


@pytest.mark.slow
def test_a_large_ensemble_is_corrected_in_every_column_and_land_stays_nan():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(10, 70_001)), rng.normal(size=20)
    Y = X[:, :20].copy()
    X[:, 30], Y[4] = np.nan, np.nan
    with pytest.warns(dg.FilterWarning):
        found = dg.update(
            X,
            dg.Observations(values=y, error=2.0),
            dg.ESMDA(iterations=1, min_correlation=0.0),
            predicted=Y,
            grid=dg.grids.Regular(70_001),
            key=KEY,
        )
    X, Y = np.delete(X, 4, 0), np.delete(Y, 4, 0)
    solved = np.linalg.solve(np.cov(Y.T) + 2 * np.eye(20), y - Y.mean(0))
    assert_allclose(
        found.ensemble.mean(0), X.mean(0) + (Y - Y.mean(0)) @ solved @ X / 8, atol=1e-10
    )
    assert found.failed_members == 1


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 0},
        {"iterations": [2, -1]},
        {"iterations": 2.5},
        {"min_correlation": 2},
        {"max_failed": 0.9},
    ],
)
def test_wrong_settings_are_refused(options):
    with pytest.raises(dg.InputError, match=next(iter(options))):
        dg.ESMDA(**options)


@pytest.mark.slow
def test_in_a_cycle_its_spread_is_that_of_its_members():
    seen = dg.Observations(values=[[1.0, -1.0]], steps=[0], operator=jnp.sin, error=0.1)
    problem = dg.Problem(background=np.zeros(2), background_error=1.0, observations=seen)
    members = dg.analyse(problem, dg.ESMDA(30)).ensemble
    np.testing.assert_allclose(dg.cycle(problem, dg.ESMDA(30)).spread[0], members.std(0, ddof=1))


@pytest.mark.slow
@pytest.mark.parametrize("value", [1.0, 1000.0])
def test_an_offset_costs_only_its_own_rounding_and_a_constant_stays(value):
    members = np.random.default_rng(0).normal(size=(20, 3)).round(3) * [1, 1, 0]
    seen = dg.Observations(values=[value], error=1e-4)
    method = dg.ESMDA(key=jax.random.key(0))
    plain, shifted = (
        dg.update(members + offset, seen, method, predicted=members[:, :1]).ensemble - offset
        for offset in (0, 1e9 / 7)
    )
    rounded = (members + 1e9 / 7) - 1e9 / 7
    exact = dg.update(rounded, seen, method, predicted=members[:, :1]).ensemble
    assert abs(shifted - exact).max() < 8 * np.spacing(1e9 / 7)
    assert not plain[:, 2].any() and not shifted[:, 2].any()
