"""L-BFGS with a long memory, which takes costly models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dagrad as dg
from dagrad._minimise.pairs import newton_step, no_pairs, with_pair
from dagrad.analysis import Window
from dagrad.covariance.damping import damping
from tests.reference import close, spd, std
from tests.sets import slow, thorough

N, STEPS = 1024, 32
PLACES = np.arange(0, 320, 2)


def drift(x):
    return 0.8 * x + 0.2 * jnp.roll(x, 1)


KERNEL = np.fft.ifft((0.8 + 0.2 * np.exp(-2j * np.pi * np.arange(N) / N)) ** STEPS).real
G = KERNEL[(PLACES[:, None] - np.arange(N)) % N]


def posed(seed, dtype=float, decades=1, windows=1):
    """The problem; and for one window, J, the minimum and the Hessian."""
    rng = np.random.default_rng(seed)
    B, R = 10 ** rng.uniform(0, 1, N), 10 ** rng.uniform(-2 - decades, -2, len(PLACES))
    x, y = B**0.5 * rng.normal(size=N), []
    for _ in range(windows):
        y.append((G @ x + R**0.5 * rng.normal(size=len(R))).astype(dtype))
        x = np.fft.ifft(np.fft.fft(KERNEL) * np.fft.fft(x)).real
    steps, operator = STEPS * np.arange(1, windows + 1), dg.observations.Select(PLACES)
    seen = dg.Observations(values=np.array(y), steps=steps, operator=operator, error=R)
    problem = dg.Problem(
        background=np.zeros(N, dtype), background_error=B, observations=seen, model=drift
    )

    def cost(x):
        return ((np.asarray(x, float) ** 2 / B).sum() + ((y[0] - G @ x) ** 2 / R).sum()) / 2

    return problem, cost, B * (np.linalg.solve(G * B @ G.T + np.diag(R), y[0]) @ G)


def doubled(x):
    return 2 * x


LEARN, STEP = jax.jit(with_pair), jax.jit(newton_step, static_argnums=2)


@given(seed=st.integers(0, 1000), count=st.integers(1, 60))
def test_the_blocks_give_the_dense_update(seed, count):
    rng = np.random.default_rng(seed)
    A, steps, g = spd(rng, 30), rng.normal(size=(count, 30)), rng.normal(size=30)
    pairs = no_pairs(g, 24)
    for s in steps:
        pairs = LEARN(LEARN(pairs, s, A @ s, True), s, -s, True)
    H = 2 * np.eye(30)
    for s in steps[8 * max(0, -(-count // 8) - 3) :]:
        V = np.eye(30) - np.outer(s, A @ s) / (s @ A @ s)
        H = V @ H @ V.T + np.outer(s, s) / (s @ A @ s)
    close(STEP(pairs, g, doubled), -H @ g, 1e-10, std(H) * np.sqrt(g @ H @ g / 30))


@pytest.mark.parametrize(
    ("dtype", "decades"), [(np.float64, 1), *slow((np.float32, 1), (np.float64, 9))]
)
def test_the_default_finds_the_minimum(dtype, decades):
    problem, cost, best = posed(0, dtype, decades)
    analysis = dg.analyse(problem)
    assert analysis.state.dtype == dtype
    assert 2 * (cost(analysis.state) - cost(best)) < (1e-6 if dtype is np.float64 else 0.05**2)
    assert analysis.history.length > 50 and analysis.inner_history is None


@pytest.mark.parametrize(
    ("periodic", "dtype"), [*slow((True, np.float64)), *thorough((False, np.float32))]
)
def test_a_smooth_background_error_preconditions(periodic, dtype):
    grid = dg.grids.Regular(N // 2, periodic=periodic)
    B = dg.covariance.Spatial(grid, dg.covariance.Matern32(8.0))
    seen = dg.Observations(
        values=np.random.default_rng(0).normal(size=(1, 256)),
        steps=[STEPS],
        operator=lambda x: (x["a"] + x["b"])[::2],
        error=0.2,
    )
    problem = dg.Problem(
        background=dict.fromkeys("ab", np.zeros(N // 2, dtype)),
        background_error={"a": B, "b": 2 * B},
        observations=seen,
        model=lambda x: jax.tree.map(drift, x),
    )
    assert damping(Window(problem).B) is not None
    found, expected = (dg.analyse(problem, m).state for m in (dg.Var4D(), dg.BLUE()))
    close(found["b"], expected["b"], 1e-5 if dtype is np.float64 else 1e-3, expected["b"].std())


@pytest.mark.thorough
def test_a_stiff_cycle_is_handed_over_too():
    problem, _, best = posed(0, decades=9)
    for cycle in dg.cycle, eqx.filter_jit(dg.cycle):
        close(
            cycle(problem, dg.Var4D(), keep="mean").mean[0, PLACES],
            G @ best,
            1e-6,
            (G @ best).std(),
        )


@pytest.mark.slow
def test_only_incremental_brings_the_outer_loops_back():
    problem = posed(0)[0]
    assert dg.analyse(problem, dg.Var4D(incremental=True)).history.length < 10
    limited = dg.Var4D(outer_loops=3, inner_iterations=4, on_limit="return")
    analysis = dg.analyse(problem, limited)
    assert analysis.inner_history is None and analysis.iterations == 12


@pytest.mark.parametrize("dtype", [*slow(np.float32), *thorough(np.float64)])
@given(seed=st.integers(0, 1000), decades=st.floats(0, 3))
def test_accuracy_keeps_its_promise(dtype, seed, decades):
    problem, cost, best = posed(seed, dtype, decades)
    found = dg.analyse(problem, dg.Var4D(accuracy=0.1)).state
    assert 1e-6 < cost(found) / cost(best) - 1 <= 0.01


@pytest.mark.slow
def test_a_cycle_equals_its_windows_one_by_one():
    whole = posed(0, windows=3)[0]
    seen, x, cold = whole.instruments[0], whole.background, []
    given = {"background_error": whole.background_error, "model": drift}
    for y in seen.values:
        one = dg.Observations(
            values=y[None], steps=[STEPS], operator=seen.operator, error=seen.error
        )
        x = dg.analyse(dg.Problem(background=x, observations=one, **given)).trajectory(STEPS)
        cold.append(x)
    close(dg.cycle(whole, dg.Var4D(), keep="mean").mean, np.array(cold), 1e-4, np.std(cold))


@pytest.mark.thorough
def test_gradients_in_a_batch_of_cycles():
    problem = posed(0, windows=2)[0]

    def score(method, scale):
        B = scale * problem.background_error
        changed = dg.Problem(
            background=problem.background,
            background_error=B,
            observations=problem.observations,
            model=drift,
        )
        return (dg.cycle(changed, method, keep="mean").mean ** 2).sum()

    slopes = jax.vmap(jax.grad(score, 1), (None, 0))
    found, expected = (
        slopes(m, jnp.array([0.5, 1.0])) for m in (dg.Var4D(), dg.Cycled(dg.BLUE(), window=STEPS))
    )
    close(found, expected, 1e-4)


@pytest.mark.parametrize("limit", [3, *slow(5000)])
def test_a_cost_that_rises_like_a_wall(limit):
    """No estimate of a line's minimum may stand where the cost is really far higher."""
    method = dg.Var3D(incremental=False, max_iterations=limit, on_limit="return", restarts=False)

    def solved(slopes, values):
        def operator(x):
            return slopes * x + jnp.exp(20 * (x - 1))

        seen = dg.Observations(values=values, operator=operator, error=0.01)
        problem = dg.Problem(background=np.zeros(3), background_error=1.0, observations=seen)
        analysis = dg.analyse(problem, method, throw=False)
        x = analysis.state
        cost = (x**2 + (values - operator(x)) ** 2 / 0.01).sum() / 2
        return cost, analysis.history.cost[np.array([0, -1])], analysis.converged

    rng = np.random.default_rng(0)
    given = rng.uniform(0.05, 1, (300, 3)), rng.uniform(0, 3, (300, 3))
    costs, ends, converged = jax.jit(jax.vmap(solved))(*given)
    assert (costs <= ends[:, 0]).all() and (limit == 3 or converged.all())
    close(costs, ends[:, 1], 1e-10)
