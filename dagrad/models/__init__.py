"""Models: each is called as `model(state, step)`, and its array fields are its parameters."""

from dagrad.models.barotropic import Barotropic
from dagrad.models.corrected import Corrected
from dagrad.models.kuramoto_sivashinsky import KuramotoSivashinsky
from dagrad.models.linear_shallow_water import LinearShallowWater
from dagrad.models.lorenz import Lorenz63, Lorenz96, TwoScaleLorenz96
from dagrad.models.shallow_water import ShallowWater
from dagrad.models.stepping import RungeKutta

__all__ = [
    "Barotropic",
    "Corrected",
    "KuramotoSivashinsky",
    "LinearShallowWater",
    "Lorenz63",
    "Lorenz96",
    "RungeKutta",
    "ShallowWater",
    "TwoScaleLorenz96",
]
