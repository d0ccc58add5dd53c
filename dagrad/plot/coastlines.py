"""The world's coasts and largest lakes, from Natural Earth's 1:50m data (public domain)."""

import functools
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

# Over fewer degrees than this, the data's errors of a few kilometres would mislead.
_NARROWEST = 2.0


@functools.cache
def _outlines() -> Float[np.ndarray, "2 points"]:
    """Longitudes and latitudes, with NaN between the lines."""
    with np.load(Path(__file__).with_name("coastlines.npz")) as stored:
        return np.insert(stored["steps"].cumsum(1) / 100, stored["starts"], np.nan, axis=1)


def draw_coasts(axes: Axes) -> None:
    """Within the axes' present limits, whose longitudes may start anywhere."""
    (west, east), (south, north) = sorted(axes.get_xlim()), sorted(axes.get_ylim())
    if max(east - west, north - south) < _NARROWEST:
        return
    turns = range(int((west + 180) // 360), int((east + 180) // 360) + 1)
    lon, lat = np.hstack([np.c_[_outlines(), [np.nan] * 2] + [[360 * i], [0]] for i in turns])
    near = (lon > west - 2) & (lon < east + 2) & (lat > south - 2) & (lat < north + 2)
    kept = near | np.roll(near, 1)  # one more, to break the line
    lon, lat = np.where(near, [lon, lat], np.nan)[:, kept]
    # Unlike `plot`, this leaves them out of the limits when something is drawn later.
    axes.add_artist(Line2D(lon, lat, color="0.1", linewidth=0.45, gid="coastlines"))
