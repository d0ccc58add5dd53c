"""The time and memory of a gradient through 4D-Var, implicit and unrolled.

python -m benchmarks.learning.gradient_cost
"""

from timeit import timeit

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import dagrad as dg


def window(n: int) -> tuple[dg.Problem, jax.Array]:
    """Lorenz-96 over 8 steps, observed at every second one."""
    rng, model, steps = np.random.default_rng(0), dg.models.Lorenz96(), [2, 4, 6, 8]
    truth = dg.trajectory(model, 8 + rng.normal(size=n), 200)
    values = dg.trajectory(model, truth, steps) + 0.5 * rng.normal(size=(4, n))
    observations = dg.Observations(values=values, operator=lambda x: x, error=0.25, steps=steps)
    background = truth + 0.3 * rng.normal(size=n)
    return dg.Problem(
        background=background, background_error=0.09, observations=observations, model=model
    ), truth


def compiled(problem: dg.Problem, truth: jax.Array, method: dg.Var4D, gradient: bool) -> tuple:
    """A call, and its MiB of working memory. The gradient is for every input at once."""
    inputs, rest = eqx.partition(problem, eqx.is_inexact_array)

    def loss(inputs: dg.Problem) -> jax.Array:
        return jnp.mean((dg.analyse(eqx.combine(inputs, rest), method).state - truth) ** 2)

    program = jax.jit(jax.value_and_grad(loss) if gradient else loss).lower(inputs).compile()
    return lambda: jax.block_until_ready(
        program(inputs)
    ), program.memory_analysis().temp_size_in_bytes / 2**20


def main() -> None:
    methods = {
        "Implicit": dg.Var4D(),
        "Implicit, Gauss-Newton": dg.Var4D(derivative="gauss-newton"),
        "Unrolled, 100 steps": dg.Var4D(unroll=100),
        "Unrolled, 200 steps": dg.Var4D(unroll=200),
    }
    print(
        "| n | Derivative | Analysis (ms) | With gradient | Ratio | MiB | With gradient | Error |"
    )
    print("|---" * 8 + "|")
    for n in (40, 4000):
        case = window(n)
        exact = compiled(*case, dg.Var4D(tolerance=1e-12), True)[0]()[1].observations.values
        for name, method in methods.items():
            calls, (small, large) = zip(
                *(compiled(*case, method, g) for g in (False, True)), strict=True
            )
            turns = [
                [timeit(call, number=1) for call in calls] for _ in range(101 if n < 100 else 5)
            ]
            (alone, both), result = np.median(turns, axis=0), calls[1]()
            error = np.linalg.norm(result[1].observations.values - exact) / np.linalg.norm(exact)
            times = f"{1e3 * alone:.1f} | {1e3 * both:.1f} | {both / alone:.2f}"
            print(
                f"| {n} | {name} | {times} | {small:.1f} | {large:.1f} | {error:.0e} |", flush=True
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
