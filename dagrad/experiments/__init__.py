"""Whole analyses: from a table of reports to a field, with nothing to tune."""

from dagrad.experiments.field_analysis import analyse_reports
from dagrad.experiments.reports import Field, Reports
from dagrad.experiments.verification import verify

__all__ = ["Field", "Reports", "analyse_reports", "verify"]
