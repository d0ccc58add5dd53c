"""A shared library, and the set-up calls that it needs in each process."""

import ast
import ctypes
import hashlib
import pickle
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dagrad.adjoint._compiled.isolation import running
from dagrad.adjoint._compiled.symbols import find
from dagrad.errors import InputError

# What Tapenade's stack can hold, in the order of the runtime's counters.
STACKED = "real", "integer", "control", "boolean", "character", "complex", "bit", "pointer"

# The set-up that each file has had in this process.
_prepared: dict[Path, bytes] = {}


class Call(NamedTuple):
    """A set-up call. Its arguments are arrays, C scalars to pass by value, or None if absent."""

    symbol: str
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Library:
    path: Path
    setup: tuple[Call, ...] = ()

    def call(self, symbol: str, role: str, arguments: Sequence[Any]) -> None:
        self.prepare()
        self.invoke(symbol, role, arguments)

    def prepare(self) -> None:
        if self.setup and _prepared.get(self.path) != self._fingerprint:
            for symbol, arguments in self.setup:
                copies = [a.copy("K") if isinstance(a, np.ndarray) else a for a in arguments]
                with running(f"set-up ({symbol})"):
                    self.invoke(symbol, "setup", copies)
            _prepared[self.path] = self._fingerprint

    @cached_property
    def _fingerprint(self) -> bytes:
        values = [(symbol, [np.array(a) for a in each]) for symbol, each in self.setup]
        return hashlib.sha256(pickle.dumps(values)).digest()

    def stack(self) -> np.ndarray | None:
        """What is on Tapenade's stack, where that is known."""
        return None

    def invoke(self, symbol: str, role: str, arguments: Sequence[Any]) -> None:
        pointers = (address(a) if isinstance(a, np.ndarray) else a for a in arguments)
        find(self.path, symbol, role)(*pointers)


def address(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


class Name(str):
    """A bare name in a set-up call, which stands for the constant of that name."""


def parse_call(text: str) -> tuple[str, list[tuple[str | None, npt.ArrayLike]]]:
    """The routine and the arguments of a call such as "configure(30, regularised=false)"."""
    call = re.fullmatch(r"\s*([\w:$.]+)\s*(?:\((.*)\))?\s*", str(text), re.DOTALL)
    if not call or not isinstance(text, str):
        raise InputError(f"setup must be a call, as in 'configure(levels=30)', not {text!r}.")
    arguments = []
    for item in re.findall(r"""(?:"[^"]*"|'[^']*'|\[[^\]]*\]|[^,])+""", (call[2] or "").strip()):
        named = re.fullmatch(r"\s*([\w%]+)\s*=(.*)", item, re.DOTALL)
        value = (named[2] if named else item).strip()
        arguments.append((named[1] if named else None, literal(value, f"setup: {item.strip()}")))
    return call[1], arguments


def literal(text: str, what: str) -> float | str | list:
    """A number, a truth value, a string, a list or a `Name`, as Fortran or Python writes it."""
    if text.startswith("[") and text.endswith("]"):
        return [literal(each.strip(), what) for each in text[1:-1].split(",")]
    word = text.lower().strip(".")
    if word in ("true", "false"):
        return word == "true"
    if re.fullmatch(r"[A-Za-z][\w%]*", text):
        return Name(text)
    try:
        if text[:1] in ("'", '"'):
            return ast.literal_eval(text)
        number = re.sub(r"_[A-Za-z]\w*$", "", text).lower().replace("d", "e")
        return int(number) if number.lstrip("+-").isdigit() else float(number)
    except (ValueError, SyntaxError):
        raise InputError(f"{what} is not a number, true, false or a quoted string.") from None


def resolved(value: npt.ArrayLike, constants: Mapping[str, npt.ArrayLike]) -> npt.ArrayLike:
    if isinstance(value, Name) and value not in constants:
        raise InputError(f"setup: {value} has no value; write {value}=VALUE.")
    return constants[value] if isinstance(value, Name) else value


def c_scalar(value: np.ndarray) -> Any:
    """To pass by value."""
    return np.ctypeslib.as_ctypes_type(value.dtype)(value.item())


def stated_call(
    text: str, constants: Mapping[str, npt.ArrayLike], language: str, precision: str
) -> Call:
    """A set-up call into a library, whose values must show their own types, in order."""
    symbol, items = parse_call(text)
    arguments = []
    for _, item in items:
        value = np.asarray(resolved(item, constants))
        if value.dtype.kind not in "biuf":
            raise InputError(f"setup: {item!r} cannot be passed; a string needs a source build.")
        value = np.array(value, precision if value.dtype.kind == "f" else "int32", order="F")
        if language == "c":
            value = np.ascontiguousarray(value) if value.ndim else c_scalar(value)
        arguments.append(value)
    return Call(symbol, tuple(arguments))
