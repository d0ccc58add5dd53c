"""A network learns what the fast variables of two-scale Lorenz-96 do to the slow ones.

python -m benchmarks.learning.closure

It sees half of the slow variables at each time, with unit noise, and is trained by the
likelihood of an ETKF. The truth is used only to score forecasts, on another trajectory.
"""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import dagrad as dg

EVERY = 10  # steps of the full model, 0.05 time units, in one step of the truncated one
LEADS = [4, 10, 20]


class Truncated(eqx.Module):
    """The tendency of the slow variables, with one small network applied at every point."""

    network: eqx.nn.MLP

    def missing(self, x: jax.Array) -> jax.Array:
        return jax.vmap(self.network)(x / 5)

    def __call__(self, x: jax.Array) -> jax.Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 10 + self.missing(x)


def nature(size: int, count: int, seed: int) -> dict[str, jax.Array]:
    rng = np.random.default_rng(seed)
    start = {"slow": rng.normal(2, 3, size), "fast": rng.normal(0, 0.1, (size, 10))}
    return dg.trajectory(dg.models.TwoScaleLorenz96(), start, 2000 + EVERY * np.arange(count))


def learn(size: int = 36, cycles: int = 400, members: int = 30, steps: int = 80) -> dict:
    """RMS forecast errors at each lead, before and after; and the share of the term explained."""
    rng, slow = np.random.default_rng(0), np.array(nature(size, cycles, seed=1)["slow"])
    where = (np.arange(cycles)[:, None] % 2) + np.arange(0, size, 2)
    values = np.take_along_axis(slow, where, 1) + rng.normal(size=where.shape)
    network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    last = network.layers[-1]
    network = eqx.tree_at(lambda n: n.layers[-1], network, jax.tree.map(jnp.zeros_like, last))
    problem = dg.Problem(
        background=np.full(size, values.mean()),
        background_error=values.var(),
        observations=dg.Observations(
            values=values,
            operator=dg.observations.Select(),
            where=where,
            error=1.0,
            steps=range(cycles),
        ),
        model=dg.models.RungeKutta(Truncated(network), 0.05),
        model_error=0.05,
    )
    fit = dg.learning.fit(
        problem,
        dg.ETKF(members=members, inflation=1.05),
        ["model.rhs.network", "model_error"],
        optimiser=optax.adam(optax.cosine_decay_schedule(0.1, steps)),
        steps=steps,
        key=jax.random.key(1),
        truncate=20,
    )

    fresh = nature(size, 1020, seed=2)
    starts = np.arange(0, 1000, 10)

    def errors(model: eqx.Module) -> np.ndarray:
        forecasts = jax.vmap(lambda x: dg.trajectory(model, x, LEADS))(fresh["slow"][starts])
        return np.sqrt(np.mean((forecasts - fresh["slow"][starts[:, None] + LEADS]) ** 2, (0, 2)))

    term = -fresh["fast"].sum(-1).ravel()
    found = fit.problem.model.rhs.missing(fresh["slow"].ravel())
    explained = 1 - np.mean((found - term) ** 2) / np.mean(term**2)
    return {
        "before": errors(problem.model),
        "after": errors(fit.problem.model),
        "explained": explained,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    start, result = time.perf_counter(), learn()
    print("| Lead (time units) | Truncated | Learned | Cut |\n|---|---|---|---|")
    for lead, before, after in zip(LEADS, result["before"], result["after"], strict=True):
        print(f"| {0.05 * lead:.1f} | {before:.3f} | {after:.3f} | {1 - after / before:.0%} |")
    print(f"The network explains {result['explained']:.0%} of the missing term's mean square.")
    print(f"{time.perf_counter() - start:.0f} s")
