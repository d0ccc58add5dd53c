"""What the two models share: a view of Dinosaur's spectral state, and a smooth B."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from dinosaur import spherical_harmonic
from dinosaur.coordinate_systems import CoordinateSystem
from dinosaur.primitive_equations import State
from jaxtyping import Array, PyTree

import dagrad as dg

Fields = dict[str, Array]  # "t" in K, and "u" and "v" in m/s, by (level, longitude, latitude)

# The first guess is the weather of another year, so its errors are as large as the weather.
TEMPERATURE_ERROR = 5.0  # K
WIND_ERROR = 10.0  # m/s, in each component
DIVERGENT_SHARE = 0.05  # of the wind's variance
WAVENUMBER = 12  # the variance falls off beyond it
DEPTH = 0.6  # of the vertical correlation, in the logarithm of sigma
TRUNCATION = 31


@dataclass(frozen=True)
class Atmosphere:
    """A model, and its first guess at the start of a window."""

    step: Callable[[PyTree, Array], PyTree]
    steps: int
    first_guess: PyTree
    view: dg.View
    coordinates: CoordinateSystem
    surface_pressure: np.ndarray  # of the first guess, in hPa

    @property
    def grid(self) -> dg.grids.Layered:
        sphere = self.coordinates.horizontal
        surface = dg.grids.LatLon(np.rad2deg(sphere.latitudes), np.rad2deg(sphere.longitudes))
        sigma = self.coordinates.vertical.centers
        return dg.grids.Layered(surface.transposed(), sigma, surface=1.0, log=True)


@dataclass(frozen=True)
class SpectralFields:
    """The temperature and the wind of a spectral state, at the points of its grid."""

    sphere: spherical_harmonic.Grid
    reference_temperature: np.ndarray  # at each level, in K
    unit_of_speed: float  # in m/s

    def read(self, state: State) -> Fields:
        u, v = spherical_harmonic.vor_div_to_uv_nodal(
            self.sphere, state.vorticity, state.divergence, clip=False
        )
        variation = self.sphere.to_nodal(state.temperature_variation)
        t = self.reference_temperature[:, None, None] + variation
        return {"t": t, "u": self.unit_of_speed * u, "v": self.unit_of_speed * v}

    def add(self, state: State, increment: Fields) -> State:
        vorticity, divergence = spherical_harmonic.uv_nodal_to_vor_div_modal(
            self.sphere, increment["u"] / self.unit_of_speed, increment["v"] / self.unit_of_speed
        )
        warming = self.sphere.clip_wavenumbers(self.sphere.to_modal(increment["t"]))
        return state.replace(
            vorticity=state.vorticity + vorticity,
            divergence=state.divergence + divergence,
            temperature_variation=state.temperature_variation + warming,
        )


def background_error(grid: dg.grids.Layered) -> dg.covariance.Spectral:
    """Independent errors of the temperature, the rotational wind and the divergent wind."""
    n = np.arange(TRUNCATION + 1)
    power = n / (1 + (n / WAVENUMBER) ** 2) ** 3
    apart = 3**0.5 * abs(np.subtract.outer(np.log(grid.levels), np.log(grid.levels))) / DEPTH
    vertical = (1 + apart) * np.exp(-apart)
    wind = 2 * WIND_ERROR**2  # u and v together
    variances = TEMPERATURE_ERROR**2, (1 - DIVERGENT_SHARE) * wind, DIVERGENT_SHARE * wind
    rows = scipy.linalg.block_diag(*(variance * vertical for variance in variances))
    spectra = power[:, None, None] / power.sum() * rows
    levels = dict.fromkeys(["t", "u", "v"], len(grid.levels))
    return dg.covariance.Spectral(grid, spectra, levels, winds=("u", "v"))
