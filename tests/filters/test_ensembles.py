"""Inflation, particles, and updates of an ensemble from elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dagrad as dg
from dagrad._ensemble.draws import systematic
from tests.filters.cases import KEY, lorenz
from tests.reference import blue, close, close_covariance, std

RNG = np.random.default_rng(0)
E, H, Y = RNG.normal(size=(8, 12)), RNG.normal(size=(3, 12)), RNG.normal(size=3)
SEEN = dg.Observations(values=Y, operator=H, error=0.5)


@pytest.mark.parametrize("kind", [dg.ETKF, dg.SerialEnSRF, dg.IterativeEnsembleSmoother])
def test_an_update_alone_is_the_blue_of_the_sample_covariance(kind):
    mean, P = blue(E.mean(0), np.cov(E.T), Y, H, 0.5 * np.eye(3))
    found = np.asarray(dg.update(E, SEEN, kind(inflation=1.5)).ensemble)
    close(found.mean(0), mean, 1e-10, std(P))
    close_covariance(np.cov(found.T), 1.5**2 * P, 1e-10)


def test_relaxation_rotation_and_additive_noise():
    plain = np.asarray(dg.update(E, SEEN, dg.ETKF()).ensemble)
    changed = dg.update(E, SEEN, dg.ETKF(relaxation=0.3, rotate=True), key=KEY).ensemble
    close(changed.mean(0), plain.mean(0), 1e-12)
    close(changed.std(0), 0.7 * plain.std(0) + 0.3 * E.std(0), 1e-12)
    close_covariance(np.corrcoef(changed.T), np.corrcoef(plain.T), 1e-10)
    assert abs(changed - plain).max() > 0.5
    many = np.zeros((4000, 12))
    noisy = dg.update(many, SEEN, dg.ETKF(additive=np.arange(12.0)), key=KEY).ensemble
    close(noisy.var(0), np.arange(12.0), 0.1)


def test_nothing_observed_changes_nothing():
    unseen = dg.Observations(values=np.full(3, np.nan), operator=H, error=0.5)
    result = dg.update(E, unseen, dg.EnKF(inflation=2.0), key=KEY)
    assert (result.ensemble == E).all() and result.log_likelihood == 0


@pytest.mark.slow
def test_a_numpy_model_is_tracked_with_adaptive_inflation():
    def tendency(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    twin, rng, result, errors = lorenz(300), np.random.default_rng(1), None, []
    members = 2 + 0.1 * rng.normal(size=(30, 40))  # far from the truth, and sure of itself
    for y, true in zip(np.asarray(twin.problem.observations.values), twin.truth, strict=True):
        for _ in range(5):
            members = members + 0.01 * tendency(members + 0.005 * tendency(members))
        seen, method = dg.Observations(values=y, error=1.0), dg.ETKF(inflation="adaptive")
        result = dg.update(members, seen, method, predicted=members, previous=result)
        members = np.asarray(result.ensemble)
        errors.append(np.sqrt(np.mean((members.mean(0) - np.asarray(true)) ** 2)))
    assert errors[0] > 3 and np.mean(errors[200:]) < 0.4 and result.inflation > 1


def test_adaptive_inflation_spares_what_no_observation_reaches():
    members, result = np.random.default_rng(0).normal(size=(10, 20)), None
    far, grid = members[:, 10:].std(0), dg.grids.Regular(20)
    method = dg.LETKF(half_width=1.0, inflation="adaptive", rescue=False)
    for y in [4.0, -4.0] * 10:
        seen = dg.Observations(values=[y], operator=dg.observations.Select([0]), error=1.0)
        result = dg.update(members, seen, method, grid=grid, previous=result)
        members = result.ensemble
    assert result.inflation > 1.01
    close(members[:, 10:].std(0), far, 1e-10)


@pytest.mark.slow
def test_iterations_reach_the_mode_through_a_nonlinear_operator():
    members = 1 + 0.3 * np.array([[-1.0], [0], [1]])
    seen = dg.Observations(values=[8.0], operator=lambda x: x**3, error=1e-6)
    iterated, once = (
        dg.update(members, seen, m()) for m in (dg.IterativeEnsembleSmoother, dg.ETKF)
    )
    assert abs(iterated.ensemble.mean() - 2) < 1e-3 < 0.5 < abs(once.ensemble.mean() - 2)


@given(st.lists(st.sampled_from([0, 1e-9, 0.1, 1, 30]), min_size=6, max_size=6), st.integers(0, 99))
def test_systematic_resampling_rounds_each_share_up_or_down(weights, seed):
    weights = np.array(weights) + 0.01 * np.eye(6)[seed % 6]
    weights /= weights.sum()
    counts = np.bincount(systematic(jax.random.key(seed), jnp.asarray(weights)), minlength=6)
    assert (
        len(counts) == 6
        and (abs(counts - 6 * weights) < 1).all()
        and not counts[weights == 0].any()
    )


def test_particles_keep_both_modes_and_carry_their_weights():
    members = np.linspace(-3, 3, 601)[:, None]
    seen = dg.Observations(values=[4.0], operator=jnp.square, error=0.5)
    method = dg.ParticleFilter(threshold=0.0)
    first = dg.update(members, seen, method, key=KEY)
    second = dg.update(first.ensemble, seen, method, key=KEY, previous=first)
    likelihood = np.exp(-((members[:, 0] ** 2 - 4) ** 2)) / np.sqrt(np.pi)
    close(first.log_likelihood, np.log(likelihood.mean()), 1e-12)
    close(second.weights, likelihood**2 / (likelihood**2).sum(), 1e-12)
    resampled = dg.update(members, seen, dg.ParticleFilter(regularisation=0.05), key=KEY).ensemble
    assert abs(np.mean(resampled > 0) - 0.5) < 0.01 and abs(abs(resampled).mean() - 2) < 0.05
    assert len(np.unique(resampled)) == 601


@pytest.mark.slow
def test_collapse_and_divergence_are_reported_with_no_truth():
    problem = lorenz(300).problem
    with pytest.warns(dg.FilterWarning, match="diverged"):
        assert dg.cycle(problem, dg.ETKF(members=5), key=KEY).diverged
    with pytest.warns(dg.FilterWarning) as caught:
        run = dg.cycle(problem, dg.ParticleFilter(members=20), key=KEY)
    assert run.collapses > 0 and "collapsed" in str(caught[-1].message) in run.message
    assert np.isfinite(run.mean).all()
