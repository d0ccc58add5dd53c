"""From the lines of a file, in either source form, to whole statements."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

_MARKER = re.compile(r'#\s*(\d+)\s+"(.*)"')
_STRING = re.compile(r"""'[^']*'|"[^"]*\"""")
_UNCOMMENTED = re.compile(r"""(?:[^'"!]+|'[^']*'?|"[^"]*"?)*""")
_LABELLED = re.compile(r"\s*(\d*)\s*(.*?)\s*")
_TAB = re.compile(r"([ \d]{0,5})\t([1-9]?)")
_OPENMP = re.compile(r"(?:\s*!|[c*])\$omp", re.IGNORECASE)
_INCLUDE = re.compile(r"""include\s*['"](.*)['"]""", re.IGNORECASE)


class Statement(NamedTuple):
    """One statement, and the lines of the user's file that it takes up.

    Attributes:
        text: as written, on one line, without its label.
        code: the same in lower case, with its strings blanked out, so that positions agree.
    """

    text: str
    code: str
    file: str
    first: int
    last: int
    label: str = ""

    def rewritten(self, text: str) -> "Statement":
        return self._replace(text=text, code=_code(text))


def form_of(text: str) -> str | None:
    """ "free" or "fixed", if the text can only be in that form."""
    lines = [s for s in text.split("\n") if s.strip() and s.lstrip()[0] not in "!#"]
    code = [_uncommented(s).rstrip() for s in lines if s[0] not in "cC*"]
    has_comments = any(re.match(r"\*|[cC](?:$|[\s$*-]+(?![\s=(%]))", s) for s in lines)
    if any(re.match(r"(?![dD]\s)[ \d]{0,4}[a-zA-Z&]", s) for s in code):
        return "free"
    if any(s.endswith("&") and len(s) > 6 for s in code) and not has_comments:
        return "free"
    return "fixed" if has_comments or any(re.match(r" {5}[^\sa-zA-Z0]", s) for s in code) else None


def statements_of(
    text: str,
    file: Path,
    columns: int | None,
    include: Callable[[str, Path], Path | None],
    has_openmp: bool = False,
) -> Iterator[Statement]:
    """With the files that it includes. An `include` that is not found stays as a statement.

    Args:
        columns: where a line of fixed form ends; None for free form.
        include: finds the file of a name, for the file that asks for it.
        has_openmp: whether the comments that begin with its sentinel are code.
    """
    if has_openmp:
        sentinel = r"(?m)^()[cC*!]\$(?=[\s\d])" if columns else r"(?m)^( *)!\$(?=[\s&])"
        text = re.sub(sentinel, r"\1  ", text)
    for joined, origin, first, last in _joined(_numbered(text, str(file)), columns):
        if _OPENMP.match(joined):
            yield Statement(joined, joined.lower(), origin, first, last)
            continue
        ends = [found.start() for found in re.finditer(";", _code(joined) + ";")]
        for start, end in zip([-1, *ends], ends, strict=False):
            parts = _LABELLED.fullmatch(joined[start + 1 : end])
            label, words = parts.groups() if parts else ("", "")
            named = _INCLUDE.fullmatch(words)
            path = include(named[1], Path(origin)) if named else None
            if path and path != file:
                yield from statements_of(text_of(path), path, columns, include, has_openmp)
            elif words:
                yield Statement(words, _code(words), origin, first, last, label)


def text_of(path: Path) -> str:
    """Every byte stays what it is, for the compiler to read."""
    return path.read_bytes().removeprefix(b"\xef\xbb\xbf").decode("latin-1").replace("\r", "")


def _code(text: str) -> str:
    return _STRING.sub(lambda found: "'".ljust(len(found[0]) - 1) + "'", text).lower()


def _uncommented(text: str) -> str:
    found = _UNCOMMENTED.match(text)
    return found[0] if found else ""


def _numbered(text: str, file: str) -> Iterator[tuple[str, str, int]]:
    """Each line with its file and number, by the preprocessor's markers."""
    number = 1
    for line in text.replace("\f", " ").split("\n"):
        marker = _MARKER.match(line)
        if not line.startswith("#"):
            yield line, file, number
        number += 1
        if marker:
            file, number = os.fsdecode(marker[2].encode("latin-1", "replace")), int(marker[1])


def _joined(
    lines: Iterator[tuple[str, str, int]], columns: int | None
) -> Iterator[tuple[str, str, int, int]]:
    """Lines without comments, joined to their continuations."""
    text, origin, first, last = "", "", 0, 0
    for line, file, number in lines:
        if _OPENMP.match(line):
            yield from [
                (text, origin, first, last),
                ("!" + line.lstrip()[1:], file, number, number),
            ]
            text = ""
            continue
        if columns:
            tab = _TAB.match(line)
            line = (f"{tab[1]:5}{tab[2]:1}{line[tab.end() :]}" if tab else line)[:columns]
            continues = line[5:6] not in " 0" and not line[:5].strip()
            is_comment = line[:1] in "cC*dD" or (line.lstrip()[:1] in "!" and not continues)
            line = line[6:] if continues else f"{line[:5].replace(' ', '')} {line[6:]}"
        else:
            is_comment = line.lstrip()[:1] in "!"
            continues = text.rstrip().endswith("&")
            if continues and not is_comment:
                text = text.rstrip()[:-1]
                line = line.lstrip()[1:] if line.lstrip()[0] == "&" else " " + line.lstrip()
        if is_comment:
            continue
        if not continues:
            yield text, origin, first, last
            text, origin, first = "", file, number
        text, last = _uncommented(text + line), number if file == origin else first
    yield text, origin, first, last
