"""On two devices: explicit meshes and `shard_map`, against the same work on one device.

It prints each way's largest error as JSON.
"""

import json
import os
import sys

os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"

import jax
import jax.numpy as jnp
import numpy as np

import dagrad as dg

jax.config.update("jax_enable_x64", True)
MESH, KEY = jax.make_mesh((2,), ("x",)), np.array([0, 1], np.uint32)
SPLIT = jax.NamedSharding(MESH, jax.P("x"))
X = np.random.default_rng(0).normal(2, 1, (4, 8))


def posed(x, forcing=1.0, **extra):
    def model(x):
        return x + 0.05 * (jnp.roll(x, 1) * jnp.roll(x, -1) - jnp.where(x > 0, forcing, 0))

    seen = dg.Observations(
        values=np.ones((2, 4)),
        operator=dg.observations.Select([0, 2, 5, 7]),
        error=1.0,
        steps=[1, 2],
    )
    grid = dg.grids.Regular(8, periodic=True)
    return dg.Problem(
        background=x, background_error=0.5, observations=seen, model=model, grid=grid, **extra
    )


def variational(x, forcing=1.0, **extra):
    return dg.analyse(posed(x, forcing, **extra)).state


def error_bars(x, forcing=1.0, **extra):
    analysis = dg.analyse(posed(x, forcing, **extra))
    return analysis.increment + analysis.spread() + analysis.trajectory(1) + analysis.misfit


def own_solver(x, forcing=1.0, **extra):
    problem = posed(x, forcing, **extra)
    cost = dg.CostFunction(problem)
    return dg.trajectory(problem.model, cost.state(-0.1 * jax.jit(jax.grad(cost))(cost.start)), 2)


def local(x, forcing=1.0, **extra):
    run = dg.cycle(posed(x, forcing, **extra), dg.LETKF(4, half_width=2.0), key=KEY)
    return run.mean[-1] + run.final.spread


def smoothed(x, forcing=1.0, **extra):
    return dg.smooth(posed(x, forcing, **extra), dg.ExtendedKalmanFilter()).mean[0]


def placed(work):
    """The result must then mix with the user's own arrays."""
    x = jax.device_put(X[0], SPLIT)
    return work(x) - x, work(X[0]) - X[0]


def in_context(work):
    with jax.set_mesh(MESH):
        found = work(jnp.asarray(X[0]), jnp.ones(8), sharding=SPLIT) - jnp.asarray(X[0])
    return found, work(X[0]) - X[0]


def under_jit(work):
    x = jax.device_put(X[0], SPLIT)
    return jax.jit(lambda x: work(x, sharding=SPLIT) - x)(x), work(X[0]) - X[0]


def slope_in_context(work):
    slope = jax.jit(jax.grad(lambda x, f: (work(x, f) * x).sum(), (0, 1)))
    with jax.set_mesh(MESH):
        found = slope(jax.device_put(X[0], SPLIT), jnp.ones(8))
    return np.array(found), np.array(slope(X[0], np.ones(8)))


def plain_slope(work):
    slope = jax.grad(lambda x: (work(x) * x).sum())
    with jax.set_mesh(MESH):
        found = slope(jax.device_put(X[0], SPLIT)) + jnp.zeros(8)
    return found, slope(X[0])


def batch_in_context(work):
    with jax.set_mesh(MESH):
        found = jax.jit(jax.vmap(work))(jax.device_put(X, SPLIT))
    return found, jax.vmap(work)(X)


def mapped(work):
    """The forcing is the same on each device, so its slope is a sum over them."""
    batch = jax.vmap(work, (0, None))
    spread = jax.shard_map(batch, mesh=MESH, in_specs=(jax.P("x"), jax.P()), out_specs=jax.P("x"))

    def both(function, x):
        loss = jax.value_and_grad(lambda x, f: (function(x, f) ** 2).sum(), (0, 1))
        return np.hstack([np.ravel(a) for a in jax.tree.leaves(jax.jit(loss)(x, 1.0))])

    with jax.set_mesh(MESH):
        found = both(spread, jax.device_put(X, SPLIT))
    return found, both(batch, X)


if __name__ == "__main__":
    errors = {}
    for name in sys.argv[1:]:
        way, work = (globals()[each] for each in name.split(":"))
        found, expected = map(np.asarray, way(work))
        errors[name] = float(abs(found - expected).max() / abs(expected).max())
    print(json.dumps(errors))
