# %% [markdown]
# # What 4D-Var gains from time
#
# Half of a Lorenz-96 ring is observed, five times. 3D-Var uses the first observations alone.
# 4D-Var uses them all, and the model carries them to the points that nobody observes.
#
# Open this file with Jupytext, or run it as a script.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import dagrad as dg

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
model = dg.models.Lorenz96()
truth = dg.trajectory(model, 8 + rng.normal(size=40), 500)

steps = [0, 2, 4, 6, 8]
every_other = dg.observations.Select(np.arange(0, 40, 2))
values = dg.trajectory(model, truth, steps)[:, ::2] + rng.normal(0, 0.3, (5, 20))
prior = {"background": truth + rng.normal(size=40), "background_error": 1.0}

# %%
first = dg.Observations(values=values[0], operator=every_other, error=0.3**2)
window = dg.Observations(values=values, operator=every_other, error=0.3**2, steps=steps)
analyses = {
    "3D-Var": dg.analyse(dg.Problem(**prior, observations=first), dg.Var3D()),
    "4D-Var": dg.analyse(dg.Problem(**prior, observations=window, model=model), dg.Var4D()),
}

# %% [markdown]
# The band is two standard deviations, from the inverse Hessian. It needs no truth.

# %%
figure, panels = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
for axes, (name, analysis) in zip(panels, analyses.items(), strict=True):
    error, std = analysis.state - truth, np.sqrt(analysis.covariance.diagonal())
    axes.fill_between(range(40), -2 * std, 2 * std, alpha=0.25)
    axes.plot(error, "o")
    axes.set_title(f"{name}: RMS error {np.sqrt(np.mean(error**2)):.2f}")
