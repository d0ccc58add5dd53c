"""The reference pages, from the docstrings. They are plain Markdown, so they read without the site.

python -m docs.tools.reference     writes docs/reference/
"""

import enum
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cyclopts import App, Parameter

from dagrad._core.status import ADVICE, Status
from dagrad.cli import COMMANDS
from tests.api.surface import exported, members, signature

FOLDER = Path(__file__).parents[1] / "reference"
NOTE = "<!-- Made from the docstrings by `python -m docs.tools.reference`. -->"
MODULES = dict(exported())
HOMES = {id(each): (module, name) for module, own in MODULES.items() for name, each in own.items()}
# Where two packages share a name, the first has it.
NAMED = {name: each for own in reversed(MODULES.values()) for name, each in own.items()} | {
    f"{module.__name__.rpartition('.')[2]}.{name}": each
    for module, own in MODULES.items()
    for name, each in own.items()
}


class Undocumented(Exception):
    pass


def parsed(thing: Any) -> tuple[str, dict[str, dict[str, str]]]:
    """Its own prose, and the meaning of each name in each section."""
    doc = inspect.cleandoc(
        (vars(thing).get("__doc__") if inspect.isclass(thing) else thing.__doc__) or ""
    )
    prose, sections = [], {"Args": {}, "Attributes": {}}
    for paragraph in doc.split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        if title not in sections:
            prose.append(paragraph)
            continue
        for entry in re.split(r"\n(?=    \S)", body):
            names, _, meaning = " ".join(entry.split()).partition(": ")
            sections[title] |= dict.fromkeys(names.split(", "), meaning)
    return "\n\n".join(prose), sections


def meaning_of(name: str, thing: Any, owner: Any = None) -> str | None:
    """From its docstring or its bases', or from what they say that it shares its arguments with."""
    for source in bases(thing) if inspect.isclass(thing) else [thing]:
        prose, sections = parsed(source)
        found = sections["Args"].get(name) or sections["Attributes"].get(name)
        shared = r"(?:ettings|arguments) are (?:those of|as in) `([\w.]+)`"
        pointer = re.fullmatch(r"as in `([\w.]+)`\.", found) if found else None
        if pointer := pointer if found else re.search(shared, " ".join(prose.split())):
            other = getattr(owner, pointer[1], None) or NAMED[pointer[1]]
            found = (other is not thing and meaning_of(name, other, owner)) or found
        if found:
            return found
    return None


def bases(kind: type) -> list[type]:
    return [kind, *(base for base in kind.__mro__[1:] if base.__module__.startswith("dagrad"))]


def link(thing: Any, text: str) -> str:
    module, name = HOMES[id(thing)]
    return f"[`{text}`]({module.__name__.rpartition('.')[2]}.md#{name.lower()})"


def markdown(text: str, linked: bool = True) -> str:
    """Docstrings are plain text, apart from their backticks."""

    def escaped(match: re.Match) -> str:
        if not (name := match[1]):
            return {"<": "&lt;", "$": "&#36;"}.get(match[0], "\\" + match[0])
        # A bare word in lower case is more often an argument than the function of that name.
        is_clear = not name.islower() or "." in name or name in ("analyse", "cycle")
        return link(NAMED[name], name) if linked and is_clear and name in NAMED else match[0]

    return "\n\n".join(
        each if each.startswith("    ") else re.sub(r"`([^`]+)`|[*<\[\]$]", escaped, each)
        for each in text.split("\n\n")
    )


def table(head: str, rows: list[list[str]]) -> str:
    """Rows that differ only in their name become one."""
    runs = itertools.groupby(rows, lambda row: row[1:])
    rows = [[", ".join(row[0] for row in run), *rest] for rest, run in runs]
    lines = [f"| {head} |", "|---" * (head.count("|") + 1) + "|"]
    lines += ["| " + " | ".join(c.replace("|", "\\|") for c in row) + " |" for row in rows]
    return "\n".join(lines) if rows else ""


def sentence(text: str, linked: bool = True) -> str:
    """A capital would change a symbol or a name."""
    starts = re.match(r"(?:a|[a-z]{2,})(?=[ ,.:;])", text) and not text.startswith("xb")
    return markdown(text[0].upper() + text[1:] if starts else text, linked)


def default_of(value: Any) -> str:
    if value is inspect.Parameter.empty:
        return "required"
    if isinstance(value, enum.Enum):
        return f"`Status.{value.name}`"
    if callable(value):
        return f"`{value.__name__}`" if inspect.isclass(value) else "nothing is called"
    return f"`{value!r}`"


