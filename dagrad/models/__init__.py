"""Models: each is called as `model(state, step)`, and its array fields are its parameters."""

from dagrad.models.barotropic import Barotropic
from dagrad.models.lorenz import Lorenz63, Lorenz96
from dagrad.models.stepping import RungeKutta

__all__ = ["Barotropic", "Lorenz63", "Lorenz96", "RungeKutta"]
