"""The filters by their names on the command line, with settings that need no tuning."""

from typing import Any

from dagrad.filters.denkf import DEnKF
from dagrad.filters.enkf import EnKF
from dagrad.filters.etkf import ETKF
from dagrad.filters.finite_size import FiniteSizeEnKF
from dagrad.filters.iterative import IterativeEnsembleSmoother
from dagrad.filters.kalman import ExtendedKalmanFilter, KalmanFilter
from dagrad.filters.letkf import LETKF
from dagrad.filters.local_particle import LocalParticleFilter
from dagrad.filters.particle import ParticleFilter
from dagrad.filters.rank_histogram import RankHistogramFilter
from dagrad.filters.reduced_rank import ReducedRankKalmanFilter
from dagrad.filters.serial import SerialEnSRF
from dagrad.filters.unscented import UnscentedKalmanFilter

UNTUNED = {"members": 40, "inflation": "adaptive"}
FILTERS: dict[str, tuple[Any, dict[str, Any]]] = {
    "kf": (KalmanFilter, {}),
    "ekf": (ExtendedKalmanFilter, {}),
    "ukf": (UnscentedKalmanFilter, {}),
    "rrkf": (ReducedRankKalmanFilter, {}),
    "enkf": (EnKF, UNTUNED),
    "denkf": (DEnKF, UNTUNED),
    "enkf-n": (FiniteSizeEnKF, {"members": 40}),
    "etkf": (ETKF, UNTUNED),
    "letkf": (LETKF, UNTUNED | {"members": 20}),
    "serial": (SerialEnSRF, UNTUNED),
    "rhf": (RankHistogramFilter, UNTUNED),
    "ienks": (IterativeEnsembleSmoother, UNTUNED | {"lag": 1}),
    "particle": (ParticleFilter, {}),
    "lnetf": (LocalParticleFilter, UNTUNED | {"members": 80}),
}
