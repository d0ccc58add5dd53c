"""Compile listings into a shared library. Objects are kept between runs."""

import hashlib
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from dagrad._core.paths import cache_folder
from dagrad.adjoint._fortran.compiler import Compiler, run
from dagrad.adjoint._fortran.effects import STACK
from dagrad.adjoint._fortran.listing import Listing, quoted
from dagrad.adjoint._fortran.statements import Statement, statements_of, text_of
from dagrad.errors import InputError

# They turn a wrong index and a value that is never set into plain failures. Code in fixed form
# goes without, as it often declares `x(1)` for any length and counts on variables starting at 0.
CHECKS = "-fcheck=bounds", "-finit-real=nan"

_GNU = "-std=legacy", "-w", "-nocpp", "-ffree-line-length-none", "-ffixed-line-length-none"
_FORMS = re.compile(r"-(cpp|ffree-|ffixed-|free$|fixed$|std=|Werror)")
_LINKED = ".o", ".a", ".so", ".dylib"
_UNDEFINED = re.compile(
    r"undefined (?:reference to [`']|symbol: )(\w+)|\"_(\w+)\", referenced from"
)
_DAYS_KEPT = 30


@cache
def scratch() -> tempfile.TemporaryDirectory:
    """Libraries last until Python exits."""
    return tempfile.TemporaryDirectory(prefix="dagrad-")


def generated(name: str, text: str, needs: Sequence[int] = ()) -> Listing:
    statements = statements_of(text, Path(f"<{name}>"), None, lambda *_: None)
    return Listing(name, "generated", list(statements), list(needs))


def build(
    compiler: Compiler, listings: Sequence[Listing], linked: Sequence[Path], options: Sequence[str]
) -> tuple[Path, list[Path]]:
    """A new library, which shares no state with any other, and the objects of the listings."""
    runtime = generated("runtime", text_of(Path(__file__).with_name("runtime.f90")))
    base = [_compiled(compiler, runtime, [], ())]
    objects: list[Path] = []
    reached: list[list[Path]] = []
    for listing in listings:
        needs = [path for n in listing.needs for path in (objects[n], *reached[n])]
        reached.append(list(dict.fromkeys(base + needs)))
        objects.append(_compiled(compiler, listing, reached[-1], options))
    others = [word for path in linked for word in _foreign(compiler, path)]
    folder = Path(tempfile.mkdtemp(dir=scratch().name))
    # Otherwise a routine called `step` would be the C library's, and a missing one found late.
    strict = ["-Wl,-Bsymbolic,--no-undefined"] if sys.platform == "linux" else []
    command = [*compiler.command, "-shared", *strict, *options, *base, *objects, *others]
    ending = [*compiler.flags, "-o", "routines.so"]
    try:
        run([*command, *ending], folder, "The files could not be linked")
    except InputError as error:
        symbols = sorted({first or second for first, second in _UNDEFINED.findall(str(error))})
        # Only a routine can be stood in for, and not a module's variable or the compiler's own.
        if not symbols or any(re.match(r"_|.*_mp_", symbol) for symbol in symbols):
            raise
        stubs = _compiled(compiler, generated("stubs", "\n".join(_stubs(symbols))), base, ())
        run([*command, stubs, *ending], folder, "The files could not be linked")
    return (folder / "routines.so").resolve(), objects


def _stubs(symbols: Sequence[str]) -> Iterator[str]:
    for number, symbol in enumerate(symbols):
        name = symbol.removesuffix("_")
        yield f'subroutine dagrad_stub_{number}(bytes, count) bind(c, name="{symbol}")'
        yield "use dagrad_runtime\ncharacter :: bytes(*)\ninteger(dg_int) :: count"
        stack = STACK.fullmatch(name)
        if stack and stack[1] != "look" and stack[4] in ("", "b", "array"):
            size = {"control": 4, "character": 1}.get(stack[2], stack[3] or 4)
            amount = (
                f"{'-' * (stack[1] == 'pop')}{size}_dg_long{' * count' * (stack[4] == 'array')}"
            )
            yield f"call dg_keep(bytes, {amount})"
        else:
            yield f"call dg_lack({quoted(f'{name} is not among the sources, or is there twice')})"
        yield "end subroutine"


