"""Random keys as plain numbers."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from dagrad.errors import InputError

Seed: TypeAlias = UInt32[Array, "2"] | None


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
