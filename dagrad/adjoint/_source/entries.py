"""A routine as the checker sees it: each value that it can reach, and what it does to it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

from dagrad.adjoint._fortran.effects import Effect, Effects, Mode, Variable, layout_of
from dagrad.adjoint._fortran.names import Names
from dagrad.adjoint._fortran.scopes import Entity, Scope
from dagrad.adjoint._fortran.syntax import mentions
from dagrad.errors import InputError

# How a call treats an object: it may start from a copy of what the set-up left, or change that
# for good, or take it as the forward routine left it.
Tenure: TypeAlias = Literal["fresh", "lasting", "shared"]


class Leaf(NamedTuple):
    """A variable of plain type, or such a component of one: its name is then like state%t.

    Under arrays of derived types it is one array, with their axes before its own.

    Attributes:
        parts: the variable, and each component on the way. Its `common` is its `layout_of`.
        home: for a variable of a module or a COMMON block, a module and its name there.
        speaks: for each axis that a dummy declares, the leaves that its bounds rest on.
        storage: where it lives between calls, unless it is a plain dummy.
    """

    name: str
    parts: tuple[Entity, ...]
    home: tuple[str, str] | None = None
    speaks: tuple[frozenset[str], ...] = ()
    storage: str = ""

    @property
    def entity(self) -> Entity:
        return self.parts[-1]

    @property
    def root(self) -> Entity:
        return self.parts[0]

    @property
    def rank(self) -> int:
        return sum(len(part.bounds) for part in self.parts)

    @property
    def is_argument(self) -> bool:
        """Whether it is the whole of a dummy."""
        return not self.home and len(self.parts) == 1

    @property
    def is_real(self) -> bool:
        return self.entity.base in ("real", "complex")

    @property
    def is_optional(self) -> bool:
        return "optional" in self.root.attributes

    @property
    def needs_room(self) -> bool:
        """Whether something on the way to it must be allocated."""
        is_array = not self.home and bool(self.root.bounds)
        return is_array or any(part.is_deferred for part in self.parts)


@dataclass(frozen=True)
class Entry:
    """A routine, and the module of its wrapper, which is called `symbol`.

    Attributes:
        dummies: a function's result is the last, under the function's name.
        effects: for each variable, the paths in it that are read or written, in order.
        objects: the variable of the wrappers that holds each dummy that lives in Fortran.
    """

    symbol: str
    name: str
    dummies: tuple[Entity, ...]
    is_function: bool
    leaves: list[Leaf]
    effects: Mapping[str, Sequence[tuple[str, Mode]]]
    objects: Mapping[str, str] = field(default_factory=dict)
    tenures: Mapping[str, Tenure] = field(default_factory=dict)

    def modes(self, path: str) -> list[Mode]:
        found = self.effects.get(root_of(path), ())
        return [mode for other, mode in found if within(path, other) or within(other, path)]

    def use(self, path: str) -> str | None:
        """in, out or inout, by what comes first in the text. None if the routine never uses it."""
        writes = [mode == "write" for mode in self.modes(path) if mode != "allocate"]
        return None if not writes else "out" if writes[0] else "inout" if any(writes) else "in"

    def intent(self, leaf: Leaf) -> str | None:
        """The intent as declared, or else as used. One of a whole type says little of a part."""
        declared, used = leaf.root.intent, self.use(leaf.name)
        if leaf.is_argument:
            return declared or used
        return "out" if declared == "out" and used else used

    def reads(self, path: str) -> bool:
        """Whether it needs the value that is there when it is called."""
        return self.use(path) in ("in", "inout")

    def writes(self, path: str) -> bool:
        declared = (
            each.intent for each in self.dummies if each.name == path and each.base != "type"
        )
        return (next(declared, None) or self.use(path)) in ("out", "inout")

    def allocates(self, path: str) -> bool:
        found = self.effects.get(root_of(path), ())
        return any(mode == "allocate" and within(path, other) for other, mode in found)

    def nodes(self) -> dict[str, Entity]:
        """Each variable, and each path to a leaf."""
        found = {dummy.name: dummy for dummy in self.dummies}
        for leaf in self.leaves:
            names = leaf.name.split("%")
            found |= {"%".join(names[: n + 1]): part for n, part in enumerate(leaf.parts)}
        return found


def root_of(path: str) -> str:
    return path.partition("%")[0]


def within(path: str, outer: str) -> bool:
    return f"{path}%".startswith(f"{outer}%")


class EntryReader:
    """Reads routines that belong together, so that a global variable has one name in all.

    Attributes:
        commons: a procedure that declares it, for each module that stands for a COMMON block.
    """

    def __init__(self, names: Names, effects: Effects, scopes: list[Scope], prefix: str) -> None:
        self._names, self._effects, self._prefix = names, effects, prefix
        self.commons: dict[str, Variable] = {}
        touched = (effect.variable for scope in scopes for effect in self._effects.of(scope))
        found = [variable for variable in dict.fromkeys(touched) if variable.is_global]
        counts = Counter(
            [v.name for v in found] + [*{d for s in scopes for d in (*s.dummies, s.name)}]
        )
        self._globals = {
            v: v.name if counts[v.name] == 1 else f"{v.home.name}::{v.name}" for v in found
        }
        self._leaves = {variable: self._global_leaves(variable) for variable in found}

    def places(self, path: str) -> frozenset[tuple[str, int]]:
        """The lines that read a global variable."""
        return frozenset(
            place
            for effect, places in self._effects.places.items()
            if effect.mode == "read" and self._globals.get(effect.variable) == root_of(path)
            if within(path, self._path(effect)) or within(self._path(effect), path)
            for place in places
        )

    def _path(self, effect: Effect, root: str = "") -> str:
        return "%".join([root or self._globals[effect.variable], *effect.path])

    def entry(self, scope: Scope, key: str) -> Entry:
        """With the global variables of all the routines, which it may or may not use."""
        passed = {name: name for name in scope.dummies}
        passed |= {scope.result: scope.name} if scope.result else {}
        dummies = [self._typed(scope, scope.entity(name)) for name in passed]
        if scope.result:
            words = dummies[-1].attributes | {"intent(out)"}
            dummies[-1] = replace(dummies[-1], name=scope.name, attributes=words)
        dummies = [dummy for dummy in dummies if self._can_pass(dummy, scope.name)]
        effects = defaultdict(list)
        for effect in self._effects.of(scope):
            root = self._globals.get(effect.variable) or passed.get(effect.variable.name)
            if root:
                effects[root].append((self._path(effect, root), effect.mode))
        leaves = []
        for dummy in dummies:
            speaks = tuple(self._spoken(scope, ",".join(axis)) for axis in dummy.bounds)
            leaves += [
                Leaf(n, p, None, speaks) for n, p in self._parts(scope, dummy.name, (dummy,))
            ]
        leaves += [leaf for each in self._leaves.values() for leaf in each]
        symbol = f"{self._prefix}_{key}"
        return Entry(symbol, scope.name, tuple(dummies), bool(scope.result), leaves, dict(effects))

    def _can_pass(self, dummy: Entity, routine: str) -> bool:
        is_vague = dummy.base == "type" and not dummy.definition
        if not (
            is_vague or dummy.base == "procedure" or (dummy.base == "character" and dummy.bounds)
        ):
            return True
        if "optional" in dummy.attributes:
            return False
        what = "a procedure or a label" if dummy.base == "procedure" else dummy.type
        what = f"an array of {what}" if dummy.bounds else what
        raise InputError(
            f"The argument {dummy.name} of {routine} is {what}, which dagrad cannot make. Add a "
            f"routine that supplies it and calls {routine}."
        )

    def _spoken(self, scope: Scope, code: str) -> frozenset[str]:
        found = set()
        for first, *rest in (reference.names for reference in mentions(code)):
            variable = self._effects.variable(scope, first)
            if variable:
                found.add("%".join([self._globals.get(variable, first), *rest]))
        return frozenset(found)

    def _global_leaves(self, variable: Variable) -> list[Leaf]:
        home, name = variable
        entity, module = self._typed(home, home.entity(name)), home.name
        blocks = self._names.project.units("blockdata") if entity.common else []
        owners = [(home, name)]
        owners += [
            (b, n) for b in blocks for n, e in b.entities.items() if e.common == entity.common
        ]
        ties = (part for scope, own in owners for part in scope.definers[own] if part.kind == "tie")
        has_initial = entity.has_initial or any(True for _ in ties)
        entity = replace(entity, has_initial=has_initial, common=layout_of(home, entity))
        if home.kind != "module":
            module = f"{self._prefix}_common_{len(self.commons)}"
            self.commons[module] = variable
        root = self._globals[variable]
        return [
            Leaf(path, parts, (module, name), storage=f"{module}::{name}{path[len(root) :]}")
            for path, parts in self._parts(home, root, (entity,))
        ]

    def _typed(self, scope: Scope, entity: Entity) -> Entity:
        """With its definition, if it has a derived type of which values can be made."""
        found = self._names.type_of(scope, entity.type_name) if entity.type_name else None
        if found and found.module and not re.search(r",\s*abstract\b", found.header.statement.code):
            return replace(entity, definition=(found.module, found.name))
        return entity

    def _parts(
        self, scope: Scope, path: str, parts: tuple[Entity, ...]
    ) -> Iterator[tuple[str, tuple[Entity, ...]]]:
        """What has no leaves, such as the rest of a linked list, simply stays in Fortran."""
        last, rank = parts[-1], sum(len(part.bounds) for part in parts)
        if last.base == "character":
            yield from [(path, parts)] * (not rank and "pointer" not in last.attributes)
        elif last.base in ("real", "complex", "integer", "logical"):
            yield from [(path, parts)] * (rank <= 15)
        elif last.definition and last.definition not in (part.definition for part in parts[:-1]):
            ancestry = list(self._names.ancestry(self._names.type_of(scope, last.type_name)))
            for owner in reversed(ancestry):
                for name, entity in owner.entities.items():
                    if not any(self._names.lack_of_part(owner, e) for e in owner.definers[name]):
                        inner = (*parts, self._typed(owner, entity))
                        yield from self._parts(owner, f"{path}%{name}", inner)
