"""The formula of optimal interpolation, for grid points in JAX and for stations in NumPy."""

from typing import Any

from jaxtyping import Float

from dagrad.grids.base import library_of
from dagrad.linalg.dense import whiten


def interpolate(
    factor: Float[Any, "p p"], d: Float[Any, " p"], cross: Float[Any, "p m"]
) -> tuple[Float[Any, " m"], Float[Any, " m"], Float[Any, " p"]]:
    """At m points, the increment cᵀS⁻¹d and the variance cᵀS⁻¹c that it explains; and L⁻¹d.

    `factor` is L, where L Lᵀ = S = H B Hᵀ + R, and each c is a column of `cross`, which is H B.
    """
    whitened = whiten(factor, library_of(cross).column_stack([d, cross]))
    d, cross = whitened[:, 0], whitened[:, 1:]
    return (d[:, None] * cross).sum(0), (cross**2).sum(0), d
