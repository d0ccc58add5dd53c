# %% [markdown]
# # Learning through assimilation
#
# The truth is a Lorenz-96 ring with a drag that our model lacks. We see half of it at each time,
# with noise. A filter turns those observations into a likelihood, which has a gradient, so a
# small network can learn the missing term without ever seeing the truth.

# %%
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import dagrad as dg

jax.config.update("jax_enable_x64", True)
plt.style.use("tableau-colorblind10")
rng, key = np.random.default_rng(0), jax.random.key(0)


class Ring(eqx.Module):
    extra: eqx.Module

    def __call__(self, x):
        advection = (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1)
        return advection - x + 10 + jax.vmap(self.extra)(x / 5)


def drag(x):
    return -3 * jnp.tanh(2 * x)


nature = dg.models.RungeKutta(Ring(drag), 0.05)
truth = dg.trajectory(nature, rng.normal(2, 3, 12), 200 + np.arange(200))
values = truth + rng.normal(0, 0.5, truth.shape)
values = np.where((np.arange(200)[:, None] + np.arange(12)) % 2, np.nan, values)

network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=key)
problem = dg.Problem(
    background=np.full(12, 2.0),
    background_error=9.0,
    observations=dg.Observations(values=values, operator=lambda x: x, error=0.25, steps=range(200)),
    model=dg.models.RungeKutta(Ring(network), 0.05),
    model_error=0.05,
)

# %% [markdown]
# `fit` trains the network and the size of the model's error together. As the network improves, less
# is left for noise to explain.

# %%
method = dg.ExtendedKalmanFilter()
fit = dg.learning.fit(
    problem, method, ["model.rhs.extra", "model_error"], optimiser=optax.adam(0.1), steps=60
)

x = np.linspace(*np.quantile(truth, [0.01, 0.99]), 100)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
left.plot(fit.losses)
left.set(xlabel="step of Adam", ylabel="− log-likelihood for each observation (nats)")
right.plot(x, drag(x / 5), "k", label="truth")
right.plot(x, jax.vmap(network)(x / 5), ":", label="before")
right.plot(x, jax.vmap(fit.problem.model.rhs.extra)(x / 5), "--", label="learned")
right.set(xlabel="x (model units)", ylabel="missing term of dx/dt (model units)")
right.legend(frameon=False)

# %% [markdown]
# The filter is the better for it.

# %%
runs = {"before": dg.cycle(problem, method), "learned": dg.cycle(fit.problem, method)}
dg.plot.plot_errors(runs, truth, units="model units")
