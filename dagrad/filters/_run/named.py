"""The filters by their names on the command line, with settings that need no tuning."""

from typing import Any

from dagrad.filters.enkf import EnKF
from dagrad.filters.etkf import ETKF
from dagrad.filters.iterative import IterativeEnsembleSmoother
from dagrad.filters.kalman import ExtendedKalmanFilter, KalmanFilter
from dagrad.filters.letkf import LETKF
from dagrad.filters.particle import ParticleFilter
from dagrad.filters.reduced_rank import ReducedRankKalmanFilter
from dagrad.filters.serial import SerialEnSRF

UNTUNED = {"members": 40, "inflation": "adaptive"}
FILTERS: dict[str, tuple[Any, dict[str, Any]]] = {
    "kf": (KalmanFilter, {}),
    "ekf": (ExtendedKalmanFilter, {}),
    "rrkf": (ReducedRankKalmanFilter, {}),
    "enkf": (EnKF, UNTUNED),
    "etkf": (ETKF, UNTUNED),
    "letkf": (LETKF, UNTUNED | {"members": 20}),
    "serial": (SerialEnSRF, UNTUNED),
    "ienks": (IterativeEnsembleSmoother, UNTUNED | {"lag": 1}),
    "particle": (ParticleFilter, {}),
}
