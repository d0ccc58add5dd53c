"""A library built from source, in which each routine is called through its wrapper."""

import ctypes
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from dagrad.adjoint._compiled.library import STACKED, Library, address
from dagrad.adjoint._compiled.routines import ResultError
from dagrad.adjoint._compiled.symbols import find
from dagrad.adjoint._source import wrappers
from dagrad.adjoint._source.entries import Entry, Leaf
from dagrad.errors import InputError

Table: TypeAlias = Int[np.ndarray, "leaves rows"]

# Gets the number of a routine and of a dummy, and the dummy's address, bytes and shape.
Probe: TypeAlias = Callable[[int, int, int, int, tuple[int, ...]], bool]

_LETTERS = {"real": "f", "complex": "c", "integer": "i", "logical": "i", "character": "u"}
_LONG, _LONGS = ctypes.c_int64, ctypes.POINTER(ctypes.c_int64)

# For a library, another build that stands in, and what is to be done around each call of a role.
_detours: dict[Path, tuple[Path, Callable[[str], AbstractContextManager]]] = {}
_lacks: list[str] = []
_told: set[str] = set()
probes: list[Probe] = []


@contextmanager
def detour(
    path: Path, other: Path, around: Callable[[str], AbstractContextManager]
) -> Iterator[None]:
    _detours[path] = other, around
    try:
        yield
    finally:
        del _detours[path]


