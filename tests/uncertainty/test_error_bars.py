"""`uncertainty`, `spread`, `sample` and `cost_function`, against dense algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dagrad as dg
from tests.reference import close, linear_case
from tests.sets import slow, thorough
from tests.uncertainty.cases import line

KEY = jax.random.key(0)


def totals(x):
    return {"parts": x.reshape(4, -1).sum(1), "twice": 2e9 * x[: len(x) // 4].sum(), "z": 0 * x[0]}


def covariance_of(function, P):
    flat = jax.jacobian(lambda x: jnp.hstack(jax.tree.leaves(function(x))))
    J = np.asarray(flat(jnp.zeros(len(P))))
    return J @ P @ J.T


@pytest.mark.parametrize(
    ("n", "p", "dtype", "error", "method"),
    [
        (40, 30, "f8", 0.1, dg.BLUE()),
        *slow((400, 500, "f4", 1e-3, dg.Var3D())),
        *thorough((400, 300, "f8", 0.1, dg.PSAS())),
        *thorough((40, 60, "f4", 0.1, dg.Var3D())),
    ],
)
def test_a_few_quantities_though_some_repeat_others(n, p, dtype, error, method):
    case = line(n, p, dtype, error)
    analysis = dg.analyse(case.problem, method)
    found, expected = analysis.uncertainty(totals), covariance_of(totals, case.P)
    std = np.sqrt(expected.diagonal())
    assert np.hstack(jax.tree.leaves(found.std)) == pytest.approx(std, rel=0.01)
    assert (abs(found.covariance - expected) <= 0.02 * np.outer(std, std)).all()
    close(found.value["parts"], totals(analysis.state)["parts"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("incremental", [True, False])
def test_what_a_solve_learnt_changes_no_answer(incremental):
    case = line(400, 500)
    analysis = dg.analyse(case.problem, dg.Var3D(incremental=incremental), progress=True)
    found = analysis.uncertainty(lambda x: x[::50], accuracy=1e-4)
    assert found.std == pytest.approx(case.P.diagonal()[::50] ** 0.5, rel=1e-4)


@pytest.mark.parametrize(("n", "p"), [*slow((24, 12)), *thorough((300, 280))])
def test_a_sensor_is_placed_by_the_gradient_under_jit_and_vmap(n, p):
    case, grid = line(n, p), dg.grids.Regular(n, periodic=True)

    def error(place):
        sensor = dg.observations.Interpolate(grid, place[None])
        both = [
            case.problem.observations,
            dg.Observations(values=[0.0], operator=sensor, error=0.1),
        ]
        B = case.problem.background_error
        problem = dg.Problem(background=np.zeros(n), background_error=B, observations=both)
        return dg.analyse(problem, dg.Var3D()).uncertainty(lambda x: x[-n // 6 :].sum()).std

    def exact(place):
        h, P = jnp.maximum(1 - abs(np.arange(n) - place), 0), case.P
        P = P - jnp.outer(P @ h, P @ h) / (h @ P @ h + 0.1)
        return jnp.sqrt(P[-n // 6 :, -n // 6 :].sum())

    places = jnp.array([n * 5 / 6 + 0.3, n - 1.6])
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(places) for f in (error, exact))
    assert np.array(found) == pytest.approx(np.array(expected), rel=0.01)


@pytest.mark.parametrize("dtype", [*slow("f4"), *thorough("f8")])
def test_the_spread_from_samples_has_its_accuracy_and_no_bias(dtype):
    case = line(1400, 1600, dtype)
    ratios = dg.analyse(case.problem, dg.Var3D()).spread(key=KEY) / case.P.diagonal() ** 0.5
    assert 0.03 < np.sqrt(np.mean((ratios - 1) ** 2)) < 0.1 and abs(ratios.mean() - 1) < 0.03


@pytest.mark.slow
def test_exact_variances_count_neither_padding_nor_gaps():
    rng, grid = np.random.default_rng(0), dg.grids.Regular((12, 12))
    B = dg.covariance.Spatial(grid, dg.covariance.Matern32(8.0))
    cells = rng.integers(0, 144, 9000)
    seen = dg.Observations(
        values=np.zeros(9000), operator=dg.observations.Select(cells), error=50.0
    )
    problem = dg.Problem(background=np.zeros((12, 12)), background_error=B, observations=seen)
    P = np.linalg.inv(np.linalg.inv(B.dense()) + np.diag(np.bincount(cells, minlength=144) / 50))
    close(dg.analyse(problem, dg.Var3D()).spread().ravel(), P.diagonal() ** 0.5, 1e-6)
    values = np.where(np.arange(9000) % 100, np.nan, 0)
    seen = dg.Observations(values=values, operator=lambda x: x, error=1.0)
    problem = dg.Problem(background=np.zeros(9000), background_error=1.0, observations=seen)
    close(dg.analyse(problem, dg.Var3D()).covariance.diagonal(), 1 - np.isfinite(values) / 2, 1e-9)


@pytest.mark.parametrize(("n", "p", "count"), [(8, 5, 4000), *thorough((400, 300, 32))])
def test_samples_have_the_mean_and_the_covariance(n, p, count):
    case = line(n, p)
    analysis = dg.analyse(case.problem, dg.Var3D())
    errors = jax.jit(lambda a: a.sample(KEY, count))(analysis) - analysis.state
    white = np.linalg.solve(np.linalg.cholesky(case.P), errors.T)
    assert abs(white.mean()) < 0.03 and abs(white.std() - 1) < 0.02
    seen = case.H @ errors.T / np.diag(case.H @ case.P @ case.H.T)[:, None] ** 0.5
    assert abs(seen.std() - 1) < 0.1


@pytest.mark.slow
def test_samples_under_a_view_and_a_logarithm_are_whole_states_within_bounds():
    seen = dg.Observations(values=[4.0], operator=lambda x: x["flux"].sum(), error=0.01)
    problem = dg.Problem(
        background={"flux": np.array([0.0, 0.1, 2.0]), "day": 3},
        background_error={"flux": 4 * dg.covariance.Log(1.0)},
        observations=seen,
        view=dg.View(["flux"]),
    )
    analysis = dg.analyse(problem, dg.Var3D())
    found = analysis.sample(KEY, 4000)
    assert (found["day"] == 3).all() and (found["flux"][:, 0] == 0).all()
    x = np.asarray(analysis.state["flux"][1:])
    P = np.linalg.inv(np.eye(2) / 4 + np.outer(x, x) / 0.01)
    assert np.log(found["flux"][:, 1:]).std(0) == pytest.approx(P.diagonal() ** 0.5, rel=0.05)
    close(analysis.spread()["flux"][1:], x * P.diagonal() ** 0.5, 1e-6)


@pytest.mark.slow
def test_a_forecast_under_the_weak_constraint_and_on_land():
    grid, background = dg.grids.Regular(3), np.array([1.0, np.nan, 2.0])
    seen = dg.Observations(
        values=[[3.0]], steps=[1], operator=dg.observations.Select([0]), error=1.0
    )
    given = {"background_error": 2.0, "model": lambda x: x, "model_error": 1.0, "grid": grid}
    analysis = dg.analyse(dg.Problem(background=background, observations=seen, **given))
    np.testing.assert_allclose(analysis.spread(), [1, np.nan, 2**0.5])
    close(analysis.uncertainty(jnp.nansum).std, np.sqrt(3), 1e-9)
    assert np.isnan(analysis.sample(KEY, 2)).sum(0).tolist() == [0, 2, 0]


@pytest.mark.slow
def test_an_ensemble_method_answers_from_its_members():
    analysis = dg.analyse(line(8, 5).problem, dg.ESMDA(members=30))
    members = np.asarray(analysis.ensemble)
    close(analysis.uncertainty(jnp.exp).covariance, np.cov(np.exp(members).T), 1e-9)
    close(analysis.spread(), members.std(0, ddof=1), 1e-9)
    close(np.sort(analysis.sample(KEY, 30), 0), np.sort(members, 0), 1e-12)
    with pytest.raises(dg.InputError, match="30 members"):
        analysis.sample(KEY, 31)


def test_bad_requests_are_named():
    analysis = dg.analyse(line(8, 5).problem, dg.Var3D())
    with pytest.raises(dg.InputError, match="real numbers"):
        analysis.uncertainty(jnp.argmax)
    with pytest.raises(dg.InputError, match="accuracy"):
        analysis.spread(accuracy=0)
    with pytest.raises(dg.AnalysisError, match="gives NaN"):
        analysis.uncertainty(lambda x: jnp.sqrt(x[0] - 99))


@pytest.mark.parametrize("kind", ["variational", *slow("direct"), *slow("no background")])
def test_the_whitened_cost_of_a_linear_problem_is_half_a_square(kind):
    problem, xa, P = linear_case(0, 4, 6)
    if kind == "no background":
        problem = dg.Problem(background=np.ones(4), observations=problem.observations)
    analysis = dg.analyse(problem, dg.BLUE() if kind == "direct" else dg.Var3D())
    cost, z = analysis.cost_function(), jnp.array([1.0, -2.0, 0.5, 3.0])
    close(cost(z) - cost(cost.start), z @ z / 2, 1e-6)
    close(dg.CostFunction(problem).state(analysis.control), cost.state(cost.start), 1e-6)
    if kind != "no background":
        root = eqx.filter_jit(jax.jacobian(cost.state))(cost.start)
        close(root @ root.T, P, 1e-6)
        close(cost.state(cost.start), xa, 1e-6)


@pytest.mark.parametrize("dtype", [*slow("f4"), *thorough("f8")])
def test_a_batch_of_small_problems_agrees_with_each_alone(dtype):
    """The second is too bent for whole steps, and the third too stiff for a Cholesky factor."""

    def retrieve(value, error):
        seen = dg.Observations(values=value, operator=lambda x: jnp.exp(jnp.cumsum(x)), error=error)
        problem = dg.Problem(background=np.zeros(2, dtype), background_error=1.0, observations=seen)
        analysis = dg.analyse(problem, dg.Var3D())
        return analysis.state, analysis.spread(), analysis.iterations

    values = np.array([[1.2, 0.9], [40.0, 3.0], [1.1, np.nan]], dtype)
    errors = np.array([0.01, 1.0, 1e-6], dtype)
    together = jax.vmap(retrieve)(values, errors)
    for i in range(3):
        state, spread, _ = retrieve(values[i], errors[i])
        close(together[0][i], state, 0.01, spread)
        close(together[1][i], spread, 1e-3)
    assert together[2][0] <= 6 < together[2][1]


@pytest.mark.slow
def test_a_batch_still_leaves_a_saddle_that_a_symmetry_holds_it_on():
    def product(value):
        seen = dg.Observations(values=value, operator=jnp.prod, error=0.01)
        problem = dg.Problem(background=[0.1, 0.1], background_error=1.0, observations=seen)
        return dg.analyse(problem, dg.Var3D()).state.prod()

    close(jax.vmap(product)(jnp.array([[-2.0], [2.0]])), np.array([-2.0, 2.0]), 0.02)


@pytest.mark.slow
def test_a_bad_case_of_a_batch_is_nan_and_harms_no_other():
    def retrieve(background):
        seen = dg.Observations(values=[2.0], operator=jnp.sqrt, error=1e-4)
        problem = dg.Problem(background=background, background_error=1.0, observations=seen)
        analysis = dg.analyse(problem, dg.Var3D(), throw=False)
        return analysis.state[0], analysis.status

    state, status = jax.vmap(retrieve)(jnp.array([[3.5], [-1.0]]))
    assert state[0] == pytest.approx(4, abs=0.01) and np.isnan(state[1])
    assert status.tolist() == [dg.Status.CONVERGED, dg.Status.NOT_FINITE]


@pytest.mark.slow
def test_the_spread_from_samples_has_a_derivative_in_any_unit():
    def spread(error):
        seen = dg.Observations(values=np.zeros(1400), operator=lambda x: x, error=error)
        problem = dg.Problem(background=np.zeros(1400), background_error=1.0, observations=seen)
        return 1e-9 * dg.analyse(problem, dg.Var3D()).spread().mean()

    assert jax.grad(spread)(1.0) == pytest.approx(1e-9 / 32**0.5, rel=0.03)


@pytest.mark.slow
def test_envar_has_the_errors_of_its_blend():
    case, members = line(8, 5), np.random.default_rng(0).normal(size=(6, 8))
    analysis, B = dg.analyse(case.problem, dg.EnVar(members)), (case.B + np.cov(members.T)) / 2
    KH = B @ case.H.T @ np.linalg.solve(case.H @ B @ case.H.T + np.diag(case.R), case.H)
    close(analysis.sample(KEY, 4000).std(0), np.diag(B - KH @ B) ** 0.5, 0.05)
    close(dg.diagnostics.averaging_kernel(analysis), KH, 1e-8, 1.0)
    close(dg.diagnostics.information(analysis).state.degrees_of_freedom, KH.diagonal(), 1e-8, 1.0)


@pytest.mark.thorough
def test_a_stiff_problem_and_a_tiny_unit_in_single_precision():
    seen = dg.Observations(values=np.zeros(300), operator=lambda x: x[:300], error=1e-8)
    problem = dg.Problem(background=np.zeros(400, "f4"), background_error=1.0, observations=seen)
    found = dg.analyse(problem, dg.Var3D()).uncertainty(lambda x: 1e-20 * x[np.array([0, -1])])
    close(found.std, np.array([1e-24, 1e-20]), 1e-3)
