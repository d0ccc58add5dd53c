# %% [markdown]
# # Structure functions in two dimensions
#
# The increment is $B H^T (H B H^T + R)^{-1} d$. With one observation it is a column of $B H^T$,
# so a single-observation experiment draws the covariance itself.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import dagrad as dg
from dagrad.covariance import Diffusion, Gaussian, Geostrophic, Spatial
from dagrad.observations import Interpolate

jax.config.update("jax_enable_x64", True)
grid, km = dg.grids.Regular((41, 41), spacing=50e3), np.linspace(0, 2000, 41)
east, north = np.meshgrid(km, km)


def at(*places, field=None):
    """An operator for places given as (east, north) in km."""
    return Interpolate(grid, 1e3 * np.array(places)[:, ::-1], field=field)


def increment(B, operator, values, R=0.1):
    zero = jax.tree.map(lambda a: np.zeros(a.shape), B.structure)
    seen = dg.Observations(values=values, operator=operator, error=R)
    return dg.analyse(
        dg.Problem(background=zero, background_error=B, observations=seen), dg.PSAS()
    ).state


def draw(fields, places=(), unit="K"):
    figure, row = plt.subplots(
        1, len(fields), figsize=(4.2 * len(fields) + 1, 4.2), sharey=True, layout="constrained"
    )
    limit = max(abs(field).max() for field in fields.values())
    for axes, (title, field) in zip(row, fields.items(), strict=True):
        filled = axes.contourf(km, km, field, np.linspace(-limit, limit, 22), cmap="RdBu_r")
        axes.plot(*np.reshape(places, (-1, 2)).T, "k+")
        axes.set(title=title, xlabel="east (km)", aspect=1)
    row[0].set_ylabel("north (km)")
    figure.colorbar(
        filled, ax=row, label=f"increment ({unit})", ticks=plt.MaxNLocator(6), shrink=0.85
    )
    return row


# %% [markdown]
# ## Variance and length scale that vary
#
# Each of two stations reads 1 K above the background. Where the background is less certain the
# increment grows, and its peak moves off the station. Where its errors are broader, so is the
# increment.

# %%
pair = (500, 1000), (1500, 1000)
plain = Spatial(grid, Gaussian(200e3))
forms = {
    "Uniform": plain,
    "Variance grows northward": Spatial(grid, Gaussian(200e3), std=np.exp((north - 1000) / 400)),
    "Length grows eastward": Diffusion(grid, 1e3 * (50 + east / 10)),
}
draw({title: increment(B, at(*pair), [1.0, 1.0]) for title, B in forms.items()}, pair)

# %% [markdown]
# ## Correlated observation errors
#
# Two readings whose errors are alike say little about their mean, and much about their difference.

# %%
close, values = [(850, 1000), (1150, 1000)], [1.5, 0.5]
errors = {"Independent errors": np.eye(2), "Errors correlated at 0.9": [[1, 0.9], [0.9, 1]]}
draw({title: increment(plain, at(*close), values, R) for title, R in errors.items()}, close)

# %% [markdown]
# ## Integral observations
#
# An instrument that sees the mean along a path spreads its increment along it. Two crossed paths
# begin to locate the anomaly, as in tomography.

# %%
along = np.linspace(0, 1, 30)[:, None]
rising, level = at(*(300 + along * [1400, 1400])), at(*([200, 1300] + along * [1600, 0]))


def path_means(x):
    return jax.numpy.stack([rising(x).mean(), level(x).mean()])


cases = {"One path": [1.0, np.nan], "Two paths": [1.0, 1.0]}
row = draw({title: increment(plain, path_means, y) for title, y in cases.items()})
for axes in row:
    axes.plot([300, 1700], [300, 1700], "k--")
row[1].plot([200, 1800], [1300, 1300], "k--")

# %% [markdown]
# ## Geostrophic winds
#
# With height and wind in balance, a high reading brings a clockwise flow north of the equator.
# A westerly wind brings a low to its north and a high to its south.

# %%
middle = 1000, 1000
balanced = Geostrophic(grid, Spatial(grid, Gaussian(300e3), std=1e6), coriolis=1e-4, gravity=9.81)
found = {
    "One height, 10 m high": increment(balanced, at(middle, field="z"), [10.0]),
    "One westerly wind, 4 m/s": increment(balanced, at(middle, field="u"), [4.0]),
}
row = draw({title: state["z"] for title, state in found.items()}, middle, "m")
for axes, state in zip(row, found.values(), strict=True):
    arrows = axes.quiver(
        km[::2], km[::2], state["u"][::2, ::2], state["v"][::2, ::2], scale=60, minlength=0
    )
    axes.quiverkey(arrows, 0.12, 0.05, 4, "4 m/s", labelpos="E")
