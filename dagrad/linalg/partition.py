"""Any pytree, made fit to leave `jax.jit` and `jax.vmap`."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array


class Packed(eqx.Module):
    """A pytree whose arrays stay leaves, while its functions and settings become static."""

    arrays: list[Array | None]
    others: tuple[Any, ...] = eqx.field(static=True)
    layout: Any = eqx.field(static=True)

    def __init__(self, tree: Any) -> None:
        leaves, self.layout = jax.tree.flatten(tree)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

    def unpack(self) -> Any:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.layout.unflatten(other if array is None else array for array, other in pairs)
