"""The reached code as statements to compile. What is lacking becomes a call that says so."""

import graphlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dagrad.adjoint._compiled.library import STACKED
from dagrad.adjoint._fortran.effects import STACK
from dagrad.adjoint._fortran.names import Names, Origin
from dagrad.adjoint._fortran.reach import Reach
from dagrad.adjoint._fortran.scopes import Line, Scope
from dagrad.adjoint._fortran.statements import Statement
from dagrad.adjoint._fortran.syntax import flat, groups, items, mentions
from dagrad.errors import InputError

# Tapenade's own routines, and not a user's that are named alike.
_COUNTED = re.compile(
    r"(push|pop|look)(?:(?:real|integer|complex)\d+|boolean|character|pointer\d*|control\d+b|bit)"
    r"(?:array)?"
)

# Statements that open or divide a construct, and have no condition that could be replaced.
_STRUCTURAL = re.compile(
    r"(select|case|associate|where|else\s*where|forall|type\s+is|class\s+is)\b"
)


class Listing(NamedTuple):
    """One file to compile. `needs` are the places of the listings whose modules it uses."""

    name: str
    form: str
    statements: list[Statement]
    needs: list[int]


def listings(reach: Reach, preludes: Mapping[Scope, Sequence[str]]) -> list[Listing]:
    """In an order that builds. A procedure runs its prelude before its own statements."""
    needs: dict[Scope, dict[Scope, None]] = {}
    for scope in reach.scopes():
        homes = [origin.home for _, origin in reach.imports[scope]] + [reach.names.host(scope)]
        others = {home.file: None for home in homes if home and home.file is not scope.file}
        needs[scope.file] = needs.get(scope.file, {}) | others
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        names = " uses ".join(map(_file_name, reversed(error.args[1])))
        raise InputError(f"No order can build these files, since {names}.") from None
    writer = _Writer(reach, preludes)
    return [
        Listing(_file_name(f), f.name, list(writer.parts(f)), list(map(order.index, needs[f])))
        for f in order
    ]


def context(names: Names, scope: Scope, code: str, with_dummies: bool = False) -> list[str]:
    """The statements that give some code of a procedure the same meaning outside it."""
    uses, local, pending = {}, {}, [code]
    excluded = () if with_dummies else (*scope.dummies, scope.result)
    declarations = scope.lines("declaration")
    for text in pending:
        for name in (reference.names[0] for reference in mentions(text)):
            for origin in names.find(scope, name):
                if origin.home is not scope:
                    uses[_use(name, origin)] = None
                elif name not in (*local, *excluded):
                    local[name] = scope.entity(name)
                    pending += [line.operands for line in declarations if name in line.defines]
                    pending += groups(local[name].type)
    implicit = [name for name, entity in scope.entities.items() if not entity.type]
    untyped = {n: e.type for n, e in local.items() if n in implicit and e.base != "procedure"}
    found = list(uses)
    for line in (each for each in declarations if local.keys() & set(each.defines)):
        spoken = [*(each.names[0] for each in mentions(line.operands)), *line.defines]
        found += [f"{untyped.pop(name)} {name}" for name in spoken if name in untyped]
        found.append(line.statement.text)
    found += [f"external {name}" for name in local if name in scope.dummies and scope.scopes(name)]
    return found + [f"{stated} {name}" for name, stated in untyped.items()]


def _use(name: str, origin: Origin) -> str:
    module = origin.home.name if origin.home else origin.module
    return f"use {module}, only: {name}" + f" => {origin.name}" * (origin.name != name)


def _file_name(file: Scope) -> str:
    first = next(part for part in file.parts if isinstance(part, Scope))
    return Path(first.header.statement.file).name


def quoted(text: str) -> str:
    return "'" + " ".join(text.split())[:600].replace("'", "''") + "'"


