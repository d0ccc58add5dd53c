"""Where the state lies, and how an observation's weight falls with its distance."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._core import tree
from dagrad._core.checks import Fault, inspectable, not_positive
from dagrad._core.conversion import as_float, setting
from dagrad._core.tree import Vector
from dagrad._tracing.branches import fall_back_if
from dagrad.covariance.kernels import GaspariCohn
from dagrad.enlarged import Augmented
from dagrad.errors import InputError
from dagrad.grids.base import Grid, length, library_of, places_of
from dagrad.grids.fields import GLOBAL, grounded, sites_on
from dagrad.grids.layered import Layered
from dagrad.grids.neighbours import Cells, Places, gaps, squared_distance
from dagrad.linalg.dense import matmul
from dagrad.linalg.maps import in_batches
from dagrad.observations import tables
from dagrad.states import is_complex, is_real
from dagrad.system import System, grids_of

_SEARCHED = 2048  # with more observations than this, a search for the near ones pays
_NEAR = 128


class Geometry(eqx.Module):
    """The grid's points in a flat space, and the point that each entry of the state lies at."""

    grid: Grid
    points: Float[Array, "g e"]
    sites: Int[Array | np.ndarray, " n"]  # GLOBAL for entries with no place, such as parameters
    half_width: Float[Array, "*p"]  # one, or one for each observation
    vertical: Float[Array, "*p"] | None  # likewise, along the last axis of the flat space

    @property
    def has_one_width(self) -> bool:
        return not any(map(np.ndim, jax.tree.leaves((self.half_width, self.vertical))))

    @property
    def least_widths(self) -> Float[Array, " e"]:
        """Along each axis."""
        widths = jnp.full(len(self.grid.periods), jnp.min(self.half_width))
        return widths if self.vertical is None else widths.at[-1].set(jnp.min(self.vertical))

    def taper(self, a: Places, b: Places, of: ArrayLike) -> Array:
        """Between the nearest points of two places, at the widths `of` these observations."""

        def chosen(widths: Array) -> Array:
            return jnp.asarray(widths)[of][..., None, None] if jnp.ndim(widths) else widths

        width = chosen(self.half_width)
        *across, last = gaps(a, b, self.grid.periods)
        last = last if self.vertical is None else last * width / chosen(self.vertical)
        return GaspariCohn(1.0).profile((length(*across, last) / width).min((-1, -2)))

    def cells(
        self, places: Places, present: Array, searched: Places
    ) -> Callable[[Places, int], tuple[Array, Array]]:
        """`Cells.nearest` for any of the `searched` places, with the reach of the widest taper."""
        width = jnp.max(self.half_width)
        squash = jnp.ones(len(self.grid.periods), places.centres.dtype)
        if self.vertical is not None:
            squash = squash.at[-1].set(width / jnp.max(self.vertical))
        periods = self.grid.periods
        margin = 0 if searched.halves is None else squash * searched.extents(periods).max(0)
        cells = Cells(tree.scale(squash, places), present, 2 * width, periods, margin)
        return lambda place, count: cells.nearest(tree.scale(squash, place), count)


class Taper(NamedTuple):
    """The Gaspari-Cohn function of distance, on indices that broadcast together."""

    geometry: Any
    places: Places  # all that each observation reads

    @property
    def order(self) -> Int[Array, " p"]:
        """In which to take the observations one at a time: the widest first.

        A narrow one would move all that a wide one predicts, but only a part of what it reads.
        """
        if self.places.halves is None:
            return jnp.arange(len(self.places.centres))
        extents = self.places.extents(self.geometry.grid.periods) / self.geometry.least_widths
        return jnp.argsort(-extents.sum(1))

    def to_state(self, i: Int[Array, "..."], a: Int[Array, "..."]) -> Float[Array, "..."]:
        """The weight between entries of the state and observations.

        Args:
            i: indices into the flat state.
            a: indices of observations.
        """
        sites, points = jnp.asarray(self.geometry.sites)[i], jnp.asarray(self.geometry.points)
        taper = self.geometry.taper(Places(points[sites]), self.places.at(a), a)
        return jnp.where(sites == GLOBAL, 1, taper)

    def between(self, a: Int[Array, "..."], b: Int[Array, "..."]) -> Float[Array, "..."]:
        """The weight between two observations, at the widths of the second.

        Args:
            a, b: their indices.
        """
        return self.geometry.taper(self.places.at(a), self.places.at(b), b)

    def sums(self, values: Float[Array, "m p"]) -> Float[Array, "m n"]:
        """For each entry of the flat state, the tapered sum of each row over the observations.

        Args:
            values: rows with one value for each observation.
        """
        geometry, places, (m, p) = self.geometry, self.places, values.shape
        points, every = jnp.asarray(geometry.points), jnp.arange(p)
        nearest = (
            geometry.cells(places, (values != 0).any(0), Places(points)) if p > _SEARCHED else None
        )

        def at(sites: Array) -> Array:
            here = Places(points[sites, None])

            def over_all() -> Array:
                return matmul(geometry.taper(here, places, every), values.T)

            if nearest is None:
                return over_all()
            near, counts = jax.vmap(nearest, (0, None))(Places(points[sites]), _NEAR)
            taper = geometry.taper(here, places.at(near), near)
            taper *= jnp.arange(_NEAR) < counts[:, None]
            found = matmul(taper[:, None], values.T[near])[:, 0]
            return fall_back_if(counts.max() > _NEAR, over_all, lambda: found)

        local = in_batches(jax.checkpoint(at), len(points), 8 * (p + m * min(p, _NEAR)))
        return jnp.vstack([local, values.sum(1)])[geometry.sites].T  # GLOBAL is the last row


