# %% [markdown]
# # Bayes and BLUE in one dimension
#
# A forecast says 19 °C, give or take 2. A thermometer says 22 °C, give or take 1. Bayes' rule
# multiplies the two densities. If both are Gaussian, the product is Gaussian too, and its mean is
# the best linear unbiased estimate:
#
# $$x_a = x_b + \frac{B}{B + R}\,(y - x_b), \qquad \frac{1}{A} = \frac{1}{B} + \frac{1}{R}.$$

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import dagrad as dg

jax.config.update("jax_enable_x64", True)
plt.style.use("tableau-colorblind10")


def room(reading, error=1.0):
    seen = dg.Observations(values=reading, operator=lambda x: x, error=error)
    return dg.Problem(background=[19.0], background_error=2.0**2, observations=seen)


analysis = dg.analyse(room([22.0]), dg.BLUE())
mean, std = analysis.state[0], analysis.covariance.diagonal()[0] ** 0.5

x = np.linspace(12, 27, 601)
product = norm.pdf(x, 19, 2) * norm.pdf(22, x, 1)
posterior = product / np.trapezoid(product, x)

figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
axes.plot(x, norm.pdf(x, 19, 2), "--", label="prior: the forecast")
axes.plot(x, norm.pdf(22, x, 1), ":", label="likelihood: the thermometer")
axes.fill_between(x, posterior, color="C2", alpha=0.5, label="their product")
axes.plot(x, norm.pdf(x, mean, std), "k", label=f"BLUE: {mean:.1f} ± {std:.2f} °C")
axes.set(xlabel="temperature (°C)", ylabel="density (1/°C)")
axes.legend(frameon=False)

# %% [markdown]
# ## When the thermometer may be broken
#
# BLUE follows the reading however absurd it is. An error law with heavier tails gives way instead.
# `vmap` solves all the readings at once.

# %%
readings = np.linspace(4, 34, 121)
laws = {
    "Gaussian": 1.0,
    "Huber": dg.observations.Huber(1.0),
    "Student t": dg.observations.StudentT(1.0),
}
figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
for (name, law), style in zip(laws.items(), ["-", "--", "-."], strict=True):
    states = jax.vmap(lambda y, law=law: dg.analyse(room(y, law), dg.Var3D()).state)(
        readings[:, None]
    )
    axes.plot(readings, states, style, label=name)
axes.set(xlabel="reading (°C)", ylabel="analysis (°C)")
axes.legend(frameon=False)

# %% [markdown]
# ## From a point to a line
#
# Along a road, errors at nearby places are alike, so each thermometer corrects its surroundings.
# Far from all of them, the analysis and its error return to the background's.

# %%
road, km = dg.grids.Regular(201, spacing=0.5), np.linspace(0, 100, 201)
B = dg.covariance.Spatial(road, dg.covariance.Matern52(10.0), std=2.0)
truth, places = 19 + B.sample(jax.random.key(0)), np.array([8, 15, 22, 24, 47, 55.0])
operator = dg.observations.Interpolate(road, places)
y = operator(truth) + np.random.default_rng(0).normal(0, 0.4, 6)
seen = dg.Observations(values=y, operator=operator, error=0.4**2)
line = dg.analyse(
    dg.Problem(background=np.full(201, 19.0), background_error=B, observations=seen), dg.BLUE()
)

band = 2 * line.covariance.diagonal() ** 0.5
figure, axes = plt.subplots(figsize=(10, 3.8), layout="constrained")
axes.fill_between(km, line.state - band, line.state + band, alpha=0.2, label="± 2 standard errors")
axes.plot(km, line.state, label="analysis")
axes.plot(km, truth, "--", label="truth")
axes.errorbar(places, y, 0.8, fmt="ko", label="thermometers")
axes.set(xlabel="distance (km)", ylabel="temperature (°C)")
figure.legend(frameon=False, ncols=4, loc="outside upper center")
