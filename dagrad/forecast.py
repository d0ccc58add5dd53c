"""The one loop that runs a model through time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import fail_if, is_traced
from dagrad._core.devices import on_cpu
from dagrad._core.tree import Vector
from dagrad._tracing.branches import note_missed, when, with_missed
from dagrad._tracing.callables import as_callable
from dagrad._tracing.compiled import compiled
from dagrad._tracing.meshes import on_any_mesh
from dagrad._tracing.sizes import check_room
from dagrad.errors import InputError
from dagrad.linalg.maps import batch_bytes
from dagrad.models.stepping import Wrapper, is_stochastic, step_of, stepped, traced_model
from dagrad.observations.schedule import whole_steps
from dagrad.states import as_state, is_complex

T = TypeVar("T")
Model: TypeAlias = Callable[[Vector, Int[Array, ""]], Vector]
Storage: TypeAlias = Literal["auto", "store", "recompute", "checkpoint"]
_SMALL = 2**18  # bytes in a whole trajectory
_FEW = 8  # states, which any run has room for
_BYTES_A_STEP = 64  # to put the steps in order
STORAGES = ("auto", "store", "recompute", "checkpoint")


class Probe(NamedTuple):
    """`read(state, i)` is wanted at each `steps[i]`, of which `spare` may repeat the one before."""

    steps: Int[Array, " k"]
    read: Callable[[Vector, Int[Array, ""]], PyTree]
    spare: int = 0


class Forcing(NamedTuple):
    """`add(state, row)` follows each step. Rows that a model looked up itself would give the
    adjoint a whole table to add at every step."""

    rows: PyTree
    add: Callable[[PyTree, PyTree], PyTree]


def check_model(model: Model, state: PyTree, widen: bool = False) -> PyTree:
    """If it makes real leaves complex, that is an error, or to `widen`, gives such a state."""
    after = stepped(model, state)
    if not tree.same_shapes(after, state):
        raise InputError(
            f"model returns shape {tree.shapes(after)}, but the state has {tree.shapes(state)}; "
            "`model(state, step)` must return the next state."
        )
    pairs = zip(*map(jax.tree.leaves, (state, after)), strict=True)
    if not any(is_complex(new) and not is_complex(old) for old, new in pairs):
        return None
    if not widen:
        raise InputError("model returns complex values for real ones; give a complex background.")
    return jax.tree.map(lambda old, new: old + 0j if is_complex(new) else old, state, after)


def choose(storage: Storage, state: Vector, count: int) -> Storage:
    if storage != "auto":
        return storage
    # A stored step keeps ten or more states' worth of intermediate values.
    states = tree.nbytes(state) * count
    return "store" if states <= 2**23 else "recompute" if states <= 2**28 else "checkpoint"


def run(
    model: Callable[..., PyTree] | None,
    state: PyTree,
    count: int,
    probes: Sequence[Probe],
    storage: Storage = "auto",
    forcing: Forcing | None = None,
) -> list[PyTree]:
    """Advance `count` steps, and return each probe's readings along a leading axis.

    `storage` sets what derivatives keep: every intermediate value ("store"), one state
    for each step ("recompute"), or about 2√count states ("checkpoint").
    """
    if model is None or count == 0:
        return [jax.tree.map(lambda a: a[None], p.read(state, jnp.asarray(0))) for p in probes]

    def step(x: PyTree, now: tuple[Array, PyTree]) -> PyTree:
        after = step_of(model, x, now[0])
        return tree.typed(after if forcing is None else forcing.add(after, now[1]), x)

    inputs = jnp.arange(count, dtype=jnp.int32), None if forcing is None else forcing.rows
    start, whole, advance = _moving_parts(step, state, tree.take(inputs, 0))
    probes = [p._replace(read=lambda x, i, read=p.read: read(whole(x), i)) for p in probes]
    storage = choose(storage, start, count)
    recomputed = functools.partial(jax.checkpoint, prevent_cse=False)
    onwards = advance if storage == "store" else recomputed(advance)
    if storage != "checkpoint" and tree.nbytes(start) * count <= _SMALL:
        _, path = jax.lax.scan(lambda x, now: (y := onwards(x, now), y), start, inputs)
        return read_path(joined(start, path), probes)
    scan = scan_in_segments if storage == "checkpoint" else jax.lax.scan
    reads = sum(len(probe.steps) for probe in probes)
    if not on_cpu() and (reads <= _FEW or reads * tree.nbytes(start) <= batch_bytes()):
        return _read_afterwards(onwards, start, inputs, probes, scan)
    steps, is_new, schedule = _turns(count, probes)
    if len(steps) == count + 1:
        return _read_on_the_way(onwards, start, inputs, probes, schedule, scan)

    def waiting(x: list[Array], now: PyTree) -> list[Array]:
        return jax.lax.cond(now[0], advance, lambda same, _: same, x, now[1])

    inputs = is_new[1:], tree.take(inputs, jnp.maximum(steps[1:] - 1, 0))
    return _read_on_the_way(recomputed(waiting), start, inputs, probes, schedule, scan)


def _turns(count: int, probes: Sequence[Probe]) -> tuple[Array, Array, list[Array]]:
    """The model waits while a probe reads one state several times. For each turn of the loop this
    gives its step, whether that is a new one, and each probe's row, or one past its last."""

    def rows(probe: Probe) -> Int[Array, " count+1"]:
        k = len(probe.steps)
        return jnp.full(count + 1, k, jnp.int32).at[probe.steps].min(jnp.arange(k, dtype=jnp.int32))

    turns = jnp.arange(count + 1 + sum(probe.spare for probe in probes), dtype=jnp.int32)
    if len(turns) == count + 1:
        return turns, turns >= 0, list(map(rows, probes))
    reads = [jnp.zeros(count + 1, jnp.int32).at[probe.steps].add(1) for probe in probes]
    lengths = jnp.maximum(jnp.stack(reads).max(0), 1)
    ends = jnp.cumsum(lengths, dtype=jnp.int32)
    steps = jnp.minimum(jnp.searchsorted(ends, turns, side="right"), count)
    again = turns - (ends - lengths)[steps]
    schedule = [
        jnp.where(again < wanted[steps], rows(probe)[steps] + again, len(probe.steps))
        for probe, wanted in zip(probes, reads, strict=True)
    ]
    return steps, again == 0, schedule


