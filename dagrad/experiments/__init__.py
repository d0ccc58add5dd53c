"""Whole analyses of reports and of time series, and twin experiments."""

from dagrad._data.fields import Field
from dagrad._data.reports import Reports
from dagrad._data.series import Series
from dagrad.experiments.ghil import ghil_errors
from dagrad.experiments.standard import standard_experiment
from dagrad.experiments.sweeps import sweep
from dagrad.experiments.twin import Twin
from dagrad.mapping.cycling.reanalysis import Reanalysis, cycle_reports
from dagrad.mapping.field_analysis import analyse_reports
from dagrad.mapping.height_and_wind import analyse_balanced
from dagrad.mapping.levels import LevelsAnalysis, analyse_levels
from dagrad.mapping.result import FieldAnalysis
from dagrad.mapping.verification import Verification, verify
from dagrad.series.analysis import SeriesAnalysis, analyse_series

__all__ = [
    "Field",
    "FieldAnalysis",
    "LevelsAnalysis",
    "Reanalysis",
    "Reports",
    "Series",
    "SeriesAnalysis",
    "Twin",
    "Verification",
    "analyse_balanced",
    "analyse_levels",
    "analyse_reports",
    "analyse_series",
    "cycle_reports",
    "ghil_errors",
    "standard_experiment",
    "sweep",
    "verify",
]
