"""Code bases as they are: only what a routine reaches is built, and what is lacking is loud."""

import shutil

import numpy as np
import pytest

import dagrad as dg
from dagrad.adjoint._source import build

pytestmark = pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")

X = np.linspace(1, 2, 4)


def triple(uses="", first="", factor="3"):
    """y = factor x², whose routines each have these USE statements and this first statement."""
    head = f"{uses}\nreal(8) :: x(4), x_tl(4), x_ad(4), y(4), y_tl(4), y_ad(4)\n{first}"
    return f"""
subroutine f(x, y)\n{head}\ny = {factor} * x**2\nend subroutine
subroutine f_tl(x, x_tl, y_tl)\n{head}\ny_tl = 2 * {factor} * x * x_tl\nend subroutine
subroutine f_ad(x, x_ad, y_ad)\n{head}\nx_ad = x_ad + 2 * {factor} * x * y_ad\nend subroutine
"""


def module(name, declarations="", routines=""):
    return f"module {name}\n{declarations}\ncontains\n{routines}\nend module\n"


THREE = "real(8), parameter :: c = 3"
FIXED = """\
C     A comment's quote
      DOUBLE PRECISION FUNCTION C(K)
      COMMON /ONE/ A, N /TWO/ B
      REAL*8 A, B, W(2) /1D0, 2D0/
      REALLY = 0
      C = A*W(K)
     &  + B + 0.000 0D0                                                 00000070
      END
      BLOCK DATA
      REAL*8 P, Q
      COMMON /ONE/ P, M /TWO/ Q
      DATA P, Q /1D0, 1D0/
      END
"""
TYPED = """
type :: shape_t
  real(8) :: size = 1.5
  type(lost_t) :: grid
contains
  procedure :: twice, save_it
  generic :: doubled => twice
end type
interface operator(.of.)
  module procedure of
end interface
interface operator(+)
  module procedure add
end interface
type(shape_t) :: it
"""
BOUND = """
real(8) function twice(self); class(shape_t) :: self; twice = 2 * self%size; end function
subroutine save_it(self, file); class(shape_t) :: self; type(lost_t) :: file; end subroutine
real(8) function of(a, b); real(8), intent(in) :: a, b; of = a * b; end function
type(lost_t) function add(a, b); type(lost_t), intent(in) :: a, b; end function
"""
BASES = {
    "a module that only other routines use": module(
        "m", "use model_io", triple() + "subroutine other()\nuse grids\ncall put(grid%t)\nend"
    ),
    "a routine that does not compile, out of reach": triple() + "subroutine g\nx = = 1\nend",
    "lacking names in branches that do not run": module(
        "m",
        "use logs, only: log, level, unit_t\nimplicit none\ntype(unit_t) :: unit",
        triple(
            first="if (x(1) > 9) call log%info('x; ! big')\nif (x(1) < 9) then\n"
            "else if (level > 1) then\ndo while (unit%open)\nend do\nend if\n"
            "if (x(1) > 9) call nowhere(x)"
        ),
    ),
    "types, bindings and operators": {
        "shapes.f90": module("shapes", "use lost, only: lost_t" + TYPED, BOUND),
        "m.f90": triple("use shapes", factor="(it%doubled() .of. 1d0)"),
    },
    "renames, and private names that would clash": {
        "a.f90": module("a", "private\nreal(8), public, parameter :: k = 3\nreal :: c, x"),
        "b.f90": module("b", "use a, c => k\nuse iso_c_binding\nreal(c_double), private :: y"),
        "m.f90": triple("use b\nuse a, only:", factor="real(c, c_double)"),
    },
    "included routines, under a module that is preprocessed": {
        "physics/all.f90": module("all", '#include "made.h"\n#include "c.h"', '#include "f.inc"'),
        "physics/f.inc": triple(factor="c"),
        "shared/c.h": THREE,
    },
    "an included file alone": {"f.inc": triple()},
    "both forms under one suffix": {
        "new.F": triple("real(8), external :: c", factor="c(2)"),
        "old.F": FIXED,
    },
    "a submodule": {
        "a.f90": "module a\ninterface\nmodule function c(k)\nreal(8) c\nend\nend interface\nend",
        "b.f90": "submodule (a) b\ncontains\nmodule procedure c\nc = k\nend procedure\nend",
        "m.f90": triple("use a", factor="c(3)"),
    },
    "a stale copy of a module, deeper down": {
        "src/k.f90": module("k", THREE),
        "src/old/build/k.f90": module("k", "real(8), parameter :: c = 4"),
        "m.f90": triple("use k", factor="c"),
    },
    "a BLOCK with names of its own": module("a", THREE.replace("3", "9"))
    + module("m", THREE, triple("", "block\nuse a\ninteger k\nk = c\nend block", "c")),
    "a name that another USE renames": module("a", THREE.replace("3", "9"))
    + module("m", THREE, triple("use a\nuse a, only: other => c", "", "c")),
    "old declarations": module("a", "real(8) p(8/2), q(8/2) /4*1d0/\ndata k /3/")
    + triple("use a", "", "k * q"),
    "a long chain of constants": module(
        "a", "\n".join(f"parameter (k{n + 1} = k{n} + 1)" for n in range(300)).replace("k0", "-297")
    )
    + triple("use a", "", "k300"),
    "an include that is commented out": {
        "a.f90": module("a", THREE),
        "m.f90": "! include 'a.f90'\n" + triple("use a", "", "c"),
    },
    "a routine that is known by its label": "function g() bind(c, name='three')\ng = 3\nend\n"
    + triple("interface\nfunction c() bind(c, name='three')\nend\nend interface", "", "c()"),
    "words that are no keywords, and statements side by side": triple(
        "real(8) real_part, data(2), c, t\nc(t) = 3 * t",
        "value_loop: do i = 1, 2; data(i) = 1; end do value_loop; real_part = data(2)\n"
        "if (i < 0) print *, 'a long &\n  ! comment\n  &line; end'",
        "c(real_part)",
    ),
}


