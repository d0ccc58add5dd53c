"""How well a run went: from its innovations alone, or against a truth."""

from dagrad.diagnostics.innovations import desroziers, innovation_statistics
from dagrad.diagnostics.scores import crps, gaussian_crps, rank_histogram, rms_spread, rmse

__all__ = [
    "crps",
    "desroziers",
    "gaussian_crps",
    "innovation_statistics",
    "rank_histogram",
    "rms_spread",
    "rmse",
]
