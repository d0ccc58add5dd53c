"""The part of a code base that some routines reach."""

import re
from collections import defaultdict, deque
from itertools import dropwhile

from dagrad.adjoint._fortran.names import Names, Origin
from dagrad.adjoint._fortran.scopes import Line, Scope
from dagrad.adjoint._fortran.syntax import mentions, operators_in


class Reach:
    """Grows with each procedure that is added.

    Attributes:
        kept: every line and scope that is needed.
        imports: for each scope, where each name that it gets by USE is declared.
        lacks: why a kept action, or the whole body of a kept procedure, cannot be built.
        passed: the procedures that are arguments, or that pointers point to.
    """

    def __init__(self, names: Names) -> None:
        self.names = names
        self.kept: dict[Line | Scope, None] = {}
        self.imports: dict[Scope, dict[tuple[str, Origin], None]] = defaultdict(dict)
        self.lacks: dict[Line | Scope, str] = {}
        self.passed: dict[Scope, None] = {}
        self._members: set[str] = set()
        self._queue: deque[tuple[Scope, Line | Scope]] = deque()
        self._waiting: list[tuple[Scope, Line | Scope]] = []

    def add(self, scope: Scope, code: str = "") -> None:
        """Keep a procedure, and whatever some code needs that stands inside it."""
        self._keep(scope.file, scope)
        self._need(scope, code)
        while self._queue:
            while self._queue:
                holder, part = self._queue.popleft()
                if isinstance(part, Scope):
                    self._enter(part)
                else:
                    self._visit(holder, part)
            for holder, part in list(self._waiting):
                if part not in self.kept and self._is_called_for(holder, part):
                    self._keep(holder, part)
            blocks = {name for scope in self.scopes() for name in _blocks_of(scope)}
            for unit in self.names.project.units("blockdata") if blocks else ():
                if _blocks_of(unit) & blocks:
                    self._keep(unit.file, unit)

    def scopes(self) -> list[Scope]:
        return [part for part in self.kept if isinstance(part, Scope)]

    def _keep(self, holder: Scope, part: Line | Scope) -> None:
        if part not in self.kept:
            self.kept[part] = None
            self._queue.append((holder, part))

    def _enter(self, scope: Scope) -> None:
        for host in filter(None, [scope.host, self.names.host(scope)]):
            self._keep(host, host)
        self._need(scope, scope.header.operands)
        if scope.is_procedure and not scope.has_body:
            body = self.names.body_of(scope)
            is_dummy = scope.host and scope.host.host and scope.name in scope.host.host.dummies
            if body and not is_dummy:
                self._keep_procedure(body)
        if scope.has_body:
            self._note_gaps(scope)
        is_whole = scope.kind not in ("file", "module", "submodule")
        for part in scope.parts if scope.kind != "file" else ():
            if part.kind == "binding" or (scope.kind == "interface" and scope.name):
                self._waiting.append((scope, part))
            elif part.kind == "block":
                self._keep(scope, part)
            elif isinstance(part, Line):
                is_sound = (
                    is_whole and part.kind != "action" and not self.names.lack_of_part(scope, part)
                )
                if is_sound or part.kind == "setting" or (is_whole and part.kind == "action"):
                    self._keep(scope, part)

    def _note_gaps(self, procedure: Scope) -> None:
        """A file that is included in a procedure, or above it, may change what it does."""
        lines = [line for _, line in procedure.body("gap", "action")]
        body = set(dropwhile(lambda line: line.kind == "gap", lines))
        for line in (each for each in (*procedure.file.lines("gap"), *lines) if each.kind == "gap"):
            if line.defines[0].lower() not in self.names.skipped:
                lack = f"{line.defines[0]} is included, but is not among the sources"
                self.lacks[line if line in body else procedure] = lack

    def _visit(self, scope: Scope, line: Line) -> None:
        if line.kind == "binding" and line.operands.startswith("%"):
            self._members.add(line.operands[1:])
        elif line.kind != "action":
            self._need(scope, line.operands)
        else:
            is_skipped = self.is_skipped(scope, line)
            lack = self.names.lack(scope, line.guard)
            self._need(scope, "" if lack else line.guard)
            lack = lack or ("" if is_skipped else self.names.lack(scope, line.operands))
            if lack:
                self.lacks[line] = lack
            elif not is_skipped:
                self._need(scope, line.operands, line.action.startswith("call"))
                for name in operators_in(line.statement.code):
                    self._need_name(scope, name)

    def is_skipped(self, scope: Scope, line: Line) -> bool:
        """Whether it is a call that the user does without, or has switched off."""
        called = re.match(r"call\s*([\w%]+)", line.action)
        switch = line.guard.strip()
        is_off = switch in self.names.false and any(
            origin.home is self.names.given for origin in self.names.find(scope, switch)
        )
        return bool(called and (is_off or called[1] in self.names.skipped))

    def _need(self, scope: Scope, code: str, is_call: bool = False) -> None:
        for index, reference in enumerate(mentions(code)):
            name, *members = reference.names
            self._members.update(members)
            origins = self._need_name(scope, name)
            entities = [home.entity(own) for home, own, *_ in origins if home]
            is_passed = any(entity.base == "procedure" for entity in entities)
            if not members and (reference.lists or is_passed or (is_call and not index)):
                for procedure in self.names.procedures(scope, name):
                    if not (reference.lists or (is_call and not index)):
                        self.passed[procedure] = None
                    if procedure.host and procedure.host.kind == "file":
                        self._keep_procedure(procedure)

    def _keep_procedure(self, procedure: Scope) -> None:
        if not self.names.lack_of_part(procedure, procedure):
            self._keep(procedure, procedure)

    def _need_name(self, scope: Scope, name: str) -> list[Origin]:
        origins = [each for each in self.names.find(scope, name) if not each.lack]
        for origin in origins:
            if origin.user:
                self.imports[origin.user][name, origin] = None
            home = origin.home
            for part in home.definers.get(origin.name, ()) if home else ():
                if home and not self.names.lack_of_part(home, part):
                    self._keep(home, home)
                    self._keep(home, part)
        return origins

    def _is_called_for(self, scope: Scope, part: Line | Scope) -> bool:
        """A binding is if its name is used, and a specific if the types of its dummies are."""
        if self.names.lack_of_part(scope, part):
            return False
        if isinstance(part, Line) and part.kind == "binding":
            return part.defines[0] in self._members or "(" in part.defines[0]
        specifics = (
            [part] if isinstance(part, Scope) else self.names.procedures(scope, part.operands)
        )
        types = (
            self.names.type_of(each, each.entity(dummy).type_name)
            for each in specifics[:1]
            for dummy in each.dummies
            if "optional" not in each.entity(dummy).attributes
        )
        return all(each is None or each in self.kept for each in types)


def _blocks_of(scope: Scope) -> set[str]:
    return {entity.common[0] for entity in scope.entities.values() if entity.common}
