"""Files: tables of reports and netCDF fields in, CF netCDF and xarray out."""

from dagrad.io.background import read_background, read_ensemble
from dagrad.io.output import write_analysis
from dagrad.io.reports import read_reports
from dagrad.io.runs import to_xarray

__all__ = ["read_background", "read_ensemble", "read_reports", "to_xarray", "write_analysis"]
