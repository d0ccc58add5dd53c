"""A learned solver on the Lorenz-96 set-up of 4DVarNet (Fablet et al. 2021), and a smoother.

    python -m benchmarks.learning.solver [EPOCHS] [CHECKPOINT]

Windows have 200 steps of 0.05. At every fourth, a random half of the 40 variables is observed with
noise of variance 2. The published mean square error, with the equations as the prior, is 0.827.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import dagrad as dg

MODEL = dg.models.Lorenz96()
MEAN, VARIANCE = 2.3, 13.0  # of the model's climate


def windows(seed: int, count: int, length: int = 200) -> tuple[np.ndarray, np.ndarray]:
    """Observations and truths, each from a run of its own."""
    rng = np.random.default_rng(seed)
    starts = rng.normal(MEAN, 3.6, (count, 40)).astype(np.float32)
    run = jax.vmap(lambda x: dg.trajectory(MODEL, x, 200 + np.arange(length)))
    truth = np.asarray(run(starts))
    seen = rng.permuted(np.tile(np.arange(40) < 20, (count, length, 1)), axis=-1)
    seen &= (np.arange(length) % 4 == 0)[:, None]
    values = np.where(seen, truth + rng.normal(0, 2**0.5, truth.shape), np.nan)
    return values.astype(np.float32), truth


def whole(x: jax.Array) -> jax.Array:
    return x


def problem_of(values: jax.Array, every: int = 1, **more: Any) -> dg.Problem:
    steps = np.arange(0, len(values), every)
    observations = dg.Observations(values=values[::every], operator=whole, error=2.0, steps=steps)
    return dg.Problem(
        background=jnp.full(40, MEAN, values.dtype),
        background_error=VARIANCE,
        observations=observations,
        model=MODEL,
        **more,
    )


def estimate(method: dg.LearnedVar, values: jax.Array) -> jax.Array:
    return dg.analyse(problem_of(values), method, throw=False).trajectory(range(len(values)))


def learn(
    epochs: int, count: int = 2000, length: int = 200, piece: int = 40, **options: Any
) -> Any:
    """The network is the same at every time, so it trains on pieces of the windows."""

    def loss(method: dg.LearnedVar, case: Any, key: jax.Array) -> jax.Array:
        start = 4 * jax.random.randint(key, (), 0, (length - piece) // 4 + 1)
        values, truth = (jax.lax.dynamic_slice_in_dim(a, start, piece) for a in case)
        return jnp.mean((estimate(method, values) - truth) ** 2)

    first, order = jax.random.split(jax.random.key(0))
    network = dg.learning.Recurrent(np.zeros(40), key=first, periodic=True)
    rate = optax.warmup_cosine_decay_schedule(0, 0.003, 20, max(21, epochs * count // 4), 3e-5)
    return dg.learning.train(
        dg.LearnedVar(network, weight=10.0),
        windows(0, count, length),
        validation=windows(1, max(8, count // 32), length),
        loss=loss,
        optimiser=optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate)),
        epochs=epochs,
        batch_size=4,
        key=order,
        **options,
    )


def score(solve: Callable[[jax.Array], jax.Array], data: Any) -> tuple[float, float, float]:
    """The mean and the median over windows of the mean square error, and the seconds for one."""
    solve = jax.jit(solve)
    jax.block_until_ready(solve(data[0][0]))
    start = time.perf_counter()
    errors = [np.mean((np.asarray(solve(y)) - x) ** 2) for y, x in zip(*data, strict=True)]
    return np.mean(errors), np.median(errors), (time.perf_counter() - start) / len(errors)


def lagged(values: jax.Array, members: int, lag: int = 20) -> jax.Array:
    """A fixed-lag ensemble smoother: the ETKF, on a state that holds the last steps too."""
    steps = np.arange(0, len(values), 4)
    seen = dg.Observations(values=values[::4], operator=lambda x: x[0], error=2.0, steps=steps)
    problem = dg.Problem(
        background=jnp.full((lag + 4, 40), MEAN, values.dtype),
        background_error=VARIANCE,
        observations=seen,
        model=lambda x, step: jnp.concatenate([MODEL(x[0], step)[None], x[:-1]]),
    )
    method = dg.ETKF(members=members, inflation=1.01)
    means = dg.cycle(problem, method, key=jax.random.key(0), keep=("mean",), throw=False).mean
    wanted = np.arange(steps[-1] + 1)
    cycles = np.minimum((wanted + lag + 3) // 4, len(steps) - 1)
    path = means[cycles, 4 * cycles - wanted]
    rest = dg.trajectory(MODEL, path[-1], np.arange(1, len(values) - steps[-1]), throw=False)
    return jnp.concatenate([path, rest])


def iterated(values: jax.Array, window: int) -> jax.Array:
    method = dg.IterativeEnsembleSmoother(members=100, inflation=1.05, window=window)
    return dg.cycle(problem_of(values), method, key=jax.random.key(0), throw=False).mean


def main(epochs: str = "5", checkpoint: str | None = None) -> None:
    start = time.perf_counter()
    training = learn(int(epochs), progress=True, checkpoint=checkpoint)
    print(f"Trained for {time.perf_counter() - start:.0f} s; dropped {training.dropped.sum()}.")
    validation, test = windows(1, 16), windows(2, 256)
    smoothers = {f"Fixed-lag ETKF, {n} members": partial(lagged, members=n) for n in (100, 300)}
    smoothers |= {f"Iterative smoother, window {w}": partial(iterated, window=w) for w in (4, 8)}
    scores = {name: score(solve, validation)[0] for name, solve in smoothers.items()}
    print("On validation windows:", scores)
    best = min(scores, key=lambda name: np.nan_to_num(scores[name], nan=np.inf))
    rows = {"Learned, 20 iterations": partial(estimate, training.learned), best: smoothers[best]}
    for name, solve in rows.items():
        print("{}: mean {:.3f}, median {:.3f}, {:.4f} s a window".format(name, *score(solve, test)))


if __name__ == "__main__":
    main(*sys.argv[1:])
