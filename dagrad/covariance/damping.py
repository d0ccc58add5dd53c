"""A preconditioner that knows only B: it shortens steps in the waves that B favours.

Observations fix those waves best, so they have the Hessian's largest eigenvalues. Damping them
about tenfold saves up to half of the iterations under an even network. It costs little under an
uneven one, where more would.
"""

import jax
import jax.numpy as jnp

from dagrad._core import tree
from dagrad._core.tree import Map
from dagrad.covariance.base import Covariance, Wrapping, is_covariance
from dagrad.covariance.block import Block
from dagrad.covariance.circulant import Circulant
from dagrad.covariance.spatial import Spatial
from dagrad.grids import Regular
from dagrad.linalg.maps import prepared

_STRENGTH = 10


def damping(B: Covariance) -> Map | None:
    """On the control, if every field has a known spectrum. To damp only some does harm."""
    like = B.control_structure
    if isinstance(B, Wrapping) and tree.same_shapes(like, B.inner.control_structure):
        inner = damping(B.inner)
        return inner and (lambda control: tree.typed(inner(control), control))
    if isinstance(B, Block):
        parts, layout = jax.tree.flatten(B.parts, is_leaf=is_covariance)
        maps: list = [damping(part) if is_covariance(part) else None for part in parts]
        if not all(maps):
            return None
        return lambda control: layout.unflatten(
            each(piece) for each, piece in zip(maps, layout.flatten_up_to(control), strict=True)
        )
    if not isinstance(B, Spatial) or not isinstance(B.grid, Regular):
        return None
    waves = Circulant(B.grid, B.kernel, like.shape)
    damp = prepared(lambda control: waves.damped(control, _STRENGTH), like)
    return lambda control: damp(jnp.asarray(control, like.dtype))
