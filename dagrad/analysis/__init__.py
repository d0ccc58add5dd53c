"""The methods of `analyse`, one in each file, and the base of your own."""

from dagrad.analysis._base.ensemble_method import EnsembleMethod
from dagrad.analysis._base.method import Method, Solution
from dagrad.analysis._base.sample import Sample
from dagrad.analysis._base.window import Window
from dagrad.analysis._posterior.quantities import Uncertainty

__all__ = ["EnsembleMethod", "Method", "Sample", "Solution", "Uncertainty", "Window"]