def arguments(title: str, thing: Any, owner: Any = None) -> Iterator[str]:
    rows, words = [], []
    for each in signature(thing):
        if not (meaning := meaning_of(each.name, thing, owner)):
            raise Undocumented(f"The docstring of {title} does not describe `{each.name}`.")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        words += ["*"] * (each.kind is each.KEYWORD_ONLY and "*" not in words) + [stars + each.name]
        default = "none" if stars else default_of(each.default)
        rows.append([f"`{stars}{each.name}`", default, sentence(meaning)])
    if rows:
        call = textwrap.fill(f"{title}({', '.join(words)})", 80, subsequent_indent="    ")
        yield f"```\n{call}\n```"
    yield markdown(parsed(thing)[0])
    yield table("Argument | Default | Meaning", rows)


def contents(title: str, kind: type) -> Iterator[str]:
    """The attributes and methods of a class, less those that a public base describes."""
    public = [base for base in bases(kind)[1:] if id(base) in HOMES]
    given, rows, methods = {each.name for each in signature(kind)}, [], []
    described = [name for base in bases(kind) for name in parsed(base)[1]["Attributes"]]
    for name in dict.fromkeys(described + members(kind)):
        if name in given or any(name in members(base) for base in public):
            continue
        found = [vars(base)[name] for base in bases(kind) if name in vars(base)]
        first = getattr(found[-1], "__func__", found[-1]) if found else None
        if inspect.isfunction(first) or inspect.isfunction(getattr(first, "method", None)):
            methods.append((name, getattr(first, "method", first)))
        elif isinstance(first, property) or hasattr(first, "func"):
            rows += (
                [[f"`{name}`", sentence(" ".join(first.__doc__.split()))]] if first.__doc__ else []
            )
        elif meaning := meaning_of(name, kind):
            rows.append([f"`{name}`", sentence(meaning)])
    if public:
        yield f"It has the methods and attributes of {link(public[0], HOMES[id(public[0])][1])}."
    yield table("Attribute | Meaning", rows)
    for name, method in methods:
        yield f"### `{title}.{name}`"
        yield from arguments(name, method, kind)


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"## `{name}`"
    yield from arguments(name, thing)
    returned = getattr(thing, "__annotations__", {}).get("return")
    if thing is Status:
        yield table("Status | Meaning", [[f"`{s.name}`", markdown(ADVICE[s])] for s in Status])
    elif inspect.isclass(thing):
        yield from contents(name, thing)
    elif id(returned) in HOMES:
        yield f"It returns {link(returned, HOMES[id(returned)][1])}."
    elif inspect.isclass(returned) and returned.__module__.startswith("dagrad"):
        rows = [[f"`{k}`", sentence(v)] for k, v in parsed(returned)[1]["Attributes"].items()]
        yield table("The result's | Meaning", rows)


def command(function: Any) -> Iterator[str]:
    yield f"## `dagrad {function.__name__.replace('_', '-')}`"
    yield markdown(parsed(function)[0], linked=False)
    app, rows = App(default_command=function, default_parameter=Parameter(negative=())), []
    for each in app.assemble_argument_collection(parse_docstring=True):
        if each.show:
            if not each.parameter.help:
                raise Undocumented(f"{each.name} of `{function.__name__}` has no help.")
            default, choices = each.field_info.default, each.get_choices()
            unset = any(default is each for each in (None, False, inspect.Parameter.empty))
            meaning = " ".join(each.parameter.help.split())
            meaning += f" One of {', '.join(choices)}." if choices else ""
            default = "required" if each.required else "not set" if unset else f"`{default}`"
            rows.append(
                [", ".join(f"`{n}`" for n in each.names), default, markdown(meaning, False)]
            )
    yield table("Option | Default | Meaning", rows)


def pages() -> dict[str, str]:
    opening = (
        "This page is for looking up an option. `dagrad COMMAND --help` prints the same, and the "
        "[tutorial](../tutorial.md) shows the commands at work."
    )
    found = {
        "commands.md": ["# Commands", NOTE, opening, *(p for c in COMMANDS for p in command(c))]
    }
    for module, own in MODULES.items():
        opening = (
            f"This page is for looking up the names in `{module.__name__}`. "
            "[Using the reference](index.md) explains its units and defaults."
        )
        summaries = [
            [link(each, name), markdown(" ".join(parsed(each)[0].split("\n\n")[0].split()), False)]
            for name, each in own.items()
        ]
        found[f"{module.__name__.rpartition('.')[2]}.md"] = [
            *(f"# `{module.__name__}`", NOTE, opening, table("Name | Purpose", summaries)),
            *(part for name, each in own.items() for part in entry(name, each)),
        ]
    return {name: "\n\n".join(filter(None, parts)) + "\n" for name, parts in found.items()}


if __name__ == "__main__":
    for file, text in pages().items():
        (FOLDER / file).write_text(text, "utf-8")
