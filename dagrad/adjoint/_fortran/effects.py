"""Which variables a routine reads and writes, in order, through the routines that it calls too."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

from dagrad.adjoint._fortran.reach import Reach
from dagrad.adjoint._fortran.scopes import Entity, Line, Scope
from dagrad.adjoint._fortran.syntax import (
    Reference,
    flat,
    groups,
    items,
    operators_in,
    references,
    variable_in,
)

Mode: TypeAlias = Literal["read", "write", "allocate"]

# The routines of Tapenade's stack. Saving a value before it is overwritten is no use of it.
STACK = re.compile(
    r"(push|pop|look)(real|integer|control|boolean|character|complex|bit|pointer)(\d*)(\w*)"
)

_BY_INTENT: dict[str | None, tuple[Mode, ...]] = {"in": ("read",), "out": ("write",)}
_INQUIRIES = ("size", "shape", "lbound", "ubound", "kind", "present", "allocated", "associated")


class Variable(NamedTuple):
    """One member of a COMMON block is one variable, under the first name that it was met by."""

    home: Scope
    name: str

    @property
    def is_global(self) -> bool:
        return self.home.kind == "module" or bool(self.home.entity(self.name).common)


class Effect(NamedTuple):
    variable: Variable
    path: tuple[str, ...]
    mode: Mode


def layout_of(scope: Scope, entity: Entity) -> tuple[str, int] | None:
    """Its COMMON block, and the number of members there. Another list may cover the same memory."""
    blocks = [each.common[0] for each in scope.entities.values() if each.common]
    return (entity.common[0], blocks.count(entity.common[0])) if entity.common else None


class Effects:
    """Found from the text alone, so a branch that never runs counts too.

    Attributes:
        callees: the procedures that each procedure calls directly.
        places: the files and lines that have each effect.
    """

    def __init__(self, reach: Reach) -> None:
        self._reach, self._names = reach, reach.names
        self._known: dict[Scope, list[Effect]] = {}
        self._commons: dict[tuple, Variable] = {}
        self._place = "", 0
        self._callers: list[Scope] = []
        self.callees: dict[Scope, dict[Scope, None]] = defaultdict(dict)
        self.places: dict[Effect, set[tuple[str, int]]] = defaultdict(set)

    def of(self, procedure: Scope) -> list[Effect]:
        """The first read and the first write of all that outlives a call."""
        procedure = self._body(procedure)
        if procedure not in self._known:
            self._known[procedure] = []  # a routine may call itself
            passed = (*procedure.dummies, procedure.result)
            found, self._callers = {}, [*self._callers, procedure]
            for scope, line in procedure.body("declaration", "action"):
                if line in self._reach.kept and line not in self._reach.lacks:
                    for effect in self._line(scope, line):
                        home, name = effect.variable
                        is_local = home.kind == "block" or (
                            home is procedure and name not in passed
                        )
                        if effect.variable.is_global or not is_local:
                            found[effect] = None
            self._known[procedure] = list(found)
            self._callers.pop()
        return self._known[procedure]

    def reached(self, procedure: Scope) -> list[Scope]:
        """The procedure, and all that it may call."""
        self.of(procedure)
        found = [self._body(procedure)]
        for each in found:
            found += [callee for callee in self.callees[each] if callee not in found]
        return found

    def _body(self, procedure: Scope) -> Scope:
        return procedure if procedure.has_body else self._names.body_of(procedure) or procedure

    def variable(self, scope: Scope, name: str) -> Variable | None:
        home, own, *_ = next(iter(self._names.find(scope, name)), (None, ""))
        if home is None or own not in home.entities:
            return None
        entity = home.entity(own)
        if "parameter" in entity.attributes or entity.base == "procedure":
            return None
        variable = Variable(home, own)
        place = entity.common, layout_of(home, entity), len(entity.bounds)
        return self._commons.setdefault(place, variable) if entity.common else variable

    def _line(self, scope: Scope, line: Line) -> Iterator[Effect]:
        self._place = line.statement.file, line.statement.first
        if line.kind == "declaration":
            if not line.statement.code.startswith(("common", "namelist")):
                yield from self._read(scope, line.operands)
            return
        yield from self._read(scope, line.guard)
        for name in operators_in(line.statement.code):
            if self._names.find(scope, name):
                for callee in filter(
                    self._reach.kept.__contains__, self._names.procedures(scope, name)
                ):
                    yield from (each for each in self._called(callee) if each.variable.is_global)
        action, shape = line.action, flat(line.action)
        first, *rest = items(line.operands) or [""]
        target = variable_in(first)
        if action.startswith("call") and "=" not in shape:
            if target and not (self._reach.is_skipped(scope, line) or self._is_idle(scope, target)):
                yield from self._call(scope, target, ("read", "write"))
        elif "=>" in shape and target and self._is_local(scope, target):
            yield from self._pass(scope, rest[0])
        elif "=>" in shape and target:
            yield from self._touch(scope, target, "allocate", "write", seen=target.names)
            yield from self._pass(scope, rest[0], "read", "write")
        elif "=" in shape and target:
            yield from self._read(scope, ",".join(rest))
            yield from self._pass(scope, first, "write")
        elif re.match(r"(de)?allocate\s*\(|nullify", action):
            modes = ("allocate", "write") if re.search(r"\bsource\s*=", action) else ("allocate",)
            for item in items(groups(action)[0]) if action.startswith("allocate") else ():
                yield from self._pass(scope, item.rpartition("::")[2], *modes)
        elif action.startswith("read"):
            yield from self._read(scope, "".join(groups(line.operands)[:1]))
            for group in references("".join(groups(line.operands)[:1])):
                yield from self._namelist(scope, group.names[0])
            for item in items(line.operands[flat(line.operands).find(")") + 1 :]):
                for reference in references(item):
                    yield from self._touch(scope, reference, "write")
        elif action.startswith(("associate", "select type")):
            for item in items(groups(action)[0]):
                yield from self._pass(scope, item.rpartition("=>")[2])
        else:
            yield from self._read(scope, line.operands)

    def _namelist(self, scope: Scope, name: str) -> Iterator[Effect]:
        for home, own, *_ in self._names.find(scope, name):
            for line in home.lines("declaration") if home else ():
                if home and own in line.defines and line.statement.code.startswith("namelist"):
                    for member in references(line.operands):
                        yield from self._touch(home, member, "write")

    def _is_idle(self, scope: Scope, called: Reference) -> bool:
        """Whether a call is to the stack, or to a routine that is nowhere and so cannot return."""
        name, project = called.names[0], self._names.project
        if STACK.match(name):
            return True
        if project.has_libraries or self._names.find(scope, name) or self._names.external(name):
            return False
        return not called.names[1:] and not project.compiler.accepts(f"intrinsic {name}")

    def _is_local(self, scope: Scope, reference: Reference) -> bool:
        variable = self.variable(scope, reference.names[0])
        return not variable or not (variable.is_global or variable.name in variable.home.dummies)

    def _read(self, scope: Scope, code: str) -> Iterator[Effect]:
        for reference in references(code):
            if self._is_call(scope, reference):
                yield from self._call(scope, reference, ("read",))
            elif reference.names[0] not in _INQUIRIES or self.variable(scope, reference.names[0]):
                yield from self._use(scope, reference, "read")

    def _pass(self, scope: Scope, code: str, *modes: Mode) -> Iterator[Effect]:
        """A variable is used in these ways, and an expression is read."""
        reference = variable_in(code)
        if reference and not self._is_call(scope, reference):
            yield from self._use(scope, reference, *modes)
        else:
            yield from self._read(scope, code)

    def _use(self, scope: Scope, reference: Reference, *modes: Mode) -> Iterator[Effect]:
        yield from self._read(scope, ",".join(reference.lists))
        yield from self._touch(scope, reference, *modes)

    def _touch(
        self, scope: Scope, reference: Reference, *modes: Mode, seen: tuple[str, ...] = ()
    ) -> Iterator[Effect]:
        name, *path = reference.names
        hosts = () if name in seen else self._names.hosts(scope)
        targets = [variable_in(text) for host in hosts for text in host.aliases.get(name, ())]
        for target in filter(None, targets):
            whole = Reference((*target.names, *path))
            yield from self._touch(scope, whole, *modes, seen=(*seen, name))
        variable = self.variable(scope, name)
        for effect in [Effect(variable, tuple(path), mode) for mode in modes if variable]:
            self.places[effect].add(self._place)
            yield effect

    def _is_call(self, scope: Scope, reference: Reference) -> bool:
        return reference.arguments is not None and bool(self._callees(scope, reference))

    def _callees(self, scope: Scope, reference: Reference) -> list[Scope]:
        """Through a pointer, a dummy or a binding, it may be any of several."""
        owners, last = self._names.owners(scope, reference.names), reference.names[-1]
        owner = owners[-1] if len(owners) == len(reference.names) else None
        if owner and last in owner.entities:
            entity = owner.entity(last)
            is_function = last in owner.dummies and not entity.bounds and entity.base != "character"
            if is_function or (entity.base == "procedure" and entity.is_deferred):
                targets = [text.strip() for text in scope.aliases.get(last, ())]
                known = [each for name in targets for each in self._names.procedures(scope, name)]
                return known or list(self._reach.passed)
        if len(reference.names) == 1:
            return self._names.procedures(scope, last)
        types = (
            [each for each in self._reach.scopes() if each.kind == "type"]
            if owner and last not in owner.entities
            else []
        )
        heirs = [each for each in types if owner in list(self._names.ancestry(each))]
        found = [callee for each in heirs for callee in self._bound(each, last)]
        return [each for each in found if each.has_body] or found

    def _called(self, callee: Scope) -> list[Effect]:
        place, inner = self._place, self.of(callee) if callee.has_body else []
        self._place = place
        self.callees[self._callers[-1]] |= {callee: None} if callee.has_body else {}
        return inner

    def _bound(self, definition: Scope, name: str) -> list[Scope]:
        found = []
        for line in (each for each in definition.lines("binding") if name in each.defines):
            if line.operands.startswith("%"):
                found += self._bound(definition, line.operands[1:])
            else:
                found += self._names.procedures(definition, line.operands)
        return found

    def _call(self, scope: Scope, called: Reference, unknown: tuple[Mode, ...]) -> Iterator[Effect]:
        """What a routine with no source does to its arguments is taken to be `unknown`."""
        actuals = ["%".join(called.names[:-1])] if called.names[1:] else []
        actuals += items(called.arguments or "")
        keyed = [re.fullmatch(r"(?:(\w+)\s*=(?!=))?(.*)", actual) for actual in actuals]
        callees = [c for c in self._callees(scope, called) if len(c.dummies) >= len(actuals)]
        for actual in actuals if not callees else ():
            yield from self._pass(scope, re.sub(r"^\w+\s*=(?!=)", "", actual), *unknown)
        for callee in callees:
            texts = {
                k[1] or dummy: k[2] for k, dummy in zip(keyed, callee.dummies, strict=False) if k
            }
            inner, variables = self._called(callee), {}
            for dummy, text in texts.items():
                reference, intent = variable_in(text), callee.entity(dummy).intent
                if reference and callee.has_body and not self._is_call(scope, reference):
                    variables[dummy] = reference
                    yield from self._use(scope, reference)
                else:
                    modes = _BY_INTENT.get(intent, unknown)
                    yield from self._pass(scope, text, *modes)
            for effect in inner:
                (home, name), path, mode = effect
                if home is not callee or effect.variable.is_global:
                    yield effect
                elif name in variables and (
                    path or mode == "read" or callee.entity(name).intent != "in"
                ):
                    yield from self._touch(scope, Reference((*variables[name].names, *path)), mode)
