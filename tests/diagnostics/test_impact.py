import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dagrad as dg
from dagrad.diagnostics import degrees_of_freedom, observation_impact
from tests.reference import close, linear_case


@pytest.fixture(scope="module")
def linear():
    problem, xa, Pa = linear_case(3, 6, 5, missing=0.3)
    each = problem.observations
    H, seen = np.asarray(each.operator.matrix), ~np.isnan(each.values)
    K = np.zeros((6, 5))
    K[:, seen] = Pa @ H[seen].T @ np.linalg.inv(each.error[np.ix_(seen, seen)])
    assert not seen.all()
    return problem, xa, H, K


def test_impacts_match_the_formula_of_langland_and_baker(linear):
    problem, xa, H, K = linear
    xb, d = problem.background, np.nan_to_num(problem.observations.values - H @ problem.background)
    found = observation_impact(problem, dg.Var3D(), lambda x: jnp.sum(x**2))
    close(found.sensitivity, 2 * xa @ K, 1e-6)
    close(found.impact, d * ((xa + xb) @ K), 1e-6)
    close(np.array(found[2:]), np.full(2, xa @ xa - xb @ xb), 1e-6)


@pytest.mark.thorough
def test_impacts_add_up_in_nonlinear_4dvar():
    rng, model = np.random.default_rng(0), dg.models.Lorenz96()
    truth = dg.trajectory(model, rng.normal(2, 3, 12), [50, 52, 54, 58])
    observations = dg.Observations(
        values=truth[:3] + 0.3 * rng.normal(size=(3, 12)),
        operator=lambda x: x,
        error=0.09,
        steps=[0, 2, 4],
    )
    xb = truth[0] + rng.normal(size=12)
    problem = dg.Problem(
        background=xb, background_error=1.0, observations=[observations], model=model
    )

    def error(x):
        return jnp.mean((dg.trajectory(model, x, 8) - truth[-1]) ** 2)

    found, actual = (
        observation_impact(problem, dg.Var4D(), error),
        error(dg.analyse(problem).state) - error(xb),
    )
    assert found.actual == pytest.approx(float(actual), rel=1e-6)
    assert found.impact[0].sum() == pytest.approx(float(actual), rel=0.15)


def test_degrees_of_freedom_are_the_diagonal_of_hk(linear):
    problem, _, H, K = linear
    analysis = dg.analyse(problem, dg.BLUE())
    close(degrees_of_freedom(analysis), np.diag(H @ K), 1e-10)
    close(
        degrees_of_freedom(analysis, key=jax.random.key(0), samples=2000),
        np.diag(H @ K),
        0.03,
        np.diag(H @ K).max(),
    )


def test_with_no_background_the_degrees_of_freedom_are_the_unknowns():
    H = np.random.default_rng(0).normal(size=(7, 3))
    problem = dg.Problem(observations=dg.Observations(values=np.ones(7), operator=H, error=2.0))
    assert degrees_of_freedom(dg.analyse(problem, dg.BLUE())).sum() == pytest.approx(3)


def test_an_analysis_gives_the_same_impacts_from_one_solve(linear):
    problem, xa, H, K = linear
    xb, d = problem.background, np.nan_to_num(problem.observations.values - H @ problem.background)
    found = observation_impact(dg.analyse(problem, dg.Var3D()), lambda x: jnp.sum(x**2))
    close(found.impact, d * ((xa + xb) @ K), 1e-6)
    close(np.array(found[2:]), np.full(2, xa @ xa - xb @ xb), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.1, dg.observations.Huber(0.1)], ids=["gaussian", "huber"])
def test_the_impacts_of_an_analysis_add_up_though_the_operator_is_bent(error):
    seen = dg.Observations(values=[4.0, 0.5, 9.0], operator=lambda x: x[0] * x**2, error=error)
    problem = dg.Problem(background=[1.0, 1.0, 2.0], background_error=0.3, observations=seen)
    found = observation_impact(dg.analyse(problem), error=lambda x: jnp.sum(x**3))
    close(found.total, found.actual, 1e-4)
