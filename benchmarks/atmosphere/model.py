"""Dinosaur's primitive equations with the forcing of Held and Suarez (1994), and a view of them."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from dinosaur import (
    coordinate_systems,
    held_suarez,
    primitive_equations,
    primitive_equations_states,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
)

import dagrad as dg

SPECS = primitive_equations.PrimitiveEquationsSpecs.from_si()
SPEED = float(SPECS.dimensionalize(1.0, scales.units("m/s")).m)
HECTOPASCAL = float(SPECS.nondimensionalize(1 * scales.units.hPa))
REFERENCE = 288.0  # K
LEVELS = 8


@dataclasses.dataclass(frozen=True)
class Atmosphere:
    """The geometry. Fields are in K, m/s and hPa, with the axes (level, longitude, latitude)."""

    truncation: int = 21

    @functools.cached_property
    def coordinates(self) -> Any:
        sphere = spherical_harmonic.Grid.construct(self.truncation, 16 * self.truncation // 21)
        levels = sigma_coordinates.SigmaCoordinates.equidistant(LEVELS)
        return coordinate_systems.CoordinateSystem(sphere, levels)

    @property
    def steps(self) -> int:
        """In six hours."""
        return 12 * max(1, self.truncation // 21)

    @property
    def surface(self) -> dg.grids.Grid:
        sphere = self.coordinates.horizontal
        return dg.grids.LatLon(
            np.rad2deg(sphere.latitudes), np.rad2deg(sphere.longitudes)
        ).transposed()

    @property
    def grid(self) -> dg.grids.Layered:
        return dg.grids.Layered(self.surface, self.coordinates.vertical.centers, surface=1.0)

    @property
    def view(self) -> dg.View:
        return dg.View(self.fields, self.add)

    def fields(self, state: Any) -> dict[str, jax.Array]:
        sphere = self.coordinates.horizontal
        u, v = spherical_harmonic.vor_div_to_uv_nodal(
            sphere, state.vorticity, state.divergence, False
        )
        ps = jnp.exp(sphere.to_nodal(state.log_surface_pressure[0])) / HECTOPASCAL
        t = REFERENCE + sphere.to_nodal(state.temperature_variation)
        return {"ps": ps, "t": t, "u": SPEED * u, "v": SPEED * v}

    def add(self, state: Any, change: dict[str, jax.Array]) -> Any:
        sphere = self.coordinates.horizontal
        wind = spherical_harmonic.uv_nodal_to_vor_div_modal(
            sphere, change["u"] / SPEED, change["v"] / SPEED
        )
        ratio = jnp.log1p(change["ps"] / self.fields(state)["ps"])[None]
        others = sphere.clip_wavenumbers(sphere.to_modal((change["t"], ratio)))
        return state + primitive_equations.State(*wind, *others)

    def at_rest(self) -> Any:
        """With a bump in the surface pressure, which starts the weather."""
        make = primitive_equations_states.isothermal_rest_atmosphere(
            self.coordinates, SPECS, p1=5e3 * scales.units.pascal
        )[0]
        state = self.coordinates.horizontal.clip_wavenumbers(make(jax.random.key(0)))
        return jax.tree.map(lambda a: jnp.asarray(a, float), state)


class HeldSuarez(eqx.Module):
    """One step. `contrast` is the difference of temperature from equator to pole, in K."""

    atmosphere: Atmosphere = eqx.field(static=True)
    contrast: jax.Array = eqx.field(default=60.0, converter=jnp.asarray)

    def __call__(self, state: Any) -> Any:
        coordinates, reference = self.atmosphere.coordinates, np.full(LEVELS, REFERENCE)
        dt = SPECS.nondimensionalize(6 / self.atmosphere.steps * scales.units.hour)
        flat = np.zeros(coordinates.horizontal.modal_shape)
        dynamics = primitive_equations.PrimitiveEquations(reference, flat, coordinates, SPECS)
        forcing = held_suarez.HeldSuarezForcingSigma(coordinates, SPECS, reference)
        forcing.dTy = self.contrast
        step = time_integration.imex_rk_sil3(
            time_integration.compose_equations([dynamics, forcing]), dt
        )
        damping = time_integration.exponential_step_filter(
            coordinates.horizontal, dt, tau=0.0875, order=1.5, cutoff=0.8
        )
        return time_integration.step_with_filters(step, [damping])(state)
