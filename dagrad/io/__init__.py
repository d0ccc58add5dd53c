"""Files: tables of reports and netCDF fields in, CF netCDF out."""

from dagrad.io.background import read_background
from dagrad.io.output import write_analysis
from dagrad.io.reports import read_reports

__all__ = ["read_background", "read_reports", "write_analysis"]
