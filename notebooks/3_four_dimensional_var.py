# %% [markdown]
# # 4D-Var
#
# Half of a Lorenz-96 ring is observed, five times. 3D-Var uses the first observations alone.
# 4D-Var fits a whole trajectory to them all,
#
# $$J(x) = \tfrac12 \|x - x_b\|^2_{B^{-1}} + \tfrac12 \sum_k \|y_k - H M_k(x)\|^2_{R^{-1}},$$
#
# and the model carries them to the points that nobody observes. Its adjoint comes from autodiff.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import dagrad as dg

jax.config.update("jax_enable_x64", True)
plt.style.use("tableau-colorblind10")
rng, model = np.random.default_rng(0), dg.models.Lorenz96()
truth = dg.trajectory(model, 8 + rng.normal(size=40), 500)

steps = [0, 2, 4, 6, 8]
every_other = dg.observations.Select(np.arange(0, 40, 2))
values = dg.trajectory(model, truth, steps)[:, ::2] + rng.normal(0, 0.3, (5, 20))
prior = {"background": truth + rng.normal(size=40), "background_error": 1.0}

first = dg.Observations(values=values[0], operator=every_other, error=0.3**2)
window = dg.Observations(values=values, operator=every_other, error=0.3**2, steps=steps)
analyses = {
    "3D-Var": dg.analyse(dg.Problem(**prior, observations=first), dg.Var3D()),
    "4D-Var": dg.analyse(
        dg.Problem(**prior, observations=window, model=model), dg.Var4D(incremental=False)
    ),
}
dg.plot.plot_convergence(analyses["4D-Var"])

# %% [markdown]
# ## The errors, and what the analysis knows of them
#
# The band is two standard deviations, from the inverse Hessian. It needs no truth.

# %%
figure, panels = plt.subplots(2, figsize=(10, 5), sharex=True, sharey=True, layout="constrained")
for axes, (name, analysis) in zip(panels, analyses.items(), strict=True):
    error, std = analysis.state - truth, np.sqrt(analysis.covariance.diagonal())
    axes.bar(range(40), 4 * std, 1, -2 * std, alpha=0.2)
    axes.plot(range(0, 40, 2), error[::2], "o", label="observed")
    axes.plot(range(1, 40, 2), error[1::2], "s", label="not observed")
    axes.set(
        title=f"{name}: RMS error {np.sqrt(np.mean(error**2)):.2f}", ylabel="error (model units)"
    )
panels[1].set_xlabel("position on the ring")
panels[1].legend(frameon=False, ncols=2)

# %% [markdown]
# ## The forecasts
#
# Chaos wins in the end, but the better start buys time. The line marks the last observation.

# %%
starts = {"Background": prior["background"]} | {name: each.state for name, each in analyses.items()}
figure, panels = plt.subplots(1, 3, figsize=(12, 4.5), sharey=True, layout="constrained")
for axes, (name, start) in zip(panels, starts.items(), strict=True):
    error = dg.trajectory(model, start, range(61)) - dg.trajectory(model, truth, range(61))
    mesh = axes.pcolormesh(range(40), range(61), error, cmap="RdBu_r", vmin=-8, vmax=8)
    axes.axhline(8, color="k", linestyle=":")
    axes.set(title=name, xlabel="position on the ring")
panels[0].set_ylabel("model step")
figure.colorbar(mesh, ax=panels, label="forecast − truth (model units)")
