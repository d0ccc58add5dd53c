"""A diffusion prior for 2 m temperature over the UK, beside the hybrid B.

    python -m benchmarks.learning.diffusion DATA_FOLDER [PICTURE]

The fields, the sites and the split are those of `background`, and every eleventh hour is scored.
The state is a field's coefficients on the eigenvectors of the hybrid B. The denoiser is that B's
own, but a network scales its variances in eight bands, from how strong each band seems to be. It
learns on each week with the B of the other two, and the last four days choose when to stop.
"""

import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import dagrad as dg
from benchmarks.learning.background import TRAINING, hybrid_of

MEMBERS, ERROR, NOISE = 50, 0.01, (0.01, 2000.0)
BANDS = np.eye(8)[np.digitize(np.arange(33 * 49), [3, 8, 20, 50, 120, 300, 700])]


def denoise(network: eqx.nn.MLP, variances: jax.Array, z: jax.Array, sigma: jax.Array) -> jax.Array:
    strengths = z**2 / (variances + sigma**2) @ BANDS / BANDS.sum(0)
    seen = jnp.append(jnp.log(strengths + 0.1), jnp.log(sigma) / 2)
    scaled = variances * jnp.exp(BANDS @ network(seen))
    return scaled / (scaled + sigma**2) * z


def modes(grid: dg.grids.LatLon, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, and the hybrid B's eigenvalues and eigenvectors from the largest down."""
    variances, axes = np.linalg.eigh(hybrid_of(grid, maps).dense())
    return maps.mean(0).ravel(), variances[::-1], axes[:, ::-1]


def trained(grid: dg.grids.LatLon, maps: np.ndarray) -> eqx.nn.MLP:
    def loss(network: eqx.nn.MLP, case: jax.Array, key: jax.Array) -> jax.Array:
        (z, variances), (first, second) = case, jax.random.split(key)
        sigma = jnp.exp(jax.random.uniform(first, minval=np.log(NOISE[0]), maxval=np.log(NOISE[1])))
        miss = (
            denoise(network, variances, z + sigma * jax.random.normal(second, z.shape), sigma) - z
        )
        return jnp.mean(miss**2 * (1 / sigma**2 + 1 / variances) @ BANDS / BANDS.sum(0))

    pairs = []
    for week in np.split(np.arange(TRAINING), 3):
        mean, variances, axes = modes(grid, np.delete(maps, week, 0))
        pairs += [(z, variances) for z in (maps[week].reshape(len(week), -1) - mean) @ axes]
    cases, held = (np.tile(part, (8, 1, 1)) for part in np.split(np.array(pairs), [-96]))
    keys = jax.random.split(jax.random.key(0))
    network = eqx.nn.MLP(9, 8, 32, 2, jax.nn.silu, key=keys[0])
    training = dg.learning.train(
        network, cases, validation=held, loss=loss, batch_size=64, key=keys[1]
    )
    losses = training.validation[0], training.validation.min()
    print("The loss on the held days went from {:.3f} to {:.3f}.".format(*losses))
    return training.learned


def scores(members: np.ndarray, truth: np.ndarray) -> str:
    """The coverage is of the range from the third member to the third last, which should be 88%."""
    ordered = np.sort(members, 1)
    covered = np.mean((ordered[:, 2] < truth) & (truth < ordered[:, -3]))
    error = np.mean((members.mean(1) - truth) ** 2) ** 0.5
    return f"{error:.3f} | {dg.diagnostics.crps(members, truth).mean():.3f} | {covered:.0%}"


def draw(truth: np.ndarray, members: np.ndarray, path: str) -> None:
    figure, axes = plt.subplots(1, 4, figsize=(12, 2.6), layout="constrained")
    titles = "ERA5", "Sample 1", "Sample 2", "Sample 3"
    for ax, title, field in zip(axes, titles, [truth, *members[::20]], strict=True):
        image = ax.imshow(field, vmin=truth.min(), vmax=truth.max())
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="K")
    figure.savefig(path, dpi=80)


def main(data: Path, picture: str | None = None) -> None:
    path = data / "reanalysis" / "era5-t2m-uk-2019-03.grib"
    t2m = xr.load_dataset(path, engine="cfgrib", indexpath="").t2m
    grid, maps = dg.grids.LatLon(t2m.latitude, t2m.longitude), t2m.to_numpy().astype(float)
    fields, hours = maps.reshape(len(maps), -1), np.arange(TRAINING, len(maps), 11)
    mean, variances, axes = modes(grid, maps[:TRAINING])
    began = time.perf_counter()
    denoiser = eqx.Partial(denoise, trained(grid, maps[:TRAINING]), jnp.asarray(variances))
    print(f"Training took {time.perf_counter() - began:.0f} s.")
    print("| Sites | Prior | RMS error | CRPS | Coverage |\n|---|---|---|---|---|")
    for seed in range(3):
        rng = np.random.default_rng(seed)
        sites = rng.choice(grid.size, 40, replace=False)
        departures = (fields - mean)[:, sites] + ERROR**0.5 * rng.normal(size=(len(fields), 40))
        H, exact, sampled = axes[sites], [], {True: [], False: []}
        gain = np.linalg.solve(H * variances @ H.T + ERROR * np.eye(40), H * variances)
        for hour in hours:
            prior = variances**0.5 * rng.normal(size=(MEMBERS, grid.size))
            perturbed = departures[hour] + ERROR**0.5 * rng.normal(size=(MEMBERS, 40))
            exact.append(prior + (perturbed - prior @ H.T) @ gain)
            seen = dg.Observations(values=departures[hour], operator=H, error=ERROR)
            problem = dg.Problem(background=np.zeros(grid.size), observations=seen)
            for weighted, found in sampled.items():
                key = jax.random.key(hour)
                method = dg.ScoreSampler(denoiser, MEMBERS, key=key, noise=NOISE, weighted=weighted)
                found.append(dg.analyse(problem, method).ensemble)
        rows = {"Hybrid B": exact, "Without weights": sampled[False], "Diffusion": sampled[True]}
        for name, found in rows.items():
            members = mean + np.array(found) @ axes.T
            print(f"| {seed} | {name} | {scores(members, fields[hours])} |", flush=True)
        if picture and seed == 0:
            draw(maps[hours[2]], members[2].reshape(-1, *grid.shape), picture)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]), *sys.argv[2:])
