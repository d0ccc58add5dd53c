"""Laws of error, and ready-made operators. Any pure JAX function is an operator too."""

from dagrad.observations.laws import GaussianPlusFlat, Huber, Law, LogDensity, StudentT
from dagrad.observations.mixture import Mixture, ambiguous
from dagrad.observations.operators import Integrate, Interpolate, Select

__all__ = [
    "GaussianPlusFlat",
    "Huber",
    "Integrate",
    "Interpolate",
    "Law",
    "LogDensity",
    "Mixture",
    "Select",
    "StudentT",
    "ambiguous",
]
