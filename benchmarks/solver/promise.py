"""How often `accuracy=0.1` leaves J − J* above a hundredth of J*, in 100 seeded problems a kind.

python -m benchmarks.solver.promise
"""

import jax
import numpy as np

import dagrad as dg
from tests.accuracy.draws import draw, exact
from tests.analysis.test_long_memory import posed


def small(seed: int) -> tuple[float, float]:
    """3D-Var with variances from 10⁻⁸ to 10⁸, against the answer in 80 digits."""
    case = draw(seed, np.float64, 8)

    def cost(x: np.ndarray) -> float:
        change = x - case.xb
        misfit = np.nansum((case.y[0] - case.H @ x) ** 2 / case.R)
        return (change @ np.linalg.solve(case.B, change) + misfit) / 2

    found = dg.analyse(case.problem(), dg.Var3D(accuracy=0.1)).state
    return cost(np.asarray(found)), cost(exact(case).smoothed[0][0])


def linear(seed: int) -> tuple[float, float]:
    """4D-Var with observation variances over up to 8 decades, against dense algebra."""
    problem, cost, best = posed(seed, decades=seed % 9)
    return cost(dg.analyse(problem, dg.Var4D(accuracy=0.1)).state), cost(best)


def chaotic(seed: int) -> tuple[float, float]:
    """4D-Var on Lorenz-96 with 1,024 unknowns, against a solve to the default tolerance."""
    rng, model, steps = np.random.default_rng(seed), dg.models.Lorenz96(dt=0.01), [16, 32]
    truth, std = dg.trajectory(model, rng.normal(2, 3, 1024), 200), 10 ** rng.uniform(-1.5, 0)
    values = dg.trajectory(model, truth, steps)[:, ::4] + std * rng.normal(size=(2, 256))
    operator = dg.observations.Select(np.arange(0, 1024, 4))
    problem = dg.Problem(
        background=truth + 0.5 * rng.normal(size=1024),
        background_error=0.25,
        observations=dg.Observations(values=values, steps=steps, operator=operator, error=std**2),
        model=model,
    )
    rough, best = (dg.analyse(problem, dg.Var4D(accuracy=each)).history for each in (0.1, None))
    return float(rough.cost[rough.length - 1]), float(best.cost[best.length - 1])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for kind in small, linear, chaotic:
        found, least = np.array([kind(seed) for seed in range(1000, 1100)]).T
        kept = (found - least <= 0.01 * least).sum()
        used = np.nanmedian((found - least) / np.where(least > 0, 0.01 * least, np.nan))
        print(f"{kind.__name__}: kept in {kept}, using a median of {used:.0%} of the allowance")


if __name__ == "__main__":
    main()
