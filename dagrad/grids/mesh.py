"""A mesh of triangles in a plane."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._core.checks import is_traced, not_finite, refuse
from dagrad._core.conversion import as_coordinates, owned
from dagrad.errors import InputError
from dagrad.grids.base import Grid, Stencil, library_of

_LEAF = 8  # triangles, before those that reach in from its neighbours


class Mesh(Grid):
    """Nodes joined by triangles. A field has a value at each node, and is linear in each triangle.

    It may have holes and bays. A place that no triangle covers is outside the grid.

    Args:
        coordinates: of the nodes, with shape (n, 2). Their unit is that of all distances.
        triangles: the three nodes of each, counted from 0, with shape (t, 3).
    """

    coordinates: Float[Array, "n 2"]
    triangles: Int[Array, "t 3"]
    # A binary tree of cells, in which node i has the children 2i and 2i + 1.
    _axes: Int[Array, " cells"]
    _cuts: Float[Array, " cells"]
    _leaves: Int[Array, "cells most"]  # the triangles that reach into each

    def __init__(self, coordinates: ArrayLike, triangles: ArrayLike) -> None:
        if is_traced(coordinates, triangles):
            raise InputError("Make the Mesh outside `jit` and `grad`.")
        self.coordinates, corners = (
            as_coordinates(coordinates, "coordinates"),
            np.asarray(triangles),
        )
        nodes = np.asarray(self.coordinates)
        if nodes.shape[1:] != (2,) or corners.shape[1:] != (3,) or corners.dtype.kind not in "iu":
            raise InputError("Give coordinates of shape (n, 2), and whole numbers of shape (t, 3).")
        refuse([not_finite(nodes, "coordinates")])
        if not np.array_equal(np.unique(corners), np.arange(len(nodes))):
            raise InputError(
                f"triangles must use every node from 0 to {len(nodes) - 1}, and no other. To drop "
                "unused nodes and renumber, see `numpy.unique(triangles, return_inverse=True)`."
            )
        if len(np.unique(np.sort(corners, 1), axis=0)) < len(corners):
            raise InputError("A triangle is listed twice.")
        flat = np.flatnonzero(areas(nodes[corners]) == 0)
        if flat.size:
            raise InputError(f"Triangle {flat[0]} has no area.")
        self.triangles = owned(corners, np.int32)
        self._axes, self._cuts, self._leaves = map(owned, _search_tree(nodes[corners]))

    @property
    def positions(self) -> Float[Array | np.ndarray, "n 2"]:
        return self.coordinates if is_traced(self) else np.asarray(self.coordinates)

    def stencil(self, points: Float[Array | np.ndarray, "p 2"]) -> Stencil:
        """The corners of each point's triangle, with its barycentric coordinates as the weights."""
        xp = jnp if is_traced(self) else library_of(points)
        tables = self.coordinates, self.triangles, self._axes, self._cuts, self._leaves
        nodes, triangles, axes, cuts, leaves = map(xp.asarray, tables)
        rows, cell = xp.arange(len(points)), xp.ones(len(points), xp.int32)
        for _ in range(len(leaves).bit_length() - 1):
            cell = 2 * cell + (points[rows, axes[cell]] > cuts[cell])
        near = triangles[leaves[cell - len(leaves)]]

        def weights(corners: Array) -> Array:
            """The areas that the point makes with each side, as shares of their sum."""
            lags = nodes[corners] - points.reshape(-1, *[1] * (corners.ndim - 1), 2)
            a, b = xp.roll(lags, -1, -2), xp.roll(lags, -2, -2)
            parts = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
            return parts / (2 * areas(nodes[corners])[..., None])

        corners = near[rows, weights(near).min(-1).argmax(1)]
        found, sides = weights(corners), abs(nodes[corners] - nodes[corners[:, :1]]).max((1, 2))
        rounding = xp.finfo(nodes.dtype).eps * (16 + abs(points).max(1) / sides)
        return Stencil(corners, found, found.min(1) >= -rounding)


def areas(corners: Float[Array | np.ndarray, "... 3 2"]) -> Float[Array | np.ndarray, "..."]:
    """Negative for a triangle whose corners run clockwise."""
    a, b = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    return (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / 2


def _search_tree(corners: Float[np.ndarray, "t 3 2"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell is cut across its longer side, with half of its triangles' centres to each side."""
    low, high, centres = corners.min(1), corners.max(1), corners.mean(1)
    depth = max(0, math.floor(math.log2(len(corners) / _LEAF)))
    axes, cuts = np.zeros(2**depth, np.int32), np.zeros(2**depth, corners.dtype)
    reaching = np.arange(len(corners))  # a triangle, once for each cell that it reaches into
    cells, homes = np.ones_like(reaching), np.ones_like(reaching)
    for level in range(depth):
        order, here = np.argsort(homes, kind="stable"), slice(2**level, 2 ** (level + 1))
        starts = np.searchsorted(homes[order], np.arange(here.start, here.stop))
        spans = np.maximum.reduceat(centres[order], starts) - np.minimum.reduceat(
            centres[order], starts
        )
        axes[here] = spans.argmax(1)
        along = centres[np.arange(len(centres)), axes[homes]]
        order, middles = np.lexsort((along, homes)), (starts + np.r_[starts[1:], len(homes)]) // 2
        cuts[here] = along[order[middles]]
        homes = 2 * homes + (np.argsort(order) >= middles[homes - here.start])
        left = low[reaching, axes[cells]] <= cuts[cells]
        right = high[reaching, axes[cells]] >= cuts[cells]
        reaching = np.r_[reaching[left], reaching[right]]
        cells = np.r_[2 * cells[left], 2 * cells[right] + 1]
    order, counts = np.argsort(cells), np.bincount(cells - 2**depth, minlength=2**depth)
    places = np.minimum(np.arange(counts.max()), np.maximum(counts - 1, 0)[:, None])
    firsts = np.minimum(np.cumsum(counts) - counts, len(order) - 1)
    return axes, cuts, reaching[order][firsts[:, None] + places].astype(np.int32)
