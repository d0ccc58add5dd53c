"""The cost of grid covariances as the grid grows, and of a small 4D-Var.

python -m benchmarks.speed
"""

import jax
import numpy as np

import dagrad as dg
from benchmarks.timing import timed
from dagrad.covariance import Matern32, Spatial
from dagrad.linalg.maps import prepared


def covariance_product(name: str, B: Spatial) -> None:
    x = jax.numpy.ones(B.grid.shape)
    product, call = prepared(B.apply, x), jax.jit(lambda product, x: product(x))
    seconds = timed(lambda: call(product, x))[1]
    print(f"{name:8} {x.shape!s:13} {1e3 * seconds:8.2f} ms {1e9 * seconds / x.size:5.0f} ns/point")


def lorenz96_window() -> None:
    rng, model, steps = np.random.default_rng(0), dg.models.Lorenz96(), [2, 4, 6, 8]
    truth = dg.trajectory(model, 8 + rng.normal(size=40), 200)
    values = dg.trajectory(model, truth, steps) + rng.normal(size=(4, 40))
    problem = dg.Problem(
        background=truth + rng.normal(size=40),
        background_error=1.0,
        observations=dg.Observations(values=values, operator=lambda x: x, error=1.0, steps=steps),
        model=model,
    )
    for name, method in ("incremental", dg.Var4D()), ("L-BFGS", dg.Var4D(incremental=False)):
        first, later = timed(lambda method=method: dg.analyse(problem, method).state)
        iterations = dg.analyse(problem, method).iterations
        print(f"{name:12} first {first:.1f} s, then {1e3 * later:.1f} ms, {iterations} iterations")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for side in 100, 320, 1000:
        covariance_product("bounded", Spatial(dg.grids.Regular((side, side)), Matern32(3.0)))
    for step in 3, 1.5, 0.75:
        globe = dg.grids.LatLon(np.arange(-90, 90.1, step), np.arange(0, 360, step))
        covariance_product("globe", Spatial(globe, Matern32(5e5)))
    lorenz96_window()
