"""Which dummies of the set-up, the forward routine and the derivatives are one object."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy.typing as npt

from dagrad.adjoint._compiled.library import Name, parse_call
from dagrad.adjoint._fortran.scopes import Entity
from dagrad.adjoint._source.entries import Entry, Leaf, Tenure, root_of
from dagrad.adjoint._source.overrides import Meaning


def stated_in(entry: Entry, text: str) -> dict[str, npt.ArrayLike]:
    """The arguments that a set-up call lists, by name."""
    order = [dummy.name for dummy in entry.dummies]
    return {
        key.lower() if key else order[index] if index < len(order) else f"number {index + 1}": value
        for index, (key, value) in enumerate(parse_call(text)[1])
    }


def prepared_by(setup: Mapping[str, Entry]) -> tuple[frozenset[str], frozenset[str]]:
    """The storage that these calls give a value, and that which they allocate."""
    written, allocated = set(), set()
    for text, entry in setup.items():
        stated = stated_in(entry, text)
        filled = {
            each.root.common
            for each in entry.leaves
            if each.root.common and entry.writes(each.name)
        }
        for leaf in (each for each in entry.leaves if each.storage):
            block, count = leaf.root.common or (None, 0)
            is_overlaid = any(name == block and other != count for name, other in filled)
            is_written = entry.writes(leaf.name) or leaf.name in stated or is_overlaid
            written |= {leaf.storage} if is_written else set()
            allocated |= {leaf.storage} if entry.allocates(leaf.name) else set()
    return frozenset(written), frozenset(allocated)


def housed(
    entries: Mapping[str, Entry], setup: Sequence[str], paired: Mapping[str, Mapping[str, Meaning]]
) -> dict[str, Entry]:
    """The entries with an object for each dummy that lives in Fortran, in the order of their calls.

    A derivative shares the forward routine's object, unless its own is a perturbation.
    """
    made: dict[tuple[str, tuple], str] = {}
    found: dict[str, Entry] = {}
    triple = [role for role in ("forward", "tangent", "adjoint") if role in entries]
    originals = {each.name: _kind(each) for each in entries["forward"].dummies if _is_object(each)}
    for key in (*setup, *triple):
        entry, objects = entries[key], {}
        tenures: dict[str, Tenure] = {}
        for number, dummy in enumerate(entry.dummies):
            if not _is_object(dummy):
                continue
            name, kind = f"{entry.symbol}_{number}", _kind(dummy)
            original, derivative = paired.get(key, {}).get(dummy.name, ("", True))
            if dummy.base == "character":
                tenures[dummy.name] = "lasting"
            elif key in setup:
                called = _called(dummy, entry, key, [entries[role] for role in triple])
                name, tenures[dummy.name] = made.setdefault((called, kind), name), "lasting"
            elif not derivative and originals.get(original) == kind:
                name, tenures[dummy.name] = found["forward"].objects[original], "shared"
            else:
                name, tenures[dummy.name] = made.get((dummy.name, kind), name), "fresh"
            objects[dummy.name] = name
        leaves = [_stored(leaf, objects) for leaf in entry.leaves]
        found[key] = replace(entry, objects=objects, tenures=tenures, leaves=leaves)
    return found


def _called(dummy: Entity, entry: Entry, text: str, triple: list[Entry]) -> str:
    """The dummy that a set-up's object is for: that of its name, or the only one of its type."""
    stated = stated_in(entry, text).get(dummy.name)
    name = stated.lower() if isinstance(stated, Name) else dummy.name
    alike = [[each.name for each in e.dummies if _kind(each) == _kind(dummy)] for e in triple]
    is_claimed = any(name in names for names in alike)
    return alike[0][0] if dummy.definition and len(alike[0]) == 1 and not is_claimed else name


def _is_object(dummy: Entity) -> bool:
    """Any other dummy is a pointer to an array of Python's."""
    return dummy.base in ("type", "character") or dummy.is_deferred


def _kind(dummy: Entity) -> tuple:
    return dummy.definition or dummy.base, len(dummy.bounds)


def _stored(leaf: Leaf, objects: Mapping[str, str]) -> Leaf:
    root = root_of(leaf.name)
    return (
        leaf._replace(storage=objects[root] + leaf.name[len(root) :]) if root in objects else leaf
    )
