"""Every method and its gradient lowers for GPUs and TPUs, which needs no such hardware."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dagrad as dg
from dagrad import covariance as cov
from dagrad._core import tree
from dagrad.linalg import maps

GRID = dg.grids.Regular(8, periodic=True)
AT_ONCE = [
    dg.OptimalInterpolation(radius=3.0),
    dg.Var3D(),
    dg.SuccessiveCorrection(2.0),
    dg.PolynomialFit(4.0),
]
WINDOWED = [dg.BLUE(), dg.PSAS(), dg.Var4D(), dg.Var4D(incremental=False), dg.EnVar(np.eye(8)[:3])]
FILTERS = [
    dg.ExtendedKalmanFilter(),
    dg.ExtendedKalmanFilter(form="covariance"),
    dg.KalmanFilter(form="parallel"),
    dg.LETKF(members=5, stride=2),
    dg.ReducedRankKalmanFilter(rank=3),
    dg.EnKF(members=5, half_width=2.0),
    dg.ETKF(members=5, rotate=True),
    dg.LETKF(members=5),
    dg.SerialEnSRF(members=5),
    dg.Hybrid(members=5),
    dg.IterativeEnsembleSmoother(members=5),
    dg.ParticleFilter(members=5),
]


@pytest.mark.slow
@pytest.mark.parametrize("method", AT_ONCE + WINDOWED + FILTERS, ids=lambda m: type(m).__name__)
def test_float32_programs_suit_accelerators(method):
    once, cycled = (any(method is each for each in group) for group in (AT_ONCE, FILTERS))
    single = tree.cast(method, np.dtype("float32"))

    def loss(theta, key):
        y = jnp.full((2, 4), theta[0])
        problem = dg.Problem(
            background=jnp.full(8, theta[1]),
            background_error=cov.Spatial(GRID, cov.Matern32(theta[2])),
            observations=dg.Observations(
                values=y[0] if once else y,
                operator=dg.observations.Select([0, 2, 4, 6]),
                error=theta[3] * jnp.eye(4) if once else theta[3],
                steps=None if once else [1, 2],
            ),
            model=dg.models.Lorenz96(forcing=theta[4]),
        )
        if cycled:
            return dg.cycle(problem, single, key=key, throw=False).mean.sum()
        return dg.analyse(problem, single, throw=False).state.sum()

    check_lowering(loss)


def test_so_does_a_cycle_with_a_long_memory():
    def loss(theta, _):
        seen = dg.Observations(
            values=jnp.full((2, 4), theta[0]), operator=lambda x: x[:4], error=1.0, steps=[32, 64]
        )
        problem = dg.Problem(
            background=jnp.ones(1024), background_error=theta[1], observations=seen, model=jnp.sin
        )
        run = dg.cycle(problem, dg.Var4D(accuracy=0.1), keep="mean", throw=False)
        assert run.internals.state.learnt is not None
        return run.mean.sum()

    check_lowering(loss)


def check_lowering(loss):
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])
        text = export(jnp.ones(5), jax.random.PRNGKey(0)).mlir_module()
    program = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
    assert not re.search(r"[<x]f64>", program) and "callback" not in program
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert all("HIGHEST" in each for each in products)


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
        monkeypatch.setattr(jax, "local_devices", lambda: [device])
        return 1024 * maps.batch_size(2**30, 1024)

    assert batch_bytes(None) == batch_bytes({}) == batch_bytes({"bytes_limit": 10**9}) == 2**23
    for memory in (12 * 10**9, 2**35, 64 * 10**9):
        assert memory / 512 < batch_bytes({"bytes_limit": memory}) <= memory / 256
    assert batch_bytes({"bytes_limit": 63 * 10**9}) == batch_bytes({"bytes_limit": 64 * 10**9})
