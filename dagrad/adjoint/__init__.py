"""Hand-coded tangent-linear and adjoint code: load it, check it, and use it in a `Problem`."""

from dagrad.adjoint.loading import load
from dagrad.adjoint.report import Finding, Report
from dagrad.adjoint.waivers import Waiver
from dagrad.adjoint.wrap import as_model, as_operator

__all__ = ["Finding", "Report", "Waiver", "as_model", "as_operator", "load"]
