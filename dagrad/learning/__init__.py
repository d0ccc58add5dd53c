"""Learning through assimilation: fit parameters, train networks, and work with PyTorch."""

from dagrad.learning.augmented import augment, parameters_of
from dagrad.learning.error_bars import error_bars
from dagrad.learning.fitting import Fit, fit
from dagrad.learning.likelihood import log_likelihood
from dagrad.learning.pytorch import as_torch, from_torch
from dagrad.learning.recurrent import Recurrent
from dagrad.learning.stitched import Stitched
from dagrad.learning.storage import load, save
from dagrad.learning.training import train

__all__ = [
    "Fit",
    "Recurrent",
    "Stitched",
    "as_torch",
    "augment",
    "error_bars",
    "fit",
    "from_torch",
    "load",
    "log_likelihood",
    "parameters_of",
    "save",
    "train",
]
