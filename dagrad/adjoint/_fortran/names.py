"""What a name stands for in a scope, and why it is lacking if the sources do not define it."""

import re
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import NamedTuple

from dagrad.adjoint._fortran.outline import outline
from dagrad.adjoint._fortran.project import Project
from dagrad.adjoint._fortran.scopes import Entity, Line, Scope
from dagrad.adjoint._fortran.statements import Statement
from dagrad.adjoint._fortran.syntax import Reference, is_keyword, mentions
from dagrad.errors import InputError


class Origin(NamedTuple):
    """Where a name is declared, and what it is called there.

    Attributes:
        home: None for a module that is already built, and for a name that is lacking.
        user: the scope whose USE statement brings it in, if one does.
    """

    home: Scope | None
    name: str
    module: str = ""
    user: Scope | None = None
    lack: str = ""


class Names:
    """Follows hosts and USE statements, and reads each module when it is first asked for.

    Args:
        supplied: the type and the text of the user's constants, which stand in for lacking names.
        skipped: the routines and included files that the user does without.
    """

    def __init__(
        self, project: Project, supplied: Mapping[str, tuple[str, str]], skipped: Collection[str]
    ) -> None:
        self.project, self.skipped = project, skipped
        texts = [
            f"{kind}, parameter :: {name} = {value}" for name, (kind, value) in supplied.items()
        ]
        blank = Statement("", "", "<values given>", 1, 1)
        file = outline(map(blank.rewritten, ["module dagrad_given", *texts, "end"]), "free")
        self.given = file.scopes("dagrad_given")[0]
        self.false = {name for name, (_, value) in supplied.items() if value == ".False."}
        self._lacks: dict[tuple[Scope, str], str] = {}
        self._searching: set[tuple[str, str]] = set()
        self.find, self.gaps = cache(self._find), cache(self._gaps)
        self._spoken = cache(self._called_and_assigned)
        self._module, self._exported = cache(self._source_of), cache(self._export)

    def _source_of(self, name: str) -> Scope | str:
        """A module; or why there is none, which is empty if the compiler has it built."""
        try:
            found = self.project.module(name)
        except InputError as error:
            return f"the module {name}, which cannot be read: {error}"
        if found or self.project.compiler.accepts(f"use {name}"):
            return found or ""
        return f"the module {name}, which is not among the sources"

    def host(self, scope: Scope) -> Scope | None:
        if scope.kind == "submodule":
            parent = self._module(scope.parent)
            return parent if isinstance(parent, Scope) else None
        return scope.host if scope.host and scope.host.kind != "file" else None

    def _find(self, scope: Scope, name: str) -> list[Origin]:
        """Several origins are parts of one generic name."""
        found = self._within(scope, name) if scope.kind not in ("type", "interface") else []
        host = self.host(scope)
        if host and all(_is_generic(each) for each in found):
            found = found + self.find(host, name)
        is_lacking = all(each.lack for each in found) and (found or self.gaps(scope))
        if is_lacking and name in self.given.entities:
            return [Origin(self.given, name, self.given.name, _holder(scope))]
        return [each for each in found if not each.lack] or found

    def _within(self, scope: Scope, name: str) -> list[Origin]:
        is_own = name in scope.entities or any(
            e.kind != "tie" for e in scope.definers.get(name, ())
        )
        found = [Origin(scope, name)] if is_own else []
        if found and not _is_generic(found[0]):
            return found
        for use in scope.uses:
            remote = scope.remote(use, name)
            origins = self._exported(use.module, remote) if remote else []
            if remote and not origins and name in use.names:
                module = self._module(use.module)
                gaps = self.gaps(module) if isinstance(module, Scope) else [module]
                source = " or ".join(gaps) or f"the module {use.module}, which does not offer it"
                origins = [Origin(None, name, lack=f"{name} comes from {source}")]
            found += [each._replace(user=scope) for each in origins]
        if not found and scope.kind == "module" and name in scope.definers:  # by DATA alone
            scope.entities[name] = Entity(name)
            return [Origin(scope, name)]
        return list(dict.fromkeys(found))

    def _export(self, name: str, wanted: str) -> list[Origin]:
        module = self._module(name)
        if isinstance(module, str):
            is_built = not module and self.project.compiler.accepts(f"use {name}, only: {wanted}")
            return [Origin(None, wanted, name)] * is_built
        if (name, wanted) in self._searching:
            raise InputError(
                f"No order can build the sources, since the module {name} uses itself."
            )
        self._searching.add((name, wanted))
        found = self._within(module, wanted) if module.is_public(wanted) else []
        self._searching.remove((name, wanted))
        return [each._replace(module=each.module or name) for each in found]

    def _gaps(self, scope: Scope) -> list[str]:
        """What is not there, and might have declared any name for this scope."""
        files = (line.defines[0] for line in scope.lines("gap"))
        found = [f"the file {name}, which is not among the sources" for name in files]
        for module in (self._module(use.module) for use in scope.uses if not use.only):
            if isinstance(module, str):
                found += [module] if module else []
            elif module.is_public("") and module is not scope:
                found += self.gaps(module)
        host = self.host(scope)
        return list(dict.fromkeys(found + (self.gaps(host) if host else [])))

    def procedures(self, scope: Scope, name: str) -> list[Scope]:
        """What a call may run. An interface stands for a procedure whose body is not there."""
        origins = self.find(scope, name)
        found = []
        for home, own, *_ in origins:
            for part in home.scopes(own) if home else ():
                if part.is_procedure:
                    found.append(part if part.has_body else self.body_of(part) or part)
                elif part.kind == "interface":
                    specifics = {e.name for e in part.parts if isinstance(e, Scope)}
                    specifics |= {line.operands for line in part.lines("specific")}
                    for each in sorted(specifics - {own}):
                        found += self.procedures(part, each)
        if not found and all(home and _may_be_external(home, own) for home, own, *_ in origins):
            external = self.external(origins[0].name if origins else name)
            found = [external] if external else []
        return list(dict.fromkeys(found))

    def external(self, name: str) -> Scope | None:
        try:
            return self.project.external(name)
        except InputError:  # which matters only if it is called
            return None

    def body_of(self, interface: Scope) -> Scope | None:
        if "module" not in re.findall(r"\w+", interface.header.statement.code):
            label = interface.label
            return self.project.labelled(label) if label else self.external(interface.name)
        owner = interface.host and interface.host.host
        for submodule in self.project.units("submodule"):
            for body in filter(lambda each: each.has_body, submodule.scopes(interface.name)):
                if owner in list(self.hosts(submodule)):
                    if body.kind == "procedure":  # it has the interface's declarations
                        body.dummies, body.result = interface.dummies, interface.result
                        body.entities = interface.entities | body.entities
                    return body
        return None

    def hosts(self, scope: Scope | None) -> Iterator[Scope]:
        """The scope, and those around it."""
        while scope:
            yield scope
            scope = self.host(scope)

    def type_of(self, scope: Scope, name: str) -> Scope | None:
        origins = self.find(scope, name)
        parts = (part for home, own, *_ in origins if home for part in home.scopes(own))
        return next((part for part in parts if part.kind == "type"), None)

    def ancestry(self, definition: Scope | None) -> Iterator[Scope]:
        """A type, and those that it extends."""
        while definition:
            yield definition
            definition = self.type_of(definition, definition.parent) if definition.parent else None

    def owners(self, scope: Scope, names: tuple[str, ...]) -> list[Scope]:
        """The scope that declares each name of a path, as far as they are found."""
        home, own, *_ = next(iter(self.find(scope, names[0])), Origin(None, ""))
        found = [home] if home else []
        for name in names[1:] if home else ():
            types = list(self.ancestry(self.type_of(found[-1], found[-1].entity(own).type_name)))
            holders = [each for each in types if name in each.definers or each.lines("gap")]
            if not holders:
                break
            found.append(min(holders, key=lambda each: name not in each.definers))
            own = name
        return found

    def lack(self, scope: Scope, code: str) -> str:
        """Why a piece of code cannot be built. It is empty if it can."""
        return next(filter(None, (self._lack_of(scope, each) for each in mentions(code))), "")

    def lack_of_part(self, scope: Scope, part: Line | Scope) -> str:
        """A procedure is lacking if its dummies are, and a type if its parent is."""
        if isinstance(part, Scope):
            return self.lack(part, f"{part.header.operands}, {part.result}")
        if part.kind == "binding" and part.operands.startswith("%"):
            return self._lack_in(scope, part.operands[1:])
        own = (self._lack_in(scope, name) for name in part.defines if part.kind == "declaration")
        return self.lack(scope, part.operands) or next(filter(None, own), "")

    def _lack_in(self, home: Scope, name: str) -> str:
        if (home, name) not in self._lacks:
            self._lacks[home, name] = ""  # a type may point to itself
            parts = [part for part in home.definers.get(name, ()) if part.kind != "tie"]
            lacks = (self.lack_of_part(home, part) for part in parts)
            self._lacks[home, name] = next(filter(None, lacks), "")
        return self._lacks[home, name]

    def _lack_of(self, scope: Scope, reference: Reference) -> str:
        first = reference.names[0]
        origins = self.find(scope, first)
        if not origins:
            gaps = self.gaps(scope)
            is_lacking = gaps and not self._is_plain(scope, reference)
            return f"{first} may come from {' or '.join(gaps)}" if is_lacking else ""
        names = origins[0].name, *reference.names[1:]
        for owner, name in zip(self.owners(scope, reference.names), names, strict=False):
            if owner.kind == "type" and name not in owner.definers:
                return f"{first}%{name} comes from {self.gaps(owner)[0]}"
            lack = self._lack_in(owner, name)
            if lack:
                return lack
        return origins[0].lack

    def _is_plain(self, scope: Scope, reference: Reference) -> bool:
        """Whether a name that nothing declares needs no declaration."""
        name, hosts = reference.names[0], list(self.hosts(scope))
        if is_keyword(reference) or any(name in host.aliases for host in hosts):
            return True
        if len(reference.names) > 1:
            return False
        called, assigned = self._spoken(scope)
        if name in called:
            return True  # it needs no interface, so the linker decides
        if reference.lists:
            return bool(self.external(name)) or self.project.compiler.accepts(f"intrinsic {name}")
        return name in assigned and bool(scope.implicit_type(name))

    def _called_and_assigned(self, scope: Scope) -> tuple[set[str], set[str]]:
        """The routines that are called with no keywords, and the names that are given values."""
        lines = (line for host in self.hosts(scope) for _, line in host.body("action"))
        code = "\n".join(line.statement.code for line in lines)
        called = re.findall(r"\bcall\s*([\w$]+)\b(?!.*\w\s*=(?!=))", code)
        return set(called), set(re.findall(r"([\w$]+)\s*=(?!=)", code))


def _is_generic(origin: Origin) -> bool:
    """Whether more of the name may come from elsewhere."""
    parts = origin.home.definers.get(origin.name, ()) if origin.home else ()
    return any(part.kind == "interface" for part in parts)


def _may_be_external(home: Scope, name: str) -> bool:
    entity = home.entities.get(name)
    return bool(entity and not entity.bounds and name not in (*home.dummies, home.result))


def _holder(scope: Scope) -> Scope:
    """The nearest scope that can have a USE statement."""
    return (
        _holder(scope.host) if scope.host and scope.kind in ("type", "interface", "enum") else scope
    )
