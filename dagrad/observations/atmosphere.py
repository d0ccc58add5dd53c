"""The operators of an atmosphere on sigma or hybrid levels."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dagrad._core.checks import check_choice
from dagrad._core.conversion import as_float
from dagrad._core.tree import Vector
from dagrad.errors import InputError
from dagrad.grids.base import GRAVITY, Grid
from dagrad.observations.levels import (
    OnLevels,
    Profiles,
    Values,
    as_ground,
    as_levels,
    at_places,
    between,
    downwards,
    profiles,
    unless,
)
from dagrad.observations.operators import pick

GAS_CONSTANT, LAPSE_RATE = 287.05, 0.0065  # J/(kg K) of dry air, K/m
_VAPOUR = 0.6078  # how much lighter water vapour is than dry air
_SEA_LEVEL = {"hPa": 1013.25, "Pa": 101325.0}
_UNDERGROUND = 500.0  # m below the model's ground, from which a report is outside the grid
_POWER = GAS_CONSTANT * LAPSE_RATE / GRAVITY  # of pressure, that temperature then follows

_BY_HEIGHT = ("altitude", "station")


class Atmosphere(OnLevels):
    """The levels of an atmosphere, whose methods give the operators of its usual reports.

    A level's pressure is `offset` + `sigma` × the surface pressure. Each operator takes a `where`
    whose first column is a pressure or a height, and whose others are the place on the grid. A
    report above the top level, or more than 500 m below the model's ground, is outside the grid.

    Args:
        grid: the horizontal one, such as `grids.LatLon`. Fields have the levels before its axes.
        sigma, offset: for each level, from the top down or from the ground up. Hybrid levels have
            an `offset`, as a pressure.
        orography: the height of the model's own ground, in metres.
        temperature, surface_pressure, humidity: the keys of those fields in the state. The
            temperature is in kelvin. Specific humidity, in kg/kg, makes the air lighter.
        units: of every pressure, "hPa" or "Pa".
    """

    orography: Float[Array, "..."]
    temperature: str = eqx.field(static=True)
    surface_pressure: str = eqx.field(static=True)
    humidity: str | None = eqx.field(static=True)
    units: str = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        sigma: ArrayLike,
        *,
        offset: ArrayLike = 0.0,
        orography: ArrayLike = 0.0,
        temperature: str = "temperature",
        surface_pressure: str = "surface_pressure",
        humidity: str | None = None,
        units: str = "hPa",
    ) -> None:
        check_choice(units, "units", _SEA_LEVEL)
        self.grid, self.sigma = grid, as_levels(grid, sigma, "sigma")
        self.offset = as_float(offset, "offset")
        if self.offset.shape not in ((), self.sigma.shape):
            raise InputError(f"offset has shape {self.offset.shape}, and sigma {self.sigma.shape}.")
        self.orography = as_ground(grid, orography, "orography")
        self.temperature, self.surface_pressure = temperature, surface_pressure
        self.humidity, self.units = humidity, units

    def at_pressure(self, field: str) -> Callable[[Vector, Array], Values]:
        """A field at a pressure, linearly in its logarithm.

        Below the lowest level the temperature rises by 6.5 K/km, and other fields are constant.

        Args:
            field: its key in the state.
        """
        return _Report(self, "pressure", field)

    def at_height(self, field: str) -> Callable[[Vector, Array], Values]:
        """The same at a geopotential height, in metres above the sea.

        Args:
            field: its key in the state.
        """
        return _Report(self, "altitude", field)

    def height(self) -> Callable[[Vector, Array], Values]:
        """The geopotential height of a pressure, in metres, by the hydrostatic equation."""
        return _Report(self, "height")

    def station_pressure(self) -> Callable[[Vector, Array], Values]:
        """The pressure at a station's elevation, which need not be that of the model's ground."""
        return _Report(self, "station")

    def column(self, field: str) -> Callable[[Vector, Mapping[str, Array]], Values]:
        """A retrieved column: Σ weights × (prior + kernel × (field − prior)), over its own levels.

        Its `where` is a dict with `place`, and with a row of `pressure`, `weights`, `kernel` and
        `prior` for each retrieval. The last two may be left out.

        Args:
            field: its key in the state.
        """
        return _Retrieval(self, field)

    def maps(self, state: Vector, pressures: ArrayLike) -> dict[str, Float[Array, "k *grid"]]:
        """Each field that has levels, and the "height", at these pressures over the whole grid.

        Under the ground and above the top they are extrapolated, so that a map has no holes.

        Args:
            state: a dict of fields.
            pressures: a list of levels, which becomes the first axis.
        """
        logs = jnp.log(as_levels(self.grid, pressures, "pressures"))
        sounding = _Sounding(self, state, jnp.asarray(self.grid.positions))
        shape = len(self.sigma), *self.grid.shape
        names = [name for name, field in state.items() if jnp.shape(field) == shape]

        def level(log: Array) -> dict[str, Values]:
            log = jnp.full(self.grid.size, log)
            values = {name: sounding.value(name, log) for name in names}
            return values | {"height": sounding.height(log)}

        return jax.tree.map(lambda a: a.reshape(-1, *self.grid.shape), jax.lax.map(level, logs))


class _Sounding:
    """The model's air at some places. Its levels run from the top down, and end with the ground."""

    def __init__(self, air: Atmosphere, state: Vector, places: Float[Array, "p d"]) -> None:
        self._air, self._state, self._places = air, state, places
        self.ground = at_places(air.grid, air.orography, places)
        surface = at_places(air.grid, jnp.asarray(pick(state, air.surface_pressure)), places)
        pressures = downwards(air, air.offset + air.sigma * surface[:, None])
        # A lowest level that is at the ground is moved just above it, to leave a layer between.
        pressures = jnp.minimum(pressures, 0.9999 * surface[:, None])
        self.logs = jnp.log(jnp.column_stack([pressures, surface]))

    def profiles(self, field: str) -> Profiles:
        values = profiles(self._air, self._state, field, self._places)
        warming = jnp.exp(_POWER * (self.logs[:, -1] - self.logs[:, -2]))
        last = values[:, -1] * (warming if field == self._air.temperature else 1)
        return jnp.column_stack([values, last])

    def value(self, field: str, log: Values) -> Values:
        found = between(log, self.logs, self.profiles(field))
        below = jnp.maximum(log - self.logs[:, -1], 0)
        return found * jnp.exp(_POWER * below) if field == self._air.temperature else found

    def _scale_heights(self) -> Profiles:
        air = self._air
        moist = 1 if air.humidity is None else 1 + _VAPOUR * self.profiles(air.humidity)
        return GAS_CONSTANT / GRAVITY * self.profiles(air.temperature) * moist

    def height(self, log: Values) -> Values:
        """The integral of a temperature that is linear in log p, from the ground."""
        H, logs = self._scale_heights(), self.logs
        depths = jnp.diff(logs, axis=1)
        parts = jnp.clip((logs[:, 1:] - log[:, None]) / depths, 0, 1)  # of each layer, from below
        within = (parts * depths * (H[:, 1:] - parts * jnp.diff(H, axis=1) / 2)).sum(1)
        above = H[:, 0] * jnp.maximum(logs[:, 0] - log, 0)
        below = H[:, -1] * jnp.expm1(_POWER * jnp.maximum(log - logs[:, -1], 0)) / _POWER
        return self.ground + within + above - below

    def log_pressure(self, height: Values) -> Values:
        """The inverse of that, by Newton's method. The function is nearly straight."""
        H = self._scale_heights()

        def newton(miss: Callable[[Values], Values], log: Values) -> Values:
            for _ in range(4):
                found, slope = jax.jvp(miss, (log,), (jnp.ones_like(log),))
                log -= found / jnp.minimum(slope, -H.min(1) / 2)
            return log

        def divide(slopes: Callable[[Values], Values], miss: Values) -> Values:
            return miss / slopes(jnp.ones_like(miss))

        guess = self.logs[:, -1] - (height - self.ground) / H.mean(1)
        return jax.lax.custom_root(lambda log: self.height(log) - height, guess, newton, divide)


