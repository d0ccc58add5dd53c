"""What the user asks for, and the routines as they are read, before sizes and values are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy.typing as npt

from dagrad.adjoint._fortran.compiler import Compiler
from dagrad.adjoint._source.entries import Entry
from dagrad.adjoint._source.overrides import Meaning, Overrides


@dataclass(frozen=True)
class Request:
    """What the user asked for. `routines` are by role, and `state` has the names in the state."""

    paths: Sequence[Path]
    compiler: Compiler
    routines: Mapping[str, str]
    setup: Sequence[str] = ()
    arguments: Sequence[str] = ()
    constants: Mapping[str, npt.ArrayLike] = field(default_factory=dict)
    state: Sequence[str] = ()


@dataclass(frozen=True)
class Program:
    """Routines that belong together, and how their variables correspond.

    Attributes:
        entries: by role, and for the set-up by the text of each call.
        meanings: of each leaf of each derivative that has one.
        aliases: the forward routine's name for each name that the user gave a value.
        written, allocated: the storage that the set-up gives a value, and a shape.
        places: the lines that read each global leaf.
        skipped: the routines, files and values that the user does without.
        supplied: the constants that stand in for names that the sources lack.
    """

    entries: Mapping[str, Entry]
    setup: Sequence[str]
    meanings: Mapping[str, Mapping[str, Meaning]]
    said: Overrides
    aliases: Mapping[str, str]
    written: frozenset[str]
    allocated: frozenset[str]
    places: Mapping[str, frozenset[tuple[str, int]]]
    skipped: frozenset[str]
    supplied: frozenset[str]
