"""Random numbers that depend on the step alone, so that a run is the same however it is cut up."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from dagrad._core import tree
from dagrad._core.checks import check_choice
from dagrad.covariance.base import Covariance
from dagrad.covariance.nonlinear import root_of
from dagrad.errors import InputError

Seed: TypeAlias = UInt32[Array, "2"] | None

# Checkpoints rely on the order.
USES = ("start", "model", "analysis", "additive", "rotation", "truth", "stochastic")


def as_seed(key: Any) -> Seed:
    """Two plain words from a key of any kind, which files and NumPy can hold."""
    if key is None:
        return None
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if typed and key.shape == ():
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if getattr(key, "dtype", None) == jnp.uint32 and key.shape == (2,):
        return key
    raise InputError(
        f"key must be one random key, such as `jax.random.key(0)`, not {key!r:.60}. "
        "For several, use `jax.vmap`."
    )


def key_for(seed: Seed, use: str, step: Any = 0) -> PRNGKeyArray:
    check_choice(use, "use", USES)
    if seed is None:
        raise InputError("This method draws random numbers; give `key=jax.random.key(0)`.")
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return jax.random.fold_in(key, jnp.asarray(step).astype(jnp.uint32) * 8 + USES.index(use))


def sampler(C: Covariance, count: int) -> Callable[[PRNGKeyArray], Float[Array, "count n"]]:
    """A function that draws from N(0, C), with C factorised once."""
    like = C.control_structure
    root, layout = root_of(C), tree.Layout(like)

    def draw(key: PRNGKeyArray) -> Array:
        white = jax.random.normal(key, (count, tree.size(like)), tree.dtype(like))
        return jax.vmap(root)(layout.unflatten(white))

    return draw
