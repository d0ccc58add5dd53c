"""The modules, procedures and types of a file, and what each declares."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from dagrad.adjoint._fortran.statements import Statement


@dataclass(frozen=True)
class Entity:
    """A variable, a named constant or a component.

    Attributes:
        type: as written, such as "real(kind=jprb)". It is "procedure" for a procedure.
        bounds: the lower and the upper bound of each axis. The upper may be ":" or "*".
        common: its COMMON block and its place there.
        definition: for a derived type, the module that defines it and its name there.
    """

    name: str
    type: str = ""
    bounds: tuple[tuple[str, str], ...] = ()
    attributes: frozenset[str] = frozenset()
    has_initial: bool = False
    common: tuple[str, int] | None = None
    definition: tuple[str, str] | None = None

    @property
    def base(self) -> str:
        """One of real, complex, integer, logical, character, type and procedure."""
        word = re.sub(r"\W.*", "", re.sub(r"double\s*", "", self.type))
        word = {"precision": "real", "class": "type", "byte": "integer"}.get(word, word)
        return "procedure" if "external" in self.attributes else word

    @property
    def type_name(self) -> str:
        return self.type.partition("(")[2].strip(" )") if self.base == "type" else ""

    @property
    def intent(self) -> str | None:
        if "value" in self.attributes:
            return "in"
        return next((i for i in ("in", "out", "inout") if f"intent({i})" in self.attributes), None)

    @property
    def is_deferred(self) -> bool:
        return bool({"allocatable", "pointer"} & self.attributes)


@dataclass(eq=False)
class Line:
    """A statement, and the part that it plays in its scope.

    Attributes:
        kind: a setting, such as IMPLICIT, always stays. A declaration stays if a name that it
            `defines` is needed, and so do ties, such as DATA. A specific is an entry of a generic
            interface, and a gap is an `include` whose file was not found.
        operands: the expressions in it, without its keywords.
        guard: in `if (wet) q = 0`, the condition. The action begins at `start`.
    """

    statement: Statement
    kind: Literal["setting", "declaration", "tie", "specific", "binding", "action", "gap"]
    operands: str = ""
    defines: tuple[str, ...] = ()
    guard: str = ""
    start: int = 0

    @property
    def action(self) -> str:
        return self.statement.code[self.start :]


class Use(NamedTuple):
    """`names` has the module's own name for each local one that is listed."""

    module: str
    names: dict[str, str]
    only: bool


@dataclass(eq=False)
class Scope:
    """A file, a program unit, a procedure, a BLOCK, a derived type, an interface or an ENUM.

    Attributes:
        header: its first statement. The operands of a procedure's are its dummies.
        parts: what stands between that and its end, in order, but for USE and access statements.
        definers: the parts that declare each name, or that are tied to it.
        parent: the type that a type extends, or the module that a submodule belongs to.
        aliases: what each name of an ASSOCIATE construct, and each pointer, stands for.
    """

    kind: str
    name: str
    host: "Scope | None"
    header: Line
    parts: "list[Line | Scope]" = field(default_factory=list)
    definers: "dict[str, list[Line | Scope]]" = field(default_factory=dict)
    entities: dict[str, Entity] = field(default_factory=dict)
    uses: list[Use] = field(default_factory=list)
    dummies: tuple[str, ...] = ()
    result: str = ""
    parent: str = ""
    end: Statement | None = None
    implicit: dict[str, str] = field(default_factory=dict)
    access: dict[str, bool] = field(default_factory=dict)
    aliases: dict[str, list[str]] = field(default_factory=dict)
    has_contains: bool = False

    @property
    def is_procedure(self) -> bool:
        return self.kind in ("subroutine", "function", "procedure")

    @property
    def has_body(self) -> bool:
        return self.is_procedure and self.host is not None and self.host.kind != "interface"

    @property
    def module(self) -> str:
        """The module that holds it directly, if one does."""
        return self.host.name if self.host and self.host.kind == "module" else ""

    @property
    def file(self) -> "Scope":
        return self.host.file if self.host else self

    def lines(self, *kinds: str) -> list[Line]:
        return [part for part in self.parts if isinstance(part, Line) and part.kind in kinds]

    def body(self, *kinds: str) -> "Iterator[tuple[Scope, Line]]":
        """Its lines in order, with those of its BLOCK constructs, and the scope of each."""
        for part in self.parts:
            if isinstance(part, Line):
                yield from [(self, part)] * (part.kind in kinds)
            elif part.kind == "block":
                yield from part.body(*kinds)

    def remote(self, use: Use, name: str) -> str | None:
        """The module's own name for a local one. A name that any USE of it renames is hidden."""
        renamed = (each.names.values() for each in self.uses if each.module == use.module)
        is_hidden = use.only or any(name in names for names in renamed)
        return use.names.get(name, None if is_hidden else name)

    def scopes(self, name: str) -> "list[Scope]":
        return [part for part in self.definers.get(name, ()) if isinstance(part, Scope)]

    def add(self, part: "Line | Scope", *names: str) -> None:
        self.parts.append(part)
        self.define(part, *names)

    def define(self, part: "Line | Scope", *names: str) -> None:
        for name in names:
            self.definers.setdefault(name, []).append(part)

    @property
    def label(self) -> str:
        """The name that BIND(C) gives a procedure, if it has that."""
        text = self.header.statement.text
        bound = re.search(r"""bind\s*\(\s*c\s*(?:,\s*name\s*=\s*['"](\w+))?""", text, re.IGNORECASE)
        return (bound[1] or self.name).lower() if bound else ""

    def is_public(self, name: str) -> bool:
        return self.access.get(name, self.access.get("", True))

    def implicit_type(self, name: str) -> str:
        """The type of a name that is not declared. It is empty under IMPLICIT NONE."""
        if name[0] in self.implicit or self.host is None or self.host.kind == "interface":
            return self.implicit.get(name[0], "integer" if "i" <= name[0] <= "n" else "real")
        return self.host.implicit_type(name)

    def entity(self, name: str) -> Entity:
        """With the type that the implicit rules give it, if it states none."""
        known = self.entities.get(name, Entity(name))
        if name == "*" or self.scopes(name):
            return replace(known, type="procedure")
        return replace(known, type=known.type or self.implicit_type(name))
