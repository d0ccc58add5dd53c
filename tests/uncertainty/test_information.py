"""What the observations told, and which would tell most, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dagrad as dg
from dagrad.diagnostics import averaging_kernel, choose_observations, information
from tests.reference import close
from tests.sets import slow, thorough
from tests.uncertainty.cases import line


def measures(product):
    """The diagonals of K H or H K, and of −½ log(I − that)."""
    return product.diagonal(), -scipy.linalg.logm(
        np.eye(len(product)) - product
    ).diagonal().real / 2


@pytest.mark.parametrize(("n", "p", "dtype"), [(20, 9, "f8"), *slow((12, 30, "f4"))])
def test_both_measures_are_shared_out_exactly(n, p, dtype):
    case, tolerance = line(n, p, dtype), 1e-8 if dtype == "f8" else 1e-4
    found = jax.jit(information)(dg.analyse(case.problem, dg.BLUE()))
    close(np.array(found.state), np.array(measures(case.K @ case.H)), tolerance)
    seen = np.array(found.observations)
    close(seen[:, case.present], np.array(measures(case.H @ case.K)), tolerance)
    entropy = (np.linalg.slogdet(case.B)[1] - np.linalg.slogdet(case.P)[1]) / 2
    close(np.array(found[:2]), np.array([np.trace(case.K @ case.H), entropy]), tolerance)
    assert not seen[:, ~case.present].any()


@pytest.mark.slow
def test_samples_give_them_by_region_and_by_instrument():
    case, west = line(120, 150), np.arange(120) < 40
    analysis = dg.analyse(case.problem, dg.Var3D())
    found = information(analysis, by="variable", regions={"west": west}, samples=1000)
    for index, exact in enumerate(measures(case.K @ case.H)):
        assert found.state[index]["west"] == pytest.approx(exact[west].sum(), rel=0.04)
        assert found.observations[index]["observations"] == pytest.approx(exact.sum(), rel=0.03)


@pytest.mark.parametrize(("n", "p"), [*slow((20, 9)), *thorough((400, 300))])
def test_averaging_kernels_are_rows_of_kh(n, p):
    case = line(n, p)
    analysis = dg.analyse(case.problem, dg.Var3D())
    found = averaging_kernel(analysis, lambda x: x.reshape(2, -1).sum(1))
    close(found, (case.K @ case.H).reshape(2, -1, n).sum(1), 1e-3, 1.0)
    close(averaging_kernel(analysis), case.K @ case.H, 1e-8, 1.0)


@pytest.mark.slow
def test_stations_are_chosen_in_turn_as_a_search_would_choose_them():
    case, rng = line(40, 20), np.random.default_rng(1)
    cells, station = rng.integers(0, 40, 14), rng.integers(0, 6, 14)
    error, values = rng.uniform(0.05, 1, 14), np.where(np.arange(14) == 3, np.nan, 0)
    towers = dg.Observations.from_table(
        values, where=cells, operator=lambda x, i: x[i], error=error, ids=station
    )
    T = np.kron(np.eye(2), np.ones(20))

    def variance(stations):
        used = np.isin(station, stations) & np.isfinite(values)
        extra = np.diag(np.bincount(cells[used], 1 / error[used], 40))
        return np.trace(T @ np.linalg.solve(np.eye(40) + case.P @ extra, case.P) @ T.T)

    analysis = dg.analyse(case.problem, dg.Var3D())
    found = jax.jit(
        lambda a: choose_observations(a, towers, lambda x: T @ x, count=3, by="station")
    )(analysis)
    best = []
    for _ in range(3):
        best += [min(set(station) - set(best), key=lambda each: variance([*best, each]))]
    assert [int(each) for each in found.best] == best
    close(found.std**2, np.array([variance(best[:i]) for i in range(4)]), 1e-8)
    close(found.gain, np.array([1 - variance([int(a)]) / variance([]) for a in found.names]), 1e-8)


@pytest.mark.slow
def test_candidates_may_lie_after_the_window_and_on_land():
    def at(step, cells):
        operator = dg.observations.Select(cells)
        return dg.Observations(
            values=[[0.0] * len(cells)], steps=[step], operator=operator, error=1
        )

    given = {"background_error": 1.0, "model": lambda x: 2 * x, "grid": dg.grids.Regular(3)}
    problem = dg.Problem(background=[0.0, 0.0, np.nan], observations=at(1, [0]), **given)
    found = choose_observations(dg.analyse(problem), at(2, [0, 1, 2]), jnp.nansum, count=2)
    gains = [(v - 1 / (1 / v + 16)) / 1.2 for v in (0.2, 1)]
    close(found.gain, np.array([*gains, 0]), 1e-8)
    assert found.best == [1, 0]
