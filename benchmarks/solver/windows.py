"""Costly models, each with a twin experiment of one or more windows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import dagrad as dg


class Case(NamedTuple):
    """All that dagrad and the plain loop share. Readings come after every `gap` steps."""

    model: Callable[[Any], Any]
    truth: Any
    B: dg.covariance.Covariance
    operator: Callable[[Any], jax.Array]
    std: Any
    gap: int
    times: int  # in one window
    view: dg.View | None = None

    def add(self, state: Any, change: Any) -> Any:
        return self.view.add(state, change) if self.view else jax.tree.map(jnp.add, state, change)

    def fields(self, state: Any) -> Any:
        return self.view.fields(state) if self.view else state

    def problem(self, windows: int = 1, seed: int = 0) -> dg.Problem:
        steps, keys = self.gap * np.arange(1, windows * self.times + 1), jax.random.key(seed)
        # Outside `jit`, each of a view's many operations would be compiled by itself.
        read = jax.jit(jax.vmap(lambda state: self.operator(self.fields(state))))
        exact = read(dg.trajectory(self.model, self.truth, steps))
        values = exact + self.std * np.random.default_rng(seed).normal(size=exact.shape)
        error = np.square(self.std)
        return dg.Problem(
            background=jax.jit(lambda x, dx: self.add(x, dx))(self.truth, self.B.sample(keys)),
            background_error=self.B,
            observations=dg.Observations(
                values=values, steps=steps, operator=self.operator, error=error
            ),
            model=self.model,
            view=self.view,
        )


def _third_order(rate: Callable[[jax.Array], jax.Array], dt: float) -> Callable[[Any], Any]:
    def step(x: jax.Array) -> jax.Array:
        return x + dt * rate(x + dt / 2 * rate(x + dt / 3 * rate(x)))

    return step


def _matern(n: int, length: float, std: float) -> dg.covariance.Covariance:
    grid = dg.grids.Regular((n, n), periodic=True)
    return dg.covariance.Spatial(grid, dg.covariance.Matern52(length), std=std)


def _points(n: int, count: int, field: str | None = None) -> dg.observations.Select:
    indices = np.sort(np.random.default_rng(1).choice(n * n, count, replace=False))
    return dg.observations.Select(indices, field=field)


def turbulence() -> Case:
    """Pseudo-spectral vorticity on 64 × 64 points."""
    kx, ky = np.fft.rfftfreq(64, 1 / 64), np.fft.fftfreq(64, 1 / 64)[:, None]
    k2, resolved = kx**2 + ky**2, (abs(kx) < 64 / 3) & (abs(ky) < 64 / 3)
    inverse = (k2 > 0) / np.maximum(k2, 1)

    def rate(w: jax.Array) -> jax.Array:
        factors = 1j * ky * inverse, -1j * kx * inverse, 1j * kx, 1j * ky
        u, v, dx, dy = (jnp.fft.irfft2(factor * w) for factor in factors)
        return -jnp.fft.rfft2(u * dx + v * dy) * resolved - 0.002 * k2 * w

    def model(vorticity: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(_third_order(rate, 0.05)(jnp.fft.rfft2(vorticity)))

    truth = dg.trajectory(model, _matern(64, 4.0, 1.0).sample(jax.random.key(7)), 40)
    return Case(model, truth, _matern(64, 4.0, 0.5), _points(64, 200), 0.1, 3, 4)


def tracer() -> Case:
    """Advection by steady eddies, and diffusion, on 128 × 128 points."""
    x = np.linspace(0, 4 * np.pi, 128, endpoint=False)
    u, v = 0.3 + np.sin(x) * np.cos(x[:, None]), -np.cos(x) * np.sin(x[:, None])

    def rate(c: jax.Array) -> jax.Array:
        west, east, south, north = (jnp.roll(c, way, axis) for axis in (1, 0) for way in (1, -1))
        spreading = 0.05 * (west + east + south + north - 4 * c)
        return spreading - u * (east - west) / 2 - v * (north - south) / 2

    truth, B = _matern(128, 8.0, 1.0).sample(jax.random.key(7)), _matern(128, 8.0, 0.5)
    return Case(_third_order(rate, 0.5), truth, B, _points(128, 400), 0.1, 8, 4)


def shallow_water() -> Case:
    """Six hours on 64 × 64 points, with only the geopotential observed."""
    model = dg.models.ShallowWater((64, 64), viscosity=1e5)
    start = model.geostrophic(3e4 + _matern(64, 6.0, 1000.0).sample(jax.random.key(7)))
    stds = {"phi": 200.0, "u": 2.0, "v": 2.0}
    B = dg.covariance.Block({name: _matern(64, 4.0, std) for name, std in stds.items()})
    return Case(model, start, B, _points(64, 200, "phi"), 50.0, 9, 4)


def flame() -> Case:
    """The Kuramoto-Sivashinsky equation on 64 × 64 points, which is more chaotic than the rest."""
    kx, ky = 2 * np.pi * np.fft.rfftfreq(64, 0.8), 2 * np.pi * np.fft.fftfreq(64, 0.8)[:, None]
    k2 = kx**2 + ky**2
    rates, resolved = 0.1 * (k2 - k2**2), (k2 > 0) & (k2 < 2.6**2)
    growth, weight = np.exp(rates), 0.1 * scipy.special.exprel(rates) * resolved

    def model(front: jax.Array) -> jax.Array:
        waves = jnp.fft.rfft2(front)
        slope = sum(jnp.fft.irfft2(1j * k * waves) ** 2 for k in (kx, ky))
        return jnp.fft.irfft2(growth * waves - weight * jnp.fft.rfft2(slope / 2))

    truth = dg.trajectory(model, _matern(64, 4.0, 1.0).sample(jax.random.key(7)), 1000)
    return Case(model, truth, _matern(64, 4.0, 0.5), _points(64, 200), 0.1, 10, 4)


def clusters() -> Case:
    """The shallow water, with its stations gathered round five towns."""
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 64, (5, 1, 2)) + 5 * rng.normal(size=(5, 60, 2))
    cells = np.unique(np.ravel_multi_index(places.reshape(-1, 2).astype(int).T, (64, 64), "wrap"))
    stations = np.sort(rng.choice(cells, 200, replace=False))
    return shallow_water()._replace(operator=dg.observations.Select(stations, field="phi"))


def dinosaur(spun_up: bool = True) -> Case:
    """Six hours of the primitive equations at T21, with 72 soundings at the end.

    Without the spin-up, which takes half a year, the climate is that of the first few steps.
    """
    from benchmarks.atmosphere.model import Atmosphere, HeldSuarez
    from benchmarks.atmosphere.twin import ERRORS, Climate, background_error, climate

    model = HeldSuarez(atmosphere := Atmosphere())
    if spun_up:
        past = climate(atmosphere)
    else:
        states = dg.trajectory(model, atmosphere.at_rest(), np.arange(1, 25))
        past = Climate(states, jax.tree.map(lambda a: a[-1], states))
    start, B = past.last, background_error(atmosphere, past)
    columns = np.random.default_rng(1).choice(atmosphere.surface.size, 72, replace=False)

    def soundings(fields: dict[str, jax.Array]) -> jax.Array:
        rows = (fields[name].reshape(-1, atmosphere.surface.size) for name in ERRORS)
        return jnp.concatenate([each[:, columns].ravel() for each in rows])

    std = np.repeat(list(ERRORS.values()), [72, 8 * 72, 8 * 72, 8 * 72])
    return Case(model, start, B, soundings, std, atmosphere.steps, 1, atmosphere.view)


CASES = {
    each.__name__: each for each in (turbulence, tracer, shallow_water, flame, clusters, dinosaur)
}
