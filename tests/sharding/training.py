"""Run in each of two processes: training on both, against that on one device.

python -m tests.sharding.training ADDRESS PROCESS FOLDER
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import dagrad as dg


def loss(variance, values, key):
    seen = dg.Observations(values=values, operator=np.eye(3), error=1.0)
    problem = dg.Problem(background=np.zeros(3), background_error=variance**2, observations=seen)
    state = dg.analyse(problem, dg.BLUE(), throw=False).state
    return ((state - 0.5 - 0.01 * jax.random.normal(key, (3,))) ** 2).sum()


def trained(epochs, **settings):
    values = np.random.default_rng(0).normal(1, 1, (14, 3))
    values[::3, 1] = np.nan
    given = {"loss": loss, "validation": values[9:], "batch_size": 4, "epochs": epochs}
    found = dg.learning.train(np.ones(3), values[:9], key=jax.random.key(0), **given, **settings)
    return np.hstack([found.learned, found.losses, found.validation])


if __name__ == "__main__":
    address, process, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, 2, process)
    expected, shared = trained(3), {"devices": jax.devices(), "checkpoint": folder / "shared.npz"}
    trained(2, **shared)
    error = abs(trained(3, **shared) - expected).max()
    own, message = shared | {"checkpoint": folder / f"{process}.npz"}, ""
    trained(1, **own)
    try:
        trained(2, **own)
    except dg.InputError as refusal:
        message = str(refusal)
    print(json.dumps({"error": error, "message": message}))
