"""Error statistics by maximum likelihood of the innovations (Dee 1995)."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dagrad.diagnostics.statistics import Innovations, Known, Statistics

FEWEST = 8  # observations; below this the likelihood is too flat to say anything
_BLOCK = 800
_BLOCKS = 3
_SHAPES = ("exponential", "matern32", "matern52", "gaussian")


class _Block(NamedTuple):
    distance: Float[np.ndarray, "p p"]
    lat: Float[np.ndarray, " p"]
    values: Float[np.ndarray, " p"]


def _blocks(innovations: Innovations) -> list[_Block]:
    """Sets of observations whose likelihoods are added, at a cost that stays bounded.

    A crowded time gives a thinned set, which shows the long distances, and two
    neighbourhoods, which show the short ones.
    """
    rng, positions = np.random.default_rng(0), innovations.positions()
    chosen, budget = [], _BLOCKS * _BLOCK**2
    for index in sorted(innovations.by_time(), key=len, reverse=True):
        sets = [index]
        if len(index) > _BLOCK:
            centres = positions[rng.choice(index, _BLOCKS - 1)]
            nearby = KDTree(positions[index]).query(centres, _BLOCK)[1]
            sets = [rng.choice(index, _BLOCK, replace=False), *index[nearby]]
        budget -= sum(len(each) ** 2 for each in sets)
        if budget >= 0:
            chosen += sets
    return [
        _Block(cdist(positions[i], positions[i]), innovations.lat[i], innovations.values[i])
        for i in chosen
    ]


def _deviance(blocks: list[_Block], trial: Statistics, rescale: bool) -> tuple[float, Statistics]:
    """−2 log likelihood for each value. With `rescale`, at the best common scale of both errors."""
    count, squares, log_determinant = sum(len(block.values) for block in blocks), 0.0, 0.0
    for distance, lat, values in blocks:
        matrix = trial.between(distance, lat)
        matrix.flat[:: len(matrix) + 1] *= 1 + 1e-10
        factor = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        squares += (scipy.linalg.solve_triangular(factor, values, lower=True) ** 2).sum()
        log_determinant += 2 * np.log(np.diag(factor)).sum()
    variance = max(squares / count, 1e-12) if rescale else 1.0
    scaled = replace(
        trial,
        background_std=float(trial.background_std * variance**0.5),
        observation_std=float(trial.observation_std * variance**0.5),
    )
    return (squares / variance + log_determinant) / count + np.log(variance), scaled


def _maximise(
    blocks: list[_Block],
    start: Statistics,
    known: Known,
    lengths: tuple[float, float],
    fit_profile: bool = False,
) -> tuple[float, Statistics]:
    rescale = known.background_std is None and known.observation_std is None
    free: dict[str, tuple[float, float, float]] = {}  # start, least, most
    if known.length is None:
        free["length"] = start.length, *lengths
    if known.background_std is None and not rescale:
        free["background_std"] = _around(start.background_std, 1e-2, 1e2)
    if known.observation_std is None:
        free["observation_std"] = (
            start.observation_std,
            *_around(start.background_std, 1e-2, 10)[1:],
        )
    if fit_profile:
        free |= {"equator": (0.2, 0.02, 10), "south": (1, 0.25, 4)}

    def evaluate(logs: np.ndarray) -> tuple[float, Statistics]:
        values = dict(zip(free, np.exp(logs).tolist(), strict=True))
        profile = (values.pop("equator"), values.pop("south")) if fit_profile else start.profile
        return _deviance(blocks, replace(start, profile=profile, **values), rescale)

    table = np.log(list(free.values())).reshape(-1, 3)
    if not free:
        return evaluate(table[:, 0])
    best = scipy.optimize.minimize(
        lambda logs: evaluate(logs)[0],
        table[:, 0].clip(table[:, 1], table[:, 2]),
        method="L-BFGS-B",
        bounds=table[:, 1:],
        options={"ftol": 1e-6, "gtol": 1e-4, "eps": 1e-5},
    )
    return evaluate(best.x)


def _around(value: float, least: float, most: float) -> tuple[float, float, float]:
    return value, least * value, most * value


def can_fit(innovations: Innovations) -> bool:
    return len(innovations.values) >= FEWEST and bool(np.ptp(innovations.values) > 0)


def fit_statistics(
    innovations: Innovations,
    known: Known,
    width: float,
    *,
    profile: tuple[float, float] | Literal["fit"] | None = None,
) -> Statistics:
    """The likeliest correlation shape, length and error sizes, of those not `known`.

    `width` is the size of the domain in metres. Where `can_fit` is false, the first
    guess stands: a tenth of the width, and observations three times as good as the background.
    """
    size = known.background_std or float(np.sqrt(np.mean(innovations.values**2))) or 1.0
    start = Statistics(
        correlation=known.correlation or "matern32",
        length=known.length or width / 10,
        background_std=size,
        observation_std=known.observation_std or size / 3,
        profile=None if isinstance(profile, str) else profile,
    )
    if not can_fit(innovations):
        return start
    blocks, lengths = _blocks(innovations), (width / 1000, 2 * width)
    fits = []
    for shape in [known.correlation] if known.correlation else _SHAPES:
        fits.append(_maximise(blocks, replace(start, correlation=shape), known, lengths))
        # The shapes run from rough to smooth, and the likelihood has one peak along them.
        if len(fits) > 1 and fits[-1][0] > fits[-2][0]:
            break
        start = fits[-1][1]
    best = min(fits, key=lambda fit: fit[0])[1]
    if profile == "fit" and known.background_std is None:
        return _maximise(blocks, best, known, lengths, fit_profile=True)[1]
    return best
