"""Many small retrievals with error bars, beside a Gauss-Newton iteration written by hand.

python -m benchmarks.uncertainty.retrievals [COUNT]
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import dagrad as dg

LEVELS, CHANNELS, BATCH, NOISE = 48, 60, 500, 0.3
_HEIGHTS = np.linspace(0, 1, LEVELS, dtype="f4")
_WEIGHTS = np.exp(-(((_HEIGHTS - np.linspace(0, 1, CHANNELS, dtype="f4")[:, None]) / 0.08) ** 2))
_WEIGHTS /= _WEIGHTS.sum(1, keepdims=True)
BACKGROUND, B = 290 - 70 * _HEIGHTS, 3**2 * np.exp(-abs(_HEIGHTS - _HEIGHTS[:, None]) / 0.15)


def brightness(temperature: Array) -> Array:
    """Of a sounder, in kelvin: each channel averages Planck's function over a layer."""
    return 1000 / jnp.log1p(1 / (_WEIGHTS @ (1 / jnp.expm1(1000 / temperature))))


def ours(values: Array) -> tuple[Array, Array]:
    seen = dg.Observations(values=values, operator=brightness, error=NOISE**2)
    problem = dg.Problem(background=BACKGROUND, background_error=B, observations=seen)
    analysis = dg.analyse(problem, dg.Var3D())
    return analysis.state, analysis.spread()


def by_hand(values: Array) -> tuple[Array, Array]:
    """Until a step is a thousandth of a standard deviation, as ours is by default."""
    inverse = np.linalg.inv(B.astype(float)).astype("f4")

    def step(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = now[0]
        K = jax.jacfwd(brightness)(x) / NOISE
        factor = jnp.linalg.cholesky(inverse + K.T @ K)
        downhill = K.T @ (values - brightness(x)) / NOISE - inverse @ (x - BACKGROUND)
        change = jax.scipy.linalg.cho_solve((factor, True), downhill)
        return x + change, factor, change @ downhill

    start = jnp.asarray(BACKGROUND), jnp.eye(LEVELS), jnp.float32(1)
    x, factor, _ = jax.lax.while_loop(lambda now: now[2] > 1e-3**2, step, start)
    root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(LEVELS), lower=True)
    return x, jnp.sqrt((root**2).sum(0))


if __name__ == "__main__":
    count, rng = int(sys.argv[1]) if sys.argv[1:] else 100_000, np.random.default_rng(0)
    truth = rng.multivariate_normal(BACKGROUND, B, count).astype("f4")
    values = jax.vmap(brightness)(truth) + rng.normal(0, NOISE, (count, CHANNELS)).astype("f4")
    found = []
    for retrieve in (by_hand, ours):
        began = time.perf_counter()
        run = (
            jax.jit(lambda y, f=retrieve: jax.lax.map(f, y, batch_size=BATCH))
            .lower(values)
            .compile()
        )
        compiled = time.perf_counter()
        found.append(jax.block_until_ready(run(values)))
        seconds = time.perf_counter() - compiled
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{retrieve.__name__}: {seconds:.2f} s, after {compiled - began:.1f} of compiling")
    (x, std), (our_x, our_std) = found
    apart, ratio = abs((our_x - x) / std).max(), abs(our_std / std - 1).max()
    print(f"they differ by {apart:.1e} deviations, and by {ratio:.1e} in those; {peak:.1f} GiB")
