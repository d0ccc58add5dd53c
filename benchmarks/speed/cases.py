"""The work that both sides of each comparison do. NumPy only, so that any peer can import it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

WINDOW = [2, 4, 6, 8]
CYCLES = (
    {"etkf": 2000, "letkf": 1000, "particle": 2000}
    | dict.fromkeys(["denkf", "enkf-n", "smoother", "rhf", "rotated"], 1000)
    | {"lnetf": 300}
)
SMALL = ("particle", "rhf", "rotated")  # on Lorenz-63
SPIN_UP = 100


class Side(NamedTuple):
    """`run()` is timed, and divided by `units`. The two sides' scores should match."""

    run: Callable[[], Any]
    score: Callable[[Any], float]
    units: int = 1


def tendency96(x: np.ndarray) -> np.ndarray:
    h = np.concatenate([x[..., -2:], x, x[..., :1]], axis=-1)
    return (h[..., 3:] - h[..., :-3]) * h[..., 1:-2] - x + 8


def tendency63(s: np.ndarray) -> np.ndarray:
    x, y, z = s
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def step(x: np.ndarray, f: Callable = tendency96, dt: float = 0.05) -> np.ndarray:
    k1 = f(x)
    k2 = f(x + dt / 2 * k1)
    k3 = f(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + f(x + dt * k3))


def path(x: np.ndarray, count: int, *model: Any) -> np.ndarray:
    states = [x]
    for _ in range(count):
        states.append(step(states[-1], *model))
    return np.array(states)


def window(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A background and observations of Lorenz-96, both with unit error."""
    rng, x = np.random.default_rng(0), np.random.default_rng(1).normal(2, 3, n)
    for _ in range(100):
        x = step(x)
    return x + rng.normal(size=n), path(x, 8)[WINDOW] + rng.normal(size=(4, n))


def cost(x: np.ndarray) -> float:
    xb, y = window(len(x))
    return float(((x - xb) ** 2).sum() + ((path(x, 8)[WINDOW] - y) ** 2).sum()) / 2


def windows(solve: Callable[[], np.ndarray]) -> Side:
    """Twenty separate calls, since one is shorter than a sleeping process takes to warm up."""
    return Side(lambda: [solve() for _ in range(20)][-1], cost, 20)


def twin(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The truth at time 0 and at each observation time, and the observations."""
    rng, count = np.random.default_rng(0), CYCLES[name]
    if name in SMALL:
        truth = path(np.array([1.509, -1.531, 25.46]), 25 * count, tendency63, 0.01)[::25]
        return truth, truth[1:] + 2**0.5 * rng.normal(size=(count, 3))
    truth = path(rng.normal(2, 3, 40), 200 + count)[200:]
    return truth, truth[1:] + rng.normal(size=(count, 40))


def rmse_against(truth: np.ndarray) -> Callable[[Any], float]:
    return lambda means: float(
        np.sqrt(((np.asarray(means) - truth[1:]) ** 2).mean(1))[SPIN_UP:].mean()
    )


def linear(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """M, H and y. B and R are the identity, and Q is a tenth of it."""
    rng = np.random.default_rng(0)
    M, H = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n // 2, n)) / n**0.5
    return M, H, rng.normal(size=(5000 if n < 10 else 200, n // 2))


LAT, LON = np.linspace(24, 49.9, 260), np.linspace(-125, -66.1, 590)
LENGTH, RATIO = 3e5, 0.05


def weather(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return np.sin(lat / 3) * np.cos(lon / 4) + np.sin((lat + lon) / 5)


def stations() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(24, 49.9, 603), rng.uniform(-125, -66.1, 603)
    return lat, lon, weather(lat, lon) + RATIO**0.5 * rng.normal(size=603)


def map_error(field: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(field) - weather(LAT[:, None], LON)) ** 2)))


def history() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """100 members of 10⁶ parameters, their 10⁴ predictions, and observations with unit error."""
    X = (rng := np.random.default_rng(0)).standard_normal((100, 10**6))
    return X, X[:, ::100] + X[:, 1::100], rng.normal(0, 3**0.5, 10**4)


def misfit(members: Any, y: np.ndarray) -> float:
    """Of the mean, which the draws of the two sides hardly move."""
    members = np.asarray(members)
    return float(
        np.sqrt(np.mean((members[:, ::100].mean(0) + members[:, 1::100].mean(0) - y) ** 2))
    )
