"""Six hours of `jcm`: SPEEDY at T31 with 8 levels, its physics, and real mountains and seas."""

from importlib import resources

import jax
import jax.numpy as jnp
import jax_datetime
import jcm
import numpy as np
import pandas as pd
import xarray as xr
from dinosaur.coordinate_systems import CoordinateSystem
from dinosaur.primitive_equations import State
from jaxtyping import Array, PyTree
from jcm.date import DateData
from jcm.forcing import ForcingData
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.physics_interface import PhysicsState
from jcm.terrain import TerrainData

import dagrad as dg
from benchmarks.global_models import sondes
from benchmarks.global_models.atmosphere import Atmosphere, Fields, SpectralFields

WINDOW = pd.Timedelta(hours=6)
GRAVITY = 9.80665  # m/s²
REFERENCE_PRESSURE = 1000.0  # hPa, the unit of the model's surface pressure

ModelState = tuple[State, PyTree]  # the dynamics, and what the physics carries between steps


def atmosphere() -> Atmosphere:
    coordinates = get_speedy_coords(layers=8, spectral_truncation=31)
    climate = resources.files("jcm.data.bc.t30.clim")
    model = jcm.Model(
        coords=coordinates,
        terrain=TerrainData.from_file(climate / "terrain.nc", coordinates),
        start_time=(sondes.TIME - WINDOW).isoformat(),
    )
    # jcm has no public function for one step.
    advance = model._get_op_split_step_fn(
        ForcingData.from_file(climate / "forcing.nc", coordinates)
    )
    seconds = int(model.dt_si.m)

    def step(state: ModelState, step: Array) -> ModelState:
        step = jnp.asarray(step, jnp.int32)
        now = model.start_time + jax_datetime.Timedelta(seconds=seconds * step)
        return advance(*state, DateData(now, step, seconds))

    equations = model.dycore.primitive
    sphere = equations.coords.horizontal
    spectral = SpectralFields(sphere, np.asarray(equations.reference_temperature), 1.0)

    def add(state: ModelState, increment: Fields) -> ModelState:
        return spectral.add(state[0], increment), state[1]

    # The dynamics feel the truncated mountains, so the surface pressure must fit those.
    guess = _era5(coordinates, np.asarray(sphere.to_nodal(equations.orography)))
    state = model.initial_state(guess), model.initial_physics_carry()
    return Atmosphere(
        step=step,
        steps=int(WINDOW.total_seconds()) // seconds,
        first_guess=jax.tree.map(jnp.asarray, state),
        view=dg.View(lambda state: spectral.read(state[0]), add),
        coordinates=coordinates,
        surface_pressure=REFERENCE_PRESSURE * np.asarray(guess.normalized_surface_pressure),
    )


def _era5(coordinates: CoordinateSystem, mountains: np.ndarray) -> PhysicsState:
    """2 January 1959, on the model's grid and levels."""
    era5 = xr.load_dataset(sondes.FOLDER / "era5-1959-01-02.nc")
    era5 = xr.concat([era5, era5.isel(longitude=[0]).assign_coords(longitude=[360.0])], "longitude")
    sphere = coordinates.horizontal
    lat = np.rad2deg(sphere.latitudes).clip(era5.latitude.values.min(), era5.latitude.values.max())
    era5 = era5.interp(longitude=np.rad2deg(sphere.longitudes), latitude=lat)
    era5 = era5.transpose("longitude", "latitude", "level")

    log_levels = np.log(era5.level.values.astype(float))
    depth = -era5.geopotential.values / GRAVITY  # it must rise along the axis, as pressure does
    log_surface = _interpolate(-mountains[..., None], depth, log_levels)
    log_pressure = log_surface + np.log(coordinates.vertical.centers)

    def on_levels(name: str) -> Array:
        columns = _interpolate(log_pressure, log_levels, era5[name].values)
        return jnp.asarray(np.moveaxis(columns, -1, 0), jnp.float32)

    return PhysicsState(
        u_wind=on_levels("u_component_of_wind"),
        v_wind=on_levels("v_component_of_wind"),
        temperature=on_levels("temperature"),
        specific_humidity=on_levels("specific_humidity"),
        geopotential=on_levels("geopotential"),
        normalized_surface_pressure=jnp.asarray(np.exp(log_surface[..., 0]) / REFERENCE_PRESSURE),
    )


@np.vectorize(signature="(m),(n),(n)->(m)")
def _interpolate(at: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear in each column, and beyond its last node, since the sea may lie below 1,000 hPa."""
    slope = (values[-1] - values[-2]) / (nodes[-1] - nodes[-2])
    return np.interp(at, nodes, values) + slope * np.maximum(at - nodes[-1], 0)
