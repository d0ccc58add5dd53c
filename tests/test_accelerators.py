"""Programs in the shape that they take on an accelerator: their results, and their waits."""

import logging

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dagrad as dg
from benchmarks.solver.waits import counts
from dagrad._core import checks, devices
from dagrad._tracing import compiled
from dagrad.cli import main
from dagrad.forecast import Probe, repeat, run
from dagrad.linalg import maps
from tests.analysis.test_long_memory import posed
from tests.reference import close
from tests.sets import slow


def window():
    problem, _, best = posed(0)
    close(dg.analyse(problem).state, best, 1e-6, best.std())


def local():
    grid, rng = dg.grids.Regular((24, 24), periodic=True), np.random.default_rng(0)
    seen = dg.Observations(
        values=np.zeros(192), operator=dg.observations.Select(np.arange(0, 576, 3)), error=1.0
    )
    dg.update(rng.normal(size=(16, 24, 24)), seen, dg.LETKF(half_width=1.5), grid=grid)


def kalman():
    seen = dg.Observations(values=np.ones((3, 16)), operator=np.eye(16), error=1, steps=[0, 2, 4])
    problem = dg.Problem(
        background=np.zeros(16),
        background_error=1.0,
        observations=seen,
        model=lambda x: 0.9 * x,
        model_error=0.1,
    )
    dg.cycle(problem, dg.KalmanFilter())


def counted(monkeypatch, work):
    """In the program that does most, of those that the call ran."""
    found, within_memory = [], compiled.within_memory

    def noting(program, arrays, fitting):
        if not checks.is_traced(arrays):
            found.append(counts(program.trace(arrays)))
        return within_memory(program, arrays, fitting)

    monkeypatch.setattr(compiled, "within_memory", noting)
    work()
    return max(found, key=lambda each: each["kernels"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("work", "most"),
    [
        # The iterations; and round them, the turns at which a Jacobian may be formed.
        (window, {"in steps": 0, "branches": 1, "open loops": 2, "kernels": 105}),
        # The search for the observations near each batch of tiles.
        (local, {"in steps": 0, "branches": 0, "open loops": 1, "kernels": 130}),
        (kalman, {"in steps": 0, "branches": 0, "open loops": 0, "kernels": 90}),
    ],
)
def test_few_places_wait_for_the_host(accelerator, monkeypatch, work, most):
    found = counted(monkeypatch, work)
    assert all(found[name] <= limit for name, limit in most.items()), found


def test_the_count_sees_a_branch_in_a_step_and_a_loop_of_unknown_length():
    def program(x):
        x = jax.lax.fori_loop(0, 5, lambda _, x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x), x)
        return jax.lax.while_loop(lambda x: x[0, 0] < 9, lambda x: x @ x, x)

    found = counts(jax.jit(program).trace(jnp.eye(2)))
    assert found == {"in steps": 1, "branches": 1, "open loops": 1, "kernels": 1}


@pytest.mark.parametrize("storage", ["store", *slow("recompute", "checkpoint")])
def test_a_run_reads_its_states_with_no_branch(accelerator, storage):
    steps = np.array([0, 3, 3, 9, 11]), np.array([2, 9])

    def readings(rate):
        probes = [Probe(each, lambda x, i: x[0] + i, 1) for each in steps]
        return jnp.hstack(run(lambda x, _: rate * x, jnp.ones(8192), 11, probes, storage))

    every = np.hstack(steps)
    close(readings(0.9), 0.9**every + np.array([0, 1, 2, 3, 4, 0, 1]), 1e-12)
    slope = jax.jit(jax.grad(lambda rate: readings(rate).sum()))
    close(slope(0.9), (every * 0.9 ** (every - 1.0)).sum(), 1e-12)
    assert not counts(slope.trace(0.9))["branches"]


def test_steps_that_are_not_wanted_touch_neither_the_result_nor_its_slope(accelerator):
    def moved(x, count):
        rates = jnp.array([jnp.nan, 2.0, 3.0, jnp.nan])
        return repeat(lambda x, step: rates[step] * x, x, 1, count, 3)

    assert jax.jit(jax.value_and_grad(moved))(1.5, 2) == (9, 6)


def test_halos_are_for_a_cpu(accelerator):
    def gradient():
        cost = dg.CostFunction(posed(0)[0])
        return str(jax.make_jaxpr(jax.grad(cost))(cost.start))

    assert "jacobian_product" not in gradient()
    accelerator.platform = "cpu"
    jax.clear_caches()
    assert "jacobian_product" in gradient()


def test_a_program_follows_the_device_that_holds_its_data(accelerator):
    size = compiled.compiled(lambda x: jnp.zeros(maps.batch_bytes() // 2**23) + devices.on_cpu())
    assert size(np.ones(1)).tolist() == [0] * 4
    assert size(jax.device_put(np.ones(1), jax.devices("cpu")[0])).tolist() == [1]


def test_a_tpu_never_waits_for_the_keyboard(monkeypatch, caplog):
    def checked(x):
        return checks.fail_if(x, x < 0, "It is negative.")

    monkeypatch.setattr(jax.lax, "platform_dependent", lambda tpu, default: tpu())
    monkeypatch.setattr(eqx, "branched_error_if", None)
    assert jax.jit(jax.vmap(checked))(jnp.ones(2)).tolist() == [1, 1]
    with caplog.at_level(logging.ERROR, "dagrad"), pytest.raises(Exception, match="is negative"):
        jax.block_until_ready(jax.jit(jax.vmap(checked))(jnp.array([1.0, -1.0])))
    assert "It is negative." in caplog.messages
    monkeypatch.setattr(jax, "pure_callback", lambda _, like, *__: like)  # it swallows the error
    assert np.isnan(jax.jit(lambda x: checked(x))(-1.0))


@pytest.mark.slow
def test_a_command_takes_float32_on_a_tpu_and_other_work_takes_the_host(accelerator, capsys):
    accelerator.platform = "tpu"
    with devices.in_float64():
        assert jax.config.jax_default_device == "cpu" and jnp.ones(1).dtype == np.float64
    try:
        assert main(["twin", "lorenz96", "--method", "etkf", "--cycles", "50", "--json"]) == 0
        assert "in float32" in capsys.readouterr().err and not jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)
