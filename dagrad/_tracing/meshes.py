"""Meshes whose placing JAX writes into the types of arrays, and then checks.

That is so on an explicit mesh, such as `jax.make_mesh` gives, and inside `jax.shard_map`. A solver
gathers, rolls and carries arrays in ways that those checks refuse. So arrays lose that part of
their type on the way in, the compiler places the work, and the results get it back.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax
from jax._src.config import _check_vma  # JAX 0.10 to 0.12 have no public switch
from jax.core import ShapedArray, eval_context
from jax.extend.core import JaxprEqn, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
    get_mesh,
    use_abstract_mesh,
)
from jaxtyping import Array, PyTree

from dagrad._core.checks import is_traced
from dagrad._tracing.sizes import is_batched, is_staged

P = ParamSpec("P")
T = TypeVar("T")
M = TypeVar("M", Mesh, AbstractMesh)
# Within a call that got an explicit mesh: whether that call is part of the user's own program.
_in_program: ContextVar[bool | None] = ContextVar("in_program", default=None)


def automatic(mesh: M) -> M:
    """The same devices, on which the compiler is free to place arrays."""
    kinds = (AxisType.Auto,) * len(mesh.axis_names)
    return mesh.update(axis_types=kinds)


def within_program(mesh: Mesh | AbstractMesh) -> Mesh | AbstractMesh:
    """A program that can raise may name its devices by one mesh only, which may be the user's."""
    return mesh.abstract_mesh if _in_program.get() else mesh


