"""The error model of a field analysis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dagrad import covariance
from dagrad.covariance.kernels import Kernel
from dagrad.errors import InputError
from dagrad.grids import LatLon
from dagrad.grids.base import EARTH_RADIUS, unit_vectors
from dagrad.linalg.checks import check_choice

KERNELS: dict[str, type[Kernel]] = {
    "exponential": covariance.Exponential,
    "matern32": covariance.Matern32,
    "matern52": covariance.Matern52,
    "gaussian": covariance.Gaussian,
    "gaspari-cohn": covariance.GaspariCohn,
}


def positions_of(lat: np.ndarray, lon: np.ndarray) -> Float[np.ndarray, "p 3"]:
    """Cartesian coordinates in metres, between which distances are chords."""
    return EARTH_RADIUS * np.stack(unit_vectors(lat, lon, np), axis=1)


class Innovations(NamedTuple):
    """Departures from a background. Those of different `times` count as independent."""

    lat: Float[np.ndarray, " p"]
    lon: Float[np.ndarray, " p"]
    values: Float[np.ndarray, " p"]
    times: Int[np.ndarray, " p"]

    def take(self, index: np.ndarray) -> "Innovations":
        return Innovations(*(column[index] for column in self))

    def positions(self) -> Float[np.ndarray, "p 3"]:
        return positions_of(self.lat, self.lon)

    def by_time(self) -> list[Int[np.ndarray, " _"]]:
        return [np.flatnonzero(self.times == time) for time in np.unique(self.times)]


@dataclass(frozen=True, kw_only=True)
class Known:
    """The statistics that the user gives. The rest are fitted."""

    correlation: str | None = None
    length: float | None = None
    background_std: float | None = None
    observation_std: float | None = None

    def __post_init__(self) -> None:
        if self.correlation is not None:
            check_choice(self.correlation, "The correlation", KERNELS)
        for name, value in [
            ("length scale", self.length),
            ("background error", self.background_std),
            ("observation error", self.observation_std),
        ]:
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"The {name} must be positive and finite; give one above 0.")


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """Correlated background errors and independent observation errors. `length` is in metres.

    With `profile` = (e, s), the background error is `background_std` √(e² + a² sin² φ), where
    a is 1 in the north and s in the south: balanced heights vary with the Coriolis parameter,
    and more in winter.
    """

    correlation: str
    length: float
    background_std: float
    observation_std: float
    profile: tuple[float, float] | None = None

    def std_at(self, lat: np.ndarray) -> np.ndarray:
        if self.profile is None:
            return np.full(np.shape(lat), self.background_std)
        equator, south = self.profile
        balanced = np.where(lat < 0, south, 1) * np.sin(np.deg2rad(lat))
        return self.background_std * np.hypot(equator, balanced)

    def between(
        self, distance: Float[np.ndarray, "*batch p p"], lat: Float[np.ndarray, "*batch p"]
    ) -> Float[np.ndarray, "*batch p p"]:
        """The covariance of innovations, H B Hᵀ + R."""
        std = self.std_at(lat)
        matrix = KERNELS[self.correlation]._profile(distance / self.length, np)
        matrix *= std[..., :, None]
        matrix *= std[..., None, :]
        diagonal = np.arange(lat.shape[-1])
        matrix[..., diagonal, diagonal] += self.observation_std**2
        return matrix

    def background_error(self, grid: LatLon) -> covariance.Spatial:
        kernel = KERNELS[self.correlation](self.length)
        return covariance.Spatial(grid, kernel, std=self.std_at(grid.lat[:, None]))
