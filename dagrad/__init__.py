"""Differentiable data assimilation in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "BLUE",
    "ETKF",
    "LETKF",
    "PSAS",
    "Analysis",
    "AnalysisError",
    "CostFunction",
    "Cycled",
    "DigitalFilter",
    "EnKF",
    "EnVar",
    "ExtendedKalmanFilter",
    "FilterWarning",
    "Hybrid",
    "InputError",
    "IterativeEnsembleSmoother",
    "KalmanFilter",
    "Observations",
    "OptimalInterpolation",
    "ParticleFilter",
    "PolynomialFit",
    "Problem",
    "ReducedRankKalmanFilter",
    "Run",
    "SerialEnSRF",
    "Status",
    "SuccessiveCorrection",
    "Var3D",
    "Var4D",
    "adjoint",
    "analyse",
    "check_adjoint",
    "check_gradient",
    "covariance",
    "cycle",
    "diagnostics",
    "experiments",
    "grids",
    "io",
    "learning",
    "linalg",
    "models",
    "observations",
    "perturbed_analyses",
    "plot",
    "smooth",
    "trajectory",
    "update",
]

if TYPE_CHECKING:
    from dagrad import (
        adjoint,
        covariance,
        diagnostics,
        experiments,
        grids,
        io,
        learning,
        linalg,
        models,
        observations,
        plot,
    )
    from dagrad._core.status import Status
    from dagrad.adjoint.check import check_adjoint, check_gradient
    from dagrad.analysis._base.cost import CostFunction
    from dagrad.analysis._base.driver import Analysis, analyse
    from dagrad.analysis.blue import BLUE
    from dagrad.analysis.digital_filter import DigitalFilter
    from dagrad.analysis.early import PolynomialFit, SuccessiveCorrection
    from dagrad.analysis.envar import EnVar
    from dagrad.analysis.optimal_interpolation import OptimalInterpolation
    from dagrad.analysis.perturbed import perturbed_analyses
    from dagrad.analysis.psas import PSAS
    from dagrad.analysis.variational import Var3D, Var4D
    from dagrad.errors import AnalysisError, FilterWarning, InputError
    from dagrad.filters._run.driver import cycle
    from dagrad.filters._run.run import Run
    from dagrad.filters._run.update import update
    from dagrad.filters.cycled import Cycled
    from dagrad.filters.enkf import EnKF
    from dagrad.filters.etkf import ETKF
    from dagrad.filters.hybrid import Hybrid
    from dagrad.filters.iterative import IterativeEnsembleSmoother
    from dagrad.filters.kalman import ExtendedKalmanFilter, KalmanFilter
    from dagrad.filters.letkf import LETKF
    from dagrad.filters.particle import ParticleFilter
    from dagrad.filters.reduced_rank import ReducedRankKalmanFilter
    from dagrad.filters.serial import SerialEnSRF
    from dagrad.filters.smoother import smooth
    from dagrad.forecast import trajectory
    from dagrad.observations.instrument import Observations
    from dagrad.problem import Problem

# Names load on first use, so that `dagrad --help` does not wait for JAX.
_HOMES = {
    "Analysis": "analysis._base.driver",
    "AnalysisError": "errors",
    "BLUE": "analysis.blue",
    "CostFunction": "analysis._base.cost",
    "Cycled": "filters.cycled",
    "DigitalFilter": "analysis.digital_filter",
    "ETKF": "filters.etkf",
    "EnKF": "filters.enkf",
    "EnVar": "analysis.envar",
    "ExtendedKalmanFilter": "filters.kalman",
    "FilterWarning": "errors",
    "Hybrid": "filters.hybrid",
    "InputError": "errors",
    "IterativeEnsembleSmoother": "filters.iterative",
    "KalmanFilter": "filters.kalman",
    "LETKF": "filters.letkf",
    "Observations": "observations.instrument",
    "OptimalInterpolation": "analysis.optimal_interpolation",
    "PSAS": "analysis.psas",
    "ParticleFilter": "filters.particle",
    "PolynomialFit": "analysis.early",
    "Problem": "problem",
    "ReducedRankKalmanFilter": "filters.reduced_rank",
    "Run": "filters._run.run",
    "SerialEnSRF": "filters.serial",
    "Status": "_core.status",
    "SuccessiveCorrection": "analysis.early",
    "Var3D": "analysis.variational",
    "Var4D": "analysis.variational",
    "analyse": "analysis._base.driver",
    "check_adjoint": "adjoint.check",
    "check_gradient": "adjoint.check",
    "cycle": "filters._run.driver",
    "perturbed_analyses": "analysis.perturbed",
    "smooth": "filters.smoother",
    "trajectory": "forecast",
    "update": "filters._run.update",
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