def _moving_parts(
    step: Callable[[PyTree, PyTree], PyTree], state: PyTree, now: PyTree
) -> tuple[
    list[Array], Callable[[list[Array]], PyTree], Callable[[list[Array], PyTree], list[Array]]
]:
    """The leaves that a step changes; the state that has them; and the step on those alone.

    The rest, such as parameters and forcings, need not be carried, nor stored for the adjoint.
    """
    closed = jax.make_jaxpr(step)(state, now)
    leaves, layout = jax.tree.flatten(state)
    pairs = enumerate(zip(closed.jaxpr.invars, closed.jaxpr.outvars, strict=False))
    moving = [i for i, (before, after) in pairs if before is not after] or range(len(leaves))

    def whole(x: list[Array]) -> PyTree:
        changed = dict(zip(moving, x, strict=True))
        return layout.unflatten(changed.get(i, leaf) for i, leaf in enumerate(leaves))

    def advance(x: list[Array], now: PyTree) -> list[Array]:
        after = eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves((whole(x), now)))
        return [after[i] for i in moving]

    return [leaves[i] for i in moving], whole, advance


def _read_afterwards(
    advance: Callable[[T, PyTree], T],
    state: T,
    inputs: PyTree,
    probes: Sequence[Probe],
    scan: Callable[..., tuple[PyTree, PyTree]],
) -> list[PyTree]:
    """With no branch: each state is added to a table, in a spare last row unless it is wanted."""
    count = len(inputs[0])
    wanted = jnp.minimum(jnp.concatenate([probe.steps for probe in probes]), count)
    spare = min(len(wanted), count + 1)
    is_wanted = jnp.zeros(count + 1, bool).at[wanted].set(True)
    rows = jnp.where(is_wanted, jnp.cumsum(is_wanted, dtype=jnp.int32) - 1, spare)

    def noted(table: T, x: T, row: Array) -> T:
        return jax.tree.map(lambda t, a: _written(t, row, a), table, x)

    def body(carry: tuple[T, T], now: PyTree) -> tuple[tuple[T, T], None]:
        x = advance(carry[0], now[0])
        return (x, noted(carry[1], x, now[1])), None

    first = noted(tree.zeros(state, spare + 1), state, rows[0])
    (_, table), _ = scan(body, (state, first), (inputs, rows[1:]))
    return read_path(table, [p._replace(steps=rows[jnp.minimum(p.steps, count)]) for p in probes])


