"""The sizes of background and observation errors, from how innovations covary with distance."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import ArrayLike, Float

from dagrad.covariance.kernels import Kernel, Matern32, profile_of
from dagrad.errors import InputError
from dagrad.grids.base import Grid


class Separation(NamedTuple):
    """The fit, and the binned covariances that it was made to.

    Attributes:
        background_std, observation_std: the two errors, in the innovations' unit.
        length: of the background errors' correlation, in the unit of `sites`.
        distances, covariances: those of each bin.
    """

    background_std: float
    observation_std: float
    length: float
    distances: Float[np.ndarray, " bins"]
    covariances: Float[np.ndarray, " bins"]


def hollingsworth_lonnberg(
    innovations: ArrayLike, sites: Grid, *, kernel: type[Kernel] = Matern32, bins: int = 30
) -> Separation:
    """Split innovations into background and observation error (Hollingsworth and Lönnberg 1986).

    Only background errors correlate between sites. So the covariances, carried to distance zero,
    give their variance, and the rest is the observations'.

    Args:
        innovations: y − H(xb), of shape (times, sites). NaN is missing, and each site's mean is
            taken out.
        sites: their geometry, such as `grids.SpherePoints`.
        kernel: the class of the correlation that is fitted. The default is `covariance.Matern32`.
        bins: how many ranges of distance the pairs of sites are sorted into.
    """
    d = np.asarray(innovations, float)
    if d.ndim != 2 or not isinstance(sites, Grid) or d.shape[1] != sites.size or len(d) < 2:
        raise InputError(
            f"innovations has shape {d.shape}; give (times, sites), and their geometry."
        )
    present = np.isfinite(d)
    counts = present.sum(0)
    d = np.where(present, d - np.where(present, d, 0).sum(0) / np.maximum(counts, 1), 0)
    d *= np.sqrt(counts / np.maximum(counts - 1, 1))
    present = (present & (counts > 1)).astype(float)
    i, j = np.triu_indices(sites.size, 1)
    sums, pairs = (d.T @ d)[i, j], (present.T @ present)[i, j]
    distance = np.asarray(sites.distance(i, j))  # type: ignore
    if np.count_nonzero(pairs) < 6 or not distance.any():
        raise InputError("Too few sites report together; give at least four, at different places.")
    # The bins are narrowest at short distances, on which the intercept depends most.
    slot = np.minimum(np.sqrt(distance / distance.max()) * bins, bins - 1).astype(int)
    n, total, far = (np.bincount(slot, each) for each in (pairs, sums, pairs * distance))
    n, covariances, distances = n[n > 0], total[n > 0] / n[n > 0], far[n > 0] / n[n > 0]
    variance = (d**2).sum() / present.sum()

    def misses(p: np.ndarray) -> np.ndarray:
        curve = p[0] * profile_of(kernel(1.0), distances / (distance.max() * np.exp(p[1])))
        return n**0.25 * (curve - covariances / max(variance, 1e-300))

    share, scale = scipy.optimize.least_squares(misses, [0.5, -2], bounds=([0, -9], [1, 2])).x
    stds = np.sqrt([share * variance, (1 - share) * variance]).tolist()
    return Separation(
        stds[0], stds[1], float(distance.max() * np.exp(scale)), distances, covariances
    )
