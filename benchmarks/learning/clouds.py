"""Satellite sea temperatures hidden under another day's clouds, and filled in three ways.

    python -m benchmarks.learning.clouds DATA_FOLDER [PICTURE]

Every third pixel is used. The clouds on three days make the validation pixels, which choose
settings and size two of the error bars. Those on three others make the test pixels.
"""

import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr
from matplotlib.figure import Figure
from scipy import ndimage, optimize, stats

import dagrad as dg
from dagrad.covariance import Dense, Exponential, Separable, Spatial
from dagrad.plot.coastlines import draw_coasts
from dagrad.plot.style import PAGE, for_print

# Which day is hidden under the clouds of which other.
VALIDATION, TEST = {0: 5, 2: 4, 6: 5}, {1: 4, 3: 5, 5: 2}


class Filled(NamedTuple):
    mean: np.ndarray
    margin: np.ndarray  # half the width of the 90% interval


def read(folder: Path, thin: int) -> xr.DataArray:
    data = xr.load_dataset(folder / "sst" / "alboranSST_small.nc")
    sea = data.SST.where(data["mask"] == 1).dropna("lat", how="all")[:, ::thin, ::thin]
    return sea.resample(time="1D").mean().astype(np.float32)


def hidden(field: np.ndarray, days: dict[int, int]) -> np.ndarray:
    mask = np.zeros(field.shape, bool)
    for day, cloudy in days.items():
        mask[day] = np.isfinite(field[day]) & np.isnan(field[cloudy])
    return mask


def without(field: Any, mask: Any) -> Any:
    return (np if isinstance(field, np.ndarray) else jnp).where(mask, np.nan, field)


def daily_means(seen: np.ndarray) -> np.ndarray:
    """Each day's level, allowing for which pixels it shows."""
    level, weights = np.zeros((len(seen), 1, 1), seen.dtype), np.isfinite(seen)
    for _ in range(20):
        usual = np.nansum(seen - level, 0) / np.maximum(weights.sum(0), 1)
        level = np.nansum(seen - usual, (1, 2), keepdims=True)
        level /= np.maximum(weights.sum((1, 2), keepdims=True), 1)
    return (level + np.nanmean(seen - level)).astype(np.float32)


def with_margins(fill: Any, seen: np.ndarray, held: np.ndarray) -> Filled:
    """Error bars from the validation pixels, by the distance to that day's nearest clear one."""

    def remoteness(field: np.ndarray) -> np.ndarray:
        distances = [ndimage.distance_transform_edt(np.isnan(day)) for day in field]
        return np.digitize(distances, [1.5, 3, 6])

    misses, classes = (
        abs(fill(without(seen, held)) - seen)[held],
        remoteness(without(seen, held))[held],
    )
    found = [misses[classes == c] if (classes == c).any() else misses for c in range(4)]
    return Filled(
        fill(seen), np.array([np.quantile(each, 0.9) for each in found])[remoteness(seen)]
    )


def by_eofs(seen: np.ndarray, held: np.ndarray) -> Filled:
    """Gaps take the values of a truncated SVD, again and again (Beckers and Rixen 2003)."""

    def fill(field: np.ndarray, modes: int) -> np.ndarray:
        table, gaps = (
            np.nan_to_num(field).reshape(len(field), -1),
            np.isnan(field).reshape(len(field), -1),
        )
        for rank in np.repeat(np.arange(1, modes + 1), 50):
            vectors = np.linalg.eigh(table @ table.T)[1][:, -rank:]
            table = np.where(gaps, vectors @ (vectors.T @ table), table)
        return table.reshape(field.shape)

    modes = min(
        range(1, 6), key=lambda k: np.mean((fill(without(seen, held), k) - seen)[held] ** 2)
    )
    return with_margins(lambda field: fill(field, modes), seen, held)


