"""Error covariances, as operators. They add with `+` and scale with `*`."""

from dagrad.covariance.base import Covariance
from dagrad.covariance.block import Block
from dagrad.covariance.decoder import Decoder
from dagrad.covariance.ensemble import Ensemble
from dagrad.covariance.kernels import Exponential, GaspariCohn, Gaussian, Matern32, Matern52
from dagrad.covariance.matrices import Dense, Diagonal, LowRank
from dagrad.covariance.spatial import Spatial

__all__ = [
    "Block",
    "Covariance",
    "Decoder",
    "Dense",
    "Diagonal",
    "Ensemble",
    "Exponential",
    "GaspariCohn",
    "Gaussian",
    "LowRank",
    "Matern32",
    "Matern52",
    "Spatial",
]
