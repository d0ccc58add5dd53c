"""Diffusion and latent priors, against posteriors that are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dagrad as dg
from benchmarks.learning import known_priors
from tests.reference import close
from tests.sets import thorough

CASES = dict(known_priors.cases())
QUICK = ["a value between two peaks"]
B, H = np.array([[2.0, 0.8], [0.8, 1.0]]), np.array([[1.0, 0.0]])


def gaussian(x, sigma):
    covariance = B.astype(x.dtype)
    return covariance @ jnp.linalg.solve(covariance + sigma**2 * jnp.eye(2, dtype=x.dtype), x)


def posed(y, dtype=float, **more):
    seen = dg.Observations(values=y, operator=H.astype(dtype), error=0.5)
    return dg.Problem(background=np.zeros(2, dtype), observations=seen, **more)


@pytest.mark.parametrize(
    "name", [*QUICK, *thorough(*(name for name in CASES if name not in QUICK))]
)
def test_samples_follow_the_exact_posterior(name):
    case = CASES[name]
    members = dg.analyse(case.problem(), dg.ScoreSampler(case.prior.denoiser(), 4000)).ensemble
    assert max(case.errors(np.asarray(members))) < 0.1


@pytest.mark.parametrize("weighted", [False, *thorough(True)])
def test_the_mean_has_the_kalman_gain_for_its_slope_in_float32(weighted):
    method = dg.ScoreSampler(gaussian, 50, weighted=weighted)

    def unseen(y):
        return dg.analyse(posed(y[None], np.float32), method).state[1]

    slopes = jax.jit(jax.vmap(jax.grad(unseen)))(jnp.array([-1, 2], jnp.float32))
    assert slopes.dtype == jnp.float32
    np.testing.assert_allclose(slopes, 0.8 / 2.5, rtol=0.05)


def test_a_denoiser_of_another_shape_is_refused():
    with pytest.raises(dg.InputError, match="denoiser returns shape"):
        dg.analyse(posed([1.0]), dg.ScoreSampler(lambda x, sigma: x[:1]))


@pytest.mark.thorough
def test_a_denoiser_that_never_forgets_is_refused():
    with pytest.raises(dg.AnalysisError, match="range of `noise`"):
        dg.analyse(posed([1.0]), dg.ScoreSampler(lambda x, sigma: x))


@pytest.mark.thorough
def test_a_denoiser_with_no_symmetric_jacobian_does_not_blow_up():
    twist = np.random.default_rng(0).normal(size=(20, 20)) / 4

    def denoiser(x, sigma):
        return (x + (twist - twist.T) @ x * sigma / (1 + sigma**2)) / (1 + sigma**2)

    seen = dg.Observations(values=np.ones(15), operator=np.eye(20)[:15], error=1e-4)
    method = dg.ScoreSampler(denoiser, 20, noise=(1e-3, 100), weighted=False)
    members = dg.analyse(dg.Problem(background=np.zeros(20), observations=seen), method).ensemble
    assert abs(members).max() < 10  # deviations of the prior


def autoregression(times):
    covariance = 0.6 ** abs(np.subtract.outer(*[np.arange(times)] * 2))
    return known_priors.gaussian(np.zeros(times), covariance)


def test_stitching_gives_the_denoiser_of_the_whole_trajectory():
    x = np.random.default_rng(0).normal(size=30)
    stitched = dg.learning.Stitched(autoregression(13).denoiser(), 13)
    for sigma in 0.1, 1.0:
        np.testing.assert_allclose(
            stitched(x, sigma), autoregression(30).denoiser()(x, sigma), atol=2e-3
        )
    with pytest.raises(dg.InputError, match="13 times or more"):
        stitched(x[:12], 1.0)


@pytest.mark.thorough
def test_a_stitched_prior_gives_the_smoothers_posterior():
    case = known_priors.Case(autoregression(40), np.eye(40)[::5], 2 * np.sin(np.arange(8)), 0.1)
    method = dg.ScoreSampler(dg.learning.Stitched(autoregression(9).denoiser(), 9), 4000)
    assert max(case.errors(np.asarray(dg.analyse(case.problem(), method).ensemble))) < 0.1


def test_the_score_filter_with_full_kernels_is_the_kalman_filter_of_independent_entries():
    seen = dg.Observations(values=[[1.0, np.nan]], steps=[0], operator=np.eye(2), error=0.5)
    problem = dg.Problem(
        background=np.zeros(2), background_error=2.0, observations=seen, model=lambda x: x
    )
    method = dg.EnsembleScoreFilter(1000, bandwidth=1.0, inflation=1.0)
    run = dg.cycle(problem, method, key=jax.random.key(0))
    spread = np.sqrt([0.4, 2.0])
    np.testing.assert_allclose((run.mean[0] - np.array([0.8, 0])) / spread, 0, atol=0.1)
    np.testing.assert_allclose(run.spread[0], spread, rtol=0.1)


def test_a_cycle_encodes_each_forecast_anew():
    values = np.array([[2.0], [5.0], [1.0]])
    seen = dg.Observations(
        values=values, steps=[1, 2, 3], operator=lambda x: jnp.log(x[:1]), error=0.5
    )
    latent = dg.covariance.Latent(jnp.log, jnp.exp, B)
    problem = dg.Problem(
        background=np.ones(2), background_error=latent, observations=seen, model=lambda x: 2 * x
    )
    code, codes = np.zeros(2), []
    for y in values:
        code = code + np.log(2) + B[0] / 2.5 * (y - code[0] - np.log(2))
        codes.append(code)
    np.testing.assert_allclose(
        np.log(dg.cycle(problem, dg.Cycled(dg.Var3D())).mean), codes, atol=1e-4
    )


def test_a_latent_error_keeps_what_the_code_leaves_out():
    latent = dg.covariance.Latent(lambda x: x[:1], lambda z: jnp.append(z, 3 * z), 2.0)
    seen = dg.Observations(values=[2.0], operator=H, error=0.5)
    problem = dg.Problem(background=[1.0, 10.0], background_error=latent, observations=seen)
    close(dg.analyse(problem, dg.Var3D()).state, np.array([1.8, 12.4]), 1e-8)
    with pytest.raises(dg.InputError, match="decoder returns shape"):
        posed([1.0], background_error=dg.covariance.Latent(lambda x: x[:1], jnp.sin, 1.0))


def test_a_small_variable_is_sampled_beside_a_large_one_in_float32():
    mean, variances = np.float32([1e5, 5e-3]), np.float32([500**2, 1e-6])
    seen = dg.Observations(values=np.float32([7e-3]), operator=lambda x: x[1:], error=1e-6)
    method = dg.ScoreSampler(lambda x, s: mean + variances / (variances + s**2) * (x - mean), 4000)
    members = np.array(
        dg.analyse(dg.Problem(background=mean, observations=seen), method).ensemble, float
    )
    spread = np.array([500, 0.5**0.5 * 1e-3])
    np.testing.assert_allclose((members.mean(0) - [1e5, 6e-3]) / spread, 0, atol=0.1)
    np.testing.assert_allclose(members.std(0), spread, rtol=0.1)
