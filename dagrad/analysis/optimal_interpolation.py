"""Optimal interpolation, global or by boxes (Gandin 1963; Lorenc 1981)."""

import math
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dagrad.analysis.gain import Joseph, gain_solution
from dagrad.analysis.method import Method, Solution, direct, require_one_time, required_background
from dagrad.analysis.pairs import Pairs, pairs_of
from dagrad.covariance import Covariance
from dagrad.errors import InputError
from dagrad.grids.base import Grid
from dagrad.linalg import tree
from dagrad.linalg.checks import as_count, not_positive, refuse
from dagrad.linalg.compiled import compiled
from dagrad.linalg.dense import matmul, whiten
from dagrad.linalg.maps import tabulate
from dagrad.linalg.tree import Vector
from dagrad.problem import Problem
from dagrad.window import Window

_NAME = "OptimalInterpolation"
_TABULATED = 4096  # up to this many observations, boxes share one table of H B Hᵀ + R


class OptimalInterpolation(Method):
    """Analyse each grid point from its covariances with the observations.

    With `Select` and `Interpolate` it uses single entries of B, and no transform.

    Args:
        radius: use only the observations within this distance of a box, in the grid's
            unit. An observation lies at the grid point that it weighs most. Without a
            radius, one solve with all observations gives the BLUE.
        box: the width of a box, in grid points along each axis. Its points share a solve.
        max_observations: the most that a box uses. It takes those nearest to its middle.
    """

    radius: float | None = eqx.field(default=None, static=True, kw_only=True)
    box: int = eqx.field(default=1, static=True, kw_only=True)
    max_observations: int = eqx.field(default=100, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.radius is not None and self.radius != math.inf:
            refuse([not_positive(self.radius, "radius")])
        as_count(self.max_observations, "max_observations")
        if as_count(self.box, "box") > 1 and self.radius is None:
            raise InputError("Boxes need a selection `radius`; give one, or leave out `box`.")

    def _solve(self, problem: Problem, throw: bool) -> Solution:
        require_one_time(problem, _NAME)
        window = Window(problem)
        pairs = pairs_of(window, required_background(window, _NAME))
        if self.radius is None:

            def spread(w: Array) -> Vector:
                return _at_each_point(window, pairs, lambda row: matmul(row, w))

            return gain_solution(window, pairs.table(), spread)

        state = tree.add(window.background, self._by_boxes(window, pairs)[0])
        misfit = window.departures(window.observe(state))
        Jo = tree.dot(misfit, window.R._solve(misfit)) / 2
        # Boxes minimise no one cost, and Jb would need B⁻¹; the history gives Jo alone.
        return direct(state, jnp.zeros_like(Jo), Jo)

    def _covariance(self, problem: Problem, state: Vector) -> Covariance:
        return _Global(problem) if self.radius is None else _Boxed(problem, self)

    def _by_boxes(self, window: Window, pairs: Pairs) -> tuple[Vector, Vector]:
        """The increment, and the variance that the observations explain."""
        grid = _grid_of(window)
        boxes, order = _tile(grid.shape, self.box)
        fields = jnp.arange(0, tree.size(window.background), grid.size)[:, None]
        d = tree.flatten(window.departures(window.observe(window.background)))
        present, places = tree.flatten(window.present), pairs.anchors % grid.size
        count = min(self.max_observations, len(d))
        table = pairs.table() if len(d) <= _TABULATED else None

        def analyse_box(index: Array) -> tuple[Array, Array]:
            points = jnp.asarray(boxes)[index]

            def distances(points: Array) -> Array:
                return jax.lax.stop_gradient(grid.distance(points[:, None], places, window.dtype))

            eligible = present
            if self.radius != math.inf:
                eligible &= distances(points).min(0) <= (self.radius or 0)
            # The squares from two opposite corners rank places as the middle of the box would.
            remoteness = (distances(points[np.array([0, -1])]) ** 2).sum(0).astype(jnp.float32)
            a = jax.lax.top_k(jnp.where(eligible, -remoteness, -jnp.inf), count)[1]
            used = eligible[a]
            S = pairs.between(a[:, None], a) if table is None else table[a[:, None], a]
            S = jnp.where(used[:, None] & used, S, jnp.eye(count, dtype=S.dtype))
            cross = pairs.cross((fields + points).ravel(), a[:, None])
            columns = jnp.where(used[:, None], jnp.column_stack([d[a], cross]), 0)
            whitened = whiten(jnp.linalg.cholesky(S), columns)
            return matmul(whitened[:, 0], whitened[:, 1:]), (whitened[:, 1:] ** 2).sum(0)

        def assemble(values: Array) -> Vector:
            by_field = values.reshape(len(boxes), len(fields), -1).swapaxes(0, 1)
            flat = by_field.reshape(len(fields), -1)[:, order].ravel()
            return tree.unflatten(flat, window.background)

        item_bytes = 8 * (boxes.shape[1] * len(d) + 4 * count**2)
        increment, explained = tabulate(jax.checkpoint(analyse_box), len(boxes), item_bytes)
        return assemble(increment), assemble(explained)


def _at_each_point(window: Window, pairs: Pairs, reduce: Any) -> Vector:
    """A function of each row of B Hᵀ, which is never held whole."""
    every = jnp.arange(len(pairs.anchors))
    value = jax.checkpoint(lambda i: reduce(pairs.cross(i, every)))
    flat = tabulate(value, tree.size(window.background), 32 * len(every))
    return tree.unflatten(flat, window.background)


def _tile(shape: tuple[int, ...], width: int) -> tuple[Int[np.ndarray, "b w"], np.ndarray]:
    """The flat indices in each box, and where among those each grid point first appears."""
    widths = [min(width, n) for n in shape]
    index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    index = np.pad(index, [(0, -n % w) for n, w in zip(shape, widths, strict=True)], mode="edge")
    split = index.reshape(
        [m for n, w in zip(index.shape, widths, strict=True) for m in (n // w, w)]
    )
    axes = range(2 * len(shape))
    boxes = split.transpose([*axes[::2], *axes[1::2]]).reshape(-1, math.prod(widths))
    return boxes, np.unique(boxes, return_index=True)[1]


def _grid_of(window: Window) -> Grid:
    sizes = [leaf.size for leaf in jax.tree.leaves(window.background)]
    for grid in window.problem._grids():
        if all(size % grid.size == 0 for size in sizes):
            return grid
    raise InputError(
        "A selection radius needs a grid that every field of the state lies on. "
        "Give one, as in `Problem(grid=grids.Regular(n))`."
    )


def _remaining(window: Window, explained: Vector) -> Vector:
    variances = required_background(window, _NAME)._diagonal()
    return jax.tree.map(lambda b, e: jnp.maximum(b - e, 0), variances, explained)


class _Global(Joseph):
    @compiled
    def _diagonal(self) -> Vector:
        window = Window(self.problem)
        pairs = pairs_of(window, required_background(window, _NAME))
        factor = jnp.linalg.cholesky(pairs.table())
        inverse = whiten(factor, jnp.eye(len(factor), dtype=factor.dtype))

        def explained(row: Float[Array, " p"]) -> Array:
            return (matmul(inverse, row) ** 2).sum()

        return _remaining(window, _at_each_point(window, pairs, explained))


class _Boxed(Covariance):
    """Each box gives the variances of its own points, and nothing between boxes."""

    problem: Problem
    method: OptimalInterpolation

    @property
    def structure(self) -> PyTree:
        return Joseph(self.problem).structure

    @compiled
    def _diagonal(self) -> Vector:
        window = Window(self.problem)
        pairs = pairs_of(window, required_background(window, _NAME))
        return _remaining(window, self.method._by_boxes(window, pairs)[1])

    def _root(self, control: Vector) -> NoReturn:
        raise InputError(
            "Optimal interpolation by boxes gives only the error variances, `diagonal()`. "
            "For the rest, leave out `radius`, or use Var3D."
        )