def _read_on_the_way(
    advance: Callable[[T, PyTree], T],
    state: T,
    inputs: PyTree,
    probes: Sequence[Probe],
    schedule: list[Array],
    scan: Callable[..., tuple[PyTree, PyTree]],
) -> list[PyTree]:
    shapes = [jax.eval_shape(probe.read, state, jnp.asarray(0)) for probe in probes]

    # A turn with nothing to read writes zeros to a spare last row.
    def record(tables: list[PyTree], x: T, now: list[Array]) -> list[PyTree]:
        def write(table: PyTree, probe: Probe, like: PyTree, row: Array) -> PyTree:
            def read(x: T, row: Array) -> PyTree:
                return jax.lax.cond(
                    row < len(probe.steps), lambda: probe.read(x, row), lambda: tree.zeros(like)
                )

            # Recomputed, or derivatives would keep the operator's workings at every step.
            reading = jax.checkpoint(read, prevent_cse=False)(x, row)
            return jax.tree.map(lambda t, r: _written(t, row, r), table, reading)

        return [write(*each) for each in zip(tables, probes, shapes, now, strict=True)]

    def body(carry: tuple[T, list[PyTree]], now: PyTree) -> tuple[tuple[T, list[PyTree]], None]:
        x = advance(carry[0], now[0])
        return (x, record(carry[1], x, now[1])), None

    tables = [tree.zeros(like, len(p.steps) + 1) for like, p in zip(shapes, probes, strict=True)]
    carry = state, record(tables, state, [s[0] for s in schedule])
    (_, tables), _ = scan(body, carry, (inputs, [s[1:] for s in schedule]))
    return jax.tree.map(lambda table: table[:-1], tables)


def _written(table: Array, row: Array, values: Array) -> Array:
    """Into a row of zeros. The adjoint of `set` would copy the whole table at every step."""
    return table.at[row].add(values) if eqx.is_inexact_array(table) else table.at[row].set(values)


def joined(first: Vector, rest: Vector) -> Vector:
    """A trajectory, from the state at step 0 and a row for each later one."""
    return jax.tree.map(lambda a, rows: jnp.concatenate([a[None], rows]), first, rest)


def read_path(path: Vector, probes: Sequence[Probe]) -> list[PyTree]:
    """Each probe's readings of a trajectory that is known whole."""

    def readings(probe: Probe) -> PyTree:
        states = jax.tree.map(lambda a: a[jnp.minimum(probe.steps, len(a) - 1)], path)
        return jax.vmap(probe.read)(states, jnp.arange(len(probe.steps), dtype=jnp.int32))

    return list(map(readings, probes))


def repeat(
    advance: Callable[[T, Array], T],
    carry: T,
    start: ArrayLike,
    count: ArrayLike,
    most: int,
    is_sparse: bool = False,
) -> T:
    """Apply `advance(carry, step)` to `count` steps from `start` on.

    A traced count may be at most `most`: reverse mode needs a loop of known length. With no
    branch, an accelerator takes that many steps, unless it `is_sparse` and would waste many.
    """
    first = carry

    def body(carry: T, offset: Array) -> T:
        if isinstance(count, int):
            return advance(carry, offset + start)
        is_wanted = offset < count
        if is_sparse or on_cpu():
            return when(is_wanted, lambda: advance(carry, offset + start), lambda: carry)
        # A step that is not wanted repeats the first, which is known to be safe.
        after = advance(tree.where(is_wanted, carry, first), is_wanted * offset + start)
        return tree.where(is_wanted, after, carry)

    length = count if isinstance(count, int) else most
    if length < 2:
        return body(carry, jnp.int32(0)) if length else carry
    carry, missed = jax.lax.scan(with_missed(body), carry, jnp.arange(length, dtype=jnp.int32))
    note_missed(missed)
    return carry