def _foreign(compiler: Compiler, path: Path) -> list[str | Path]:
    if path.suffix.lower() in _LINKED:
        return [path, f"-Wl,-rpath,{path.parent}"]
    if path.suffix.lower() != ".c":
        raise InputError(f"{path} is not Fortran, C, a header or a library; leave it out.")
    command = [*(compiler.command if compiler.is_gnu else ["cc"]), "-fPIC", "-O1"]
    flags = [*compiler.macros, *(f"-I{folder}" for folder in compiler.folders)]
    text = run([*command, "-E", *flags, path], path.parent, f"{path.name} has an error")
    return [_object(path.name, text, ".i", command, compiler.version)]


def _compiled(
    compiler: Compiler, listing: Listing, needs: Sequence[Path], options: Sequence[str]
) -> Path:
    is_fixed = listing.form == "fixed"
    own = [flag for flag in compiler.flags if not _FORMS.match(flag)]
    chosen = [flag for flag in options if listing.form == "free" or flag not in CHECKS]
    flags = [*_GNU, *chosen, *own] if compiler.is_gnu else own
    if listing.form == "generated":
        flags = [flag for flag in flags if flag != "--coverage"] + ["-O0"]
    command = [*compiler.command, "-fPIC", *(f"-I{path.parent}" for path in needs), *flags]
    text = "\n".join(_lines(each, is_fixed, compiler.is_gnu) for each in listing.statements)
    # A module that was built elsewhere may have changed since.
    built = [(p, p.stat().st_mtime_ns) for f in compiler.folders for p in sorted(f.glob("*.mod"))]
    return _object(
        listing.name, text, ".f" if is_fixed else ".f90", command, (compiler.version, built)
    )


def _lines(statement: Statement, is_fixed: bool, is_gnu: bool) -> str:
    """gfortran takes lines of any length, and names the user's line in its messages."""
    text, file = statement.text, os.fsencode(statement.file).decode("latin-1")
    marker = f'# {statement.first} "{file}"\n' * is_gnu
    if text.startswith("!"):
        return marker + text
    pieces = [text] if is_gnu else [text[i : i + 66] for i in range(0, len(text), 66)]
    return f"{marker}{statement.label:<5} " + ("\n     &" if is_fixed else "&\n&").join(pieces)


def _object(name: str, text: str, suffix: str, command: Sequence[str], tools: object) -> Path:
    key = hashlib.sha256(repr((text, command, tools)).encode()).hexdigest()[:32]
    folder = _store(cache_folder()) / key
    if (folder / f"{key}.o").exists():
        os.utime(folder)
        return folder / f"{key}.o"
    # It is built apart and then moved, so that no other run meets half of it.
    with tempfile.TemporaryDirectory(dir=folder.parent) as apart:
        work = Path(apart, "work")
        work.mkdir()
        (work / f"{key}{suffix}").write_text(text + "\n", "latin-1", errors="replace")
        run([*command, "-c", f"{key}{suffix}"], work, f"{name} does not compile")
        (work / f"{key}{suffix}").unlink()
        try:
            work.rename(folder)
        except OSError:  # another run was first, or a part of the folder was deleted
            for made in sorted(work.iterdir(), key=lambda each: each.suffix == ".o"):
                made.replace(folder / made.name)
    return folder / f"{key}.o"


@cache
def _tidy(store: Path) -> None:
    for folder in store.iterdir():
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _DAYS_KEPT * 86400:
                shutil.rmtree(folder)


def _store(parent: Path | None) -> Path:
    store = (parent or Path(scratch().name)) / "fortran"
    store.mkdir(exist_ok=True)
    _tidy(store)
    return store
