"""What a jaxpr computes, as a value that can be compared and hashed."""

import dataclasses
import functools
import hashlib
import itertools
import types
import weakref
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from dagrad._core import tree
from dagrad._tracing.casts import forget_cast
from dagrad._tracing.halos import run_equation
from dagrad._tracing.products import Arrays, of_some
from dagrad._tracing.rules import body_of, count_closed_over, is_checkpointed_loop, kind_of_rule


class Key:
    """A tuple that is hashed only once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts = parts
        self.hash = hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Key) and self.parts == other.parts
        except ValueError:  # two dataclasses of arrays cannot say
            return False


class Same:
    """Equal only for the same object, which it keeps alive so that no other takes its address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


class _Callback:
    """What a program calls on the host. It reads its closure only then, so compare that late."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Callback):
            return False
        try:
            return self.function is other.function or _held(self.function) == _held(other.function)
        except (RecursionError, ValueError):  # it refers to itself, or to a name not yet assigned
            return False


def _held(value: object) -> Hashable:
    """Functions by their code and closure, and whatever can change by its identity."""
    if isinstance(value, tuple):
        return tuple(map(_held, value))
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if str(value.__globals__.get("__name__")).startswith("jax."):  # its dicts never change
            cells = [tuple(each.items()) if isinstance(each, dict) else each for each in cells]
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        return value.__code__, id(value.__globals__), _held((*cells, *defaults))
    if isinstance(value, functools.partial):
        return _held((value.func, value.args, *value.keywords.items()))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return _held(tuple(getattr(value, each.name) for each in dataclasses.fields(value)))
    return _by_equality(value)


def _by_equality(value: object) -> Hashable:
    try:
        return Key(type(value), value)
    except TypeError:
        return Same(value)


class _Rule:
    """A custom derivative. JAX runs its Python code only when it is needed, and so a compiled
    program may run it much later. The older of two equal ones must therefore not have changed."""

    _ages = itertools.count()

    def __init__(self, equation: JaxprEqn) -> None:
        self.equation = equation
        self.key = _of_rule(equation)
        self.age = next(self._ages)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Rule) or self.key != other.key:
            return False
        older = self if self.age < other.age else other
        return self is other or _of_rule(older.equation) == older.key


# JAX caches the jaxpr of each jitted function, so most inner ones have been seen before.
_seen: weakref.WeakKeyDictionary[Jaxpr, dict[bool, Key]] = weakref.WeakKeyDictionary()


def key_of(jaxpr: Jaxpr, with_rules: bool = True) -> Key:
    """Equal for two jaxprs with the same operations, literals and custom derivatives."""
    keys = _seen.setdefault(jaxpr, {})
    if with_rules not in keys:
        keys[with_rules] = _of_jaxpr(jaxpr, with_rules)
    return keys[with_rules]


def _of_jaxpr(jaxpr: Jaxpr, with_rules: bool) -> Key:
    numbers: dict[Var, int] = {}

    def of_atoms(atoms: list[Var | Literal] | list[Var]) -> Hashable:
        return tuple((of_atom(atom), atom.aval) for atom in atoms)

    def of_atom(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return _of_value(atom.val, with_rules)
        return numbers.setdefault(atom, len(numbers))

    parts = [of_atoms([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        parts += of_atoms(equation.invars), of_atoms(equation.outvars)
        parts.append(_of_operation(equation, with_rules))
    return Key(*parts, of_atoms(jaxpr.outvars))


def _of_operation(equation: JaxprEqn, with_rules: bool) -> Hashable:
    name, parameters = equation.primitive.name, equation.params
    if name == "sealed":
        call = parameters["call"]
        return _of_operation(call.equation, with_rules and not call.ours)
    kind = kind_of_rule(equation)
    if kind is not None:
        rule = _rule_of(equation) if with_rules else None
        return kind, _of_value(body_of(equation), with_rules), rule
    if name == "jacobian_product":
        site = parameters["site"]
        parameters = {**parameters, "site": site.products.source or site}
    return equation.primitive, _of_value(tuple(parameters.items()), with_rules)


def _rule_of(equation: JaxprEqn) -> Hashable:
    if kind_of_rule(equation) == "vjp":
        if is_checkpointed_loop(equation):
            return None
        # JAX 0.10 and 0.12 remember only the last trace of such a rule, which ours would displace.
        if equation.params.get("symbolic_zeros"):
            return Same(equation)
    return _Rule(equation)


def _of_rule(equation: JaxprEqn) -> Hashable:
    inputs = tree.structure([atom.aval for atom in equation.invars])
    forward = kind_of_rule(equation) == "jvp"
    first = equation.params.get("num_consts", 0) if forward else count_closed_over(equation)
    floats = [
        i for i, a in enumerate(inputs) if i >= first and jnp.issubdtype(a.dtype, jnp.inexact)
    ]

    def derivative(places: list[int], x: Arrays) -> object:
        function, at = of_some(functools.partial(run_equation, equation), x, places)
        if forward:
            return jax.jvp(function, (at,), (at,))
        y, pull = jax.vjp(function, at)
        return pull(y)

    def of_derivative(places: list[int]) -> Hashable:
        try:
            return _of_value(jax.make_jaxpr(functools.partial(derivative, places))(inputs), False)
        except Exception:  # which matters only to a method that needs this derivative
            return None

    # A rule may refuse some of its inputs, such as a parameter.
    return of_derivative(floats) or tuple(of_derivative([i]) for i in floats)


def _of_value(value: object, with_rules: bool) -> Hashable:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float | complex | np.generic):
        return repr(value)  # unlike the value, equal for NaN
    if isinstance(value, tuple):
        return tuple(_of_value(each, with_rules) for each in value)
    if hasattr(value, "eqns"):
        constants = _of_value(tuple(getattr(value, "consts", ())), with_rules)
        return key_of(getattr(value, "jaxpr", value), with_rules), constants  # type: ignore
    if isinstance(value, Tracer):
        # One whose trace has ended was an argument of the program.
        return Same(value) if value._trace.is_valid() else value.aval  # noqa: SLF001
    if isinstance(value, np.ndarray | jax.Array):
        forget_cast(value)
        contents = np.asarray(tree.without_keys(value)).tobytes()
        return value.dtype, value.shape, hashlib.sha256(contents).digest()
    return _Callback(value) if callable(value) else _by_equality(value)