@pytest.mark.parametrize("name", BASES)
def test_a_code_base_is_built_as_it_is(fortran, name):
    forward, tangent, adjoint = fortran(BASES[name], at=X)
    np.testing.assert_allclose(forward(X), 3 * X**2, 1e-15)
    np.testing.assert_allclose([tangent(X, X), adjoint(X, X)], [6 * X**2] * 2, 1e-15)


@pytest.mark.parametrize(
    ("uses", "first", "cause"),
    [
        ("use timers, only: tick", "call tick('f')", "tick comes from the module timers"),
        ("", "call tick('f')", "tick is not among the sources"),
        ("use timers", "if (timing) x(1) = 0", "timing may come from the module timers"),
        ("use timers", "select case (mode)\ncase (1)\nend select", "mode may come from"),
        ("", "i = 1\ninclude 'halo.inc'", "halo.inc is included"),
    ],
)
def test_what_is_lacking_fails_loudly_when_it_is_reached(fortran, uses, first, cause):
    forward = fortran(triple(uses, first), at=X).forward
    with pytest.raises(dg.InputError, match=cause):
        forward(X)


def test_a_lacking_constant_can_be_given_and_a_lacking_call_skipped(checked):
    code = triple(
        "use made\nuse timers, only: tick", "if (tracing) call trace\ncall tick", "gravity"
    )
    report = checked(code, constants={"gravity": 9.8, "tracing": False}, arguments="skip tick")
    assert report.passed and "Left out on request: tick." in report.notes


def test_a_lacking_header_is_refused_since_it_may_hold_macros(fortran):
    files = {"m.F90": '#include "options.h"\n' + triple()}
    with pytest.raises(dg.InputError, match=r"options\.h is included"):
        fortran(files, at=X)
    assert fortran(files, at=X, arguments="skip options.h").forward(X)[0] == 3


def test_two_modules_of_one_name_are_ambiguous_until_one_is_named(fortran, tmp_path):
    files = {"a/k.f90": module("k", THREE), "b/k.f90": module("k", THREE.replace("3", "4"))}
    files["m.f90"] = triple("use k, only: c", "real(kind(c)) :: z", "c").replace("(8)", "(kind(c))")
    with pytest.raises(dg.InputError, match=r"a/k\.f90.*b/k\.f90"):
        fortran(files, at=X)
    assert fortran(files, at=X, path=[tmp_path, tmp_path / "b/k.f90"]).forward(X)[0] == 4


def test_a_build_is_kept_and_a_change_is_seen(fortran, monkeypatch):
    files = {"c.h": THREE, "k.f90": module("k", "include 'c.h'"), "m.f90": triple("use k", "", "c")}
    fortran(files, at=X)
    commands, run = [], build.run
    monkeypatch.setattr(build, "run", lambda c, *rest: commands.append(c) or run(c, *rest))
    assert fortran(files, at=X).forward(X)[0] == 3
    assert commands and not any("-c" in command for command in commands)
    assert fortran(files, ":: c = 3", ":: c = 5", at=X).forward(X)[0] == 5


def test_the_users_own_compiler_and_flags(fortran, tmp_path):
    """This one is not known for gfortran, so it gets no flag of gfortran's and short lines."""
    script = tmp_path / ".fc"
    script.write_text('#!/bin/sh\n[ "$1" = --version ] && echo Other 1 || exec gfortran "$@"\n')
    script.chmod(0o755)
    files = {"m.F90": triple("real(8), external :: c", factor="c(K)" + " * 1" * 60), "c.f": FIXED}
    files["m.F90"] = files["m.F90"].replace(" * 1" * 20, " * 1" * 20 + " &\n")
    code = fortran(files, "C(K)", "C(J)", "W(K)", "W(J)", at=X, compiler=str(script), flags="-DK=2")
    report = dg.check_adjoint(code.forward, at=X, tangent=code.tangent, isolate=False)
    assert code.forward(X)[0] == 3 and report.passed and "Coverage is unknown" in str(report)
    with pytest.raises(dg.InputError, match="no-such-fortran is not installed"):
        fortran(files, at=X, compiler="no-such-fortran")


def test_double_precision_stays_double_beside_default_real_8(fortran):
    code = triple().replace("real(8)", "double precision")
    assert fortran(code, at=X, flags="-fdefault-real-8").forward(X).dtype == np.float64


def test_openmp_directives_reach_the_compiler(fortran):
    first = "n = 0\n!$omp parallel num_threads(3) &\n!$omp reduction(+:n)\n"
    first += "!$ n = n + 1\n!$omp end parallel"
    assert fortran(triple("", first, "n"), at=X, flags="-fopenmp").forward(X)[0] == 3
