# %% [markdown]
# # Ghil's Kalman filter
#
# Linear shallow water flows round a circle of latitude, 14,000 km long. Half is land, where wind
# and geopotential are observed every 12 hours. Half is ocean, where nothing is. The Kalman filter
# carries the error covariance with the flow, so what is learned on land drifts out to sea.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import dagrad as dg

jax.config.update("jax_enable_x64", True)

# %% [markdown]
# ## A perfect model
#
# Over land the error falls below the observations' at once. Over the ocean it takes days, and
# everywhere it tends to zero.

# %%
dg.plot.plot_ghil(dg.experiments.ghil_errors())

# %% [markdown]
# ## An imperfect model
#
# With noise at each step, the error settles to a sawtooth: what the analysis gains, the next 12
# hours lose.

# %%
dg.plot.plot_ghil(dg.experiments.ghil_errors(model_error=0.0005))

# %% [markdown]
# ## Where the error lives
#
# The expected error needs no truth. A twin experiment shows that the actual one is of that size.
# The ocean is best known just downwind of the coast.

# %%
experiment = dg.experiments.standard_experiment("ghil", "kf", cycles=40)
twin = dg.experiments.Twin(experiment.problem, jax.random.key(0))
run = dg.cycle(twin.problem, dg.KalmanFilter())

km, days = np.arange(16) * 14000 / 16, run.steps / 48
fields = {"Expected": run.spread["phi"], "Actual": abs(run.mean["phi"] - twin.truth["phi"])}
figure, panels = plt.subplots(1, 2, figsize=(11, 4.5), sharey=True, layout="constrained")
for axes, (title, field) in zip(panels, fields.items(), strict=True):
    mesh = axes.pcolormesh(
        km, days, field, cmap="cividis", vmin=0, vmax=1.3 * run.spread["phi"].max()
    )
    axes.axvline((km[7] + km[8]) / 2, color="w", linestyle="--")
    axes.set(title=title, xlabel="distance east (km): land, then ocean")
panels[0].set_ylabel("days")
figure.colorbar(mesh, ax=panels, label="size of the error in φ (m²/s²)")
