"""Whole analyses of a table of reports, and twin experiments."""

from dagrad.experiments.field_analysis import analyse_reports
from dagrad.experiments.ghil import ghil_errors
from dagrad.experiments.height_and_wind import analyse_balanced
from dagrad.experiments.reports import Field, Reports
from dagrad.experiments.standard import standard_experiment
from dagrad.experiments.sweeps import sweep
from dagrad.experiments.twin import Twin
from dagrad.experiments.verification import verify

__all__ = [
    "Field",
    "Reports",
    "Twin",
    "analyse_balanced",
    "analyse_reports",
    "ghil_errors",
    "standard_experiment",
    "sweep",
    "verify",
]
