"""`dagrad check-adjoint`"""

import sys
import time
from contextlib import chdir
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from dagrad._core.paths import PICTURES, check_suffix, check_writable, existing, replacing
from dagrad.cli.runtime import start_jax
from dagrad.errors import AnalysisError, InputError

if TYPE_CHECKING:
    from dagrad.adjoint import Report
    from dagrad.cli.adjoint_job import Job


def check_adjoint(
    file: Path,
    /,
    *more_files: Path,
    forward: str | None = None,
    tangent: str | None = None,
    adjoint: str | None = None,
    gradient: str | None = None,
    reference: str | None = None,
    at: list[str] | None = None,
    steps: int | None = None,
    language: Literal["fortran", "c"] = "fortran",
    precision: Literal["float64", "float32"] | None = None,
    set: list[str] | None = None,
    setup: list[str] | None = None,
    argument: list[str] | None = None,
    flags: Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)] = None,
    compiler: str | None = None,
    transpose_only: bool = False,
    accuracy: float | None = None,
    timeout: float = 60.0,
    seed: int = 0,
    plot: Path | None = None,
    json: bool = False,
    junit: Path | None = None,
) -> None:
    """Test hand-coded tangent-linear and adjoint code, and locate what is wrong with it.

    Args:
        file: Fortran source or its folder, a Python file, a shared library, or a suite in TOML.
        more_files: The rest of the Fortran source, as files or as folders to search.
        forward: The routine's name (in Python, forward by default). In a library, the routine
            with its arguments, as in "step(n=40, dt=0.05, x[n], out y[n])".
        tangent: Likewise (tangent by default), as in "step_tl(n, dt, x, d_x, d_y)".
        adjoint: Likewise (adjoint by default), as in "step_ad(n, dt, x, +d_x, d_y)", where +
            means that it adds into d_x.
        gradient: In Python, the gradient of a scalar forward function, in place of those two.
        reference: In Python, the forward function written in JAX, to compare with autodiff.
        at: The state: a .npy, .npz or text file, or a name in the Python file (at by default).
            Repeat NAME=FILE for several variables. For compiled code, a number in place of a file
            gives random values of that size. A variable that comes again begins a further state.
        steps: Check each of this many time steps along the trajectory.
        language: Of a library. Fortran is column-major and passes scalars by reference.
        precision: Of a library's real arguments (float64 by default).
        set: NAME=VALUE or NAME=FILE, for a constant that compiled code reads.
        setup: A call to make before any other, as in "configure(levels=30, wet=true)".
        argument: A correction to what is read from the source: "out y[n]", "passive z", "+d_x",
            "zeroes d_y" or "skip timer"; or "xp=d_x" to say that the argument xp of a derivative
            is the perturbation of x, and "*p=d_*" to say so of all such names.
        flags: Further options for the compiler, as in --flags="-DSINGLE -Iinclude".
        compiler: The Fortran compiler (by default the variable FC, or else gfortran).
        transpose_only: Test only that the adjoint is the transpose of the tangent.
        accuracy: The routines' relative accuracy, if it is worse than rounding.
        timeout: The seconds that one call may take.
        seed: Chooses the random perturbations.
        plot: A picture of the Taylor test to draw.
        json: Print the report as JSON.
        junit: An XML file to write for a CI system.
    """
    options = dict(locals())
    files = [each if each.is_dir() else existing(each) for each in (file, *more_files)]
    for path, suffixes in ((plot, PICTURES), (junit, (".xml",))):
        if path is not None:
            check_suffix(path, suffixes)
            check_writable(path, files)
    start_jax(can_narrow=False)
    from dagrad.cli.adjoint_job import Job

    for name in ("file", "more_files", "plot", "json", "junit"):
        del options[name]
    given = {n: v for n, v in options.items() if v is not None and v != getattr(Job, n, None)}
    if file.suffix.lower() == ".toml":
        extra = [*given, *(["plot"] if plot else []), *map(str, more_files)]
        if extra:
            raise InputError(f"A suite takes only --json and --junit, and not {extra[0]}.")
        return _suite(file, json, junit)
    results = {forward or file.name: _timed(Job(files, **given), Path.cwd())}
    _write(junit, results)
    ((report, _),) = results.values()
    if isinstance(report, Exception):
        raise report
    print(dumps(report.to_dict()) if json else report)
    if plot is not None and report.taylor:
        from dagrad.plot.taylor import plot_taylor

        with replacing(plot) as scratch:
            plot_taylor(report).savefig(scratch)
    elif plot is not None:
        print(f"dagrad: the Taylor test did not run, so {plot} was not drawn.", file=sys.stderr)
    if not report.passed:
        verdict = "failed" if report.verdict == "failed" else "is inconclusive"
        raise AnalysisError(f"The check {verdict}.")


def _suite(file: Path, json: bool, junit: Path | None) -> None:
    from dagrad.cli.adjoint_suite import read_suite

    results, plain = {}, {}
    for name, job in read_suite(file).items():
        result, _ = results[name] = _timed(job, file.parent)
        is_error = isinstance(result, Exception)
        plain[name] = {"verdict": "error", "error": str(result)} if is_error else result.to_dict()
        if not json:
            print(f"==== {name}\n{'ERROR: ' * is_error}{result}\n", flush=True)
    _write(junit, results)
    summary = "\n".join(f"{each['verdict']:<14}{name}" for name, each in plain.items())
    print(dumps({"format_version": 1, "checks": plain}) if json else summary)
    broken = [name for name, each in plain.items() if each["verdict"] == "error"]
    if broken:
        raise InputError(f"These checks could not run: {', '.join(broken)}.")
    failed = [name for name, each in plain.items() if each["verdict"] != "passed"]
    if failed:
        raise AnalysisError(f"These checks did not pass: {', '.join(failed)}.")


def _timed(job: "Job", folder: Path) -> "tuple[Report | Exception, float]":
    start = time.monotonic()
    try:
        with chdir(folder):
            result = job.run()
    except (InputError, AnalysisError) as error:
        result = error
    return result, time.monotonic() - start


def _write(junit: Path | None, results: dict[str, "tuple[Report | Exception, float]"]) -> None:
    if junit is not None:
        from dagrad.io.junit import write_junit

        write_junit(junit, results)