def widths(name: str) -> Callable[[Any], Any]:
    """A converter for a half-width, which may be a list with one for each instrument."""

    def convert(value: Any) -> Any:
        return as_float(value, name) if np.ndim(value) == 1 else setting(name)(value)

    return convert


def width_faults(half_width: Any, vertical: Array | None) -> Iterator[Fault]:
    for name, value in (("half_width", half_width), ("vertical_half_width", vertical)):
        if value is not None:
            yield not_positive(value, name)


def by_rows(geometry: Any, instruments: list[Any], counts: Sequence[int]) -> Any:
    """With any widths for each observation repeated for so many rows of each instrument."""
    ends = np.cumsum([0, *(tables.shape(each)[1] for each in instruments)])
    parts = zip(ends[:-1], ends[1:], counts, strict=True)
    index = np.concatenate([np.tile(np.arange(start, end), count) for start, end, count in parts])
    across, up = (a[index] if np.ndim(a) else a for a in (geometry.half_width, geometry.vertical))
    return dataclasses.replace(geometry, half_width=across, vertical=up)


def if_localised(problem: System, half_width: Any, vertical: Array | None) -> Geometry | None:
    if half_width is None and vertical is not None:
        raise InputError("Give a `half_width` too, with a `vertical_half_width`.")
    return None if half_width is None else geometry_of(problem, half_width, vertical, 0)


def geometry_of(problem: System, half_width: Any, vertical: Array | None, members: int) -> Geometry:
    anchor = problem.anchor
    state = problem.background if anchor is None or anchor.view else anchor.state
    state = jax.tree.map(lambda a: a if is_real(a) or is_complex(a) else None, state)
    for given in grids_of(problem):
        fields = jax.tree.leaves(state.state if isinstance(state, Augmented) else state)
        grid, ground = grounded(given, [leaf.shape for leaf in fields])
        sites = _sites(state, given, ground)
        if sites is None:
            continue
        if vertical is not None and not isinstance(grid, Layered):
            raise InputError(
                "vertical_half_width needs levels; give a `grids.Layered` as the grid."
            )
        points, up = places_of(grid), _by_value(vertical, problem)
        width = _default_width(points, grid, members) if half_width is None else half_width
        up = None if up is None else up * grid.stretch  # type: ignore
        return Geometry(grid, points, sites, _by_value(width, problem), up)
    if problem.grid is None:
        raise InputError(
            "Localisation needs the positions of the state. Give a grid, as in "
            "`Problem(grid=grids.Regular(n, periodic=True))`, or use ETKF."
        )
    raise InputError(
        f"Localisation needs the positions of the state, but its shape "
        f"{tree.shapes(problem.background)} does not fit the grid's, {problem.grid.shape}. If its "
        "axes come in another order, say so with `grid.transposed()`."
    )


def _by_value(widths: Any, problem: System) -> Any:
    if not np.ndim(widths):
        return widths
    counts = [tables.shape(each)[1] for each in problem.instruments]
    if len(widths) != len(counts):
        raise InputError(
            f"There are {len(widths)} half-widths, but {len(counts)} instruments. Give one, or one "
            "for each. To sweep several, use `jax.vmap`."
        )
    xp, widths = inspectable(widths)
    return xp.repeat(widths, np.array(counts))


def _sites(state: Vector, grid: Grid, ground: int) -> Int[np.ndarray, " n"] | None:
    def of(leaf: Any) -> Any:
        sites = sites_on(grid, leaf.shape, ground)
        return sites if sites is None else np.tile(sites.ravel(), 1 + is_complex(leaf))

    if isinstance(state, Augmented):
        # A parameter has a place only if it is a field on the grid. A bias never has.
        parts = [_sites(state.state, grid, ground)]
        for name, value in sorted(state.parameters.items()):
            for leaf in jax.tree.leaves(value):
                placed = leaf.shape == grid.shape and name.startswith("model")
                parts.append(of(leaf) if placed else np.full(leaf.size, GLOBAL))
    else:
        leaves = jax.tree.leaves(state)
        in_pieces = tree.size(state) == grid.size and all(a.ndim < 2 for a in leaves)
        whole = in_pieces and not any(map(is_complex, leaves))
        parts = list(map(of, [np.empty(grid.size)] if whole else leaves))
    if any(part is None for part in parts):
        return None
    sites = np.concatenate(parts, dtype=np.int32)  # type: ignore
    return sites if (sites != GLOBAL).any() else None


def _default_width(points: Any, grid: Grid, members: int) -> Any:
    """The distance within which a typical point has twice as many neighbours as members."""
    xp, sample = library_of(points), points[:: -(-len(points) // 9)]
    squared = xp.sort(squared_distance(sample[:, None], points, grid.periods), axis=1)
    width = xp.sqrt(xp.median(squared[:, min(2 * members, len(points) - 1)]))
    # On a grid with fewer points than that, the width goes beyond its far side.
    return xp.where(width > 0, width, 1) * max(1, 2 * members / len(points))
