"""The Kalman filter and smoother on the covariance itself, in turn and parallel in time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dagrad as dg
from tests.accuracy.draws import draw, exact, excess, loudly
from tests.filters.cases import case
from tests.reference import close

pytestmark = pytest.mark.filterwarnings("ignore::dagrad.FilterWarning")
COVARIANCE, PARALLEL = (dg.KalmanFilter(form=form) for form in ("covariance", "parallel"))
both = pytest.mark.parametrize("method", [COVARIANCE, PARALLEL], ids=lambda each: each.form)


def line(values, steps, model=lambda x: 0.9 * x, **changes):
    seen = dg.Observations(values=values, steps=steps, operator=np.eye(2)[:1], error=1.0)
    given = {"background": np.ones(2), "background_error": np.array([[1, 0.5], [0.5, 1]])}
    return dg.Problem(**given | changes, observations=seen, model=model, model_error=0.1)


@pytest.mark.parametrize(
    "method", [COVARIANCE, PARALLEL, dg.KalmanFilter(form="covariance", inflation=1.1)]
)
def test_the_smoother_is_that_of_the_root(method):
    problem, keep = case(1)[0], ("mean", "covariance")
    found = dg.smooth(problem, method, keep=keep)
    expected = dg.smooth(problem, dg.KalmanFilter(inflation=method.inflation), keep=keep)
    close(found.mean, expected.mean, 1e-9)
    close(found.covariance, expected.covariance, 1e-9)
    close(found.final.covariance.dense(), expected.covariance[-1], 1e-9)


@pytest.mark.slow
@both
@pytest.mark.parametrize("smooths", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_badly_scaled_problems_are_right_or_refused(method, smooths, dtype):
    def solve(problem):
        try:
            run = (dg.smooth if smooths else dg.cycle)(problem, method)
        except dg.InputError as error:
            assert "Leave out `form`" in str(error)
            return None
        return run.mean, run.spread

    for decades, least in [(1, 0.4 if dtype is np.float32 else 1), (4, 0.02), (8, 0)]:
        cases = [draw(seed, dtype, decades, 3) for seed in range(100)]
        results = [(loudly(solve, each.problem()), each) for each in cases]
        errors = [excess(x, *exact(each)[smooths]) for x, each in results if x is not None]
        assert max(errors, default=0) <= 1 and len(errors) >= least * len(cases)


@both
def test_gradients_in_a_batch(method):
    def likelihood(method, variance):
        problem = line(np.arange(3.0)[:, None], [1, 2, 3], background_error=variance)
        return dg.cycle(problem, method).log_likelihood

    slopes = eqx.filter_jit(jax.vmap(jax.grad(likelihood, 1), (None, 0)))
    variances = jnp.array([0.0, 2.0])
    close(slopes(method, variances), slopes(dg.KalmanFilter(), variances), 1e-9)


def test_the_forms_continue_each_other_and_doubt_alike():
    values = np.r_[np.zeros(8), 30 * (-1.0) ** np.arange(12)][:, None]
    whole = dg.cycle(line(values, range(20)), COVARIANCE)
    first = dg.cycle(line(values[:10], range(10)), PARALLEL)
    rest = dg.cycle(line(values[10:], range(10, 20)), PARALLEL, start=first)
    close(rest.mean, whole.mean[10:], 1e-10)
    assert whole.diverged and rest.diverged and not first.diverged
    with pytest.raises(dg.InputError, match="start ended with"):
        dg.cycle(line(values[10:], range(10, 20)), dg.KalmanFilter(), start=first)


def test_what_the_forms_cannot_do_is_refused(tmp_path):
    values, steps = np.arange(3.0)[:, None], [1, 2, 3]
    with pytest.raises(dg.InputError, match="linear model"):
        dg.cycle(line(values, steps, jnp.sin), PARALLEL)
    with pytest.raises(dg.InputError, match="too many digits"):
        dg.cycle(line(values, steps, background_error=1e16), COVARIANCE)
    with pytest.raises(dg.InputError, match="all times at once"):
        dg.cycle(line(values, steps), PARALLEL, checkpoint=tmp_path / "run.npz")
    with pytest.raises(dg.InputError, match="cannot inflate"):
        dg.KalmanFilter(form="parallel", inflation=1.1)
