"""The tables of a local analysis: where it is made, and which entries of the state it serves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dagrad._core.checks import is_traced
from dagrad._core.devices import device
from dagrad._ensemble.geometry import Geometry
from dagrad._tracing.compiled import compiled
from dagrad._tracing.sizes import is_staged
from dagrad.filters._base.localisation import locator
from dagrad.filters._base.schedule import Schedule
from dagrad.filters._base.state_space import Cycle, StateSpace
from dagrad.grids.base import library_of, offsets
from dagrad.grids.coarse import coarsened
from dagrad.grids.fields import GLOBAL
from dagrad.grids.neighbours import Places
from dagrad.grids.tiles import boxes_of, tiled
from dagrad.linalg.maps import tabulate
from dagrad.linalg.shards import Sharding, on_each, parts, round_the_ring, split, take
from dagrad.observations import tables
from dagrad.system import System

T = TypeVar("T")
_FEW = 128  # with no more observations than this, a search costs more than it saves
_UNCOUNTED = 256
_TILE, _TILE_ENTRIES = 64, 2**17  # nodes, and entries in all their matrices


class LocalDomains(Geometry):
    nodes: Float[Array, "c e"]  # the points at which weights are found
    entries: Int[Array, "c f"]  # the entries of the state that each serves, padded with n
    slots: Int[Array, "n k"]  # where each entry is in that table
    shares: Float[Array, "n k"] | None  # and how much each place counts, if there are several
    has_global: bool = eqx.field(static=True)
    sharding: Sharding = eqx.field(static=True)
    tile: int = eqx.field(static=True)  # how many nodes in a row share one list of observations
    capacity: int = eqx.field(default=0, static=True)  # of that list
    room: int = eqx.field(default=0, static=True)  # and near all the nodes of one device
    windows: Any = None  # of a hybrid


def nodes_of(
    problem: System, geometry: Geometry, members: int, stride: int, capacity: int | None
) -> LocalDomains:
    p = sum(tables.shape(each)[1] for each in problem.instruments)
    # Correlated errors are one whole matrix.
    independent = all(tables.variances(each) is not None for each in problem.instruments)
    sharding = problem.sharding if independent and p > _FEW else None
    # Only a list that has been counted, and holds all within reach, can be shared.
    shares = independent and capacity is None and p > _FEW
    shares = shares and not is_staged() and not is_traced(geometry.points)
    tile = max(1, min(_TILE, _TILE_ENTRIES // members**2))
    plan = _domains(geometry, stride, sharding, tile if shares else 1)
    system = dataclasses.replace(problem, model=None)
    # Counts are rounded up, so that similar networks share a compiled program.
    if sharding is not None:
        most = _most(system, Schedule(problem), plan, False)
        plan = dataclasses.replace(plan, room=p if is_traced(most) else 64 * (int(most) // 64 + 1))
    if capacity is None and p > _FEW:
        most = _most(system, Schedule(problem), plan, True)
        if is_traced(most) and shares:
            plan = dataclasses.replace(_domains(geometry, stride, sharding, 1), room=plan.room)
        capacity = _UNCOUNTED if is_traced(most) else 16 * (int(most) // 16 + 1)
    return dataclasses.replace(plan, capacity=min(capacity or p, plan.room or p, p))


class _Tables(NamedTuple):
    nodes: Array
    entries: Array
    slots: Array
    shares: Array | None
    has_global: bool
    tile: int


_latest: list[tuple[PyTree, _Tables]] = []


def _domains(geometry: Geometry, stride: int, sharding: Sharding, tile: int) -> LocalDomains:
    """The last tables stay on their device, since `update` asks for the same at every time."""
    given = (
        geometry.grid,
        geometry.points,
        geometry.sites,
        stride,
        sharding,
        tile,
        device(),
        jnp.result_type(float),
    )
    if is_traced(given) or is_staged():
        found = _tables(geometry, stride, sharding, tile)
    elif _latest and _same(_latest[0][0], given):
        found = _latest[0][1]
    else:
        found = _tables(geometry, stride, sharding, tile)
        placed = split(found[:4], sharding) if sharding else jax.device_put(found[:4])
        found = _Tables._make([*placed, *found[4:]])
        _latest[:] = [(given, found)]
    place = geometry.grid, geometry.points, geometry.sites, geometry.half_width, geometry.vertical
    return split(LocalDomains(*place, *found[:5], sharding, found.tile), sharding)


def _same(a: PyTree, b: PyTree) -> bool:
    (first, layout), (second, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    return layout == other and all(map(np.array_equal, first, second))


def _tables(geometry: Geometry, stride: int, sharding: Sharding, tile: int) -> _Tables:
    sites, nodes = np.asarray(geometry.sites), geometry.points
    served, shares = sites[:, None], None
    if stride > 1:
        kept, corners, shares = coarsened(geometry.grid, stride)
        nodes, shares = nodes[kept], shares[sites] * (served != GLOBAL)
        served = np.where(shares > 0, corners[sites], GLOBAL)
    if tile > 1:
        tiles = tiled(np.asarray(nodes), parts(sharding), tile)
        moved = np.empty(len(nodes), np.int32)
        moved[tiles.ravel()] = np.arange(tiles.size)
        nodes, tile = np.asarray(nodes)[tiles.ravel()], tiles.shape[1]
        served = np.where(served == GLOBAL, GLOBAL, moved[served])
    spare = -len(nodes) % parts(sharding)
    if spare:
        nodes = library_of(nodes).pad(nodes, ((0, spare), (0, 0)), "edge")
    flat = served.ravel()
    placed = np.flatnonzero(flat != GLOBAL)
    order = placed[np.argsort(flat[placed], kind="stable")]
    counts = np.bincount(flat[placed], minlength=len(nodes))
    rank = np.arange(len(order)) - (np.cumsum(counts) - counts)[flat[order]]
    entries, slots = np.full((len(nodes), counts.max()), len(flat), np.int32), np.zeros_like(flat)
    entries[flat[order], rank], slots[order] = order, flat[order] * counts.max() + rank
    table = nodes, entries // served.shape[1], slots.reshape(served.shape), shares
    return _Tables(*table, bool((sites == GLOBAL).any()), tile)  # type: ignore


def _near_each_device(
    plan: LocalDomains, places: Places, present: Bool[Array, " p"]
) -> tuple[Int[Array, " devices*room"], Int[Array, " devices"]]:
    """The observations within reach of the box round its nodes, then −1; and their number."""
    positions = places.centres
    reach = jnp.full(positions.shape[1], 2 * jnp.max(plan.half_width))
    reach = reach if plan.vertical is None else reach.at[-1].set(2 * jnp.max(plan.vertical))
    reach += places.extents(plan.grid.periods).max(0)
    periods, room, sharding = plan.grid.periods, plan.room, plan.sharding
    assert sharding is not None

    def collect(nodes: Array, reach: Array, *observations: Array) -> tuple[Array, Array]:
        low, high = nodes.min(0), nodes.max(0)

        def visit(found: tuple[Array, Array], visitor: Any) -> tuple[tuple[Array, Array], Any]:
            (indices, count), (points, usable, numbers) = found, visitor
            apart = jnp.stack(list(offsets(points, (low + high) / 2, periods)), 1)
            near = usable & (abs(apart) <= (high - low) / 2 + reach).all(1)
            at = jnp.where(near, count + jnp.cumsum(near) - 1, room)
            if room:
                indices = indices.at[at].set(numbers, mode="drop")
            return (indices, count + near.sum(dtype=jnp.int32)), visitor

        none = jnp.full(room or 1, -1, jnp.int32), jnp.zeros(1, jnp.int32)
        return round_the_ring(visit, none, observations, sharding)[0]

    given = plan.nodes, jnp.tile(reach, (parts(sharding), 1)), positions, present
    numbers = jnp.arange(len(present), dtype=jnp.int32)
    return on_each(collect, sharding)(*jax.lax.stop_gradient(given), numbers)


def locally(
    work: Callable[..., T],
    plan: LocalDomains,
    present: Bool[Array, " p"],
    by_value: tuple,
    *by_node: Array,
) -> tuple[T, Any]:
    """`work(geometry, present, *by_value, *by_node)`, and whether some observations found no room.

    Each device takes its own nodes, and the observations near them. Their places come first.
    """
    if plan.sharding is None:
        return work(plan, present, *by_value, *by_node), False
    indices, counts = _near_each_device(plan, by_value[0], present)

    def near(a: Array) -> Array:
        if jnp.ndim(a):
            return take(a, jnp.maximum(indices, 0), plan.sharding)
        return jnp.full(parts(plan.sharding), a)

    def on_device(widths: Any, *rest: Array) -> T:
        across, up = jax.tree.map(jnp.squeeze, widths)
        return work(dataclasses.replace(plan, half_width=across, vertical=up), *rest)

    widths, by_value = jax.tree.map(near, ((plan.half_width, plan.vertical), by_value))
    found = on_each(on_device, plan.sharding)(widths, indices >= 0, *by_value, *by_node)
    return found, counts.max() > plan.room


@compiled
def _most(problem: System, schedule: Schedule, plan: LocalDomains, by_node: bool) -> Int[Array, ""]:
    """The most observations that are ever within reach of one tile, or else of one device."""
    system = StateSpace(Cycle(problem, schedule, None, None, plan))  # type: ignore
    plan, instruments = system.plan, system.instruments
    locate = locator(system, plan)
    moves = any(each.where is not None or each.positions is not None for each in instruments)

    def counts(geometry: Geometry, present: Array, places: Places, nodes: Array) -> Array:
        boxes = boxes_of(nodes, plan.tile)
        nearest = geometry.cells(places, present, boxes)
        return tabulate(lambda i: nearest(boxes.at(i), 64)[1], len(boxes.centres), 4096)

    def most(index: Array) -> Array:
        now = system.slot(index)
        if not moves:  # one count, of every place that is ever observed, serves all times
            now.present = now.join([tables.present(each).any(0) for each in instruments])
        places = locate(now)[0]
        if not by_node:
            return _near_each_device(plan, places, now.present)[1].max()
        return locally(counts, plan, now.present, (places,), plan.nodes)[0].max()

    return jax.lax.map(most, jnp.arange(len(schedule.steps) if moves else 1)).max()
