"""`dagrad check-adjoint`"""

import sys
from collections.abc import Callable
from functools import partial
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from dagrad._core.paths import PICTURES, check_suffix, check_writable, existing, replacing
from dagrad.cli.runtime import start_jax
from dagrad.cli.user_code import defined_in, python_module
from dagrad.errors import AnalysisError, InputError

if TYPE_CHECKING:
    from dagrad.adjoint import Report


def check_adjoint(
    file: Path,
    /,
    *,
    forward: str | None = None,
    tangent: str | None = None,
    adjoint: str | None = None,
    gradient: str | None = None,
    reference: str | None = None,
    at: list[str] | None = None,
    steps: int | None = None,
    language: Literal["fortran", "c"] = "fortran",
    precision: Literal["float64", "float32"] = "float64",
    constant: list[str] | None = None,
    accuracy: float | None = None,
    timeout: float = 60.0,
    seed: int = 0,
    plot: Path | None = None,
    json: bool = False,
) -> None:
    """Test hand-coded tangent-linear and adjoint code, and locate what is wrong with it.

    Args:
        file: A Python file, or a shared library.
        forward: In Python, the function's name (forward by default). In a library, the routine
            with its arguments, as in "step(n=40, dt=0.05, x[n], out y[n])".
        tangent: Likewise (tangent by default), as in "step_tl(n, dt, x, d_x, d_y)".
        adjoint: Likewise (adjoint by default), as in "step_ad(n, dt, x, +d_x, d_y)", where +
            means that it adds into d_x.
        gradient: In Python, the gradient of a scalar forward function, in place of those two.
        reference: In Python, the forward function written in JAX, to compare with autodiff.
        at: The state: a .npy, .npz or text file, or a name in the Python file (at by default).
            Repeat NAME=FILE for several variables. For a library, a number in place of a file
            gives random values of that size.
        steps: Check each of this many time steps along the trajectory.
        language: Of a library. Fortran is column-major and passes scalars by reference.
        precision: Of a library's real arguments.
        constant: NAME=FILE or NAME=NUMBER, for a constant among a library's arguments.
        accuracy: The routines' relative accuracy, if it is worse than rounding.
        timeout: The seconds that one call may take.
        seed: Chooses the random perturbations.
        plot: A picture of the Taylor test to draw.
        json: Print the report as JSON.
    """
    existing(file)
    if plot is not None:
        check_suffix(plot, PICTURES)
        check_writable(plot, [file])
    start_jax()
    from dagrad.adjoint._compiled.isolation import isolated

    routines = {"forward": forward, "tangent": tangent, "adjoint": adjoint}
    settings = {"steps": steps, "accuracy": accuracy, "seed": seed}
    if file.suffix.lower() == ".py":
        if constant:
            raise InputError("--constant is for a shared library; set it in the Python file.")
        if gradient and (tangent or adjoint or steps):
            raise InputError("--gradient goes without --tangent, --adjoint and --steps.")
        routines |= {"gradient": gradient, "reference": reference}
        work = partial(_check_python, file, routines, at or [], settings)
    else:
        if gradient or reference:
            raise InputError("--gradient and --reference need a Python file.")
        build = {"language": language, "precision": precision}
        work = partial(_check_library, file, routines | build, at or [], constant or [], settings)
    report = isolated(work, timeout)

    print(dumps(report.to_dict()) if json else report)
    if plot is not None and report.taylor:
        from dagrad.plot.taylor import plot_taylor

        with replacing(plot) as scratch:
            plot_taylor(report).savefig(scratch, dpi=100)
    elif plot is not None:
        print(f"dagrad: the Taylor test did not run, so {plot} was not drawn.", file=sys.stderr)
    if not report.passed:
        raise AnalysisError(f"The check {'failed' if report.findings else 'is inconclusive'}.")


def _check_python(
    file: Path, names: dict[str, str | None], at: list[str], settings: dict[str, Any]
) -> "Report":
    from dagrad.adjoint import check
    from dagrad.adjoint._compiled.isolation import running
    from dagrad.cli.states import state_from

    with running(f"loading of {file.name}"):
        module = python_module(file)
    # A routine that is not named is looked for under the name of its role.
    if not any(names[role] for role in ("tangent", "adjoint", "gradient")):
        pair = [role for role in ("tangent", "adjoint") if hasattr(module, role)]
        found = pair or ["gradient"] * hasattr(module, "gradient")
        names = names | {role: role for role in found}
    names = names | {"forward": names["forward"] or "forward"}
    routines = {role: defined_in(module, name) for role, name in names.items() if name}
    if at and not (len(at) == 1 and at[0].isidentifier() and not Path(at[0]).exists()):
        state = state_from(at)
    elif callable(state := defined_in(module, at[0] if at else "at", "state")):
        state = _called(state, f"{file.name}: making the state")
    forward = routines.pop("forward")
    if "gradient" in routines:
        if settings.pop("steps") is not None:
            raise InputError("A gradient has no --steps.")
        return check.check_gradient(forward, at=state, **routines, **settings)
    return check.check_adjoint(forward, at=state, isolate=False, **routines, **settings)


def _called(function: Callable[[], Any], what: str) -> Any:
    try:
        return function()
    except Exception as error:
        raise InputError(f"{what} raised {type(error).__name__}: {error}") from None


def _check_library(
    file: Path, stated: dict[str, Any], at: list[str], constants: list[str], settings: dict
) -> "Report":
    from dagrad.adjoint import check, load
    from dagrad.cli.states import constants_from, library_state

    if file.suffix.lower() in (".f", ".for", ".f90", ".f95", ".f03", ".f08", ".c"):
        compiler = "cc" if file.suffix.lower() == ".c" else "gfortran"
        raise InputError(
            f"{file} is source code. Build it first: {compiler} -shared -fPIC {file} -o code.so"
        )
    if stated["forward"] is None:
        raise InputError('A library needs --forward, as in "step(n=40, x[n], out y[n])".')
    forward, tangent, adjoint = load(file, constants=constants_from(constants), **stated)
    if not at:
        print("dagrad: no --at was given, so the state is random and near 1.", file=sys.stderr)
    state = library_state(at or ["1"], forward, settings["seed"])
    return check.check_adjoint(
        forward, at=state, tangent=tangent, adjoint=adjoint, isolate=False, **settings
    )