def _standard_pressure(height: Values) -> Values:
    """As a share of that at the sea, with a constant temperature above 11 km."""
    share = (1 - LAPSE_RATE * jnp.minimum(height, 11e3) / 288.15) ** (1 / _POWER)
    return share * jnp.exp(-jnp.maximum(height - 11e3, 0) * GRAVITY / (GAS_CONSTANT * 216.65))


class _Report(eqx.Module):
    air: Atmosphere
    kind: str = eqx.field(static=True)
    field: str | None = eqx.field(default=None, static=True)

    @property
    def grid(self) -> Grid:
        return self.air.grid

    @property
    def coordinates(self) -> tuple[str, ...]:
        return "elevation" if self.kind == "station" else "level", "lat", "lon"

    @property
    def units(self) -> str | None:
        if self.field is None:
            return self.air.units if self.kind == "station" else "m"
        return {self.air.temperature: "K", self.air.humidity: "kg/kg"}.get(self.field)

    @property
    def level_units(self) -> str | None:
        return {"station": None, "altitude": "m"}.get(self.kind, self.air.units)

    def __call__(self, state: Vector, where: Float[Array, "p d"]) -> Values:
        air, level, sea = self.air, where[:, 0], _SEA_LEVEL[self.air.units]
        sounding, is_height = _Sounding(air, state, where[:, 1:]), self.kind in _BY_HEIGHT
        log = sounding.log_pressure(level) if is_height else jnp.log(level)
        if self.field is not None:
            values = sounding.value(self.field, log)
        else:
            values = jnp.exp(log) if is_height else sounding.height(log)
        # By the standard atmosphere, so that no report comes or goes as the state changes.
        pressure = sea * _standard_pressure(level) if is_height else level
        surface = sea * _standard_pressure(sounding.ground)
        top = (air.offset + air.sigma * surface[:, None]).min(1)
        bottom = sea * _standard_pressure(sounding.ground - _UNDERGROUND)
        return unless((pressure < 0.999 * top) | (pressure > bottom), values)


class _Retrieval(eqx.Module):
    air: Atmosphere
    field: str = eqx.field(static=True)

    def __call__(self, state: Vector, where: Mapping[str, Array]) -> Values:
        if not isinstance(where, Mapping) or not {"place", "pressure", "weights"} <= set(where):
            raise InputError("a column's `where` is a dict with place, pressure and weights.")
        sounding, prior = _Sounding(self.air, state, where["place"]), where.get("prior", 0)
        logs = jnp.log(jnp.maximum(where["pressure"], 1e-6))  # the top may be at 0
        model = jax.vmap(lambda log: sounding.value(self.field, log), 1, 1)(logs)
        return (where["weights"] * (prior + where.get("kernel", 1) * (model - prior))).sum(1)