def by_3dvar(seen: np.ndarray, members: int) -> Filled:
    """A lasting pattern and a passing one, each with a variance, a length and a memory."""
    rng, days = np.random.default_rng(0), np.arange(len(seen))
    places = np.argwhere(np.isfinite(seen))
    # A sample in clusters has both near and far pairs.
    centres = places[rng.choice(len(places), 12)]
    near = np.min([abs(places - c)[:, 1:].max(1) for c in centres], axis=0) <= 3
    sample = rng.permutation(places[near])[:900]
    lags = abs(sample[:, None, 0] - sample[:, 0])
    distances = np.linalg.norm(sample[:, None, 1:] - sample[:, 1:], axis=-1)

    def deviance(logs: jax.Array) -> jax.Array:
        parts, noise = jnp.exp(logs[:6]).reshape(2, 3), jnp.exp(logs[6])
        B = sum(v * jnp.exp(-distances / length - lags / memory) for v, length, memory in parts)
        y = seen[tuple(sample.T)]
        return -jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, B + noise * jnp.eye(len(y)))

    longest = min(seen.shape[1:]) / 4  # a longer length needs a far larger FFT
    start = np.log([0.2, longest, 20, 0.05, longest / 3, 1, 0.005])
    slope = jax.jit(jax.value_and_grad(deviance))
    fit = optimize.minimize(
        lambda logs: [np.asarray(a, float) for a in slope(logs)],
        start,
        jac=True,
        bounds=np.transpose([start - 3, start + np.array([3, 0, 3, 3, np.log(3), 3, 3])]),
        options={"maxiter": 25},
    )
    *parts, noise = np.exp(fit.x).tolist()
    grid = dg.grids.Regular(seen.shape[1:])
    first, second = (
        Separable(
            Dense(variance * np.exp(-abs(days[:, None] - days) / memory)),
            Spatial(grid, Exponential(length)),
        )
        for variance, length, memory in (parts[:3], parts[3:])
    )
    observations = dg.Observations(values=seen.ravel(), operator=jnp.ravel, error=noise)
    problem = dg.Problem(
        background=np.zeros_like(seen), background_error=first + second, observations=observations
    )
    method = dg.Var3D(accuracy=0.03)
    mean = dg.analyse(problem, method).state
    ensemble = dg.perturbed_analyses(problem, method, members=members, key=jax.random.key(1))
    variance = np.var(np.asarray(ensemble), axis=0, ddof=1) + noise
    return Filled(np.asarray(mean), stats.t.ppf(0.95, members - 1) * np.sqrt(variance))


class Prior(eqx.Module):
    """What each pixel should be, judged from its neighbours on that day and on the next to it."""

    read: eqx.nn.Linear
    write: eqx.nn.Linear

    def __init__(self, key: jax.Array) -> None:
        keys = jax.random.split(key)
        self.read, self.write = eqx.nn.Linear(14, 8, key=keys[0]), eqx.nn.Linear(8, 1, key=keys[1])

    def __call__(self, X: jax.Array) -> jax.Array:
        padded = jnp.pad(X, 3, "edge")
        shifts = [(0, 1), (1, 1), (2, 1), (0, 2), (0, 3), (1, 3), (2, 3)]
        around = [
            jnp.roll(padded, sign * far, axis)[3:-3, 3:-3, 3:-3]
            for axis, far in shifts
            for sign in (1, -1)
        ]
        smooth = sum(around[2:6]) / 4
        contrasts = jnp.stack([each - smooth for each in around], -1).reshape(-1, 14)
        change = jax.vmap(lambda c: self.write(jnp.tanh(self.read(c))))(contrasts)
        return smooth + 0.1 * change.reshape(X.shape)


def stay(x: jax.Array) -> jax.Array:
    return x


def filled_by(method: dg.LearnedVar, field: jax.Array) -> jax.Array:
    """The background is each pixel's mean over the days, or where there is none, zero."""
    days = range(len(field))
    usual = jnp.nansum(field, 0) / (jnp.isfinite(field).sum(0) + 0.3)
    values = field.reshape(len(field), -1)
    problem = dg.Problem(
        background=usual,
        background_error=0.1,
        observations=dg.Observations(values=values, operator=jnp.ravel, error=0.01, steps=days),
        model=stay,
    )
    return dg.analyse(problem, method, throw=False).trajectory(days)


