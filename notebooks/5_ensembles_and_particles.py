# %% [markdown]
# # Ensembles and particles
#
# ## Too few members
#
# Lorenz-96 has 13 growing directions. An ETKF with 24 members spans them. With 8 it cannot: its
# spread stays small while its error grows past the climate's. Localisation lets each place combine
# the same 8 members in its own way.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import dagrad as dg

jax.config.update("jax_enable_x64", True)
plt.style.use("tableau-colorblind10")
key = jax.random.key(0)

twin = dg.experiments.Twin(
    dg.experiments.standard_experiment("lorenz96", "etkf", cycles=600).problem, key
)
methods = {
    "ETKF, 24": dg.ETKF(members=24, inflation=1.03),
    "ETKF, 8": dg.ETKF(members=8, inflation=1.05),
    "LETKF, 8": dg.LETKF(members=8, inflation=1.04, half_width=7.0),
}
runs = {name: dg.cycle(twin.problem, each, key=key, throw=False) for name, each in methods.items()}
dg.plot.plot_errors(runs, twin.truth, units="model units")

# %% [markdown]
# Real work has no truth, but the innovations tell. Their χ² should average 1.

# %%
print({name: bool(run.diverged) for name, run in runs.items()})
dg.plot.plot_innovations(runs["LETKF, 8"], units="model units")

# %% [markdown]
# ## When the forecast is not Gaussian
#
# A small cloud on the Lorenz-63 attractor is torn between its two wings. Then only z is observed,
# which is the same on both. The ETKF moves every member by a linear rule, and some land off the
# attractor. The particle filter only chooses among its members.

# %%
model, rng = dg.models.Lorenz63(), np.random.default_rng(0)
attractor = dg.trajectory(model, np.array([1.5, -1.5, 25.5]), range(6000))
cloud = jax.vmap(lambda x: dg.trajectory(model, x, 70))(rng.normal([0, 0, 20], 1.0, (400, 3)))
seen = dg.Observations(values=[35.0], operator=lambda x: x[2:], error=2.0**2)
updates = {
    "ETKF": dg.ETKF(),
    "Particle filter": dg.ParticleFilter(threshold=1.0, regularisation=0.0),
}

figure, panels = plt.subplots(1, 2, figsize=(11, 4.8), sharey=True, layout="constrained")
for axes, (name, method) in zip(panels, updates.items(), strict=True):
    after = dg.update(cloud, seen, method, key=key).ensemble
    axes.plot(attractor[:, 0], attractor[:, 2], color="0.85", linewidth=0.5)
    axes.plot(cloud[:, 0], cloud[:, 2], ".", markersize=4, label="forecast")
    axes.plot(after[:, 0], after[:, 2], "x", markersize=4, label="analysis")
    axes.axhline(35, color="k", linestyle=":", label="observed z")
    axes.set(title=name, xlabel="x (model units)")
panels[0].set_ylabel("z (model units)")
panels[0].legend(frameon=False, loc="lower left")

# %% [markdown]
# Over many cycles, that halves the error. It takes 800 particles for 3 unknowns, and the number
# needed grows exponentially with the observations.

# %%
scores = {
    name: dg.experiments.standard_experiment("lorenz63", name, cycles=400).sweep()
    for name in ("etkf", "particle")
}
dg.plot.plot_scores(scores, "Lorenz-63")
