"""From a request to programs, and to libraries that hold their wrappers."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import numpy.typing as npt

from dagrad.adjoint._compiled.library import parse_call
from dagrad.adjoint._fortran.effects import Effects
from dagrad.adjoint._fortran.listing import context, listings
from dagrad.adjoint._fortran.names import Names
from dagrad.adjoint._fortran.project import Project
from dagrad.adjoint._fortran.reach import Reach
from dagrad.adjoint._fortran.scopes import Scope
from dagrad.adjoint._fortran.statements import text_of
from dagrad.adjoint._source.build import CHECKS, build, generated
from dagrad.adjoint._source.entries import Entry, EntryReader, Leaf
from dagrad.adjoint._source.implied import implied_forward
from dagrad.adjoint._source.objects import housed, prepared_by, stated_in
from dagrad.adjoint._source.overrides import (
    Meaning,
    Overrides,
    overrides_of,
    patterns_in,
    skipped_in,
)
from dagrad.adjoint._source.pairing import Pairing, meaning_of
from dagrad.adjoint._source.program import Program, Request
from dagrad.adjoint._source.wrappers import Wrapper
from dagrad.errors import InputError


@contextmanager
def deeply() -> Iterator[None]:
    """Names are followed by recursion, and one constant may rest on hundreds of others."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 10_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


class Sources:
    """The code that the routines reach, and the wrappers that are written for it."""

    def __init__(self, request: Request) -> None:
        self.request, self.project = request, Project(request.paths, request.compiler)
        self.skipped = frozenset(skipped_in(request.arguments))
        self.names = Names(self.project, _literals(request.constants), self.skipped)
        self.reach = Reach(self.names)
        self.effects = Effects(self.reach)
        stated = {role: text.partition("(")[0].strip() for role, text in request.routines.items()}
        stated |= {text: parse_call(text)[0] for text in request.setup}
        self.scopes = {
            key: self._routine(name, key if key in request.routines else "setup")
            for key, name in stated.items()
        }
        for file in (each for each in self.project.linked if each.suffix == ".c"):
            for name in dict.fromkeys(re.findall(r"(\w+)\s*\(", text_of(file).lower())):
                called = self.project.labelled(name) or self.names.external(name.removesuffix("_"))
                if called:
                    self.reach.add(called)
        self._wrappers: list[str] = []

    def _routine(self, name: str, role: str) -> Scope:
        scope = self.project.routine(name, role)
        self.reach.add(scope)
        lack = self.names.lack_of_part(scope, scope)
        if lack or scope in self.reach.lacks:
            cure = "" if lack else ' To do without it, write --argument "skip FILE".'
            raise InputError(
                f"{role}: {name} cannot be built, because {lack or self.reach.lacks[scope]}. Give "
                f"the file or the folder that has it.{cure}"
            )
        return scope

    def reached(self, role: str) -> list[Scope]:
        """The routine of a role, if there is one, and all that it may call."""
        return self.effects.reached(self.scopes[role]) if role in self.scopes else []

    def program(self, scopes: Mapping[str, Scope], request: Request, prefix: str) -> Program:
        """For routines among those reached. Their wrappers join the next build."""
        reader = EntryReader(self.names, self.effects, list(scopes.values()), prefix)
        entries = {role: reader.entry(scopes[role], role) for role in request.routines}
        if "forward" not in entries:
            patterns = patterns_in(request.arguments)
            entries["forward"] = implied_forward(entries["tangent"], entries["adjoint"], patterns)
        said = overrides_of(entries, request.routines, request.arguments)
        constants = [*request.constants, *said.values]
        aliases = {key: _alias(key, entries["forward"]) for key in (*request.state, *constants)}
        given = set(aliases.values())
        paired = Pairing(entries, said, given, {aliases[key] for key in constants}).meanings
        setup = tuple(request.setup)
        entries |= {text: reader.entry(scopes[text], f"setup{n}") for n, text in enumerate(setup)}
        entries = housed(entries, setup, paired)
        meanings = {role: _meanings(entries, role, each, said) for role, each in paired.items()}
        prepared = prepared_by({text: entries[text] for text in setup})
        entries = _relevant(entries, setup, meanings, given | said.shapes.keys())
        for module, (home, name) in reader.commons.items():
            self._wrappers += [f"module {module}", *context(self.names, home, name), "end"]
        for key, entry in entries.items():
            scope = scopes.get(key) or scopes["tangent"]
            self._wrappers += Wrapper(self.names, scope, entry).statements()
        places = {e.name: reader.places(e.name) for e in entries["forward"].leaves if e.home}
        lines = filter(self.reach.kept.__contains__, self.names.given.lines("declaration"))
        supplied = frozenset(line.defines[0] for line in lines)
        facts = said, aliases, *prepared, places, self.skipped, supplied
        return Program(entries, setup, meanings, *facts)

    def build(
        self,
        options: Sequence[str] = CHECKS,
        more: str = "",
        preludes: Mapping[Scope, Sequence[str]] | None = None,
    ) -> tuple[Path, list[Path]]:
        """A library of the reached code, its wrappers and `more`, and the objects of that code."""
        own, compiler = listings(self.reach, preludes or {}), self.request.compiler
        text = "\n".join([*self._wrappers, more])
        wrappers = generated("The wrapper that dagrad wrote", text, range(len(own)))
        options = options if compiler.is_gnu else ()
        path, objects = build(compiler, [*own, wrappers], self.project.linked, options)
        return path, objects[:-1]


