"""Scores against reports that the analysis did not see."""

from dataclasses import dataclass

import numpy as np

from dagrad.diagnostics.gross_errors import gross_errors
from dagrad.diagnostics.statistics import Innovations
from dagrad.experiments.field_analysis import FieldAnalysis
from dagrad.experiments.reports import Reports, Sampler
from dagrad.experiments.screening import Screening


@dataclass(frozen=True, kw_only=True)
class Verification:
    count: int
    left_out: dict[str, int]
    background_rmse: float
    analysis_rmse: float


def verify(analysis: FieldAnalysis, reports: Reports) -> Verification:
    """RMS differences from other reports, screened as the analysed ones were.

    Gross errors are judged among these reports alone, never by the analysis under test.
    """
    screening = Screening(reports, analysis.background)
    slots = screening.assign(analysis.times, analysis.reach)
    kept, grid = screening.reports, analysis.background.grid
    before = kept.values - screening.sample(analysis.background)
    analysed = Sampler(grid, kept.lat, kept.lon)(analysis.values.reshape(-1, *grid.shape))
    after = kept.values - analysed[slots, np.arange(len(slots))]
    rejected = gross_errors(Innovations(kept.lat, kept.lon, before, slots), analysis.statistics)
    screening.drop("gross error", rejected)
    return Verification(
        count=len(screening.reports),
        left_out=screening.left_out,
        background_rmse=float(np.sqrt(np.mean(before[~rejected] ** 2))),
        analysis_rmse=float(np.sqrt(np.mean(after[~rejected] ** 2))),
    )
