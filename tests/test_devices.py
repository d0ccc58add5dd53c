"""Every method and its gradient lowers for GPUs and TPUs, which needs no such hardware."""

import inspect
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dagrad as dg
from dagrad import covariance as cov
from dagrad._core import checks, tree
from dagrad.linalg import maps
from tests.sets import slow, thorough

KEY = jax.random.key(0)
GRID = dg.grids.Regular(8, periodic=True)
AT_ONCE = {
    "oi": dg.OptimalInterpolation(radius=3.0),
    "3dvar": dg.Var3D(),
    "successive": dg.SuccessiveCorrection(2.0),
    "polynomial": dg.PolynomialFit(4.0),
}
WINDOWED = {
    "blue": dg.BLUE(),
    "psas": dg.PSAS(),
    "4dvar": dg.Var4D(),
    "4dvar-lbfgs": dg.Var4D(incremental=False),
    "envar": dg.EnVar(np.eye(8)[:3]),
    "esmda": dg.ESMDA(members=5),
    "score": dg.ScoreSampler(lambda x, sigma: x / (1 + sigma**2), 5),
    "score-unweighted": dg.ScoreSampler(lambda x, sigma: x / (1 + sigma**2), 5, weighted=False),
    "learned": dg.LearnedVar(dg.learning.Recurrent(np.zeros(8), key=KEY, width=2), unroll=2),
}
FILTERS = {
    "ekf": dg.ExtendedKalmanFilter(),
    "ekf-covariance": dg.ExtendedKalmanFilter(form="covariance"),
    "kf-parallel": dg.KalmanFilter(form="parallel"),
    "ukf": dg.UnscentedKalmanFilter(),
    "rrkf": dg.ReducedRankKalmanFilter(rank=3),
    "enkf": dg.EnKF(members=5, half_width=2.0),
    "denkf": dg.DEnKF(members=5),
    "etkf": dg.ETKF(members=5, rotate=True),
    "enkf-n": dg.FiniteSizeEnKF(members=5),
    "letkf": dg.LETKF(members=5),
    "letkf-stride": dg.LETKF(members=5, stride=2),
    "serial": dg.SerialEnSRF(members=5),
    "rhf": dg.RankHistogramFilter(members=5),
    "hybrid": dg.Hybrid(members=5),
    "ienks": dg.IterativeEnsembleSmoother(members=5),
    "particle": dg.ParticleFilter(members=5),
    "lnetf": dg.LocalParticleFilter(members=5),
    "ensf": dg.EnsembleScoreFilter(members=5),
    "cycled": dg.Cycled(dg.Var4D(), window=2),
}
METHODS = AT_ONCE | WINDOWED | FILTERS
FURTHER_FORMS = {"4dvar-lbfgs", "ekf-covariance", "letkf-stride", "score-unweighted"}
IN_CI = [name for name in METHODS if name not in FURTHER_FORMS]


def posed(theta, once=False):
    y = jnp.full((2, 4), theta[0])
    return dg.Problem(
        background=jnp.full(8, theta[1]),
        background_error=cov.Spatial(GRID, cov.Matern32(theta[2])),
        observations=dg.Observations(
            values=y[0] if once else y,
            operator=dg.observations.Select([0, 2, 4, 6]),
            error=theta[3] * jnp.eye(4) if once else theta[3],
            steps=None if once else [1, 2],
        ),
        model=lambda x: x + theta[4] * x * x[::-1],
    )


def smoothed(theta, _):
    return dg.smooth(posed(theta), dg.ExtendedKalmanFilter(), throw=False).mean


def smoothed_members(theta, key):
    return dg.smooth(posed(theta), dg.ETKF(members=5), key=key, throw=False).mean


def updated(theta, key):
    members = theta[1] * jax.random.normal(key, (5, 8))
    return dg.update(members, posed(theta, True).observations, dg.ETKF(), throw=False).ensemble


def perturbed(theta, key):
    return dg.perturbed_analyses(posed(theta), dg.BLUE(), key=key, members=2)


def initialised(theta, _):
    model = dg.models.Lorenz96(forcing=theta[4])
    return dg.DigitalFilter(model, 4).initialise(jnp.full(8, theta[1]), backward=model)


# The ways to an estimate that are neither `analyse` nor `cycle`.
OTHERS = {
    smoothed: dg.smooth,
    smoothed_members: dg.smooth,
    updated: dg.update,
    perturbed: dg.perturbed_analyses,
    initialised: dg.DigitalFilter,
}


def test_no_public_method_is_left_out():
    bases = dg.analysis.Method, dg.filters.Filter
    public = [getattr(dg, name) for name in dg.__all__]
    methods = {each for each in public if inspect.isclass(each) and issubclass(each, bases)}
    assert methods == {type(METHODS[name]) for name in IN_CI}
    verbs = {each for each in public if inspect.isfunction(each)}
    verbs = {each for each in verbs if "method" in inspect.signature(each).parameters}
    assert verbs | {dg.DigitalFilter} == {dg.analyse, dg.cycle, *OTHERS.values()}


