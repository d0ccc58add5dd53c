"""The whole Jacobian as a preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dagrad as dg
from dagrad._minimise import wide
from dagrad._minimise.jacobian import from_jacobian
from tests.analysis.test_long_memory import PLACES, STEPS, G, posed
from tests.reference import close
from tests.sets import slow, thorough

WIDE = dg.Var4D(precondition="jacobian")


@jax.jit
def inverse(G):
    like = jnp.zeros(G.shape[1], G.dtype)
    return jax.vmap(from_jacobian(lambda v: G @ v, like, like.nbytes))(
        jnp.eye(len(like), dtype=G.dtype)
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 1000), decades=st.floats(-1, 9))
def test_it_inverts_the_hessian_or_if_that_is_too_stiff_stays_definite(dtype, seed, decades):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(8, 12)) * 10 ** rng.uniform(-1, decades, (8, 1))
    found, A = np.asarray(inverse(G.astype(dtype)), float), np.eye(12) + G.T @ G
    assert np.linalg.eigvalsh(found).min() > 0
    if np.finfo(dtype).eps * np.linalg.norm(A) < 1e-3:
        close(found @ A, np.eye(12), 1e-2, 1)


@pytest.mark.parametrize(
    ("dtype", "decades", "incremental"),
    [(np.float64, 1, None), *slow((np.float32, 1, None), (np.float64, 7, True))],
)
def test_a_linear_problem_then_takes_a_few_iterations(dtype, decades, incremental):
    problem, cost, best = posed(0, dtype, decades)
    analysis = dg.analyse(problem, dg.Var4D(precondition="jacobian", incremental=incremental))
    assert 2 * (cost(analysis.state) - cost(best)) < (1e-6 if dtype is np.float64 else 0.05**2)
    assert analysis.iterations < 15


@pytest.mark.slow
def test_it_serves_the_derivative_and_the_error_bars(monkeypatch):
    problem, products = posed(0, decades=3)[0], []
    seen, B = problem.instruments[0], np.asarray(problem.background_error)
    gain = B[:, None] * G.T @ np.linalg.inv(G * B @ G.T + np.diag(seen.error))

    def operator(x):
        return x[PLACES]

    def solved(values):
        told = dg.Observations(values=values, steps=[STEPS], operator=operator, error=seen.error)
        given = {"background": problem.background, "background_error": B, "model": problem.model}
        return dg.analyse(dg.Problem(observations=told, **given), WIDE)

    def noting(*arguments, **settings):
        result = iterate(*arguments, **settings)
        jax.debug.callback(products.append, result.iterations)
        return result

    iterate = dg.linalg.implicit.iterate_until
    monkeypatch.setattr(dg.linalg.implicit, "iterate_until", noting)
    slope = jax.grad(lambda values: solved(values).state[:99].sum())(seen.values)
    close(slope[0], gain[:99].sum(0), 1e-8, 1)
    assert 0 < max(products) < 6
    analysis, P = solved(seen.values), np.diag(B) - gain @ G * B
    close(analysis.uncertainty(lambda x: x[:99].sum()).std, P[:99, :99].sum() ** 0.5, 1e-3)
    assert analysis._solved.learnt.inverse.is_known


def formations(monkeypatch):
    costs = []

    def noting(*given):
        jax.debug.callback(lambda: costs.append(1))
        return from_jacobian(*given)

    jax.clear_caches()
    monkeypatch.setattr(wide, "from_jacobian", noting)
    return costs


@pytest.mark.parametrize(("method", "count"), [*slow((WIDE, 3)), *thorough((dg.Var4D(), 4))])
def test_a_cycle_keeps_it_while_it_helps(monkeypatch, method, count):
    problem, formed = posed(0, windows=count)[0], formations(monkeypatch)
    expected = dg.cycle(problem, dg.Cycled(dg.BLUE(), window=STEPS), keep="mean").mean
    close(dg.cycle(problem, method, keep="mean").mean, expected, 1e-5, expected.std())
    assert len(formed) == 1


def moving(first, count, p=60):
    """Each window sees other places, so that the last one's Jacobian is of no use."""
    rng = np.random.default_rng(first)
    seen = dg.Observations(
        values=rng.normal(size=(count, p)),
        steps=first + np.arange(count),
        operator=lambda x, where: x[where],
        where=np.array([rng.choice(200, p, replace=False) for _ in range(count)]),
        error=10 ** rng.uniform(-4, 0, p),
    )
    B = dg.covariance.Spatial(dg.grids.Regular(200, periodic=True), dg.covariance.Matern32(2.0))
    return dg.Problem(
        background=np.zeros(200), background_error=B, observations=seen, model=lambda x: 0.9 * x
    )


@pytest.mark.slow
def test_a_stale_one_is_replaced_and_a_run_goes_on_with_other_observations(monkeypatch):
    formed, runs = formations(monkeypatch), []
    for method in dg.Var4D(precondition="jacobian", max_iterations=25), dg.BLUE():
        method = dg.Cycled(method, window=1)
        first = dg.cycle(moving(1, 4), method, keep="mean")
        runs.append(dg.cycle(moving(5, 1, 50), method, keep="mean", start=first).mean)
    close(*runs, 1e-5, 1)
    assert len(formed) == 5


@pytest.mark.thorough
def test_a_batch_of_nonlinear_windows():
    model, steps = dg.models.Lorenz96(), [2, 4, 6]
    truth = dg.trajectory(model, np.random.default_rng(0).normal(2, 3, 40), 100)
    values = dg.trajectory(model, truth, steps)[:, ::2]

    def state(method, xb):
        seen = dg.Observations(values=values, steps=steps, operator=lambda x: x[::2], error=0.01)
        problem = dg.Problem(background=xb, background_error=0.3, observations=seen, model=model)
        return dg.analyse(problem, method).state

    starts = truth + 0.5 * np.random.default_rng(1).normal(size=(4, 40))
    found, expected = (jax.vmap(state, (None, 0))(m, starts) for m in (WIDE, dg.Var4D()))
    close(found, expected, 1e-4, 1)


def test_what_it_cannot_go_with_is_refused():
    with pytest.raises(dg.InputError, match="'jacobian', not 'jacobi'"):
        dg.Var4D(precondition="jacobi")
    with pytest.raises(dg.InputError, match="without `optimiser` and `unroll`"):
        dg.Var4D(precondition="jacobian", unroll=3)
    seen = dg.Observations(values=np.ones(2), operator=np.eye(2), error=1.0)
    with pytest.raises(dg.InputError, match="needs a background_error"):
        dg.analyse(dg.Problem(observations=seen), WIDE)
    seen = dg.Observations(values=np.ones(10**6), operator=lambda x: x, error=1.0)
    with pytest.raises(dg.InputError, match="A Jacobian of 1,000,000"):
        dg.analyse(
            dg.Problem(background=np.ones(10**6), background_error=1, observations=seen), WIDE
        )
