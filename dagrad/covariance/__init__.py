"""Error covariances, as operators. They add with `+` and scale with `*`."""

from dagrad.covariance.balance import Geostrophic
from dagrad.covariance.base import Covariance
from dagrad.covariance.block import Block
from dagrad.covariance.decoder import Decoder
from dagrad.covariance.diffusion import Diffusion
from dagrad.covariance.ensemble import Ensemble
from dagrad.covariance.kernels import Exponential, GaspariCohn, Gaussian, Kernel, Matern32, Matern52
from dagrad.covariance.latent import Latent
from dagrad.covariance.matrices import Dense, Diagonal, LowRank
from dagrad.covariance.mesh import MeshMatern
from dagrad.covariance.separable import Separable
from dagrad.covariance.spatial import Spatial
from dagrad.covariance.spectral import Spectral
from dagrad.covariance.transformed import Anamorphosis, Log, Logit

__all__ = [
    "Anamorphosis",
    "Block",
    "Covariance",
    "Decoder",
    "Dense",
    "Diagonal",
    "Diffusion",
    "Ensemble",
    "Exponential",
    "GaspariCohn",
    "Gaussian",
    "Geostrophic",
    "Kernel",
    "Latent",
    "Log",
    "Logit",
    "LowRank",
    "Matern32",
    "Matern52",
    "MeshMatern",
    "Separable",
    "Spatial",
    "Spectral",
]