def _literals(constants: Mapping[str, npt.ArrayLike]) -> dict[str, tuple[str, str]]:
    """The type and the text of each plain constant, in Fortran."""
    found = {}
    for name, value in ((str(name).lower(), np.asarray(v)) for name, v in constants.items()):
        if re.fullmatch(r"[a-z]\w*", name) and not value.ndim and value.dtype.kind in "biuf":
            kind = {"b": "logical", "f": "real(8)"}.get(value.dtype.kind, "integer")
            form = {"logical": ".{}.", "real(8)": "{!r}_8", "integer": "{}"}[kind]
            found[name] = kind, form.format(value.item())
    return found


def _alias(key: str, forward: Entry) -> str:
    """Fortran ignores case, and a component may go by its own name where that is clear."""
    name = str(key).lower().replace(".", "%")
    ending = re.compile(rf"(?:^|%|::){re.escape(name)}$")
    fits = [leaf for leaf in forward.leaves if ending.search(leaf.name)]
    for is_likely in (
        lambda leaf: leaf.name == name,
        lambda leaf: not leaf.home,
        lambda leaf: forward.reads(leaf.name),
    ):
        fits = list(filter(is_likely, fits)) or fits
    if len(fits) > 1:
        raise InputError(f"{key} may be {' or '.join(e.name for e in fits)}; give the whole name.")
    return fits[0].name if fits else name


def _meanings(
    entries: Mapping[str, Entry], role: str, paired: Mapping[str, Meaning], said: Overrides
) -> dict[str, Meaning]:
    entry = entries[role]
    known = {leaf.name for leaf in entries["forward"].leaves} | said.elements.keys()
    found = {leaf: meaning_of(leaf.name, paired) for leaf in entry.leaves}
    return {
        leaf.name: Meaning(meaning.name, meaning.derivative and leaf.is_real)
        for leaf, meaning in found.items()
        if meaning and meaning.name in known and (entry.use(leaf.name) or not leaf.home)
    }


def _relevant(
    entries: Mapping[str, Entry],
    setup: Sequence[str],
    meanings: Mapping[str, Mapping[str, Meaning]],
    given: set[str],
) -> dict[str, Entry]:
    """Without the leaves that no routine uses, of which a large type may have thousands."""
    forward = entries["forward"]
    wanted = given | {leaf.name for leaf in forward.leaves if forward.use(leaf.name)}
    for role, known in meanings.items():
        wanted |= {meaning.name for name, meaning in known.items() if entries[role].use(name)}
    stored = {leaf.storage for leaf in forward.leaves if leaf.name in given}

    def is_relevant(key: str, leaf: Leaf) -> bool:
        if leaf.is_argument:
            return True
        if key in setup:
            is_given = leaf.name in given or leaf.storage in stored
            is_taken = entries[key].reads(leaf.name) and not entries[key].allocates(leaf.name)
            return (is_given and is_taken) or leaf.name in stated_in(entries[key], key)
        meaning = meanings.get(key, {}).get(leaf.name)
        if leaf.entity.base == "character":
            return (meaning.name if meaning else leaf.name) in given
        if key == "forward":
            return leaf.name in wanted
        return meaning.name in wanted if meaning else bool(entries[key].use(leaf.name))

    return {
        key: replace(entry, leaves=[leaf for leaf in entry.leaves if is_relevant(key, leaf)])
        for key, entry in entries.items()
    }
