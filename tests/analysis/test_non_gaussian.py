"""Laws of observation error, and changes of variable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
import scipy.stats

import dagrad as dg
from dagrad import covariance as cov
from dagrad import observations as obs
from tests.reference import close
from tests.sets import slow, thorough

KEY = jax.random.key(0)
GAUSS = scipy.stats.norm(scale=0.5)
HUBER = scipy.integrate.quad(
    lambda d: np.exp(-scipy.special.huber(1.5, d / 0.5)), -50, 50, points=[-0.75, 0.75]
)[0]
LAWS = {
    "flat": (obs.GaussianPlusFlat(0.25), lambda d: np.log(0.99 * GAUSS.pdf(d) + 0.01 / 5)),
    "huber": (obs.Huber(0.25), lambda d: -scipy.special.huber(1.5, d / 0.5) - np.log(HUBER)),
    "student": (obs.StudentT(0.25), scipy.stats.t(4, scale=0.5).logpdf),
    "own": (
        obs.LogDensity(lambda d: jax.scipy.stats.logistic.logpdf(d, 0, 0.3), 0.25),
        scipy.stats.logistic(0, 0.3).logpdf,
    ),
}
Y = np.array([3.1, 2.8, np.nan, 3.4, -4.0])
GRID = np.linspace(-15, 15, 300_001)


def posed(law):
    observations = dg.Observations(values=Y, operator=lambda x: jnp.tile(x, 5), error=law)
    return dg.Problem(background=[0.0], background_error=4.0, observations=observations)


def joint(log_density):
    return scipy.stats.norm(0, 2).logpdf(GRID) + log_density(Y[~np.isnan(Y), None] - GRID).sum(0)


@pytest.mark.parametrize(
    ("name", "incremental"),
    [
        ("huber", None),
        *slow(("flat", None), ("student", True), ("own", None)),
        *thorough(("huber", True), ("flat", True), ("student", None), ("own", True)),
    ],
)
def test_3dvar_finds_the_mode_and_discounts_the_outlier(name, incremental):
    law, log_density = LAWS[name]
    analysis = dg.analyse(posed(law), dg.Var3D(incremental=incremental))
    assert analysis.state[0] == pytest.approx(GRID[joint(log_density).argmax()], abs=1e-4)
    weights, d = np.asarray(analysis.weights), np.nan_to_num(analysis.residuals)
    assert weights[2] == 0 and weights[4] < 0.15 and weights[0] > 0.9
    close(analysis.state[0] / 4, (weights * d).sum() / 0.25, 1e-5)
    close(analysis.covariance.diagonal()[0], 1 / (1 / 4 + weights.sum() / 0.25), 1e-5)


@pytest.mark.parametrize("name", ["student", *thorough("flat", "huber", "own")])
def test_the_particle_filter_takes_the_same_laws(name):
    law, log_density = LAWS[name]
    run, density = (
        dg.cycle(posed(law), dg.ParticleFilter(members=50_000), key=KEY),
        np.exp(joint(log_density)),
    )
    assert run.mean[0, 0] == pytest.approx(np.average(GRID, weights=density), abs=0.03)
    assert run.log_likelihood == pytest.approx(np.log(density.sum() * 1e-4), abs=0.06)


@pytest.mark.thorough
def test_laws_differentiate_and_cycle_in_single_precision():
    def final(theta):
        law = obs.StudentT(theta[0] * jnp.ones((2, 5), theta.dtype), theta[1])
        observations = dg.Observations(
            values=[Y, Y + 1], operator=lambda x: jnp.tile(x, 5), error=law, steps=[0, 1]
        )
        problem = dg.Problem(
            background=0 * theta[:1],
            background_error=4.0,
            observations=observations,
            model=lambda x: x,
        )
        return dg.cycle(problem, dg.Var3D(tolerance=1e-12), keep="mean").mean[-1, 0]

    both, theta = jax.jit(jax.value_and_grad(final)), np.array([0.25, 4.0])
    differences = [(both(theta + h)[0] - both(theta - h)[0]) / 2e-4 for h in 1e-4 * np.eye(2)]
    close(both(theta)[1], np.array(differences), 1e-5)
    single = jax.jit(final)(theta.astype(np.float32))
    assert single.dtype == np.float32 and single == pytest.approx(float(both(theta)[0]), rel=1e-4)


def test_gaussian_methods_refuse_a_law():
    with pytest.raises(dg.InputError, match="PSAS takes Gaussian"):
        dg.analyse(posed(obs.Huber(1.0)), dg.PSAS())
    with pytest.raises(dg.InputError, match="ETKF takes Gaussian"):
        dg.cycle(posed(obs.Huber(1.0)), dg.ETKF(), key=KEY)
    with pytest.raises(dg.InputError, match="between 0 and 1"):
        obs.GaussianPlusFlat(1.0, probability=2)


@pytest.mark.thorough
def test_the_right_alias_is_picked():
    rng, grid = np.random.default_rng(0), dg.grids.Regular((24, 24), periodic=True)
    weather = cov.Spatial(grid, cov.Gaussian(3.0), std=6.0).sample(KEY, 2)
    error = cov.Spatial(grid, cov.Gaussian(3.0), std=5.0)
    background = weather + error.sample(jax.random.key(1), 2)
    wind = np.asarray(weather).reshape(2, -1).T + 0.7 * rng.normal(size=(576, 2))
    right = (rng.random(576) > 0.7).astype(int)
    aliases = wind[:, None] * np.where(np.arange(2) == right[:, None], 1, -1)[..., None]
    observations = obs.ambiguous(
        aliases, [0.7, 0.3], variance=0.49, operator=lambda x: x.reshape(2, -1).T
    )
    problem = dg.Problem(
        background=background,
        background_error=cov.Separable(np.eye(2), error),
        observations=observations,
    )
    picked = observations.error.posterior(dg.analyse(problem, dg.Var3D()).residuals).argmax(1)
    nearest = np.linalg.norm(aliases - background.reshape(2, -1).T[:, None], axis=2).argmin(1)
    assert np.mean(picked == right) >= 0.95 and np.mean(nearest == right) < 0.9


CLIMATE = scipy.stats.beta(2, 5).ppf((np.arange(20_000) + 0.5) / 20_000)
CHANGES = {
    "log": (cov.Log(0.5), np.log, np.exp, 1e-6),
    "logit": (cov.Logit(0.5), scipy.special.logit, scipy.special.expit, 1e-6),
    "anamorphosis": (
        cov.Anamorphosis(0.5, CLIMATE),
        lambda x: scipy.stats.norm.ppf(scipy.stats.beta(2, 5).cdf(x)),
        lambda z: scipy.stats.beta(2, 5).ppf(scipy.stats.norm.cdf(z)),
        0.02,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log", "logit", "anamorphosis"])
def test_a_change_of_variable_keeps_humidity_within_bounds(name):
    B, forward, inverse, tolerance = CHANGES[name]
    observations = dg.Observations(values=[-0.3], operator=lambda x: x["q"], error=0.01)

    def analysed(q):
        state = {"q": jnp.atleast_1d(q), "t": 280.0}
        problem = dg.Problem(
            background=state, background_error={"q": B, "t": 1.0}, observations=observations
        )
        return dg.analyse(problem, dg.Var3D(tolerance=1e-12)).state["q"][0]

    best = scipy.optimize.minimize_scalar(
        lambda z: (z - forward(0.2)) ** 2 / 0.5 + (inverse(z) + 0.3) ** 2 / 0.01
    )
    both = jax.jit(jax.value_and_grad(analysed))
    q, slope = both(0.2)
    assert q > 0 and q == pytest.approx(inverse(best.x), rel=tolerance)
    close(slope, (both(0.20001)[0] - both(0.19999)[0]) / 2e-5, 1e-5)
    with pytest.raises(dg.InputError, match=r"within its bounds|no negative"):
        analysed(-0.1 if name == "log" else 0.0)


@pytest.mark.thorough
def test_a_cycled_change_of_variable_follows_its_background():
    observations = dg.Observations(
        values=[[-1.0]] * 3, operator=lambda x: x, error=0.1, steps=[0, 1, 2]
    )
    problem = dg.Problem(
        background=[1.0],
        background_error=cov.Log(1.0),
        observations=observations,
        model=lambda x: x,
    )
    x, run = 1.0, dg.cycle(problem, dg.Var3D())
    for found in run.mean[:, 0]:
        x = scipy.optimize.brentq(lambda a, b=x: np.log(a / b) / a + (a + 1) / 0.1, 1e-9, 1)
        assert found == pytest.approx(x, rel=1e-5)
    assert np.isfinite(run.spread).all()
