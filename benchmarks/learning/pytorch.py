"""An observation operator trained through 4D-Var, by `torch.optim` and by optax.

python -m benchmarks.learning.pytorch
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import torch

import dagrad as dg

MODEL, STEPS = dg.models.Lorenz96(), [0, 2, 4]


def sounder(weights: dict[str, Any], x: jax.Array) -> jax.Array:
    return weights["gain"] * (weights["mix"] @ x) + 0.02 * x**2


def compare(batch: int = 16, steps: int = 100) -> dict[str, tuple[float, float, float]]:
    """For each framework, the first and the last loss, and the median seconds of a step."""
    rng = np.random.default_rng(0)
    truth = jax.vmap(lambda x: dg.trajectory(MODEL, x, np.add(STEPS, 50)))(
        rng.normal(2, 3, (batch, 40))
    )
    right = {"gain": np.ones(40), "mix": 0.7 * np.eye(40) + 0.3 * np.eye(40, k=1)}
    values = jnp.vectorize(lambda x: sounder(right, x), signature="(n)->(n)")(truth)
    noise = rng.normal(size=(4, batch, 40))
    data = truth[:, 0] + noise[0], values + 0.3 * noise[1:].swapaxes(0, 1), truth[:, 0]
    start = {"gain": np.full(40, 0.9), "mix": np.eye(40)}

    def analysis(weights: Any, background: jax.Array, values: jax.Array) -> jax.Array:
        operator = jax.tree_util.Partial(sounder, weights)
        seen = dg.Observations(values=values, operator=operator, error=0.09, steps=STEPS)
        problem = dg.Problem(
            background=background, background_error=1.0, observations=seen, model=MODEL
        )
        return dg.analyse(problem, dg.Var4D(derivative="gauss-newton")).state

    analyses, adam = jax.vmap(analysis, (None, 0, 0)), optax.adam(0.003)

    @jax.jit
    def update(weights: Any, state: Any, data: Any) -> Any:
        loss, slope = jax.value_and_grad(
            lambda w: jnp.mean((analyses(w, *data[:2]) - data[2]) ** 2)
        )(weights)
        change, state = adam.update(slope, state)
        return loss, optax.apply_updates(weights, change), state

    carry = [start, adam.init(start)]

    def in_jax() -> float:
        loss, *carry[:] = update(*carry, data)
        return float(loss)

    weights = {name: torch.tensor(each, requires_grad=True) for name, each in start.items()}
    tensors, layer = [torch.tensor(np.array(a)) for a in data], dg.learning.as_torch(analyses)
    optimiser = torch.optim.Adam(weights.values(), 0.003)

    def in_torch() -> float:
        optimiser.zero_grad()
        loss = ((layer(weights, *tensors[:2]) - tensors[2]) ** 2).mean()
        loss.backward()
        optimiser.step()
        return loss.item()

    records: dict[str, list] = {"JAX": [], "PyTorch": []}
    for _ in range(steps):
        for record, step in zip(records.values(), (in_jax, in_torch), strict=True):
            began = time.perf_counter()
            record.append((step(), time.perf_counter() - began))
    return {n: (r[0][0], r[-1][0], float(np.median(r[1:], 0)[1])) for n, r in records.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for batch in (1, 16):
        for name, figures in compare(batch).items():
            print(
                "{} windows, {}: loss {:.3f} to {:.3f}, {:.4f} s a step".format(
                    batch, name, *figures
                )
            )
