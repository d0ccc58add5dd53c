"""Differentiable data assimilation in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "BLUE",
    "PSAS",
    "Analysis",
    "AnalysisError",
    "CostFunction",
    "InputError",
    "Observations",
    "OptimalInterpolation",
    "Problem",
    "Status",
    "Var3D",
    "Var4D",
    "analyse",
    "covariance",
    "experiments",
    "grids",
    "io",
    "linalg",
    "models",
    "observations",
    "plot",
    "trajectory",
]

if TYPE_CHECKING:
    from dagrad import covariance, experiments, grids, io, linalg, models, observations, plot
    from dagrad.analysis.blue import BLUE
    from dagrad.analysis.cost import CostFunction
    from dagrad.analysis.driver import Analysis, analyse
    from dagrad.analysis.optimal_interpolation import OptimalInterpolation
    from dagrad.analysis.psas import PSAS
    from dagrad.analysis.variational import Var3D, Var4D
    from dagrad.errors import AnalysisError, InputError
    from dagrad.forecast import trajectory
    from dagrad.linalg.status import Status
    from dagrad.observations.instrument import Observations
    from dagrad.problem import Problem

# Names load on first use, so that `dagrad --help` does not wait for JAX.
_HOMES = {
    "Analysis": "analysis.driver",
    "AnalysisError": "errors",
    "BLUE": "analysis.blue",
    "CostFunction": "analysis.cost",
    "InputError": "errors",
    "Observations": "observations.instrument",
    "OptimalInterpolation": "analysis.optimal_interpolation",
    "PSAS": "analysis.psas",
    "Problem": "problem",
    "Status": "linalg.status",
    "Var3D": "analysis.variational",
    "Var4D": "analysis.variational",
    "analyse": "analysis.driver",
    "trajectory": "forecast",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"dagrad.{_HOMES[name]}"), name)
        return globals()[name]
    if name in __all__:
        return import_module(f"dagrad.{name}")
    raise AttributeError(f"module 'dagrad' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
