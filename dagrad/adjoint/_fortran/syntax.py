"""The brackets, lists and references in a piece of code."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# A pair of brackets, once `flat` has emptied it.
GROUP = r"\( *\)"

PATH = rf"[a-z][\w$]*(?:\s*(?:{GROUP}|%\s*\w+))*"

_NUMBER = r"(?:\d+(?:\.(?![a-z]+\.)\d*)?|\.\d+)(?:[edq][+-]?\d+)?_?"
_TOKEN = re.compile(
    rf"\.[a-z]+\._?|{_NUMBER}|(?P<path>{PATH})(?P<skip>\s*=(?!=)|')?|(?P<group>[(\[] *[)\]])"
)
_WORDS = {"integer", "real", "logical", "complex", "character", "none", "shared", "private"}


class Reference(NamedTuple):
    """A name or a path, such as a(i)%b(j, k).

    Attributes:
        lists: what each of its pairs of brackets holds.
        arguments: what the brackets after its last name hold, if it has any.
    """

    names: tuple[str, ...]
    lists: tuple[str, ...] = ()
    arguments: str | None = None


def flat(code: str) -> str:
    """The code with blanks in place of all that is inside brackets."""
    pieces, depth = [], 0
    for piece in re.split(r"([()\[\]])", code):
        depth -= piece in (")", "]")
        pieces.append(" " * len(piece) if depth > 0 else piece)
        depth += piece in ("(", "[")
    return "".join(pieces)


def spans(code: str, start: int = 0) -> list[slice]:
    """Where the items of a list are."""
    found = re.finditer(r"[^,\s](?:[^,]*[^,\s])?", flat(code[start:]))
    return [slice(start + each.start(), start + each.end()) for each in found]


def items(code: str) -> list[str]:
    return [code[span] for span in spans(code)]


def groups(code: str) -> list[str]:
    """What each outermost pair of brackets holds."""
    return [code[each.start() + 1 : each.end() - 1] for each in re.finditer(GROUP, flat(code))]


def references(code: str) -> Iterator[Reference]:
    """Those that are not inside another. Keywords of arguments are left out."""
    for token in _TOKEN.finditer(flat(code)):
        if token["group"]:
            yield from references(code[token.start() + 1 : token.end() - 1])
        elif token["path"] and not (token["skip"] and token["path"].isidentifier()):
            path = code[token.start() : token.end("path")]
            names = tuple(re.findall(r"[\w$]+", token["path"]))
            last = groups(path[token["path"].rfind("%") + 1 :])
            yield Reference(names, tuple(groups(path)), last[0] if last else None)


def mentions(code: str) -> Iterator[Reference]:
    """All the references, those in subscripts and arguments too."""
    for reference in references(code):
        yield reference
        for inner in reference.lists:
            yield from mentions(inner)


def variable_in(code: str) -> Reference | None:
    """The reference that is the whole of the code, unless that is an expression."""
    return next(references(code), None) if re.fullmatch(rf"\s*{PATH}\s*", flat(code)) else None


def is_keyword(reference: Reference) -> bool:
    """Whether it is a word that stands among expressions, as in [integer :: 1, 2]."""
    return reference.names[0] in _WORDS


def operator_name(symbol: str) -> str:
    """The name of an operator's interface, which is the same for .eq. and for ==."""
    old = {".eq.": "==", ".ne.": "/=", ".lt.": "<", ".le.": "<=", ".gt.": ">", ".ge.": ">="}
    return "assignment(=)" if symbol == "=" else f"operator({old.get(symbol, symbol)})"


def operators_in(code: str) -> list[str]:
    symbols = re.findall(r"\.[a-z]+\.|\*\*|//|[=/<>]=|[-+*/<>=]", code)
    return list(dict.fromkeys(map(operator_name, symbols)))


def generic_name(text: str) -> str:
    text = text.replace(" ", "")
    return operator_name(groups(text)[0]) if text.startswith("operator(") else text