def scan_in_segments(
    body: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, inputs: PyTree
) -> tuple[T, PyTree]:
    """`jax.lax.scan`, whose derivative keeps about 2√count carries."""
    count = len(jax.tree.leaves(inputs)[0])
    length = math.isqrt(count)
    whole = count - count % length
    segment = jax.checkpoint(lambda c, part: jax.lax.scan(body, c, part), prevent_cse=False)
    parts = jax.tree.map(lambda a: a[:whole].reshape(whole // length, length, *a.shape[1:]), inputs)
    carry, outputs = jax.lax.scan(segment, carry, parts)
    outputs = jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), outputs)
    if whole < count:
        carry, rest = jax.lax.scan(body, carry, jax.tree.map(lambda a: a[whole:], inputs))
        outputs = jax.tree.map(lambda *both: jnp.concatenate(both), outputs, rest)
    return carry, outputs


class Keyed(Wrapper):
    """A stochastic model with its noise fixed: each step's key is made from this one."""

    model: Model
    key: PRNGKeyArray

    def __call__(self, state: Vector, step: Array, key: PRNGKeyArray | None = None) -> Vector:
        return step_of(self.model, state, step, jax.random.fold_in(self.key, step))

    @property
    def takes_key(self) -> bool:
        return False


@on_any_mesh
def trajectory(
    model: Model,
    state: Vector,
    steps: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Vector:
    """The states that a model reaches from `state` at step 0.

    Args:
        model: `model(state, step)`, which advances one step.
        state: an array, or any pytree of them.
        steps: one model step, or a list of them, which gives the result a leading axis.
        key: a random key, for a model that requires one.
        throw: raise if the model blows up. If false, its NaN or infinity is returned.
    """
    if is_traced(steps):
        raise InputError("steps must be whole numbers, 0 or more, and not traced.")
    model = as_callable(model, "model")
    if key is not None:
        if not is_stochastic(model):
            raise InputError("The model has no required argument `key`, so it would ignore one.")
        model = Keyed(model, key)
    state = as_state(state, "state", model, viewed=_has_large_integers(state))
    count = len(steps) if isinstance(steps, range | list | tuple) else np.size(steps)
    needed = count * (tree.nbytes(state) + _BYTES_A_STEP)
    check_room(needed, f"A trajectory of {count:,} states", "Ask for fewer steps.")
    wanted = whole_steps(steps)
    distinct, order = np.unique(wanted, return_inverse=True)
    model, state = _traced(model, state)
    states, intact = _trajectory(
        model, state, int(distinct[-1]), (distinct, order.reshape(wanted.shape))
    )
    message = "The model blew up: its state holds NaN or infinity. Shorten its time step."
    return fail_if(states, ~intact, message) if throw else states


def _traced(model: Model, state: PyTree) -> tuple[Model, PyTree]:
    """The model as it is now; and the state, made complex where the model makes it so."""
    traced = traced_model(model, state)
    wider = None if traced is model else check_model(traced, state, widen=True)
    return (traced, state) if wider is None else _traced(model, wider)


def _has_large_integers(state: PyTree) -> bool:
    """Such as a clock, which would stop in floating point."""
    arrays = [a for a in jax.tree.leaves(state) if eqx.is_array(a) and not is_traced(a)]
    exact = 1 / jnp.finfo(jnp.result_type(float)).eps
    return any(jnp.issubdtype(a.dtype, jnp.integer) and (abs(a) > exact).any() for a in arrays)


@compiled
def _trajectory(model: Model, state: Vector, count: int, rows: PyTree) -> tuple[Vector, Array]:
    steps, order = rows
    while (wider := check_model(model, state, widen=True)) is not None:
        state = wider
    (states,) = run(model, state, count, [Probe(steps, lambda x, _: x)])
    # Cells that start as NaN, such as land, may stay so.
    sea = jax.tree.map(
        lambda a, x: jnp.where(jnp.isnan(x) & ~jnp.isnan(x).all(), 0, a),
        *eqx.filter((states, state), eqx.is_inexact_array),
    )
    return tree.take(states, order), tree.finite(sea)
