"""Foreign code, in a process whose pool has one thread."""

import os
import subprocess
import sys

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, dagrad as dg

x = np.ones(10**6, np.float32)
square = dg.adjoint.as_operator(np.square, lambda x, d: 2 * x * d, lambda x, d: 2 * x * d, at=x)
slope = jax.jit(jax.vmap(jax.grad(lambda x: square(square(x)).sum())))
for factor in range(1, 6):  # a program whose input is not ready runs on the pool's thread
    assert (slope(factor * jnp.abs(np.array([x, x]))) == 4 * factor**3).all()
"""


def test_a_large_state_does_not_wait_for_a_second_thread():
    environment = os.environ | {"PJRT_NPROC": "1"}
    subprocess.run([sys.executable, "-c", PROGRAM], env=environment, check=True, timeout=300)
