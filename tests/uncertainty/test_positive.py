"""`Log` in sums of squares, in time and in the likelihood, against closed forms."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import dagrad as dg
from dagrad.covariance import Block, Log, Separable
from tests.reference import close


def test_scaling_and_a_product_in_time_act_on_the_logarithm():
    xb, V = np.array([[0.0, 1.0, 2.0], [3.0, 4.0, 5.0]]), np.array([[1.0, 0.5], [0.5, 2.0]])
    control = np.arange(6.0).reshape(2, 3) / 5 - 1
    expected = xb * np.expm1(
        np.asarray(Separable(V, dg.covariance.Diagonal(np.ones(3))).root(control))
    )
    close((4 * Separable(V, Log(0.25))).adapted(xb).root(control), expected, 1e-12)
    B = (Block({"flux": Separable(V, Log(0.25)), "other": 1.0}) * 4).adapted(
        {"flux": xb, "other": xb}
    )
    found = B.root({"flux": control, "other": control})
    close(np.array([found["flux"], found["other"]]), np.array([expected, 2 * control]), 1e-12)
    s = V.diagonal()[:, None]
    close(B.diagonal()["flux"], xb**2 * np.exp(s) * np.expm1(s), 1e-9)


def test_a_negative_background_is_refused():
    seen = dg.Observations(values=[1.0], operator=np.sum, error=1.0)
    with pytest.raises(dg.InputError, match="no negative value"):
        dg.Problem(background=[-1.0, 1.0], background_error=Log(1.0), observations=seen)


@pytest.mark.slow
def test_the_likelihood_is_that_of_a_quadrature_and_gives_the_spread_of_the_logarithms():
    logs = 0.8 * np.random.default_rng(0).normal(size=30)
    seen = dg.Observations(values=np.exp(logs), operator=lambda x: x, error=0.01**2)
    problem = dg.Problem(background=np.ones(30), background_error=Log(0.25), observations=seen)
    z, normal = logs[:, None] + np.linspace(-0.5, 0.5, 4001), scipy.stats.norm.pdf
    joint = normal(z, 0, 0.5) * normal(np.exp(logs)[:, None], np.exp(z), 0.01)
    exact = np.log(scipy.integrate.trapezoid(joint, z)).sum()
    assert dg.learning.log_likelihood(problem, dg.Var3D()) == pytest.approx(exact, abs=0.1)
    fitted = dg.learning.fit(problem, dg.Var3D(), "background_error").problem.background_error
    assert jax.tree.leaves(fitted)[0] == pytest.approx(np.mean(logs**2), rel=0.02)


@pytest.mark.slow
def test_envar_takes_a_logarithm_beside_its_members():
    seen = dg.Observations(values=[[3.0]], steps=[1], operator=lambda x: x[:1], error=1e-4)
    given = {"background": np.ones(2), "background_error": Log(1.0), "model": lambda x: x}
    analysis = dg.analyse(dg.Problem(observations=seen, **given), dg.EnVar(1 + np.eye(2) / 9))
    assert analysis.state[0] == pytest.approx(3, abs=0.01)
