"""The argument lists of compiled routines, as users state them.

    step(n=40, dt=0.05, x[n], out y[n])
    step_tl(n, dt, x, d_x, d_y)
    step_ad(n, dt, x, +d_x, d_y)

A name is declared where it first appears. `d_x` is the perturbation or the adjoint of x.
"""

import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt

from dagrad.errors import InputError

_TYPES = ("float32", "float64", "complex64", "complex128", "int32", "int64")
_WORDS = ("in", "out", "inout", "value", "pointer", "zeroes", *_TYPES)
_CALL = re.compile(r"\s*([\w:$.]+)\s*\((.*)\)\s*", re.DOTALL)
_ARGUMENT = re.compile(r"((?:\w+\s+)*)(\+?)\s*([A-Za-z_]\w*)\s*(?:\[(.*)\])?\s*(?:=\s*(\S+))?")


class Declaration(NamedTuple):
    """What a name stands for. An output is "saved" if it is passive: it has no perturbation."""

    kind: Literal["in", "out", "inout", "saved", "constant", "step", "absent"]
    shape: tuple[int, ...]
    dtype: np.dtype
    by_value: bool
    value: np.ndarray | None = None


class Argument(NamedTuple):
    """A result that `adds` must be added into. One that is `zeroed` may be.

    Attributes:
        clears: the adjoint must leave this input at zero.
        stays: the value lives in Fortran, and is not passed.
    """

    name: str
    derivative: bool
    adds: bool
    zeroed: bool = False
    clears: bool = False
    stays: bool = False

    def __str__(self) -> str:
        return "d_" * self.derivative + self.name


class Signature(NamedTuple):
    symbol: str
    arguments: tuple[Argument, ...]


def parse(
    texts: Mapping[str, str], constants: Mapping[str, npt.ArrayLike], language: str, precision: str
) -> tuple[dict[str, Signature], dict[str, Declaration]]:
    """The signature for each role, and what each name stands for."""
    calls = {role: _split(role, text) for role, text in texts.items()}
    values = dict(constants)
    for role, (_, items) in calls.items():
        for _, _, name, _, text in items:
            if text is not None:
                values[name] = _number(text, f"{role}: {name}")
    declared: dict[str, Declaration] = {}
    signatures = {}
    for role, (symbol, items) in calls.items():
        arguments = []
        for words, plus, name, shape, _ in items:
            derivative = role != "forward" and name.startswith("d_") and name not in values
            name = name[2:] if derivative and name not in declared else name
            derivative = derivative and f"d_{name}" not in declared and name in declared
            if name not in declared:
                if role != "forward" and name not in values and name != "step":
                    raise InputError(
                        f"{role}: {name} is not an argument of the forward routine. Write d_NAME "
                        "for the perturbation or adjoint of NAME, and NAME=VALUE for a constant."
                    )
                declared[name] = _declare(name, words.split(), shape, values, language, precision)
            arguments.append(
                Argument(name, derivative, bool(plus), clears="zeroes" in words.split())
            )
        signatures[role] = Signature(symbol, tuple(arguments))
    perturbed = {a.name for each in signatures.values() for a in each.arguments if a.derivative}
    if any(declared[name].kind in ("out", "inout") for name in perturbed):
        for name, each in declared.items():
            if each.kind == "out" and name not in perturbed:
                declared[name] = each._replace(kind="saved")
    for role, signature in signatures.items():
        _check(role, signature, declared)
    return signatures, declared


def _split(role: str, text: str) -> tuple[str, list[tuple[str, str, str, str | None, str | None]]]:
    call = _CALL.fullmatch(text) if isinstance(text, str) else None
    if not call:
        raise InputError(
            f"{role} must state the routine and its arguments, as in "
            f"'step(n=40, x[n], out y[n])', not {text!r}."
        )
    items = []
    for item in re.split(r",(?![^\[]*\])", call[2]):
        match = _ARGUMENT.fullmatch(item.strip())
        if not match or not set(match[1].split()) <= set(_WORDS):
            raise InputError(
                f"{role}: cannot read the argument {item.strip()!r}. Write NAME, NAME[SIZES] or "
                f"NAME=VALUE, after any of the words {', '.join(_WORDS)}."
            )
        items.append(match.groups())
    return call[1], items


