"""Two properties of every method: no unit matters, and a bad case spoils no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dagrad as dg
from tests.reference import close, spd
from tests.sets import thorough

KEY, N, RING = jax.random.key(0), 12, dg.grids.Regular(12, periodic=True)
RNG = np.random.default_rng(0)
B, XB, VALUES = spd(RNG, N), RNG.normal(size=N), RNG.normal(size=(3, 5))
MEMBERS = XB + RNG.multivariate_normal(np.zeros(N), B, 8)
LOCAL = {"members": 8, "half_width": 2.0}

AT_ONE_TIME = {
    "Var3D": dg.Var3D,
    "BLUE": dg.BLUE,
    "PSAS": dg.PSAS,
    "OptimalInterpolation": dg.OptimalInterpolation,
}
WINDOWS = {
    "Var4D": dg.Var4D,
    "ESMDA": lambda: dg.ESMDA(8),
    "local ESMDA": lambda: dg.ESMDA(**LOCAL),
}
FILTERS = {
    "ExtendedKalmanFilter": dg.ExtendedKalmanFilter,
    "UnscentedKalmanFilter": dg.UnscentedKalmanFilter,
    "ReducedRankKalmanFilter": lambda: dg.ReducedRankKalmanFilter(5),
    "ETKF": lambda: dg.ETKF(8),
    "FiniteSizeEnKF": lambda: dg.FiniteSizeEnKF(8),
    "ParticleFilter": lambda: dg.ParticleFilter(50),
    "EnsembleScoreFilter": lambda: dg.EnsembleScoreFilter(8),
    "Cycled": lambda: dg.Cycled(dg.Var4D()),
} | {
    name: lambda name=name: getattr(dg, name)(**LOCAL)
    for name in [
        "LETKF",
        "EnKF",
        "DEnKF",
        "SerialEnSRF",
        "Hybrid",
        "IterativeEnsembleSmoother",
        "RankHistogramFilter",
        "LocalParticleFilter",
    ]
}
METHODS = AT_ONE_TIME | WINDOWS | {"EnVar": None} | FILTERS


def cases(*quick):
    return [*quick, *thorough(*(name for name in METHODS if name not in quick))]


def solved(name, unit=1.0, scale=1.0, background=XB, error=1.0):
    """The mean, the spread and the status, with x in this `unit` and y in this `scale`."""

    def operator(x):
        x = x / unit
        return scale * jnp.stack([x[0], x[2] + x[3], x[4] - x[10], x[5:9].mean(), jnp.tanh(x[11])])

    def model(x):
        x = x / unit
        return unit * (0.8 * x + 0.4 * jnp.sin(jnp.roll(x, 1)))

    is_timed = name not in AT_ONE_TIME
    seen = dg.Observations(
        values=scale * (VALUES if is_timed else VALUES[0]),
        steps=[1, 2, 3] if is_timed else None,
        operator=operator,
        error=error * scale**2 * np.ones(5),
    )
    units = unit * np.ones(N)
    problem = dg.Problem(
        background=unit * background,
        background_error=np.outer(units, units) * B,
        observations=seen,
        model=model,
        grid=RING,
    )
    method = dg.EnVar(unit * MEMBERS) if name == "EnVar" else METHODS[name]()
    if name in FILTERS:
        run = dg.cycle(problem, method, key=KEY, throw=False)
        return run.mean[-1] / unit, run.spread[-1] / unit, run.status
    analysis = dg.analyse(problem, method, throw=False)
    return analysis.state / unit, analysis.covariance.diagonal() ** 0.5 / unit, analysis.status


@pytest.mark.parametrize("name", cases("ReducedRankKalmanFilter", "LETKF"))
def test_the_unit_of_each_variable_and_observation_changes_nothing(name):
    mean, spread, status = solved(name, np.ones(N), np.ones(5))
    assert status == dg.Status.CONVERGED
    for seed in range(3):
        rng = np.random.default_rng(seed)
        found = solved(name, 10 ** rng.uniform(-4, 4, N), 10 ** rng.uniform(-4, 4, 5))
        close(found[0], mean, 1e-3, spread)
        close(found[1], spread, 1e-3)


@pytest.mark.parametrize("name", cases("Var3D"))
def test_a_bad_case_gets_nan_and_its_status_and_stops_no_other(name):
    backgrounds, errors = np.stack([XB, XB, XB]), np.array([1.0, 1.0, -1.0])
    backgrounds[1, 3] = np.nan
    batch = jax.jit(jax.vmap(lambda xb, error: solved(name, background=xb, error=error)))
    means, spreads, statuses = batch(backgrounds, errors)
    assert statuses.tolist() == [dg.Status.CONVERGED, *[dg.Status.INVALID_INPUT] * 2]
    assert np.isnan(means[1:]).all() and np.isnan(spreads[1:]).all()
    mean, spread, _ = solved(name)
    close(means[0], mean, 1e-3, spread)
    close(spreads[0], spread, 1e-3)
