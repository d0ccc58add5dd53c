"""What the user says about arguments, in place of what would be inferred."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy.typing as npt

from dagrad.adjoint._compiled.library import literal
from dagrad.adjoint._source.entries import Entry, within
from dagrad.errors import InputError

_ITEM = re.compile(
    r"(?:(in|out|inout|passive|zeroes)\s+)?(\+?)\s*([a-z][\w%:]*)\s*(?:\[(.*)\])?\s*(?:=\s*(\S.*))?"
)
_PATTERN = re.compile(r"(\w*\*\w*)\s*(?:=\s*(d_)?(\*))?")
_SKIP = re.compile(r"skip\s+(\S+)")


class Meaning(NamedTuple):
    """A variable of the forward routine, or its perturbation."""

    name: str
    derivative: bool


@dataclass
class Overrides:
    """All but `meanings`, which are for each role's own variables, go by the forward's names.

    Attributes:
        patterns: whether each form of name marks a perturbation, or else a trajectory.
        elements: the array and the index of each output that is a part of an array.
    """

    intents: dict[str, str] = field(default_factory=dict)
    passive: set[str] = field(default_factory=set)
    added: set[str] = field(default_factory=set)
    cleared: set[str] = field(default_factory=set)
    shapes: dict[str, str] = field(default_factory=dict)
    values: dict[str, npt.ArrayLike] = field(default_factory=dict)
    meanings: dict[str, dict[str, Meaning]] = field(default_factory=dict)
    patterns: dict[str, bool] = field(default_factory=dict)
    elements: dict[str, tuple[str, tuple[int | slice, ...]]] = field(default_factory=dict)


def covers(names: Iterable[str], path: str) -> bool:
    """What is said of a variable holds for its components."""
    return any(within(path, name) for name in names)


def skipped_in(texts: Sequence[str]) -> set[str]:
    """The routines, included files and values that the user does without."""
    return {found[1] for text in texts if (found := _SKIP.fullmatch(text.strip().lower()))}


def patterns_in(texts: Sequence[str]) -> dict[str, bool]:
    found = filter(None, (_PATTERN.fullmatch(text.strip().lower()) for text in texts))
    return {each[1]: bool(each[2]) or not each[3] for each in found}


def overrides_of(
    entries: Mapping[str, Entry], stated: Mapping[str, str], texts: Sequence[str]
) -> Overrides:
    """From single statements, and from any routine that was given with its whole list."""
    found = Overrides(meanings={role: {} for role in entries}, patterns=patterns_in(texts))
    nodes = {role: entry.nodes() for role, entry in entries.items()}
    dummies = {role: [each.name for each in entry.dummies] for role, entry in entries.items()}

    def meaning(name: str, text: str) -> Meaning:
        if name not in nodes["forward"] and name.removeprefix("d_") not in nodes["forward"]:
            raise InputError(
                f"{text!r}: {name} is not an argument of the forward routine, which has "
                f"{', '.join(dummies['forward'])}."
            )
        return Meaning(name, False) if name in nodes["forward"] else Meaning(name[2:], True)

    def equate(name: str, value: str, text: str) -> None:
        roles = [role for role in entries if role != "forward" and name in nodes[role]]
        if not roles:
            raise InputError(f"{text!r}: neither derivative has an argument {name}.")
        whole, _, index = value.replace(" ", "").partition("[")
        meant = meaning(whole, text)
        if index:
            if not (re.fullmatch(r"(?:(?:\d+|:),)*(?:\d+|:)\]", index) and meant.derivative):
                raise InputError(f"{text!r}: write a part of an output as in top=d_y[0,:].")
            places = tuple(slice(None) if i == ":" else int(i) for i in index[:-1].split(","))
            found.elements[f"{meant.name}[{index}"] = meant.name, places
            meant = Meaning(f"{meant.name}[{index}", True)
        for role in roles:
            found.meanings[role][name] = meant

    def take(text: str, role: str | None = None, dummy: str = "") -> None:
        item = _ITEM.fullmatch(text.strip().lower())
        if not item:
            raise InputError(
                f"Cannot read the argument {text.strip()!r}. Write 'out y', 'y[n]', 'passive z', "
                "'+d_x', 'zeroes d_y' or 'skip NAME'; or 'xp=d_x' or '*p=d_*' to say what "
                "arguments of a derivative stand for."
            )
        word, plus, name, shape, value = item.groups()
        if value and role:
            found.values[dummy] = literal(value, text)
            return
        if value:
            return equate(name, value, text)
        if shape and not (word or role) and any(name in each for each in nodes.values()):
            found.shapes[name] = shape  # which may be of a derivative's work space
            return
        name, derivative = meaning(name, text)
        if role == "forward" and name != dummy:
            raise InputError(f"forward: the source has {dummy} where the list has {name}.")
        if role:
            found.meanings[role][dummy] = Meaning(name, derivative)
        if word in ("passive", "zeroes"):
            (found.passive if word == "passive" else found.cleared).add(name)
        elif word:
            found.intents[name] = word
        if plus:
            found.added.add(name)
        if shape:
            found.shapes[name] = shape

    for role, text in stated.items():
        listed = text.partition("(")[2].strip().removesuffix(")")
        if listed:
            items = re.split(r",(?![^\[]*\])", listed)
            if len(items) != len(dummies[role]):
                raise InputError(
                    f"{role}: the list has {len(items)} arguments, but the source has "
                    f"{', '.join(dummies[role])}."
                )
            for item, dummy in zip(items, dummies[role], strict=True):
                take(item, role, dummy)
    for text in texts:
        if not (skipped_in([text]) or patterns_in([text])):
            take(text)
    return found