@pytest.mark.parametrize("name", slow(*IN_CI) + thorough(*sorted(FURTHER_FORMS)))
def test_float32_programs_suit_accelerators(name):
    single = tree.cast(METHODS[name], np.dtype("float32"))

    def loss(theta, key):
        problem = posed(theta, name in AT_ONCE)
        if name in FILTERS:
            return dg.cycle(problem, single, key=key, throw=False).mean.sum()
        return dg.analyse(problem, single, throw=False).state.sum()

    check_lowering(loss)


@pytest.mark.slow
@pytest.mark.parametrize("estimate", OTHERS)
def test_so_do_the_other_estimates(estimate, monkeypatch):
    if estimate in (perturbed, initialised):
        # These two have no `throw=False`, and may call the host only to raise.
        monkeypatch.setattr(checks, "_one_unless", lambda *_: jnp.float32(1))
    check_lowering(lambda theta, key: estimate(theta, key).sum())


@pytest.mark.slow
def test_so_does_a_cycle_with_a_long_memory():
    def loss(theta, _):
        seen = dg.Observations(
            values=jnp.full((2, 4), theta[0]), operator=lambda x: x[:4], error=1.0, steps=[32, 64]
        )
        problem = dg.Problem(
            background=jnp.ones(1024), background_error=theta[1], observations=seen, model=jnp.sin
        )
        run = dg.cycle(problem, dg.Var4D(accuracy=0.1), keep="mean", throw=False)
        return run.mean.sum()

    check_lowering(loss)


def check_lowering(loss):
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])
        text = export(jnp.ones(5), jax.random.PRNGKey(0)).mlir_module()
    program = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
    assert not re.search(r"[<x]f64>", program) and "callback" not in program
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert all("HIGHEST" in each for each in products), "a product lacks full precision"


def test_a_callback_or_a_rounded_product_is_noticed():
    def on_the_host(theta, _):
        return theta.sum() * jax.pure_callback(np.sin, np.float32(0), np.float32(1))

    with pytest.raises((AssertionError, NotImplementedError, ValueError), match="allback"):
        check_lowering(on_the_host)
    with pytest.raises(AssertionError, match="precision"):
        check_lowering(lambda theta, _: theta @ theta)


def test_the_sampled_spread_of_a_large_state_needs_no_callback():
    """A callback would also keep the program out of JAX's compilation cache."""

    def spread(y):
        problem = dg.Problem(
            background=jnp.ones(600),
            background_error=1.0,
            observations=dg.Observations(values=y, operator=lambda x: x, error=1.0, steps=[1, 2]),
            model=dg.models.Lorenz96(),
        )
        return dg.cycle(problem, dg.Cycled(dg.Var4D(), window=2), throw=False).spread

    program = str(jax.make_jaxpr(spread)(jnp.ones((2, 600))))
    assert "custom_linear_solve" in program and "callback" not in program


def test_no_strided_slice_of_matrices_goes_straight_into_a_product():
    """That can abort the GPU's compiler."""

    def smoothed(y):
        seen = dg.Observations(values=y, operator=np.eye(2)[:1], error=1.0, steps=[1, 2, 3, 5, 8])
        problem = dg.Problem(
            background=np.ones(2), background_error=1.0, observations=seen, model=lambda x: 0.9 * x
        )
        return dg.smooth(problem, dg.KalmanFilter(form="parallel"), throw=False).mean

    text, users = jax.jit(smoothed).lower(jnp.ones((5, 1))).as_text(), set()
    for function in text.split("func.func"):
        for name in re.findall(r"(%\w+) = stablehlo.slice \S+ \[\d+:\d+:2, \S+, \S+\]", function):
            users |= set(re.findall(rf"= (\S+) [^=\n]*{name}\b", function))
    assert users == {"stablehlo.optimization_barrier"}


def test_batches_grow_with_an_accelerators_memory(monkeypatch):
    def batch_bytes(stats):
        device = SimpleNamespace(memory_stats=lambda: stats)
        monkeypatch.setattr(jax, "local_devices", lambda **_: [device])
        return 1024 * maps.batch_size(2**30, 1024)

    assert batch_bytes(None) == batch_bytes({}) == batch_bytes({"bytes_limit": 10**9}) == 2**23
    for memory in (12 * 10**9, 2**35, 64 * 10**9):
        assert memory / 512 < batch_bytes({"bytes_limit": memory}) <= memory / 256
    assert batch_bytes({"bytes_limit": 63 * 10**9}) == batch_bytes({"bytes_limit": 64 * 10**9})
