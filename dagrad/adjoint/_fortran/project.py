"""Files and folders of source, in which units are found by name. Only those are read."""

import difflib
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from dagrad.adjoint._fortran.compiler import Compiler
from dagrad.adjoint._fortran.outline import outline
from dagrad.adjoint._fortran.scopes import Scope
from dagrad.adjoint._fortran.statements import form_of, statements_of, text_of
from dagrad.errors import InputError

_FIXED = (".f", ".for", ".ftn", ".f77", ".fpp")
_UNITS = (*_FIXED, ".f90", ".f95", ".f03", ".f08", ".f18")
_INCLUDED = (".inc", ".h", ".fi", ".fh")
FORTRAN = (*_UNITS, ".inc")

# What a file may define or include. It need only be true of the files that do.
_HINT = re.compile(
    r"(?:(?:module|subroutine|function|procedure|entry)(?:\n {5}[^\sa-z]|[\s&])+|name\s*=\s*['\"])"
    r"(?=([\w$]+))"
    r"|(submodule|block\s*data)|include\s*['\"<](?:[^'\"\n]*/)?([^'\"<>\n/]+)"
)


class Project:
    """Where several files define a unit, one that is named wins, and then the earliest folder.

    Within that, a file wins by having the unit's name, and then by being less deep.

    Attributes:
        choices: the file of each unit that won so.
    """

    def __init__(self, paths: Sequence[Path], compiler: Compiler) -> None:
        self.compiler = compiler
        named = [path for path in paths if not path.is_dir()]
        self.linked = [p for p in named if p.suffix.lower() not in (*_UNITS, *_INCLUDED, ".mod")]
        self.has_libraries = bool(self.linked) or any(f[:2] == "-l" for f in compiler.flags)
        self._folders = list(dict.fromkeys([*(path.parent for path in named), *compiler.folders]))
        self._ranks = {path: 0 for path in named if path not in self.linked}
        for rank, folder in enumerate(filter(Path.is_dir, paths), 1):
            self._ranks = dict.fromkeys(_files_in(folder), rank) | self._ranks
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        self._homes: dict[str, list[Path]] = defaultdict(list)
        self._includers: dict[str, list[Path]] = defaultdict(list)
        self.choices: dict[Scope, Path] = {}
        self._parts: dict[Path, set[str]] = {}
        self._read: dict[Path, Scope] = {}
        for path in self._ranks:
            self._by_name[path.name].append(path)
            if path.suffix.lower() in (*_UNITS, *_INCLUDED) and path.is_file():
                self._index(path)

    def _index(self, path: Path) -> None:
        for name, word, included in set(_HINT.findall(text_of(path).lower())):
            if included:
                self._includers[included].append(path)
            else:
                self._homes[name or f"<{word[:3]}>"].append(path)

    def module(self, name: str) -> Scope | None:
        return self._one(name, [u for u in self._units(name) if u[1].kind.endswith("module")])

    def external(self, name: str) -> Scope | None:
        """The procedure outside any module that has this name, or an ENTRY of this name."""
        entry = re.compile(rf"entry\s+{re.escape(name)}\b")
        found = [
            (path, scope)
            for path, file in self._files(name)
            for scope in file.parts
            if isinstance(scope, Scope) and scope.is_procedure
            if scope.name == name or any(entry.match(e.action) for e in scope.lines("action"))
        ]
        return self._one(name, found)

    def labelled(self, label: str) -> Scope | None:
        """The procedure that C calls by this name."""
        found = [
            (p, s) for p, file in self._files(label) for s in _procedures(file) if s.label == label
        ]
        return self._one(label, [(path, scope) for path, scope in found if scope.has_body])

    def units(self, kind: str) -> list[Scope]:
        """All the submodules, or all the units of BLOCK DATA."""
        parts = (part for _, file in self._files(f"<{kind[:3]}>") for part in file.parts)
        return [part for part in parts if isinstance(part, Scope) and part.kind == kind]

    def routine(self, stated: str, role: str) -> Scope:
        """The procedure that the user calls `name` or `module::name`."""
        module, _, name = stated.lower().rpartition("::")
        found = [
            (path, scope)
            for path, file in self._files(name)
            for scope in _procedures(file)
            if scope.name == name and module in ("", scope.module)
        ]
        try:
            scope = self._one(name, found, f"Write MODULE::{name}, or name the file that you mean.")
        except InputError as error:
            raise InputError(f"{role}: {error}") from None
        if scope is None:
            close = difflib.get_close_matches(name, sorted(self._homes.keys() - {name}), 5, 0.4)
            hint = f" They have: {', '.join(close)}." if close else ""
            if name in self._homes:
                hint += " A generic name or an ENTRY will not do, and an #if may need its macro."
            raise InputError(f"{role}: the files define no routine {stated}.{hint}")
        return scope

    def _units(self, name: str) -> list[tuple[Path, Scope]]:
        return [(path, scope) for path, file in self._files(name) for scope in file.scopes(name)]

    def _one(
        self, name: str, found: list[tuple[Path, Scope]], cure: str = "Name the file that you mean"
    ) -> Scope | None:
        def rank(path: Path, scope: Scope) -> tuple[int, bool, bool, int]:
            written = Path(scope.header.statement.file)
            place = min(self._ranks[path], self._ranks.get(written, self._ranks[path]))
            if not place or scope.module:
                return place, False, False, 0
            return place, written.stem.lower() != name, path.suffix == ".fpp", len(path.parts)

        best = min((rank(*each) for each in found), default=None)
        chosen = {(text_of(p), s.module): (p, s) for p, s in found if rank(p, s) == best}
        if len(chosen) > 1:
            places = ", ".join(sorted(os.path.relpath(path) for path, _ in chosen.values()))
            raise InputError(f"{name} is defined more than once ({places}). {cure}")
        for path, scope in chosen.values():
            if best and best[0] and len({text_of(other) for other, _ in found}) > 1:
                self.choices[scope] = path
            return scope
        return None

    def _files(self, name: str) -> Iterator[tuple[Path, Scope]]:
        hosts = (host for path in self._homes.get(name, ()) for host in self._hosts(path, ()))
        return ((path, self._file(path)) for path in dict.fromkeys(hosts))

    def _file(self, path: Path) -> Scope:
        if path not in self._read:
            self._read[path] = self._outline(path)
        return self._read[path]

    def _hosts(self, path: Path, seen: tuple[Path, ...]) -> list[Path]:
        """The files to compile for this one: those that do include it, or else itself."""
        seen = (*seen, path)
        includers = [
            each for each in self._includers.get(path.name.lower(), ()) if each not in seen
        ]
        hosts = [host for each in includers for host in self._hosts(each, seen)]
        hosts = [host for host in hosts if self._file(host) and seen[0].name in self._parts[host]]
        return hosts or [path] * (path.suffix.lower() in FORTRAN)

    def _outline(self, path: Path) -> Scope:
        flags, text = self.compiler.flags, text_of(path)
        if path.suffix != path.suffix.lower() or "-cpp" in flags or re.search(r"(?m)^\s*#", text):
            text = self._preprocessed(path).replace("\r", "")
        is_usually_fixed = path.suffix.lower() in _FIXED
        usual = "fixed" if is_usually_fixed and "-ffree-form" not in flags else "free"
        usual = "fixed" if "-ffixed-form" in flags else usual
        is_open = path.suffix.lower() in (*_FIXED, ".inc") or usual == "fixed"
        form = (form_of(text) if is_open else None) or usual
        has_openmp = bool({"-fopenmp", "-qopenmp", "-mp"} & set(flags))
        widths = re.findall(r"-ffixed-line-length[-=](\w+)", " ".join(flags)) or ["72"]
        columns = int(widths[-1].replace("none", "0")) or 10**6
        found = statements_of(
            text, path, columns if form == "fixed" else None, self._included, has_openmp
        )
        statements = list(found)
        self._parts[path] = {Path(statement.file).name for statement in statements}
        return outline(statements, form)

    def _included(self, name: str, asker: Path) -> Path | None:
        near = [folder / name for folder in (asker.parent, *self._folders)]
        far = [p for p in self._by_name.get(Path(name).name, ()) if p.match(name)]
        # Of several in the folders, the nearest is meant.
        far.sort(key=lambda p: (self._ranks[p], -len(os.path.commonpath([p, asker.absolute()]))))
        return next(filter(Path.is_file, near + far), None)

    def _preprocessed(self, path: Path) -> str:
        """An #include that is nowhere becomes Fortran's `include`, which may never matter."""
        with tempfile.TemporaryDirectory() as scratch:
            while True:
                try:
                    return self.compiler.preprocessed(path, [*self._folders, Path(scratch)])
                except InputError as error:
                    lacking = re.search(r"[Ee]rror: (\S+): No such file", str(error))
                    stand_in = Path(scratch, lacking[1] if lacking else "")
                    if not lacking or stand_in.exists() or ".." in Path(lacking[1]).parts:
                        raise
                    if not stand_in.is_relative_to(scratch):
                        raise
                found = self._included(lacking[1], path)
                stand_in.parent.mkdir(parents=True, exist_ok=True)
                gap = f'# 1 "{path}"\n      include "{lacking[1]}"\n'
                stand_in.write_text(f'#include "{found}"\n' if found else gap)


def _procedures(file: Scope) -> Iterator[Scope]:
    """Those that can be called from outside. One in a submodule is found by its interface."""
    modules = [part for part in file.parts if isinstance(part, Scope) and part.kind == "module"]
    for host in (file, *modules):
        for scope in (each for name in host.definers for each in host.scopes(name)):
            is_separate = re.search(r"\bmodule\b", scope.header.statement.code)
            if scope.has_body or (scope.is_procedure and is_separate):
                yield scope


def _files_in(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))
