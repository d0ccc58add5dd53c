"""The Kalman filter and smoother against statsmodels, and at the limits of their precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dagrad as dg
from dagrad.covariance import LowRank
from tests.filters.cases import Linear, case
from tests.reference import close, close_covariance, spd
from tests.sets import slow

KEEP = "mean", "covariance"


def peer(y, xb, B, M, Q, H, R):
    model = KalmanSmoother(len(H), len(M), tolerance=0)
    model.bind(np.ascontiguousarray(y))
    model["design"], model["obs_cov"], model["transition"] = H, R, M
    model["selection"], model["state_cov"] = np.eye(len(M)), Q
    model.initialize_known(xb, B)
    return model.smooth()


def advance(M, x, step):
    return M @ x


def posed(y, xb, B, M, Q, H, R, steps):
    return dg.Problem(
        background=xb,
        background_error=B,
        observations=dg.Observations(values=y, operator=H, error=R, steps=steps),
        model=jax.tree_util.Partial(advance, M),
        model_error=Q,
    )


def agree(y, *system, steps=None):
    steps = np.arange(len(y)) if steps is None else steps
    problem, truth = posed(y[steps], *system, steps), peer(y, *system)
    run, smoothed = dg.cycle(problem, dg.KalmanFilter(), keep=KEEP), dg.smooth(problem, keep=KEEP)
    for found, name in [(run, "filtered"), (smoothed, "smoothed")]:
        mean, covariance = getattr(truth, f"{name}_state"), getattr(truth, f"{name}_state_cov")
        np.testing.assert_allclose(found.mean, mean.T[steps], rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(found.covariance, covariance.T[steps], rtol=1e-8, atol=1e-10)
        close(found.log_likelihood, truth.llf_obs.sum(), 1e-10)


@pytest.mark.parametrize("gaps", ["none", "missing", *slow("left out")])
def test_the_nile(gaps):
    y, one = nile.load().data["volume"].to_numpy(copy=True)[:, None], np.eye(1)
    if gaps != "none":
        y[20:40] = y[60:80] = np.nan
    steps = np.flatnonzero(np.isfinite(y)) if gaps == "left out" else None
    agree(y, np.zeros(1), 1e7 * one, one, 1469.1 * one, one, 15099 * one, steps=steps)


@pytest.mark.parametrize("ranks", [(None, None), (2, 1)], ids=["regular", "singular"])
def test_a_vector_series_with_missing_components(ranks):
    rng = np.random.default_rng(0)
    M, H, y = 0.45 * rng.normal(size=(4, 4)), rng.normal(size=(3, 4)), rng.normal(size=(40, 3))
    y[rng.random(y.shape) < 0.3], y[7:10], y[0] = np.nan, np.nan, np.nan
    agree(y, rng.normal(size=4), spd(rng, 4, ranks[0]), M, spd(rng, 4, ranks[1]), H, spd(rng, 3))


@pytest.mark.slow
def test_100000_single_precision_cycles_end_at_the_steady_covariance():
    # Positions are seen a million times better than the prior knows them.
    M, H = np.kron(np.eye(2), [[1, 0.1], [0, 0.999]]), np.eye(4)[::2]
    Q, R = np.diag([0, 1e-6, 0, 1e-2]), 1e-6 * np.eye(2)
    y, xb = np.zeros((100_000, 2)), np.zeros(4, np.float32)
    run = dg.cycle(posed(y, xb, 1e6, M, Q, H, R, np.arange(len(y))), dg.KalmanFilter(), keep=())
    P, Pf = run.final.covariance.dense(), scipy.linalg.solve_discrete_are(M.T, H.T, Q, R)
    steady = np.linalg.inv(np.linalg.inv(Pf) + H.T @ np.linalg.inv(R) @ H)
    scale = np.sqrt(np.outer(np.diag(steady), np.diag(steady)))
    assert P.dtype == np.float32 and run.mean is None and np.linalg.eigvalsh(P / scale).min() > 0
    close_covariance(P, steady, 1e-4)


def test_the_extended_filter_and_smoother_linearise_at_their_own_estimate():
    y, x, P, filtered = np.array([[1.2], [0.7], [0.9]]), 1.0, 0.3, []
    for value in y[:, 0]:
        M, xf = 1.1 * np.cos(x), 1.1 * np.sin(x)
        Pf = 1.2**2 * (M**2 * P + 0.01)
        K = 2 * xf * Pf / (4 * xf**2 * Pf + 0.1)
        link, x, P = P * M / Pf, xf + K * (value - xf**2), (1 - 2 * xf * K) * Pf
        filtered.append((x, P, xf, Pf, link))
    problem = dg.Problem(
        background=[1.0],
        background_error=0.3,
        observations=dg.Observations(values=y, operator=jnp.square, error=0.1, steps=[1, 2, 3]),
        model=lambda x, step: 1.1 * jnp.sin(x),
        model_error=0.01,
    )
    (x, P, xf, Pf, link), method = np.transpose(filtered), dg.ExtendedKalmanFilter(inflation=1.2)
    run, smoothed = dg.cycle(problem, method), dg.smooth(problem, method)
    close(run.mean[:, 0], x, 1e-12)
    close(run.spread[:, 0] ** 2, P, 1e-12)
    close(smoothed.mean[1, 0], x[1] + link[2] * (x[2] - xf[2]), 1e-12)
    close(smoothed.spread[1, 0] ** 2, P[1] + link[2] ** 2 * (P[2] - Pf[2]), 1e-12)


@pytest.mark.slow
def test_likelihood_and_smoother_gradients_are_finite_where_the_covariance_is_singular():
    rng = np.random.default_rng(0)
    M, y = np.diag([0.9, 0.8, 0.7]), rng.normal(size=(6, 3))

    def loss(q):
        Q = np.array([1.0, 0, 0]) * q
        run = dg.smooth(
            posed(y, np.zeros(3), np.array([1.0, 1, 0]), M, Q, np.eye(3), 1.0, range(6))
        )
        return run.log_likelihood + (run.mean**2).sum() + run.spread.sum()

    both = jax.jit(jax.value_and_grad(loss))
    close(both(0.5)[1], (both(0.5 + 1e-6)[0] - both(0.5 - 1e-6)[0]) / 2e-6, 1e-6)


@pytest.mark.slow
def test_the_reduced_rank_filter_is_exact_on_a_large_state_whose_error_has_low_rank():
    small, truth = case(correlated=False)
    U = np.linalg.qr(np.random.default_rng(1).normal(size=(200_000, 5)))[0]
    basis, model = jnp.asarray(U), Linear(small.model.matrix)

    def lifted(each):
        arguments = {name: getattr(each, name) for name in ("values", "error", "steps", "where")}
        return dg.Observations(operator=lambda x, *w: each.operator(x @ basis, *w), **arguments)

    problem = dg.Problem(
        background=U @ np.asarray(small.background),
        background_error=LowRank(U @ np.linalg.cholesky(small.background_error)),
        observations=[lifted(each) for each in small.observations],
        model=lambda x, step: basis @ model(x @ basis, step),
        model_error=LowRank(U @ np.linalg.cholesky(small.model_error)),
    )
    run = dg.cycle(problem, dg.ReducedRankKalmanFilter(rank=6), keep="mean")
    close(np.asarray(run.mean) @ U, truth.mean, 1e-8, truth.spread)
    close(run.log_likelihood, truth.log_likelihood, 1e-8)
    with pytest.raises(dg.InputError, match=r"GiB.*ReducedRankKalmanFilter.*LETKF"):
        dg.cycle(problem, dg.KalmanFilter())


def test_the_reduced_rank_filter_starts_from_the_leading_directions():
    std, groups = np.array([0.1, 3, 0.2, 2, 30]), np.array([0, 0, 0, 1, 1])
    correlation = 0.98 * (groups[:, None] == groups)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    unseen = dg.Observations(values=[np.nan], operator=lambda x: x[:1], error=1.0)
    B = np.outer(std, std) * correlation
    problem = dg.Problem(background=np.zeros(5), background_error=B, observations=unseen)
    run = dg.cycle(problem, dg.ReducedRankKalmanFilter(rank=2))
    close(run.spread[0] ** 2, std**2 * (vectors[:, -2:] ** 2 @ values[-2:]), 1e-8)


def test_and_from_what_is_first_observed():
    seen = dg.Observations(values=[2.0, 4.0], operator=lambda x: x[::50], error=1.0)
    problem = dg.Problem(background=np.zeros(100), background_error=1.0, observations=seen)
    run = dg.cycle(problem, dg.ReducedRankKalmanFilter(rank=4))
    close(run.mean[0, ::50], [1.0, 2.0], 1e-8)


def sixteen(kind):
    """So many that Cholesky's factors serve, where they may."""
    rng, lags = np.random.default_rng(0), np.subtract.outer(*[np.arange(16)] * 2)
    M, H = 0.9 * np.linalg.qr(rng.normal(size=(16, 16)))[0], rng.normal(size=(5, 16))
    B, Q, R, y = spd(rng, 16), 0.1 * spd(rng, 16), np.eye(5), rng.normal(size=(6, 5))
    if kind == "singular":
        M, B, Q = (
            0.9 * np.eye(16),
            *(a * (np.arange(16) > 2) * (np.arange(16) > 2)[:, None] for a in (B, Q)),
        )
    if kind == "smooth":  # and the observations read what it knows best, far better still
        M, B = 0.9 * np.eye(16), np.exp(-((lags / 2.5) ** 2))
        values, vectors = np.linalg.eigh(B)
        Q, H, R, y = 0.1 * B, vectors.T[:5], np.diag(values[:5]), y * values[:5] ** 0.5
    return y, np.zeros(16), 1e5 * B if kind == "vague" else B, M, Q, H, R


@pytest.mark.parametrize("kind", ["plain", *slow("singular")])
def test_a_larger_state(kind):
    agree(*sixteen(kind))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "vague", "smooth"])
def test_a_larger_state_in_float32(kind):
    given = sixteen(kind)
    truth, H = peer(*given), given[5]
    problem = posed(*(a.astype(np.float32) for a in given), np.arange(6))
    found = dg.cycle(problem, dg.KalmanFilter(), keep="mean").mean
    spread = np.einsum("ai,ijk,aj->ka", H, truth.filtered_state_cov, H) ** 0.5
    close(found @ H.T, truth.filtered_state.T @ H.T, 0.01, spread)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "singular"])
def test_the_slope_of_a_larger_states_likelihood(kind):
    y, xb, B, M, Q, H, R = sixteen(kind)

    def likelihood(more):
        problem = posed(y, xb, B, M, Q + more * np.eye(16), H, R, np.arange(6))
        return dg.cycle(problem, dg.KalmanFilter(), keep=()).log_likelihood

    ahead, behind = (peer(y, xb, B, M, Q + h * np.eye(16), H, R).llf for h in (1e-5, -1e-5))
    close(jax.grad(likelihood)(0.0), (ahead - behind) / 2e-5, 1e-6)
