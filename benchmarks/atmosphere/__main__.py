"""Ten days of cycled 4D-Var, an LETKF and their hybrid, on Dinosaur at T21 with 8 levels."""

import time
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import dagrad as dg
from benchmarks.atmosphere.model import Atmosphere
from benchmarks.atmosphere.twin import background_error, climate, experiment, forecast, sites

TIMES, SPIN_UP = 40, 8  # six hours apart
UNITS = {"t": "K", "u": "m/s", "v": "m/s", "ps": "hPa"}
LOCAL: dict[str, Any] = {"half_width": 1.5e6, "vertical_half_width": 0.3, "relaxation": 0.6}
METHODS = {
    "4D-Var": dg.Cycled(dg.Var4D(accuracy=0.05)),
    "LETKF": dg.LETKF(20, **LOCAL),
    "Hybrid": dg.Hybrid(20, **LOCAL),
}


def dense(atmosphere: Atmosphere) -> np.ndarray:
    """The columns with at least five sites within 1,000 km."""
    surface = atmosphere.surface
    apart = surface.embed(surface.positions)[:, None] - surface.embed(sites())
    return (np.linalg.norm(apart, axis=-1) < 1e6).sum(1).reshape(surface.shape) >= 5


def rms(squares: np.ndarray, weights: Any, axes: Any = None) -> np.ndarray:
    return np.average(squares, axes, np.broadcast_to(weights, squares.shape)) ** 0.5


def draw(atmosphere: Atmosphere, errors: dict[str, Any], near: np.ndarray, path: str) -> None:
    lat = np.rad2deg(atmosphere.coordinates.horizontal.latitudes)
    figure, rows = plt.subplots(4, 3, figsize=(11, 10), layout="constrained")
    for (name, units), (days, levels, zones) in zip(UNITS.items(), rows, strict=True):
        label = f"RMS error of {name} ({units})"
        for method, squares in errors.items():
            every, late = squares[name], squares[name][SPIN_UP:]
            days.plot(np.arange(1, TIMES + 1) / 4, rms(every, near, (1, 2, 3)), label=method)
            zones.plot(lat, rms(late, 1, (0, 1, 2)))
            if name != "ps":
                levels.plot(rms(late, near, (0, 2, 3)), atmosphere.grid.levels)
        days.set(xlabel="Day", ylabel=label, ylim=0)
        levels.set(xlabel=label, ylabel="Sigma", xlim=0, ylim=(1, 0))
        zones.set(xlabel="Latitude (°N)", ylabel=label, ylim=0)
    titles = "Where the sites are dense", "The same, days 3 to 10", "All longitudes, days 3 to 10"
    for axes, title in zip(rows[0], titles, strict=True):
        axes.set_title(title)
    rows[-1, 1].clear()
    rows[-1, 1].set_axis_off()
    rows[-1, 1].legend(*rows[0, 0].get_legend_handles_labels(), loc="center")
    figure.savefig(path, dpi=80)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    past = climate(atmosphere := Atmosphere())
    problem, truth = experiment(atmosphere, past, TIMES, seed=1)
    shifts = background_error(atmosphere, past).sample(jax.random.key(2), 20)
    members = jax.vmap(atmosphere.add, (None, 0))(problem.background, shifts)
    area = np.cos(atmosphere.coordinates.horizontal.latitudes)
    near, errors = dense(atmosphere) * area, {}
    print(f"The sites are dense over {near.mean() / area.mean():.0%} of the globe.")

    def score(method: str, mean: Any, note: str = "") -> None:
        shape = (TIMES, -1, *near.shape)
        errors[method] = {k: np.square(mean[k] - truth[k]).reshape(shape) for k in UNITS}
        late = [each[SPIN_UP:] for each in errors[method].values()]
        cells = [f"{rms(each, near):.2f} ({rms(each, area):.2f})" for each in late]
        print("|", " | ".join([method, *cells, note]), "|", flush=True)

    score("Free run", forecast(atmosphere, problem.background, TIMES))
    for name, method in METHODS.items():
        given = {} if name == "4D-Var" else {"ensemble": members, "key": jax.random.key(3)}
        begun = time.perf_counter()
        run = dg.cycle(problem, method, keep="mean", **given)
        score(
            name,
            run.mean,
            f"{time.perf_counter() - begun:.0f} s" + ", diverged" * bool(run.diverged),
        )
    draw(atmosphere, errors, near, "atmosphere.png")


if __name__ == "__main__":
    main()