@ctypes.CFUNCTYPE(None, _LONG, _LONG, ctypes.c_void_p, _LONG, _LONGS, _LONG, _LONGS)
def _listener(routine, dummy, start, count, extents, rank, answer) -> None:  # noqa: ANN001
    if routine:
        answer[0] = any(
            probe(routine, dummy, start, count, tuple(extents[:rank])) for probe in probes
        )
        return
    message = ctypes.string_at(start, count).decode("latin-1")
    _lacks[:] = _lacks or [message]
    if message not in _told:  # now, since the routine may not live to return
        _told.add(message)
        print(f"dagrad: a statement was left out, because {message}.", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class SourceLibrary(Library):
    """Its `call` takes one array for each leaf of an entry, or None.

    Attributes:
        entries: by role, and for the set-up by the text of each call.
        tables: for each role, the mode and the lower bounds of each leaf.
    """

    entries: Mapping[str, Entry] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)

    def call(self, symbol: str, role: str, arguments: Sequence[np.ndarray | None]) -> None:
        if self.path not in _detours:
            return super().call(symbol, role, arguments)
        path, around = _detours[self.path]
        other = replace(self, path=path)
        other.prepare()
        with around(role):
            other.invoke(symbol, role, arguments)

    def invoke(self, symbol: str, role: str, arguments: Sequence[np.ndarray | None]) -> None:
        entry = self.entries[symbol if role == "setup" else role]
        _lacks.clear()
        find(self.path, "dagrad_listen", role)(_listener, role == "forward")
        table = self._ask(entry, wrappers.CALL, arguments, self.tables.get(role))
        if _lacks:
            raise InputError(
                f"{entry.name} came to a statement that could not be built, because {_lacks[0]}. "
                "Give the file or the folder that has it. For a constant, --set NAME=VALUE will "
                'do, and --argument "skip NAME" leaves out a call or an included file.'
            )
        lacking = [kind for kind, count in zip(STACKED, self.stack()[1], strict=True) if count]
        if lacking:
            error = ResultError(f"{entry.name} pops more {lacking[0]} values than were pushed.")
            error.role = role
            raise error
        for leaf, array, column in zip(entry.leaves, arguments, table, strict=True):
            shape = () if array is None else tuple(column[: array.ndim].tolist())
            if array is not None and shape != array.shape:
                raise InputError(
                    f"{entry.name} gave {leaf.name} the shape {shape}, not {array.shape}. State "
                    f'it, as in --argument "{leaf.name}{list(shape)}".'
                )

    def stack(self) -> Int[np.ndarray, "3 kinds"]:
        """Since the forward routine began: what is left there, pops that failed, and all moves."""
        depths = np.zeros((3, len(STACKED)), np.int64)
        find(self.path, "dagrad_depths", "stack")(address(depths))
        return depths

    def kinds(self, entry: Entry) -> tuple[dict[str, np.dtype], dict[str, list[int]]]:
        """The type of each leaf, and its extents where they are constant. The others are -1."""
        dtypes, extents = {}, {}
        template = table_for(entry)
        template[:, : wrappers.LOWER] = -1
        table = self._ask(entry, wrappers.KINDS, [None] * len(entry.leaves), template)
        for leaf, column in zip(entry.leaves, table, strict=True):
            size = column[wrappers.BYTES]
            if size > 8 * (1 + (leaf.entity.base == "complex")):
                raise InputError(f"{leaf.name} is wider than double precision, which is the limit.")
            dtypes[leaf.name] = np.dtype(f"{_LETTERS[leaf.entity.base]}{size}")
            extents[leaf.name] = column[: leaf.rank].tolist()
        return dtypes, extents

    def extents(self, entry: Entry, leaf: Leaf, known: Mapping[str, np.ndarray]) -> list[int]:
        """By the compiler's own arithmetic. What the bounds speak of must be `known`."""
        number = entry.leaves.index(leaf) + 1
        table = self._ask(entry, number, [known.get(each.name) for each in entry.leaves])
        return table[number - 1, : len(leaf.root.bounds)].tolist()

    def look(self, entry: Entry) -> dict[str, tuple[np.ndarray, list[int]]]:
        """The value and the lower bounds of each leaf that Fortran holds as a regular array."""
        dtypes, template = self.kinds(entry)[0], table_for(entry, wrappers.STAYS)
        table = self._ask(entry, wrappers.LOOK, [None] * len(entry.leaves), template)
        arrays = [
            np.zeros(column[: leaf.rank], dtypes[leaf.name], "F")
            if leaf.storage and leaf.entity.base != "character" and not column[wrappers.MISSED]
            else None
            for leaf, column in zip(entry.leaves, table, strict=True)
        ]
        table = self._ask(entry, wrappers.LOOK, arrays, template)
        return {
            leaf.name: (array, column[wrappers.LOWER :][: leaf.rank].tolist())
            for leaf, array, column in zip(entry.leaves, arrays, table, strict=True)
            if array is not None and not column[wrappers.MISSED]
        }

    def held(self, entry: Entry, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What these leaves hold after they have all been given these values, in order."""
        copies = {name: value.copy("F") for name, value in values.items()}
        self._ask(entry, wrappers.LOOK, [copies.get(leaf.name) for leaf in entry.leaves])
        return copies

    def adopt(self, name: str, start: int, shape: tuple[int, ...]) -> None:
        """Make an object of the wrappers a copy of the one at this address."""
        addresses, extents = np.array([start], np.uintp), np.array([*shape, 0], np.int64)
        find(self.path, f"{name}_adopt", name)(address(addresses), address(extents), None)

    def _ask(
        self,
        entry: Entry,
        task: int,
        arguments: Sequence[np.ndarray | None],
        template: Table | None = None,
    ) -> Table:
        table = table_for(entry) if template is None else template.copy()
        addresses = np.zeros(len(entry.leaves) + 1, np.uintp)
        for index, array in enumerate(arguments):
            if array is not None:
                addresses[index], table[index, : array.ndim] = array.ctypes.data, array.shape
        routine = find(self.path, f"{entry.symbol}_call", entry.name)
        routine(address(addresses), address(table), ctypes.byref(_LONG(task)))
        return table


def table_for(entry: Entry, mode: int = wrappers.PUT) -> Table:
    table = np.ones((len(entry.leaves), wrappers.ROWS), np.int64)
    table[:, wrappers.MODE], table[:, wrappers.MISSED], table[:, wrappers.OUTER] = mode, 0, -1
    return table
