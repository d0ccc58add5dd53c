"""One covariance for each part of a state, and plain variances as covariances."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, naming
from dagrad._core.conversion import as_floats
from dagrad._core.tree import Vector
from dagrad.covariance.base import Covariance, Entries, is_covariance, solve_or_nan
from dagrad.covariance.decoder import Decoder
from dagrad.covariance.matrices import Dense, Diagonal
from dagrad.covariance.nonlinear import is_linear
from dagrad.errors import InputError


class Block(Covariance):
    """Errors that are independent between the parts of a pytree state.

    Args:
        parts: laid out like the state, with a covariance or plain variances in each place.
    """

    parts: PyTree

    def __init__(self, parts: PyTree) -> None:
        self.parts = as_floats(parts, "parts", keep=is_whole)

    def _map(self, function: Callable[..., PyTree], *vectors: Vector) -> PyTree:
        def on_part(part: Covariance | Callable | Array, *pieces: Vector) -> PyTree:
            if callable(part):
                part = Decoder(part)
            elif not isinstance(part, Covariance):
                square = part.ndim == 2 and part.shape[0] == part.shape[1]
                part = Dense(part) if square else Diagonal(part)
            return function(part, *pieces)

        return jax.tree.map(on_part, self.parts, *vectors, is_leaf=is_whole)

    def _list(self) -> list[Covariance]:
        return jax.tree.leaves(self._map(lambda c: c), is_leaf=is_covariance)

    @property
    def structure(self) -> PyTree:
        return self._map(lambda c: c.structure)

    @property
    def control_structure(self) -> PyTree:
        return self._map(lambda c: c.control_structure)

    def root(self, control: Vector) -> Vector:
        return self._map(lambda c, v: c.root(v), control)

    def apply(self, x: Vector) -> Vector:
        return self._map(lambda c, v: c.apply(v), x)

    def solve(self, x: Vector) -> Vector:
        return self._map(solve_or_nan, x)

    def diagonal(self) -> Vector:
        return self._map(lambda c: c.diagonal())

    def entries(self) -> Entries:
        blocks = [(tree.size(part.structure), part.entries()) for part in self._list()]

        def entries(i: Array, j: Array) -> Array:
            total = jnp.zeros((), tree.dtype(self.structure))
            for size, lookup in blocks:
                within = (i >= 0) & (i < size) & (j >= 0) & (j < size)
                total += jnp.where(within, lookup(i.clip(0, size - 1), j.clip(0, size - 1)), 0)
                i, j = i - size, j - size
            return total

        return entries

    def faults(self) -> Iterator[Fault]:
        for part in self._list():
            yield from part.faults()

    def __mul__(self, factor: ArrayLike) -> Covariance:
        if is_linear(self):
            return super().__mul__(factor)
        return Block(scaled_parts(self.parts, factor))

    def adapted(self, like: PyTree) -> Covariance:
        parts, layout = jax.tree.flatten_with_path(filled_in(self.parts, like), is_leaf=is_whole)
        try:
            pieces = layout.flatten_up_to(like)
        except (ValueError, TypeError):
            return super().adapted(like)
        conformed = []
        for (path, part), piece in zip(parts, pieces, strict=True):
            with naming(f"part {jax.tree_util.keystr(path)}"):
                conformed.append(as_covariance(part, piece) if jax.tree.leaves(piece) else piece)
        return Block(layout.unflatten(conformed))


def scaled_parts(parts: PyTree, factor: ArrayLike) -> PyTree:
    """Covariances, decoders or plain variances, each times the factor."""

    def scaled(part: Covariance | Callable | Array) -> Covariance | Array:
        return (Decoder(part) if callable(part) else part) * factor

    return jax.tree.map(scaled, parts, is_leaf=is_whole)


def filled_in(parts: PyTree, like: PyTree) -> PyTree:
    """Dicts of parts, with the keys that they lack because the state has no unknown there."""
    if not (isinstance(parts, dict) and isinstance(like, dict)):
        return parts
    gaps = {key: part for key, part in like.items() if not jax.tree.leaves(part)}
    both = {key: filled_in(part, like.get(key)) for key, part in parts.items()}
    return type(parts)(both) if gaps.keys() <= parts.keys() else gaps | both


def is_whole(value: PyTree) -> bool:
    """Whether this is a covariance or a decoder, and not plain variances or a tree of parts."""
    return is_covariance(value) or callable(value)


def as_covariance(value: PyTree, like: PyTree) -> Covariance:
    """A covariance on `like`, from a covariance or from plain variances."""
    if is_covariance(value):
        return value.adapted(like)
    if callable(value):
        return Decoder(value).adapted(like)
    if not eqx.is_array(value):
        return Block(value).adapted(like)
    n = tree.size(like)
    if value.shape in ((), (n,)) or tree.same_shapes(value, like):
        return Diagonal(value).adapted(like)
    if value.shape == (n, n):
        return Dense(value).adapted(like)
    raise InputError(
        f"it has shape {value.shape}, but must act on shape {tree.shapes(like)}. "
        f"Give one variance, {n} variances, or a matrix of shape {(n, n)}."
    )
