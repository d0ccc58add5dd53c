"""`load`: routines from Fortran source, or from a shared library."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy.typing as npt
from jaxtyping import PyTree

from dagrad._core.checks import check_choice
from dagrad._core.paths import existing
from dagrad.adjoint._compiled.library import Library, stated_call
from dagrad.adjoint._compiled.routines import Code, Routines
from dagrad.adjoint._compiled.signature import parse
from dagrad.adjoint._compiled.symbols import find
from dagrad.adjoint._fortran.compiler import compiler_of
from dagrad.adjoint._fortran.project import FORTRAN
from dagrad.adjoint._source.built import Built
from dagrad.adjoint._source.program import Request
from dagrad.errors import InputError

Texts = str | Sequence[str]

OWN_KINDS = (
    "is for a library. Source has its own kinds, which flags such as -fdefault-real-8 change"
)


def load(
    path: str | Path | Sequence[str | Path],
    *,
    forward: str,
    tangent: str | None = None,
    adjoint: str | None = None,
    language: Literal["fortran", "c"] = "fortran",
    precision: Literal["float64", "float32"] = "float64",
    constants: Mapping[str, npt.ArrayLike] | None = None,
    setup: Texts = (),
    at: PyTree = None,
    arguments: Texts = (),
    flags: Texts = (),
    compiler: str | None = None,
) -> Routines:
    """Routines from Fortran source files, or from a shared library and their argument lists.

    Args:
        path: Fortran files and folders in any order, or one shared library.
        forward: for source, the routine's name. For a library, the routine with its arguments,
            such as "step(n=40, dt=0.05, x[n], out y[n])".
        tangent: likewise, such as "step_tl(n, dt, x, d_x, d_y)".
        adjoint: likewise, such as "step_ad(n, dt, x, +d_x, d_y)", where + means that it adds
            into d_x.
        language: of a library. Fortran has column-major arrays and passes everything by
            reference. C has row-major arrays and passes scalar constants by value.
        precision: of every real argument of a library that states no type of its own.
        constants: values by name, arrays too. An input that is named here is held fixed.
        setup: calls such as "configure(levels=30)", made once in each process before any other.
        at: for source, a state, from which sizes and passive inputs are taken.
        arguments: for source, corrections to what is inferred, such as "out y[n]".
        flags: for source, further options of the compiler, such as "-DSINGLE -O2".
        compiler: for source, its command. The default is the variable FC, or else gfortran.
    """
    check_choice(language, "language", ("fortran", "c"))
    check_choice(precision, "precision", ("float64", "float32"))
    paths = paths_of([path] if isinstance(path, str | Path) else path)
    texts = {"forward": forward}
    derivatives = {"tangent": tangent, "adjoint": adjoint}
    texts |= {role: text for role, text in derivatives.items() if text is not None}
    if is_source(paths):
        if precision != "float64":
            raise InputError(f"precision {OWN_KINDS}.")
        state: dict = dict(at) if hasattr(at, "keys") else {} if at is None else {None: at}
        names = [name for name in state if name is not None]
        options = listed(setup), listed(arguments), constants or {}, names
        request = Request(paths, compiler_of(compiler, listed(flags)), texts, *options)
        return built(request, language).code(state).routines()
    if len(paths) != 1:
        raise InputError("Give one shared library, or Fortran source files.")
    if at is not None or arguments or flags or compiler:
        raise InputError(
            "at, arguments, flags and compiler are for source files, not for a library."
        )
    constants = dict(constants or {})
    signatures, declared = parse(texts, constants, language, precision)
    known = {n: each.value for n, each in declared.items() if each.value is not None} | constants
    calls = tuple(stated_call(text, known, language, precision) for text in listed(setup))
    for role, (symbol, _) in (*signatures.items(), *(("setup", call) for call in calls)):
        find(paths[0], symbol, role)
    order = "F" if language == "fortran" else "C"
    return Code(Library(paths[0], calls), signatures, declared, order).routines()


def paths_of(given: Sequence[str | Path]) -> list[Path]:
    found = (Path(each) if Path(each).is_dir() else existing(each) for each in given)
    return list(dict.fromkeys(path.resolve() for path in found))


def is_source(paths: Sequence[Path]) -> bool:
    return any(path.is_dir() or path.suffix.lower() in FORTRAN for path in paths)


def listed(texts: Texts) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def built(request: Request, language: str) -> Built:
    if language != "fortran":
        raise InputError("Only Fortran is read from source. Build C code as a shared library.")
    for role, text in request.routines.items():
        if not isinstance(text, str):
            raise InputError(f"{role} must be the name of a routine, not {text!r}.")
    return Built(request)
