"""Learning through assimilation: fit fields of a problem, or estimate them with the state."""

from dagrad.learning.augmented import augment, parameters_of
from dagrad.learning.fitting import Fit, fit
from dagrad.learning.likelihood import log_likelihood
from dagrad.learning.storage import load, save

__all__ = ["Fit", "augment", "fit", "load", "log_likelihood", "parameters_of", "save"]
