"""Models of one field, for 4D-Var on real reports."""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from dagrad.errors import InputError
from dagrad.experiments.reports import Field
from dagrad.experiments.screening import HOUR
from dagrad.forecast import Model
from dagrad.grids import LatLon
from dagrad.grids.base import GRAVITY
from dagrad.models import Barotropic

MODELS = ("barotropic", "persistence")
_LONGEST_STEP = 5400  # s; at T31 this is stable in winds up to 100 m/s
_TO_GEOPOTENTIAL = {
    **dict.fromkeys(["m2s-2", "m2/s2", "j/kg", "jkg-1"], 1.0),
    **dict.fromkeys(["m", "gpm", "meter", "meters", "metre", "metres"], GRAVITY),
    **dict.fromkeys(["dam", "gpdam"], 10 * GRAVITY),
}


@dataclass(frozen=True)
class Dynamics:
    model: Model
    time_step: np.timedelta64
    grid: LatLon
    balanced: bool = False


class BalancedHeight(eqx.Module):
    """The barotropic model, acting on height: the balanced part moves, and the rest stays."""

    flow: Barotropic
    to_geopotential: float

    def __call__(self, z: Float[Array, "lat lon"], step: Int[Array, ""]) -> Float[Array, "lat lon"]:
        psi = self.flow.streamfunction(z * self.to_geopotential)
        return z + self.flow.geopotential(self.flow(psi, step) - psi) / self.to_geopotential


def persistence(state: Array, step: Array) -> Array:
    return state


def dynamics_for(
    model: str | Model, background: Field, times: np.ndarray, time_step: np.timedelta64 | None
) -> Dynamics:
    """A model by name or the user's own, with a step that lands on `times` if it can."""
    if np.isnan(background.values).any():
        raise InputError(
            "The background has missing values, which a model cannot carry. Fill them."
        )
    if not isinstance(model, str) or model == "persistence":
        own = persistence if isinstance(model, str) else model
        return Dynamics(own, HOUR if time_step is None else time_step, background.grid)
    if model != "barotropic":
        raise InputError(f"Unknown model {model!r}. Use {', '.join(MODELS)}, or FILE.py:NAME.")

    grid, row = background.grid, abs(np.diff(background.grid.lat)).max()
    if not grid.periodic or min(grid.lat.max(), -grid.lat.min()) < 90 - 1.001 * row:
        raise InputError("The barotropic model is global; give a background that covers the globe.")
    units = "".join(c for c in (background.units or "").lower() if c not in " *^.")
    if units not in _TO_GEOPOTENTIAL:
        raise InputError(
            "The barotropic model needs a background of height (units m) or geopotential "
            f"(m2 s-2), but its units are {background.units!r}."
        )
    if time_step is None:
        spacing = int(np.gcd.reduce((times - times.min()).astype(int)))
        seconds = spacing / -(-spacing // _LONGEST_STEP) if spacing >= 1800 else 3600
        time_step = np.timedelta64(int(seconds), "s") if seconds % 1 == 0 else HOUR
    flow = Barotropic(dt=time_step / np.timedelta64(1, "s"))
    return Dynamics(BalancedHeight(flow, _TO_GEOPOTENTIAL[units]), time_step, flow.grid, True)