def _number(text: str, what: str) -> int | float:
    word = text.lower().strip(".")
    if word in ("true", "false"):
        return int(word == "true")
    try:
        return int(text) if text.lstrip("+-").isdigit() else float(text.lower().replace("d", "e"))
    except ValueError:
        raise InputError(f"{what} must be a number, not {text!r}.") from None


def _declare(
    name: str, words: list[str], sizes: str | None, values: dict, language: str, precision: str
) -> Declaration:
    value = np.asarray(values[name]) if name in values else None
    if value is not None and value.dtype.kind not in "biuf":
        raise InputError(f"The constant {name} must hold real numbers, not {value.dtype}.")
    intent = next((word for word in words if word in ("in", "out", "inout")), "in")
    kind: Any = "constant" if value is not None else "step" if name == "step" else intent
    whole = kind == "step" or (value is not None and value.dtype.kind in "biu")
    dtype = np.dtype(next((w for w in words if w in _TYPES), "int32" if whole else precision))
    if dtype.kind == "i" and not whole:
        raise InputError(f"{name} is an integer, so it needs a whole value, as in {name}=40.")
    shape = tuple(_size(size, name, values) for size in sizes.split(",")) if sizes else ()
    if value is not None:
        if sizes and value.shape not in (shape, ()):
            raise InputError(f"The constant {name} has shape {value.shape}, not {shape}.")
        value = np.broadcast_to(value, shape or value.shape)
        shape = value.shape
    plain = language == "c" and kind in ("constant", "step") and not shape
    by_value = "value" in words or (plain and "pointer" not in words)
    if by_value and (shape or kind in ("out", "inout") or dtype.kind == "c"):
        raise InputError(f"{name} cannot be passed by value: only real scalar inputs can.")
    return Declaration(kind, shape, dtype, by_value, value)


def _size(text: str, name: str, values: dict) -> int:
    size = whole_number(text, name, values)
    if size < 1:
        raise InputError(f"The size {text.strip()!r} of {name} must be 1 or more.")
    return size


def whole_number(text: str, name: str, values: dict) -> int:
    """A size or a bound such as 40, n, n+1 or 2*n."""
    total = 0
    for sign, term in re.findall(r"([+-]?)([^+-]+)", text.replace(" ", "")):
        factors = [int(word) if word.isdigit() else values.get(word) for word in term.split("*")]
        if not all(isinstance(factor, int | np.integer) for factor in factors):
            raise InputError(f"The size {text.strip()!r} of {name} needs whole values, as in n=40.")
        total += int(np.prod(factors)) * (-1 if sign == "-" else 1)  # type: ignore
    return total


def _check(role: str, signature: Signature, declared: dict[str, Declaration]) -> None:
    who = f"{role} ({signature.symbol})"
    kinds = {name: each.kind for name, each in declared.items()}
    active = {name for name, kind in kinds.items() if kind in ("in", "out", "inout")}
    given = {a.name for a in signature.arguments if a.derivative}
    if role == "forward":
        if not {"in", "inout"} & set(kinds.values()) or not {"out", "inout"} & set(kinds.values()):
            raise InputError(f"{who} needs an input, and an output marked with out or inout.")
    elif given != active:
        odd = ", ".join(f"d_{name}" for name in sorted(active ^ given))
        raise InputError(f"{who} needs d_NAME for each variable, and for no constant: see {odd}.")
    for argument in signature.arguments:
        result = "out" if role == "tangent" else "in"
        if argument.adds and not (argument.derivative and kinds[argument.name] == result):
            raise InputError(f"{who}: + marks a result that is added into; {argument} is not one.")
        if argument.clears and (role, argument.derivative, kinds[argument.name]) != (
            "adjoint",
            True,
            "out",
        ):
            raise InputError(
                f"{who}: only the adjoint of an output can be zeroed, and not {argument}."
            )