def _is_explicit(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def has_explicit(value: PyTree) -> bool:
    return any(map(_is_explicit, jax.tree.leaves(value)))


def plain(value: T) -> T:
    """With no explicit mesh in any array's type. No data moves."""

    def of(a: Array) -> Array:
        if is_traced(a):
            return _retyped.bind(a, to=_bare(jax.typeof(a)))
        return _moved(a, automatic(a.sharding.mesh))  # type: ignore

    if not has_explicit(value):
        return value
    return jax.tree.map(lambda a: of(a) if _is_explicit(a) else a, value)


def _moved(a: Array, mesh: Mesh) -> Array:
    spec = getattr(a.sharding, "spec", PartitionSpec())
    with eval_context():
        return jax.device_put(a, NamedSharding(mesh, spec))


def untyped(part: PyTree) -> PyTree:
    """A jaxpr or a parameter of one, with no explicit mesh in the type of any variable."""
    if type(part) is tuple:
        return tuple(map(untyped, part))
    if not hasattr(part, "eqns"):
        return part
    if (inner := getattr(part, "jaxpr", part)) is not part:
        return part.replace(jaxpr=untyped(inner))
    new: dict[Var, Var] = {}

    def renamed(atoms: PyTree) -> list:
        return [
            Literal(a.val, _bare(a.aval))
            if isinstance(a, Literal)
            else new.setdefault(a, type(a)(_bare(a.aval)))
            for a in atoms
        ]

    def equation(each: JaxprEqn) -> JaxprEqn:
        params = {key: untyped(value) for key, value in each.params.items()}
        params |= dict.fromkeys(params.keys() & {"sharding", "out_sharding"})
        return each.replace(
            invars=renamed(each.invars), outvars=renamed(each.outvars), params=params
        )

    names = {name: renamed(getattr(part, name)) for name in ("constvars", "invars", "outvars")}
    return part.replace(eqns=list(map(equation, part.eqns)), **names)


def _bare(kind: PyTree) -> ShapedArray:
    return ShapedArray(kind.shape, kind.dtype, kind.weak_type)


@contextmanager
def unchecked(given: PyTree = None) -> Iterator[None]:
    """Within it, JAX compares no array's place with another's, or with the present mesh."""
    is_explicit = get_abstract_mesh().are_all_axes_explicit
    is_first = _in_program.get() is None and (is_explicit or has_explicit(given))
    token = _in_program.set(is_staged() if is_first else _in_program.get())
    try:
        with _check_vma(False), _no_mesh() if is_explicit else nullcontext():
            yield
    finally:
        _in_program.reset(token)


def _no_mesh() -> AbstractContextManager:
    if is_staged():
        return use_abstract_mesh(AbstractMesh((), ()))
    with eval_context():  # or `grad` would be taken for `jit`, where this is refused
        return jax.set_mesh(None)  # type: ignore


def on_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """For a function whose arguments and result are pytrees."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        mesh, given = get_abstract_mesh(), (arguments, keywords)
        typed = list(filter(_is_explicit, jax.tree.leaves(given)))
        if mesh.manual_axes or not (typed or mesh.explicit_axes):
            return function(*arguments, **keywords)
        mesh = mesh if mesh.explicit_axes else jax.typeof(typed[0]).sharding.mesh
        # `vmap` writes the place of its axis into every type, unless the present mesh forbids it.
        batches = use_abstract_mesh(automatic(mesh)) if is_batched(typed) else nullcontext()
        with unchecked(typed), batches:
            arguments, keywords = plain(given)  # type: ignore
            result = function(*arguments, **keywords)
        if _in_program.get() is not None:
            return result
        return jax.tree.map(lambda a: _explicit(a, mesh, typed), result)

    return call


def readable_on_any_mesh(result: type[T]) -> type[T]:
    """The same for each public method and property of a class of results."""
    for name, member in list(vars(result).items()):
        if name[0] != "_" and isinstance(member, property) and member.fget:
            type.__setattr__(result, name, member.getter(on_any_mesh(member.fget)))
        elif (name[0] != "_" or name == "__call__") and inspect.isfunction(member):
            type.__setattr__(result, name, on_any_mesh(member))
    return result


def _explicit(a: PyTree, mesh: AbstractMesh, given: list[Array]) -> PyTree:
    """A traced array is split like the given one whose shape its own ends with, if there is one."""
    if not isinstance(a, jax.Array):
        return a
    if not is_traced(a):
        held = getattr(a.sharding, "mesh", None)
        if held is None or held.axis_names != mesh.axis_names:
            held = None if is_staged() else _present_mesh()
        if held is None or held.empty:
            return a
        return _moved(a, Mesh(held.devices, held.axis_names, mesh.axis_types))
    types = [each for each in map(jax.typeof, given) if any(each.sharding.spec)]
    alike = [each.sharding.spec for each in types if a.shape[-each.ndim :] == each.shape]
    spec = alike[0] if alike else ()
    sharding = NamedSharding(mesh, PartitionSpec(*[None] * (a.ndim - len(spec)), *spec))
    return _retyped.bind(a, to=jax.typeof(a).update(sharding=sharding))


def _present_mesh() -> Mesh:
    with eval_context():
        return get_mesh()


def on_each_device(run: Callable[[list], T], arrays: list) -> T:
    """Inside `shard_map`, the results are taken to vary wherever any of the arrays does."""
    if not _check_vma.value:
        return run(arrays)
    axes = frozenset().union(*(_varying(a) for a in arrays if a is not None))

    def spread(a: Array) -> Array:
        """The adjoint of this cast is the sum over devices, which is then taken once, outside."""
        a = jax.lax.pcast(a, tuple(axes - _varying(a)), to="varying")
        return _varied(a, frozenset())

    arrays = [spread(a) if is_traced(a) else a for a in arrays]
    with unchecked():
        result = run(arrays)
    return jax.tree.map(lambda a: _varied(a, axes) if isinstance(a, jax.Array) else a, result)


def _varying(a: Array) -> frozenset[str]:
    return jax.typeof(a).manual_axis_type.varying


def _varied(a: Array, axes: frozenset[str]) -> Array:
    kind = jax.typeof(a)
    sharding = kind.sharding.update(mesh=get_abstract_mesh())
    manual = kind.manual_axis_type.update(varying=axes)
    return _retyped.bind(a, to=kind.update(sharding=sharding, manual_axis_type=manual))


def _on_its_mesh(a: Array, *, to: ShapedArray) -> Array:
    """Outside `jit`, an array's type follows from where it is."""
    mesh = to.sharding.mesh
    return _explicit(a, mesh, []) if mesh.explicit_axes else plain(a)


def _batched(axis_data: PyTree, arrays: tuple, axes: tuple, *, to: ShapedArray) -> tuple:
    (a,), (axis,), spec = arrays, axes, tuple(to.sharding.spec)
    if axis is not None:
        place = axis_data.explicit_mesh_axis if to.sharding.mesh.explicit_axes else None
        sharding = to.sharding.update(spec=PartitionSpec(*spec[:axis], place, *spec[axis:]))
        to = to.update(shape=a.shape, sharding=sharding)
    return _retyped.bind(a, to=to), axis


_retyped = Primitive("retyped")
_retyped.def_impl(_on_its_mesh)
_retyped.def_abstract_eval(lambda _, to: to)
mlir.register_lowering(_retyped, lambda _, a, to: [a])
ad.deflinear2(_retyped, lambda dy, a, to: [_retyped.bind(dy, to=a.aval)])
batching.fancy_primitive_batchers[_retyped] = _batched
