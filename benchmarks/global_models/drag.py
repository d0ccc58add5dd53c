"""A twin in which the drag of `jcm`'s seas is found by gradient through 4D-Var.

    python -m benchmarks.global_models.drag

The winds of 200 columns, of 4,608, are observed after two, four and six hours. 4D-Var fits the
first two times, from a wrong initial state. The loss is its forecast's misfit at the third, and
secant steps find where its slope is zero.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import dagrad as dg
from benchmarks.global_models import speedy
from benchmarks.global_models.atmosphere import Fields, background_error

TRUE, GUESS = 1e-3, 2e-3  # the drag coefficient; the first is the model's own
COLUMNS, ERROR = 200, 0.25  # (m/s)²


def main() -> None:
    atmosphere, rng = speedy.atmosphere(), np.random.default_rng(0)
    B, view = 0.01 * background_error(atmosphere.grid), atmosphere.view
    sites = rng.choice(96 * 48, COLUMNS, replace=False)
    steps = atmosphere.steps // 3 * np.arange(1, 4)

    def winds(fields: Fields) -> Array:
        return jnp.stack([fields["u"], fields["v"]]).reshape(16, -1)[:, sites].ravel()

    def model(drag: Array) -> partial:
        return partial(atmosphere.step, sea_drag=drag)

    def seen(drag: Array, start: speedy.ModelState) -> Array:
        return jax.vmap(lambda state: winds(view.fields(state)))(
            dg.trajectory(model(drag), start, steps)
        )

    error = jax.tree.map(lambda x: x[0], B.sample(jax.random.key(0), 1))
    values = seen(jnp.asarray(TRUE), view.add(atmosphere.first_guess, error))
    values += ERROR**0.5 * rng.normal(size=values.shape)

    @jax.jit
    @jax.value_and_grad
    def loss(logarithm: Array) -> Array:
        problem = dg.Problem(
            background=atmosphere.first_guess,
            background_error=B,
            observations=dg.Observations(
                values=values[:2], steps=steps[:2], operator=winds, error=ERROR
            ),
            model=model(jnp.exp(logarithm)),
            view=view,
        )
        method = dg.Var4D(
            accuracy=0.1, derivative="gauss-newton", max_iterations=40, on_limit="return"
        )
        start = dg.analyse(problem, method).state
        return jnp.mean((seen(jnp.exp(logarithm), start)[2] - values[2]) ** 2) / ERROR

    tried, slopes = [np.log(GUESS)], []
    for _ in range(4):
        began = time.perf_counter()
        value, slope = map(float, loss(jnp.float32(tried[-1])))
        slopes.append(slope)
        seconds = time.perf_counter() - began
        print(f"drag {np.exp(tried[-1]):.3e}: loss {value:.4f}, slope {slope:.4f}, {seconds:.0f} s")
        change = (
            np.sign(slope) / 2
            if len(tried) == 1
            else slope * (tried[-1] - tried[-2]) / (slope - slopes[-2])
        )
        tried.append(tried[-1] - change)
    print(f"The estimate is {np.exp(tried[-1]):.3e}, and the truth {TRUE:.3e}.")


if __name__ == "__main__":
    main()
