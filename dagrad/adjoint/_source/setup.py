"""Set-up calls, matched to the arguments that the source declares."""

from collections.abc import Mapping

import numpy.typing as npt

from dagrad.adjoint._compiled.library import Call, Name
from dagrad.adjoint._source.library import SourceLibrary
from dagrad.adjoint._source.objects import stated_in
from dagrad.adjoint._source.program import Program
from dagrad.adjoint._source.sizes import Sizes
from dagrad.errors import InputError


def setup_calls(
    program: Program, library: SourceLibrary, known: Mapping[str, npt.ArrayLike], partial: bool
) -> tuple[Call, ...] | None:
    """An argument that is left out takes the value `known` under its name.

    With `partial`, the result is None while such a value is lacking.
    """
    calls = []
    for text in program.setup:
        entry, stated = program.entries[text], _values(program, text)
        sizes = Sizes(library, entry)
        for name, value in stated.items():
            if not isinstance(value, Name):
                sizes.give(name, value)
            elif value.lower() in known:
                sizes.give(name, known[value.lower()])
        sizes.solve()
        lacking = [e for e in entry.leaves if e.is_argument and e.name not in sizes.values]
        for leaf in lacking:
            is_left = leaf.is_optional or leaf.root.is_deferred or entry.intent(leaf) == "out"
            if stated[leaf.name] != leaf.name or not is_left:
                if partial:
                    return None
                raise InputError(f"setup: {entry.name} needs a value, as in {leaf.name}=VALUE.")
        for leaf in lacking:
            if not (leaf.is_optional or leaf.root.is_deferred):
                sizes.give(leaf.name, "".ljust(256) if leaf.entity.base == "character" else 0)
        for leaf in (each for each in entry.leaves if each.name in sizes.values):
            if sizes.shape(leaf.name) is None and leaf.is_argument:
                raise InputError(f"setup: {leaf.name} is an array; give a list, as in [1, 2].")
        arguments = (
            sizes.values.get(e.name) if e.name in sizes.shapes else None for e in entry.leaves
        )
        calls.append(Call(text, tuple(arguments)))
    return tuple(calls)


def setup_names(program: Program) -> set[str]:
    """The constants that the set-up may take."""
    values = (v for text in program.setup for v in _values(program, text).values())
    return {value.lower() for value in values if isinstance(value, Name)}


def _values(program: Program, text: str) -> dict[str, npt.ArrayLike]:
    entry = program.entries[text]
    names = {leaf.storage: leaf.name for leaf in program.entries["forward"].leaves if leaf.storage}
    found: dict[str, npt.ArrayLike] = {
        leaf.name: Name(leaf.name if leaf.is_argument else names.get(leaf.storage, leaf.name))
        for leaf in entry.leaves
    }
    passed = [dummy.name for dummy in entry.dummies]
    for name, value in stated_in(entry, text).items():
        if name in found:
            found[name] = value
        elif name not in passed or not isinstance(value, Name):
            raise InputError(
                f"setup: {entry.name} has no argument {name} that takes a value. It has: "
                f"{', '.join(passed)}."
            )
    return found