def by_learning(seen: np.ndarray, held: np.ndarray, epochs: int, side: int = 24) -> Filled:
    """It learns from the data alone: more clouds go over a patch, and it must see through them."""
    training, rng = without(seen, held), np.random.default_rng(0)
    side, cloudy = min(side, *seen.shape[1:]), np.isnan(seen) & np.isfinite(seen).any(0)

    def patch(field: np.ndarray) -> np.ndarray:
        row, column = (rng.integers(size - side + 1) for size in field.shape[1:])
        return field[:, row : row + side, column : column + side]

    def draw() -> tuple[np.ndarray, np.ndarray]:
        while True:
            truth, mask = patch(training), rng.permutation(patch(cloudy))
            mask &= (rng.random(len(mask)) < 0.3)[:, None, None]
            if (mask & np.isfinite(truth)).sum() > side**2 / 4:
                return without(truth, mask), without(truth, ~mask)

    def loss(method: dg.LearnedVar, case: Any) -> jax.Array:
        given, wanted = case
        misses = filled_by(method, given) - jnp.nan_to_num(wanted)
        return jnp.mean(misses**2, where=jnp.isfinite(wanted))

    keys = jax.random.split(jax.random.key(0), 3)
    network = dg.learning.Recurrent(seen[0], key=keys[0], width=12, reach=(1, 4))
    rate = optax.cosine_decay_schedule(0.01, epochs * 50, 0.02)
    method = dg.learning.train(
        dg.LearnedVar(network, prior=Prior(keys[1]), unroll=10),
        [draw() for _ in range(100 * epochs)],
        validation=[(training, without(seen, ~held))],
        loss=loss,
        optimiser=optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate)),
        epochs=1,
        batch_size=2,
        key=keys[2],
        progress=True,
    ).learned
    solve = jax.jit(lambda field: filled_by(method, field))
    return with_margins(lambda field: np.asarray(solve(field)), seen, held)


def compare(folder: Path, thin: int = 3, epochs: int = 16, members: int = 10) -> Any:
    """The data, the test pixels, and each method's filling and seconds."""
    data = read(folder, thin)
    test, held = (hidden(data.to_numpy(), days) for days in (TEST, VALIDATION))
    level = daily_means(seen := without(data.to_numpy(), test))
    methods = {
        "EOFs": lambda: by_eofs(seen - level, held),
        "3D-Var": lambda: by_3dvar(seen - level, members),
        "Learned": lambda: by_learning(seen - level, held, epochs),
    }
    results = {}
    for name, method in methods.items():
        start, (mean, margin) = time.perf_counter(), method()
        results[name] = Filled(mean + level, margin), time.perf_counter() - start
    return data, test, results


def draw(data: xr.DataArray, test: np.ndarray, results: dict[str, Any], day: int) -> Figure:
    figure, sea = Figure((PAGE, 3.2), layout="constrained"), data.notnull().any("time").to_numpy()
    truth = data[day].to_numpy()
    panels = {"Observed": truth, "Under another day's clouds": without(truth, test[day])}
    panels |= {name: without(filled.mean[day], ~sea) for name, (filled, _) in results.items()}
    low, high = np.nanquantile(truth, [0.01, 0.99])
    axes = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
    for ax, (name, field) in zip(axes[[0, 1, 3, 4, 5]], panels.items(), strict=True):
        mesh = ax.pcolormesh(data.lon, data.lat, field, vmin=low, vmax=high, cmap="magma")
        ax.set(title=name, xlabel="Longitude (°E)", ylabel="Latitude (°N)", aspect=1.24)
        draw_coasts(ax)
        ax.label_outer()
    axes[2].set_visible(False)
    figure.colorbar(mesh, ax=axes, label="Sea temperature (°C)")
    figure.suptitle(f"Alboran Sea, {data.time[day].dt.strftime('%d %B %Y').item()}")
    return for_print(figure)


def main(folder: str, picture: str | None = None) -> None:
    data, test, results = compare(Path(folder))
    print(f"{test.sum()} test pixels")
    for name, ((mean, margin), seconds) in results.items():
        misses = abs(mean - data.to_numpy())[test]
        print(
            f"{name}: RMS error {np.mean(misses**2) ** 0.5:.3f} K; the 90% interval is "
            f"±{margin[test].mean():.2f} K and covers {np.mean(misses <= margin[test]):.0%}; "
            f"{seconds:.0f} s with fitting"
        )
    if picture:
        draw(data, test, results, day=3).savefig(picture, dpi=200)


if __name__ == "__main__":
    main(*sys.argv[1:])
