"""Whole analyses of reports and of time series, and twin experiments."""

from dagrad.experiments.field_analysis import analyse_reports
from dagrad.experiments.fields import Field
from dagrad.experiments.ghil import ghil_errors
from dagrad.experiments.height_and_wind import analyse_balanced
from dagrad.experiments.reports import Reports
from dagrad.experiments.result import FieldAnalysis
from dagrad.experiments.series import Series
from dagrad.experiments.series_analysis import SeriesAnalysis, analyse_series
from dagrad.experiments.standard import standard_experiment
from dagrad.experiments.sweeps import sweep
from dagrad.experiments.twin import Twin
from dagrad.experiments.verification import Verification, verify

__all__ = [
    "Field",
    "FieldAnalysis",
    "Reports",
    "Series",
    "SeriesAnalysis",
    "Twin",
    "Verification",
    "analyse_balanced",
    "analyse_reports",
    "analyse_series",
    "ghil_errors",
    "standard_experiment",
    "sweep",
    "verify",
]
