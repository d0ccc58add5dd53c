"""A Matérn field on a mesh, by its differential equation (Lindgren and others 2011)."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from scipy import sparse

from dagrad._core.checks import Fault, is_traced, negative, not_finite, not_positive, refuse
from dagrad._core.conversion import as_float
from dagrad._core.tree import Scalar, Vector
from dagrad.covariance.base import Covariance
from dagrad.errors import InputError
from dagrad.grids.mesh import Mesh, areas
from dagrad.linalg.multigrid import Multigrid

_ROBIN = 1 / 1.42  # ∂u/∂n = −κ u / 1.42 keeps the variance nearly level at an edge


class MeshMatern(Covariance):
    """The field u with (κ² − ∇²) u = white noise, whose correlation is κr K₁(κr).

    That is the Matérn one of smoothness 1, with κ = √2 / length. It goes round holes and bays, and
    a product takes a time in proportion to the number of nodes. `diagonal` takes a solve for each.

    Args:
        grid: a `Mesh`, made outside `jit`. Its edges should be shorter than half the length.
        length: in the mesh's unit.
        std: a number, or one for each node. It holds to about a tenth, but less well at a corner,
            or if the length is more than a third of the domain's width.
    """

    grid: Mesh
    length: Scalar
    std: Float[Array, "*n"]
    elements: Multigrid

    def __init__(self, grid: Mesh, length: ArrayLike, *, std: ArrayLike = 1.0) -> None:
        if not isinstance(grid, Mesh) or is_traced(grid):
            raise InputError("MeshMatern takes a `grids.Mesh` that is not an argument of `jit`.")
        self.grid, self.length, self.std = grid, as_float(length, "length"), as_float(std, "std")
        if self.length.ndim or self.std.shape not in ((), grid.shape):
            raise InputError(f"length must be one number, and std one or {grid.size}.")
        refuse(self.faults())
        nodes = np.asarray(grid.coordinates, float)
        terms = _finite_elements(nodes, np.asarray(grid.triangles))
        self.elements = Multigrid(terms, nodes, grid.coordinates.dtype)

    @property
    def structure(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.grid.shape, self.length.dtype)

    def _equation(self) -> tuple[Float[Array, " 3"], Float[Array, " n"]]:
        """The weights of its terms, and the deviation of the noise that each node gathers."""
        kappa, masses = 2**0.5 / self.length, self.elements.levels[0].sums[2]
        weights = jnp.stack([jnp.ones_like(kappa), _ROBIN * kappa, kappa**2])
        return weights, kappa * jnp.sqrt(4 * math.pi * masses)

    def root(self, control: Vector) -> Vector:
        weights, noise = self._equation()
        return self.std * self.elements.solve(weights, noise * control)

    def solve(self, x: Vector) -> Vector:
        weights, noise = self._equation()
        product = self.elements.product(weights)
        return product(product(x / self.std) / noise**2) / self.std

    def faults(self) -> Iterator[Fault]:
        yield not_positive(self.length, "length")
        yield from (not_finite(self.std, "std"), negative(self.std, "std"))


def _finite_elements(nodes: np.ndarray, triangles: np.ndarray) -> list[sparse.csr_array]:
    """The stiffness of linear elements, and each node's share of the boundary and of the area."""
    corners, size = nodes[triangles], len(nodes)
    area, sides = abs(areas(corners)), np.roll(corners, -1, 1) - np.roll(corners, 1, 1)
    local = sides @ sides.mT / (4 * area[:, None, None])
    pairs = np.repeat(triangles, 3, 1).ravel(), np.tile(triangles, 3).ravel()
    stiffness = sparse.csr_array((local.ravel(), pairs), (size, size))
    edges = np.sort(np.stack([triangles, np.roll(triangles, 1, 1)], -1).reshape(-1, 2), 1)
    codes, counts = np.unique(edges @ np.array([size, 1], np.int64), return_counts=True)
    ends = np.stack(np.divmod(codes[counts == 1], size))
    lengths = np.linalg.norm(nodes[ends[0]] - nodes[ends[1]], axis=1)
    boundary = np.bincount(ends.ravel(), np.tile(lengths / 2, 2), size)
    mass = np.bincount(triangles.ravel(), np.repeat(area / 3, 3), size)
    return [stiffness, *(sparse.csr_array(sparse.diags_array(each)) for each in (boundary, mass))]