class _Writer:
    def __init__(self, reach: Reach, preludes: Mapping[Scope, Sequence[str]]) -> None:
        self.reach, self.preludes = reach, preludes

    def parts(self, scope: Scope) -> Iterator[Statement]:
        lacks, header = self.reach.lacks, scope.header.statement
        fatal = [e for e in scope.lines("action") if e in lacks and _is_structural(e)]
        whole = next((lacks[each] for each in (scope, *fatal) if each in lacks), None)
        prelude = list(self.preludes.get(scope, ()))
        prelude += [f"call dg_lack({quoted(whole)})"] if whole else []
        for part in scope.parts:
            if part.kind == "block" or (
                isinstance(part, Line) and self._ends_declarations(scope, part)
            ):
                yield from map(header.rewritten, prelude)
                prelude = []
            if isinstance(part, Scope):
                is_dropped = whole and part.kind == "block"
                yield from self._scope(part) if self._is_written(part) and not is_dropped else ()
            elif part.kind in ("action", "gap"):
                yield from () if whole else self._action(scope, part)
            elif part in self.reach.kept:
                yield part.statement
        yield from map(header.rewritten, prelude)

    def _is_written(self, part: Line | Scope) -> bool:
        is_hollow = isinstance(part, Scope) and part.kind == "interface"
        is_hollow = is_hollow and not any(each in self.reach.kept for each in part.parts)  # type: ignore
        return part in self.reach.kept and not is_hollow

    def _ends_declarations(self, scope: Scope, line: Line) -> bool:
        """A statement function looks like an assignment to an element of a scalar."""
        if line.kind != "action":
            return line.statement.code.startswith(("!$omp parallel", "!$omp do", "contains"))
        element = re.match(r"(\w+)\s*\([\w\s,]*\)\s*=", line.statement.code)
        origins = self.reach.names.find(scope, element[1]) if element else []
        return not element or any(not e.home or e.home.entity(e.name).bounds for e in origins)

    def _scope(self, scope: Scope) -> Iterator[Statement]:
        header, body = scope.header.statement, list(self.parts(scope))
        uses = [
            _use(name, origin)
            for name, origin in self.reach.imports[scope]
            if not origin.home
            or origin.name in origin.home.entities
            or any(map(self._is_written, origin.home.definers[origin.name]))
        ]
        if scope.has_body and any("dg_" in each.code for each in body):
            uses.append("use dagrad_runtime")
        yield from (header, *map(header.rewritten, dict.fromkeys(uses)), *body)
        yield from [scope.end] if scope.end else ()

    def _action(self, scope: Scope, line: Line) -> Iterator[Statement]:
        statement, lack = line.statement, self.reach.lacks.get(line)
        head = statement.text[: line.start]
        if lack:
            yield statement.rewritten(self._stub(scope, line, quoted(lack)))
        elif line not in self.reach.kept:
            return
        elif self.reach.is_skipped(scope, line):
            yield statement.rewritten(f"{head}continue")
        elif not _COUNTED.fullmatch(scope.name) and (counted := _counted(line)):
            texts = [f"{head}then", counted, "end if"] if line.guard else [counted]
            yield statement.rewritten(texts[0])
            yield from map(statement._replace(label="").rewritten, texts[1:])
        else:
            yield statement

    def _stub(self, scope: Scope, line: Line, lack: str) -> str:
        head, shape = line.statement.text[: line.start], flat(line.action)
        condition = re.match(r"((?:else\s*)?if)\s*\( *\)\s*then", shape)
        loop = re.match(r"do\b\s*\d*(?!\s*[=(%])", shape)
        if condition:
            return f"{head}{condition[1]} (dg_lacks({lack})) then"
        if loop:
            return f"{head}{loop[0]} while (dg_lacks({lack}))"
        is_sound = head.lower().startswith("if") and not self.reach.names.lack(scope, line.guard)
        return f"{head if is_sound else ''}call dg_lack({lack})"


def _is_structural(line: Line) -> bool:
    return bool(_STRUCTURAL.match(line.action)) and "=" not in flat(line.action)


def _counted(line: Line) -> str | None:
    """A push or a pop that the runtime counts, and that is skipped if there is nothing to pop."""
    call = re.match(r"call\s*(\w+)\s*\(", line.action)
    stack = STACK.fullmatch(call[1]) if call and _COUNTED.fullmatch(call[1]) else None
    if not stack or stack[1] == "look":
        return None
    arguments = items(groups(line.action)[0])
    count = arguments[1] if "array" in stack[4] and arguments[1:] else "1"
    amount = f"{'-' * (stack[1] == 'pop')}{stack[3] or 1}_dg_long * ({count})"
    kind = STACKED.index(stack[2]) + 1
    return f"if (dg_stack({kind}, {amount})) {line.statement.text[line.start :]}"
