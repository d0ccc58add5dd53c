"""A linear leapfrog model on complex coefficients, and the same as a real matrix."""

import jax
import jax.numpy as jnp
import numpy as np

import dagrad as dg
from tests.filters.cases import KEY
from tests.reference import spd

N, STEPS, PLACES = 5, [1, 3, 4, 7], [0, 2, 3]
RATES = np.array([0.0, 0.3j, -0.02 + 0.5j])
CLOCK = 1_700_000_001
RING = dg.grids.Regular(N, periodic=True)


def leapfrog(state):
    after = state["before"] + 2 * RATES.astype(state["now"].dtype) * state["now"]
    return state | {"before": state["now"], "now": after, "clock": state["clock"] + 1}


def on_grid(coefficients):
    return jnp.fft.irfft(coefficients, N)


def _add_to_each(state, change):
    return state | {name: state[name] + jnp.fft.rfft(change[name]) for name in change}


# One view shows both time levels. The other shows the last, and changes the two alike.
BOTH = dg.View(lambda s: {name: on_grid(s[name]) for name in ("before", "now")}, _add_to_each)
LAST = dg.View(
    lambda s: {"now": on_grid(s["now"])},
    lambda s, change: _add_to_each(s, {"before": change["now"], "now": change["now"]}),
)

_TENDENCY = np.fft.irfft(RATES[:, None] * np.fft.rfft(np.eye(N), axis=0), N, axis=0)
M = np.block([[0 * _TENDENCY, np.eye(N)], [np.eye(N), 2 * _TENDENCY]])
H = np.eye(2 * N)[N:][PLACES]
R = 0.3 * np.eye(len(PLACES))


def state_of(z, dtype=float):
    before, now = jnp.fft.rfft(jnp.asarray(z, dtype).reshape(2, N))
    return {"before": before, "clock": jnp.int32(CLOCK), "key": KEY, "now": now}


def flat(fields):
    return np.concatenate(jax.tree.leaves(fields), axis=-1)


def case(view, dtype=float, steps=STEPS, **more):
    """The problem; and as dense arrays its background, its error, and the observed values."""
    rng, size = np.random.default_rng(0), 2 * N if view is BOTH else N
    z, B, y = rng.normal(size=2 * N), spd(rng, size), rng.normal(size=(len(STEPS), len(PLACES)))
    y = y[[STEPS.index(step) for step in steps]]
    operator = dg.observations.Select(PLACES, field="now")
    problem = dg.Problem(
        background=state_of(z, dtype),
        background_error=B,
        observations=dg.Observations(values=y, steps=steps, operator=operator, error=0.3),
        model=leapfrog,
        view=view,
        grid=RING,
        **more,
    )
    spread = np.eye(size) if view is BOTH else np.vstack([np.eye(N)] * 2)
    return problem, z, spread @ B @ spread.T, y


def filtered(z, P, y, Q=0.0, steps=STEPS):
    """The textbook filter's means and covariances."""
    rows = []
    for step in range(steps[-1] + 1):
        if step in steps:
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
            z, P = z + K @ (y[steps.index(step)] - H @ z), P - K @ H @ P
            rows.append((z, P))
        z, P = M @ z, M @ P @ M.T + Q
    return map(np.array, zip(*rows, strict=True))


def exact_members(z, P, count=2 * N + 1):
    """With exactly this mean and covariance."""
    basis = np.linalg.qr(
        np.c_[np.ones(count), np.random.default_rng(1).normal(size=(count, len(z)))]
    )
    values, vectors = np.linalg.eigh(P)
    return z + np.sqrt(count - 1) * basis[0][:, 1:] @ (vectors * np.sqrt(values.clip(0))).T
