"""How well a run went: from its innovations, against a truth, and by observation."""

from dagrad.diagnostics.impact import degrees_of_freedom, observation_impact
from dagrad.diagnostics.innovations import desroziers, innovation_statistics
from dagrad.diagnostics.scores import crps, gaussian_crps, rank_histogram, rms_spread, rmse
from dagrad.diagnostics.separation import hollingsworth_lonnberg

__all__ = [
    "crps",
    "degrees_of_freedom",
    "desroziers",
    "gaussian_crps",
    "hollingsworth_lonnberg",
    "innovation_statistics",
    "observation_impact",
    "rank_histogram",
    "rms_spread",
    "rmse",
]
