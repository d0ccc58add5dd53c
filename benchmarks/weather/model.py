"""Dinosaur's dry primitive equations over the real mountains, with friction at the ground.

Fields are in K, m/s and hPa, with the axes (level, longitude, latitude).
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from dinosaur import (
    coordinate_systems,
    primitive_equations,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
)
from dinosaur.primitive_equations import State
from jaxtyping import Array, Float, PyTree
from scipy.interpolate import make_interp_spline

import dagrad as dg

Fields = dict[str, Array]

TRUNCATION, MINUTES = 42, 30
DT, HOUR = np.timedelta64(MINUTES, "m"), 60 // MINUTES  # a step, and an hour in steps
_EDGES = np.array([0, 0.07, 0.13, 0.18, 0.225, 0.275, 0.34, 0.44, 0.56, 0.68, 0.8, 0.9, 1])
_REFERENCE = np.full(len(_EDGES) - 1, 288.0)  # K
_SPECS = primitive_equations.PrimitiveEquationsSpecs.from_si()
_SPEED, _METRE, _HECTOPASCAL, _MINUTE = (
    float(_SPECS.nondimensionalize(scales.units(name))) for name in ("m/s", "m", "hPa", "minute")
)
_SPHERE = spherical_harmonic.Grid.construct(TRUNCATION, 16 * TRUNCATION // 21)
_LEVELS = sigma_coordinates.SigmaCoordinates(_EDGES)

LAT, LON, SIGMA = np.rad2deg(_SPHERE.latitudes), np.rad2deg(_SPHERE.longitudes), _LEVELS.centers
GLOBE = dg.grids.LatLon(LAT, LON).transposed()


def _mountains() -> Float[Array, "m n"]:
    """NOAA's ETOPO60, which is in the public domain, smoothed and truncated."""
    metres = np.load(Path(__file__).with_name("mountains.npz"))["metres"]
    fine = spherical_harmonic.Grid.construct(TRUNCATION, 90, "equiangular", np.deg2rad(0.5))
    taper = np.exp(-2 * (np.arange(TRUNCATION + 2) / TRUNCATION) ** 4)
    return _SPHERE.clip_wavenumbers(taper * fine.to_modal(metres.T.astype(float)))


_MOUNTAINS = _mountains()
OROGRAPHY = np.asarray(_SPHERE.to_nodal(_MOUNTAINS))
AIR = dg.observations.Atmosphere(GLOBE, SIGMA, orography=OROGRAPHY)
_COORDINATES = coordinate_systems.CoordinateSystem(_SPHERE, _LEVELS)
_EQUATIONS = primitive_equations.PrimitiveEquationsSigma(
    _REFERENCE, _METRE * _MOUNTAINS, _COORDINATES, _SPECS
)
_DYNAMICS = time_integration.imex_rk_sil3(_EQUATIONS, MINUTES * _MINUTE)


def step(state: State) -> State:
    """The wind has the friction of Held and Suarez (1994), and a diffusion of fourth order."""
    state, days = _DYNAMICS(state), MINUTES / 1440
    diffusion = np.exp(-days / 0.5 * (np.arange(TRUNCATION + 2) / TRUNCATION) ** 4)
    friction = np.exp(-days * np.maximum(SIGMA - 0.7, 0) / 0.3)[:, None, None]
    return state.replace(
        vorticity=friction * diffusion * state.vorticity,
        divergence=friction * diffusion**4 * state.divergence,
    )


def fields(state: State) -> Fields:
    u, v = spherical_harmonic.vor_div_to_uv_nodal(_SPHERE, state.vorticity, state.divergence, False)
    return {
        "temperature": _REFERENCE[:, None, None] + _SPHERE.to_nodal(state.temperature_variation),
        "surface_pressure": jnp.exp(_SPHERE.to_nodal(state.log_surface_pressure[0])) / _HECTOPASCAL,
        "u": u / _SPEED,
        "v": v / _SPEED,
    }


def _spectral(x: Fields, log_pressure: Array) -> State:
    wind = spherical_harmonic.uv_nodal_to_vor_div_modal(_SPHERE, _SPEED * x["u"], _SPEED * x["v"])
    others = _SPHERE.to_modal((x["temperature"], log_pressure[None]))
    return State(*wind, *_SPHERE.clip_wavenumbers(others))


def add(state: State, change: Fields) -> State:
    ratio = change["surface_pressure"] / fields(state)["surface_pressure"]
    return state + _spectral(change, jnp.log1p(ratio))


VIEW = dg.View(fields, add)


class Balanced(dg.covariance.Covariance):
    """Errors in which the wind brings the temperature and the pressure that balance it."""

    unbalanced: dg.covariance.Covariance

    @property
    def structure(self) -> PyTree:
        return self.unbalanced.structure

    @property
    def control_structure(self) -> PyTree:
        return self.unbalanced.control_structure

    def root(self, control: Array) -> Fields:
        """The geopotential has ∇²Φ = curl(f v), and the rest follows from it hydrostatically."""
        x = self.unbalanced.root(control)
        f = _SPEED * 2 * _SPECS.angular_velocity * np.sin(_SPHERE.latitudes)
        curl, _ = spherical_harmonic.uv_nodal_to_vor_div_modal(_SPHERE, f * x["u"], f * x["v"])
        geopotential = _SPHERE.to_nodal(_SPHERE.inverse_laplacian(curl))
        mass = jnp.tensordot(_hydrostatic_inverse(), geopotential, 1)
        return x | {
            "temperature": x["temperature"] + mass[:-1],
            "surface_pressure": x["surface_pressure"] + mass[-1] * 1013 * np.exp(-OROGRAPHY / 8e3),
        }


def _hydrostatic_inverse() -> Float[np.ndarray, "levels+1 levels"]:
    """From Φ to the temperatures and log pₛ. With one unknown too many, take the smoothest."""
    weights = primitive_equations.get_geopotential_weights_sigma(_LEVELS, _SPECS.R)
    forward = np.column_stack([weights, _SPECS.R * _REFERENCE])
    prior = np.diag(np.r_[0 * SIGMA, 0.01**2])
    prior[:-1, :-1] = 3**2 * np.exp(-abs(np.subtract.outer(np.log(SIGMA), np.log(SIGMA))))
    return prior @ forward.T @ np.linalg.inv(forward @ prior @ forward.T)


def first_guess(path: Path) -> State:
    """The zonal mean of a reanalysis on pressure levels, set on the model's mountains."""
    mean = xr.load_dataset(path).mean("longitude")
    mean = mean.interp(latitude=LAT, kwargs={"fill_value": "extrapolate"})
    logs, columns = np.log(mean.level.values), []
    for j, ground in enumerate(OROGRAPHY.T):
        ring = mean.isel(latitude=j)
        surface = make_interp_spline(-ring.geopotential / 9.80665, logs, k=1)(-ground)
        profiles = ring[["temperature", "u_component_of_wind"]].to_array().T
        found = make_interp_spline(logs, profiles, k=1)(surface + np.log(SIGMA)[:, None])
        columns.append((found[..., 0], found[..., 1], surface))
    t, u, surface = (np.stack(each, -1) for each in zip(*columns, strict=True))
    x = {"temperature": t - _REFERENCE[:, None, None], "u": u, "v": 0 * u}
    return jax.tree.map(jnp.asarray, _spectral(x, surface + np.log(_HECTOPASCAL)))
