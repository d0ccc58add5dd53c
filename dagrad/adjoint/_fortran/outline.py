"""Statements sorted into scopes. What is not a declaration is left for the compiler to judge.

Declarations are split into one for each name, and nothing stays private, so that any part of a
module can be built alone and reached from outside.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from string import ascii_lowercase

from dagrad.adjoint._fortran.scopes import Entity, Line, Scope, Use
from dagrad.adjoint._fortran.statements import Statement
from dagrad.adjoint._fortran.syntax import GROUP, PATH, flat, generic_name, groups, items, spans

_LENGTH = rf"\*\s*(?:\d+|{GROUP})"
_TYPE = (
    r"(?:integer|real|double\s*precision|double\s*complex|complex|logical|character|byte"
    rf"|(?:type|class|procedure)(?=\s*\())\s*(?:{_LENGTH}|{GROUP})?"
)
_PREFIX = r"(?:(?:pure|impure|elemental|recursive|non_recursive|module)\s*)*"
_PROCEDURE = re.compile(
    rf"{_PREFIX}({_TYPE})?\s*{_PREFIX}(subroutine|function)\s*([\w$]+)\s*({GROUP})?(.*)"
)
_UNIT = re.compile(rf"(module|submodule|program|block\s*data)\s*({GROUP})?\s*(\w*)")
_END = re.compile(
    r"end\s*(?:(?:subroutine|function|module|submodule|program|procedure|block|type"
    r"|interface|enum).*)?"
)
_ASSIGNMENT = re.compile(rf"{PATH}\s*=(?!=)[^,]*")
_DEFINITION = re.compile(r"type\s*(?:,(.*)::|::)?\s*(\w+)")
_DECLARATION = re.compile(rf"({_TYPE})(.*?::|\s*,?)")
_ATTRIBUTE = re.compile(
    r"(dimension|allocatable|pointer|target|save|external|intrinsic|optional|value|volatile"
    rf"|contiguous|(?:intent|bind)\s*{GROUP})\s*(?:::)?"
)
_ENTITY = re.compile(rf"([\w$]+)\s*({GROUP})?\s*({_LENGTH})?\s*(.*)")
_USE = re.compile(r"use\b\s*(?:,\s*\w+\s*)?(?:::)?\s*(\w+)\s*(?:,\s*(only\s*:)?(.*))?")
_ACCESS = re.compile(r"(public|private|protected)\b\s*(?:::)?(.*)")
_ACCESS_ATTRIBUTE = re.compile(r",\s*(?:public|private|protected)\b", re.IGNORECASE)
_NAMED = re.compile(r"\w+\s*:(?!:)\s*")
_GUARD = re.compile(rf"(?:if|where|forall)\s*{GROUP}\s*(?!then$)(?=[a-z])")
_KEYWORDS = re.compile(
    r"call|do\s*\d*\s*,?\s*(?:while|concurrent)?|print|read|(?:error\s*)?stop|return|[\w\s]*"
)


def outline(statements: Iterable[Statement], form: str) -> Scope:
    """The scope of a whole file, whose name is its source form."""
    nothing = Line(Statement("", "", "", 0, 0), "setting")
    file = scope = Scope("file", form, None, nothing)
    for statement in statements:
        shape = flat(statement.code)
        if re.fullmatch(r"(?:\w+\s*:\s*)?block", shape):
            scope, host = Scope("block", "", scope, Line(statement, "setting")), scope
            host.add(scope)
        elif _ASSIGNMENT.fullmatch(shape) or _NAMED.match(shape):
            _action(scope, statement)
        elif _END.fullmatch(shape):
            scope.end = statement
            scope = scope.host or file
        else:
            inner = _opened(scope, statement, shape)
            if inner:
                scope = inner
            elif not _specified(scope, statement, shape):
                _action(scope, statement)
    return file


def _opened(host: Scope, statement: Statement, shape: str) -> Scope | None:
    """The scope that this statement begins, if it does."""
    code = statement.code
    in_type = host.kind == "type"
    takes_procedures = host.kind in ("file", "interface") or (host.has_contains and not in_type)
    unit = _UNIT.fullmatch(shape) if host.kind == "file" else None
    procedure = _PROCEDURE.fullmatch(shape) if takes_procedures else None
    separate = re.fullmatch(r"module\s+procedure\s+(\w+)", code) if host.has_contains else None
    definition = _DEFINITION.fullmatch(shape)
    interface = re.fullmatch(r"(?:abstract\s*)?interface\s*(.*)", code)

    def opened(kind: str, name: str, operands: str = "") -> Scope:
        scope = Scope(kind, name, host, Line(statement, "setting", operands))
        host.add(scope, *filter(None, [name]))
        return scope

    if unit:
        scope = opened(re.sub(r"\s", "", unit[1]), unit[3])
        scope.parent = "".join(groups(code)).rpartition(":")[2].strip()
    elif procedure:
        stated, listed = code[slice(*procedure.span(1))], code[slice(*procedure.span(4))]
        scope = opened(procedure[2], procedure[3], ",".join([listed, *groups(stated)]))
        scope.dummies = tuple(items(listed[1:-1]))
        scope.entities = {name: Entity(name) for name in scope.dummies}
        if scope.kind == "function":
            result = re.search(r"result\s*\(\s*(\w+)", code[procedure.start(5) :])
            scope.result = result[1] if result else scope.name
            scope.entities[scope.result] = Entity(scope.result, stated.strip())
        if host.kind == "interface" and host.host:
            host.host.define(scope, scope.name)
    elif separate:
        scope = opened("procedure", separate[1])
    elif definition:
        statement = _public(host, statement, [definition[2]])
        parent = re.search(r"extends\s*\(\s*(\w+)", code)
        scope = opened("type", definition[2], parent[1] if parent else "")
        scope.parent = scope.header.operands
    elif interface:
        scope = opened("interface", generic_name(interface[1]))
    elif re.match(r"enum\s*,", code):
        scope = opened("enum", "")
    else:
        return None
    return scope


def _specified(scope: Scope, statement: Statement, shape: str) -> bool:
    """Take in a statement, unless it is executable."""
    code = statement.code
    use, access = _USE.fullmatch(code), _ACCESS.fullmatch(code)
    declaration, attribute = _DECLARATION.match(shape), _ATTRIBUTE.match(shape)
    if use:
        pairs = [[generic_name(name) for name in item.split("=>")] for item in items(use[3] or "")]
        scope.uses.append(Use(use[1], {pair[0]: pair[-1] for pair in pairs}, bool(use[2])))
    elif access:
        for name in [] if access[1] == "protected" else items(access[2]) or [""]:
            scope.access[generic_name(name)] = access[1] == "public"
    elif code.startswith("include"):
        scope.add(Line(statement, "gap", defines=(statement.text[7:].strip(" '\""),)))
    elif code.startswith("implicit"):
        _implicit(scope, statement)
    elif code.startswith("import"):
        scope.add(Line(statement.rewritten("import"), "setting"))
    elif re.match(r"(?:save|sequence|contains)$|format\s*\(", code):
        scope.has_contains |= code == "contains"
        scope.add(Line(statement, "setting"))
    elif code.startswith("!$omp"):
        names = tuple(re.findall(r"\w+", code.partition("threadprivate")[2]))
        scope.add(
            Line(statement, "tie" if names else "setting", ",".join(groups(code)), names), *names
        )
    elif code.startswith("enumerator") and scope.host:
        listed = re.sub(r"enumerator\s*(::)?", "", code)
        scope.add(Line(statement, "setting", listed))
        scope.host.define(scope, *(item.partition("=")[0].strip() for item in items(listed)))
    elif scope.kind == "interface" or (scope.kind == "type" and scope.has_contains):
        _procedures(scope, statement, shape)
    elif declaration:
        stated = code[: declaration.end(1)].strip()
        words = items(code[slice(*declaration.span(2))].removesuffix("::"))
        _declare(scope, statement, declaration.end(), stated, words)
    elif attribute:
        words = [] if attribute[1] == "dimension" else [code[: attribute.end(1)]]
        _declare(scope, statement, attribute.end(), "", words)
    elif re.match(r"parameter\s*\(", code):
        for span in spans(code[:-1], code.index("(") + 1):
            name, _, value = (each.strip() for each in code[span].partition("="))
            _note(scope, name, words=["parameter"], has_initial=True)
            single = statement.rewritten(f"parameter ({statement.text[span]})")
            scope.add(Line(single, "declaration", value, (name,)), name)
    elif re.match("common|namelist", code):
        _blocks(scope, statement, shape)
    elif re.match(r"data\b|equivalence", code):
        listed = code.removeprefix("data").removeprefix("equivalence")
        names = tuple(re.findall(r"[a-z]\w*", re.sub("/.*?/", " ", listed)))
        names = tuple(name for name in names if not re.search(rf"\b{name}\s*=", listed))
        scope.add(Line(statement, "tie", listed, names), *names)
    else:
        return False
    return True


def _public(scope: Scope, statement: Statement, names: list[str]) -> Statement:
    """Without its attribute of access, which the scope takes note of."""
    head = statement.code.partition("::")[0] if "::" in statement.code else ""
    for word in re.findall(r",\s*(public|private)\b", head):
        scope.access |= dict.fromkeys(names, bool(word == "public"))
    text = statement.text
    return statement.rewritten(_ACCESS_ATTRIBUTE.sub("", text[: len(head)]) + text[len(head) :])


def _note(
    scope: Scope, name: str, shape: str = "", words: Iterable[str] = (), **fields: object
) -> None:
    known = scope.entities.get(name, Entity(name))
    axes = (flat(axis).rfind(":") for axis in items(shape))
    bounds = tuple(
        (axis[: max(colon, 0)].strip() or "1", axis[colon + 1 :].strip() or ":")
        for axis, colon in zip(items(shape), axes, strict=True)
    )
    attributes = known.attributes | {word.replace(" ", "") for word in words}
    stated = {key: value for key, value in fields.items() if value}
    scope.entities[name] = replace(
        known, bounds=bounds or known.bounds, attributes=attributes, **stated
    )


def _declare(scope: Scope, statement: Statement, start: int, stated: str, words: list[str]) -> None:
    text, code = statement.text, statement.code
    common_shape = "".join(groups(w)[0] for w in words if w.startswith("dimension"))
    words = [word for word in words if not word.startswith("dimension")]
    # Old code gives initial values between slashes, as in x(2) /1, 2/.
    shape = flat(code)
    masked = shape if "::" in shape else re.sub("/[^/]*/", lambda v: v[0].replace(",", " "), shape)
    for span in spans(masked, start):
        single = statement.rewritten(f"{text[:start]} {text[span]}")
        item, entity = code[span], _ENTITY.fullmatch(flat(code[span]))
        if not entity:  # a COMMON block, or a Cray pointer and what it points to
            names = tuple(each.partition("(")[0].strip() for each in items("".join(groups(item))))
            if names:
                scope.add(Line(single, "declaration", item, names), *names)
            continue
        name, bounds = entity[1], item[slice(*entity.span(2))][1:-1] or common_shape
        own = "character" + item[slice(*entity.span(3))] if entity[3] else stated
        has_initial = bool(entity[4]) and not entity[4].startswith("=>")
        _note(scope, name, bounds, words, type=own, has_initial=has_initial)
        operands = ",".join([*groups(own), bounds, item[entity.start(4) :]])
        scope.add(Line(_public(scope, single, [name]), "declaration", operands, (name,)), name)


def _procedures(scope: Scope, statement: Statement, shape: str) -> None:
    """The specifics of a generic interface, or the bindings of a type, one to a line."""
    head = re.match(
        rf"generic.*?::(.*?)=>|.*?::|(?:module\s*)?procedure\s*(?:{GROUP})?|final|", shape
    )
    start = head.end() if head else 0
    for span in spans(statement.code, start):
        single = statement.rewritten(f"{statement.text[:start]} {statement.text[span]}")
        names = [each.strip() for each in statement.code[span].split("=>")]
        if scope.kind == "interface":
            scope.add(Line(single, "specific", names[0]))
            continue
        name, target = names[0], "".join(re.findall(r"^procedure\s*\((.*?)\)", statement.code))
        if head and head[1]:
            name, target = generic_name(statement.code[slice(*head.span(1))]), f"%{name}"
        name = "final()" if shape.startswith("final") else name
        scope.add(Line(_public(scope, single, []), "binding", target or names[-1], (name,)), name)


def _blocks(scope: Scope, statement: Statement, shape: str) -> None:
    word = "common" if shape.startswith("common") else "namelist"
    for block in re.compile(r"\s*(?:/\s*(\w*)\s*/)?([^/]+)").finditer(shape, len(word)):
        name, listed = block[1] or "", statement.code[slice(*block.span(2))].strip(" ,")
        members = tuple(item.partition("(")[0].strip() for item in items(listed))
        single = statement.rewritten(f"{word} /{name}/ {listed}")
        if members and word == "namelist":
            scope.add(Line(single, "declaration", listed, (name,)), name)
        elif members:
            # Whoever needs one member needs all the lines of its block, for its place in memory.
            others = [n for n, e in scope.entities.items() if e.common and e.common[0] == name]
            for place, item in enumerate(items(listed), len(others)):
                member = members[place - len(others)]
                _note(scope, member, "".join(groups(item)), common=(name, place))
            line = Line(single, "declaration", ",".join([listed, *others]), members)
            scope.add(line, *members, *others)


def _implicit(scope: Scope, statement: Statement) -> None:
    rules = statement.code.removeprefix("implicit").strip()
    kinds = []
    if rules.startswith("none"):
        scope.implicit = dict.fromkeys(ascii_lowercase, "")
    for rule in [] if rules.startswith("none") else items(rules):
        stated = rule[: flat(rule).rindex("(")].strip()
        kinds += groups(stated)
        for letters in items(groups(rule)[-1]):
            scope.implicit |= {c: stated for c in ascii_lowercase if letters[0] <= c <= letters[-1]}
    scope.add(Line(statement, "setting", ",".join(kinds)))


def _action(scope: Scope, statement: Statement) -> None:
    shape = flat(statement.code)
    named = _NAMED.match(shape)
    start, guard = named.end() if named else 0, ""
    guarded = _GUARD.match(shape, start)
    if guarded:
        start, guard = guarded.end(), groups(statement.code)[0]
    action = statement.code[start:]
    if _ASSIGNMENT.fullmatch(shape, start):
        equals = shape.index("=", start) - start
        target, value = action[:equals].strip(), action[equals + 1 :]
        operands = f"{target}, {value.lstrip('>')}"
        if value.startswith(">") and target.isidentifier():
            scope.aliases.setdefault(target, []).append(value[1:])
    else:
        keywords = _KEYWORDS.match(action)
        operands = re.sub(r"\bthen\b.*", "", action[keywords.end() if keywords else 0 :])
        operands = operands.replace("=", ",", action.startswith("do") and "=" in flat(operands))
        if action.startswith(("associate", "select")):
            for name, _, value in (item.partition("=>") for item in items(groups(action)[0])):
                if value:
                    scope.aliases.setdefault(name.strip(), []).append(value)
    scope.add(Line(statement, "action", operands, guard=guard, start=start))
