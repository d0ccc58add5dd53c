"""How well a run went: from its innovations, against a truth, and by observation."""

from dagrad.diagnostics.design import Choice, choose_observations
from dagrad.diagnostics.impact import observation_impact
from dagrad.diagnostics.innovations import desroziers, innovation_statistics
from dagrad.diagnostics.scores import crps, gaussian_crps, rank_histogram, rms_spread, rmse
from dagrad.diagnostics.separation import hollingsworth_lonnberg
from dagrad.diagnostics.signal import (
    Information,
    Shares,
    averaging_kernel,
    degrees_of_freedom,
    information,
)

__all__ = [
    "Choice",
    "Information",
    "Shares",
    "averaging_kernel",
    "choose_observations",
    "crps",
    "degrees_of_freedom",
    "desroziers",
    "gaussian_crps",
    "hollingsworth_lonnberg",
    "information",
    "innovation_statistics",
    "observation_impact",
    "rank_histogram",
    "rms_spread",
    "rmse",
]
