"""Every value that Fortran routines use is tested, carried or named."""

import shutil

import numpy as np
import pytest

import dagrad as dg
from dagrad.cli import main

pytestmark = pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")

X = np.linspace(1, 2, 4)

TAPE = """
module tapes
  type :: cell; private; real(8), allocatable :: slope(:); type(cell), pointer :: next; end type
contains
  subroutine put(c, v); type(cell) c; real(8) v; allocate(c%slope(1)); c%slope = v; end
  real(8) function got(c); type(cell), intent(in) :: c; got = c%slope(1); end
end module
module m
  use tapes, only: entry_t => cell, put, got
  type :: cell; type(entry_t), allocatable :: at(:); integer :: n = 0; end type
contains
  subroutine f(x, y, w); real(8) x(4), y(4); type(cell) w
    allocate(w%at(4)); y = x**3
    do i = 1, 4; w%n = w%n + 1; call put(w%at(w%n), 3 * x(i)**2); end do
  end
  subroutine f_tl(x_tl, y_tl, w); real(8) x_tl(4), y_tl(4); type(cell) w
    do i = 1, w%n; y_tl(i) = got(w%at(i)) * x_tl(i); end do
  end
  subroutine f_ad(x_ad, y_ad, w); real(8) x_ad(4), y_ad(4); type(cell) w
    do i = w%n, 1, -1; x_ad(i) = x_ad(i) + got(w%at(i)) * y_ad(i); end do
  end
end module
"""
COMMON = """
subroutine f(x, y); real(8) x(4), y(4), rain(4), flux; common /wet/ rain, flux
  y = x * rain; flux = sum(y)
end
subroutine f_tl(x, x_tl, y_tl); real(8) x(4), x_tl(4), y_tl(4), rain(4), flux, g_rain(4), g_flux
  common /wet/ rain, flux /g_wet/ g_rain, g_flux
  y_tl = x_tl * rain + x * g_rain; g_flux = sum(y_tl)
end
subroutine f_ad(x, x_ad, y_ad); real(8) x(4), x_ad(4), y_ad(4), r(4), s, adrain(4), adflux
  common /wet/ r, s /adwet/ adrain, adflux
  y_ad = y_ad + adflux; x_ad = x_ad + r * y_ad; adrain = adrain + x * y_ad
end
"""
GRIDS = """
module ocean
  type :: t_ocean; real(8), pointer, dimension(:) :: zeta, tl_zeta, ad_zeta; end type
  type(t_ocean), allocatable :: grids(:)
contains
  subroutine start(n)
    allocate(grids(2))
    do k = 1, 2; allocate(grids(k)%zeta(0:n), grids(k)%tl_zeta(0:n), grids(k)%ad_zeta(0:n)); end do
  end
  subroutine f(ng, y); real(8) y; y = grids(ng)%zeta(0) * grids(ng)%zeta(1); end
  subroutine f_tl(ng, tl_y); real(8) tl_y
    associate(z => grids(ng)%zeta, dz => grids(ng)%tl_zeta)
      tl_y = dz(0) * z(1) + z(0) * dz(1)
    end associate
  end
  subroutine f_ad(ng, ad_y); real(8) ad_y; real(8), pointer :: a(:)
    a => grids(ng)%ad_zeta
    a(0:1) = a(0:1) + grids(ng)%zeta([1, 0]) * ad_y
  end
end module
"""
REPORTS = """
module m
  type :: report; real(8) :: t(2), wind, height = 10; end type
contains
  subroutine f(n, s, y); type(report), intent(in) :: s(n); real(8) y(n)
    y = s%t(1) * s%t(2) + s%wind**2 / s%height
  end
  subroutine f_tl(n, s, s_tl, y_tl); type(report), intent(in) :: s(n), s_tl(n); real(8) y_tl(n)
    y_tl = s_tl%t(1) * s%t(2) + s%t(1) * s_tl%t(2)
    y_tl = y_tl + 2 * s%wind * s_tl%wind / s%height
  end
  subroutine f_ad(n, s, s_ad, y_ad); type(report) :: s(n), s_ad(n); real(8) y_ad(n)
    s_ad%t(1) = s_ad%t(1) + s%t(2) * y_ad; s_ad%t(2) = s_ad%t(2) + s%t(1) * y_ad
    s_ad%wind = s_ad%wind + 2 * s%wind * y_ad / s%height
  end
end module
"""
GEOMETRY = """
module m
  type :: mesh; private; integer :: n; real(8), allocatable :: area(:); end type
contains
  subroutine make(self, n); type(mesh), intent(out) :: self
    self%n = n; self%area = [(i, i=1, n)]
  end
  subroutine f(g, x, y); type(mesh) g; real(8) x(g%n), y(g%n); y = g%area * x; end
  subroutine f_ad(g, y, x, work); type(mesh) g; real(8) x(g%n), y(g%n), work(:)
    work = g%area * y; x = x + work
  end
end module
"""
ELEMENT = """
module m
  type :: path; real(8) :: up(3); end type
contains
  subroutine f(x, w); real(8) x(4); type(path) w; w%up = [x(1), x(1) * x(2), sum(x**2)]; end
  subroutine f_tl(x, x_tl, top); real(8) x(4), x_tl(4), top; top = 2 * sum(x * x_tl); end
  subroutine f_ad(x, x_ad, top); real(8) x(4), x_ad(4), top; x_ad = x_ad + 2 * x * top; end
end module
"""
SIMPLE = """
module kept; real(8) :: slope(4), other(4); end module
subroutine f(t, p, e); use kept; real(8) t(4), p, e(4); e = p * t**2; slope = 2 * p * t; end
subroutine f_tl(t, p, t_tl, p_tl, e_tl); use kept; real(8) t(4), p, t_tl(4), p_tl, e_tl(4)
  e_tl = slope * t_tl + t**2 * p_tl
end
subroutine f_ad(t, p, t_ad, p_ad, e_ad); use kept; real(8) t(4), p, t_ad(4), p_ad, e_ad(4)
  t_ad = t_ad + slope * e_ad; p_ad = p_ad + sum(t**2 * e_ad); e_ad = 0
end
"""
AT = {"t": X, "p": 3.0}
SONDES = {"s%t": np.stack([X, X**2], 1), "wind": X + 1}
CASES = {
    "private parts and arrays of types": (TAPE, {}, "i) + got", "i) - got", "x"),
    "COMMON blocks": (COMMON, {"at": {"x": X, "rain": X**2}}, "adrain + x", "adrain + r", "rain"),
    "an adjoint that forgets a global": (
        COMMON, {"at": {"x": X, "rain": X**2}}, "; adrain = adrain + x * y_ad", "", "rain"
    ),
    "components beside their trajectory": (
        GRIDS,
        {"at": {"zeta": X.reshape(2, 2)}, "setup": "start(1)", "constants": {"ng": 2}},
        "[1, 0]", "[0, 1]", "grids%zeta",
    ),
    "an array of types": (REPORTS, {"at": SONDES}, "+ s%t(1) * y_ad", "+ y_ad", "s%t"),
    "an object from the set-up, and work space": (
        GEOMETRY, {"setup": "make(n=4)", "tangent": "f"}, "g%area * y", "y", "x"
    ),
    "an element of a component": (
        ELEMENT, {"arguments": "top=d_w%up[2]"}, "+ 2 * x * top", "+ x * top", "x"
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_right_code_passes_and_wrong_code_fails(checked, name):
    code, options, old, new, variable = CASES[name]
    checked(code, **options).assert_passed()
    findings = checked(code, old, new, **options).findings
    assert {(each.routine, each.input) for each in findings} == {("adjoint", variable)}


def test_what_is_saved_reaches_a_check_of_the_transpose_alone(checked):
    assert checked(TAPE, "i) + got", "i) - got", transposed=True).verdict == "failed"


def test_a_component_that_both_derivatives_forget_is_a_fault(checked):
    edits = " + 2 * s%wind * s_tl%wind / s%height", "", "s_ad%wind = s_ad%wind + 2 *", "! "
    report = checked(REPORTS, *edits, at=SONDES)
    assert [(each.test, each.input) for each in report.findings] == [("Taylor", "s%wind")]
    assert "Held constant, so their derivatives are not tested: s%height." in report.notes


@pytest.mark.parametrize(
    "edits",
    [
        ("; slope = 2 * p * t", ""),  # a coefficient that another routine would have saved
        ("+ t**2 * p_tl", "+ t**2 * p_tl + other"),  # a perturbation by no known name
        ("; e_ad = 0", "; other = other + e_ad"),
    ],
)
def test_a_term_that_goes_untested_is_no_pass(checked, edits):
    report = checked(SIMPLE, *edits, at=AT, transposed=True)
    assert report.verdict == "inconclusive" and "went untested" in report.notes[-1]


def test_a_value_that_is_never_set_does_not_matter_in_lines_that_do_not_run(checked):
    assert checked(SIMPLE, "; e_ad = 0", "\nif (p < 0) then\ne_ad = other\nend if", at=AT).passed


@pytest.mark.parametrize(
    ("new", "verdict"),
    [
        ("t_ad = slope * e_ad", "passed"),
        ("t_ad(:3) = t_ad(:3) + slope(:3) * e_ad(:3); t_ad(4) = slope(4) * e_ad(4)", "failed"),
        ("t_ad(1) = 0; t_ad = t_ad + slope * e_ad", "failed"),
    ],
)
def test_an_array_is_added_into_or_overwritten_but_not_both(checked, new, verdict):
    assert checked(SIMPLE, "t_ad = t_ad + slope * e_ad", new, at=AT).verdict == verdict


def test_an_adjoint_zeroes_its_input_where_asked(checked):
    assert checked(SIMPLE, at=AT, arguments="zeroes d_e").tests[-1].name == "zeroing"
    assert checked(SIMPLE, "e_ad = 0", "e_ad(2:) = 0", at=AT).passed
    (finding,) = checked(SIMPLE, "e_ad = 0", "e_ad(2:) = 0", at=AT, arguments="zeroes d_e").findings
    assert "does not zero 1 of the 4 cells of d_e, from d_e[0]" in finding.message
    with pytest.raises(dg.InputError, match="not an output"):
        checked(SIMPLE, at=AT, arguments="zeroes d_t")


@pytest.mark.parametrize(
    ("setup", "use"),
    [
        ("namelist /g/ other; character(20) :: s = '&g other=4*0 /'; read(s, g)", "other"),
        ("real(8) w(2); common /b/ w; w = [0, 1]", "u"),
    ],
)
def test_a_zero_that_the_set_up_gives_is_a_value(checked, setup, use):
    code = SIMPLE.replace(
        "use kept; real(8) t(4), p, t_tl", "use kept; common /b/ u, v; real(8) u, v, t(4), p, t_tl"
    )
    code += f"subroutine start; use kept; {setup}; end\n"
    edits = "e_tl = slope", f"e_tl = {use} * t_tl + slope", "e = p *", f"e = {use} * t + p *"
    code = code.replace(
        "use kept; real(8) t(4), p, e(4)", "use kept; common /b/ u, v; real(8) u, v, t(4), p, e(4)"
    )
    checked(code, *edits, at=AT, setup="start").assert_passed()


def test_work_space_in_a_module_must_be_left_at_zero(checked):
    code = """
    module work; real(8) :: w(4), w_tl(4), w_ad(4) = 0; end module
    subroutine f(x, y); use work; real(8) x(4), y(4); w = x**2; y = 3 * w; end
    subroutine f_tl(x, xd, yd); use work; real(8) x(4), xd(4), yd(4)
      w_tl = 2 * x * xd; yd = 3 * w_tl
    end
    subroutine f_ad(x, xb, yb); use work; real(8) x(4), xb(4), yb(4)
      w_ad = w_ad + 3 * yb; xb = xb + 2 * x * w_ad; w_ad = 0
    end
    """
    assert checked(code).passed
    assert [each.test for each in checked(code, "; w_ad = 0", "").findings] == ["zeroing"]


def test_an_arm_of_a_where_that_never_ran_is_listed(checked):
    arms = "\nwhere (t > 0)\ne_ad = 0\nelsewhere\ne_ad = 1\nend where"
    assert checked(SIMPLE, "; e_ad = 0", arms, at=AT).unrun
    assert not checked(SIMPLE, "; e_ad = 0", arms, at=AT | {"t": X - 1.5}).unrun


def test_a_tangent_that_returns_another_trajectory_is_noted(checked):
    report = checked(SIMPLE, "* p_tl\n", "* p_tl; t = 2 * t\n", at=AT)
    assert any(note.startswith("The tangent leaves t neither") for note in report.notes)


def test_an_input_that_is_only_read_stays_over_several_steps(fortran):
    edits = "e = p * t**2; slope = 2 * p * t", "slope = 2 * p * t; t = p * t**2"
    edits += "e_tl = slope", "t_tl = slope", "t_ad = t_ad + slope * e_ad; p_ad", "p_ad"
    edits += "t**2 * e_ad); e_ad = 0", "t**2 * t_ad); t_ad = slope * t_ad"
    at = AT | {"e": X}
    forward, tangent, adjoint = fortran(SIMPLE, *edits, at=at)
    report = dg.check_adjoint(
        forward, at=at, tangent=tangent, adjoint=adjoint, steps=2, isolate=False
    )
    assert report.passed and "All 2 stages" in report.notes[0]


def renamed(tangent, adjoint):
    code = SIMPLE.replace("f_tl", "f@tl").replace("f_ad", "f@ad")
    for name in "tpe":
        code = code.replace(f"{name}_tl", tangent.replace("*", name))
        code = code.replace(f"{name}_ad", adjoint.replace("*", name))
    return code.replace("@", "_")


@pytest.mark.parametrize("forms", [("TGL_*", "ADJ_*"), ("*_prime", "*_prime"), ("*9", "*9")])
def test_a_pattern_that_fits_all_the_names_is_inferred(checked, forms):
    checked(renamed(*forms), at=AT).assert_passed()


def test_an_unusual_mark_of_the_trajectory_is_inferred(checked):
    code = SIMPLE.replace("(t, p, t_", "(t0, p0, t_").replace("t(4), p, t_", "t0(4), p0, t_")
    code = code.replace("t**2 * p_tl", "t0**2 * p_tl").replace("(t**2 * e_ad", "(t0**2 * e_ad")
    for name in "tpe":
        code = code.replace(f"{name}_tl", name).replace(f"{name}_ad", name)
    checked(code, at=AT).assert_passed()


def test_a_pattern_can_be_stated(checked):
    code = renamed("*_tl", "*_ad").replace("p_tl", "pp").replace("p_ad", "pp")
    with pytest.raises(dg.InputError, match="What is pp"):
        checked(code, at=AT)
    checked(code, at=AT, arguments="*p=d_*").assert_passed()


@pytest.mark.slow
@pytest.mark.parametrize("forms", [("*_d", "*_b"), ("TGL_*", "ADJ_*"), ("*9", "*9")])
def test_names_are_paired_with_no_forward_routine(tmp_path, capfd, forms):
    (tmp_path / "f.f90").write_text(renamed(*forms))
    words = "--transpose-only --tangent f_tl --adjoint f_ad --at t=2 --at p=3 --at slope=5"
    assert main(["check-adjoint", str(tmp_path), *words.split()]) == 0
    assert "the worst of 2" in capfd.readouterr().out


STACKED = """
subroutine f(x, y); real(8) x(4), y(4); y = x**4; end
subroutine f_tl(x, xd, yd); real(8) x(4), xd(4), yd(4); yd = 4 * x**3 * xd; end
subroutine f_ad(x, xb, yb); real(8) x(4), xb(4), yb(4), z(4); integer branch
  z = x; call pushreal8array(z, 4); z = z**2
  if (x(1) > 0) call pushcontrol1b(1)
  call popcontrol1b(branch); yb = 2 * z * yb * branch
  call popreal8array(z, 4); xb = xb + 2 * z * yb
end
"""


@pytest.mark.parametrize(
    ("edits", "problem"),
    [
        (("z = x;", "z = x; call pushinteger4(7);"), "different amounts of integer values"),
        (("call pushreal8array(z, 4);", ""), "pops more real values than were pushed"),
    ],
)
def test_pushes_and_pops_must_balance(checked, edits, problem):
    report = checked(STACKED)
    assert report.passed and report.tests[-1].name == "stack"
    (finding,) = checked(STACKED, *edits).findings
    assert finding.routine == "adjoint" and problem in finding.message


CHAIN = """
module m
  type :: note; private; real(8) :: slope; end type
contains
  pure subroutine clip(a, b, v); real(8), intent(in) :: a; real(8), intent(out) :: b
    type(note), intent(out) :: v
    b = a**2; v%slope = 2 * a
    if (a > 1.9) then; b = a**3; v%slope = 3 * a**2; end if
  end
  subroutine clip_d(ad, bd, v); real(8) ad, bd; type(note) v; bd = v%slope * ad; end
  subroutine clip_b(a, ab, bb, v); real(8) a, ab, bb; type(note) v
    if (a <= 1.9) ab = ab + 2 * a * bb
    if (a > 1.9) ab = ab + v%slope * bb
  end
  subroutine row(x, y, v); real(8) x(:), y(:); type(note) v(:)
    do i = 1, size(x); call clip(x(i), y(i), v(i)); end do
    y = y + x
  end
  subroutine row_d(xd, yd, v); real(8) xd(:), yd(:); type(note) v(:)
    do i = 1, size(xd); call clip_d(xd(i), yd(i), v(i)); end do
    yd = yd + xd
  end
  subroutine row_b(x, xb, yb, v); real(8) x(:), xb(:), yb(:); type(note) v(:)
    xb = xb + yb
    do i = size(x), 1, -1; call clip_b(x(i), xb(i), yb(i), v(i)); end do
  end
  subroutine f(x, y); real(8) x(9), y(9); type(note) v(9); call row(x, y, v); y = 5 * y; end
  subroutine f_tl(x, xd, yd); real(8) x(9), xd(9), y(9), yd(9); type(note) v(9)
    call row(x, y, v); call row_d(xd, yd, v); yd = 5 * yd
  end
  subroutine f_ad(x, xb, yb); real(8) x(9), xb(9), y(9), yb(9); type(note) v(9)
    call row(x, y, v); yb = 5 * yb; call row_b(x, xb, yb, v)
  end
end module
"""


@pytest.mark.parametrize(
    ("old", "new", "routines"),
    [
        ("ab + v%slope", "ab - v%slope", ["clip_b"]),  # in one of its nine calls
        pytest.param("yd = yd + xd", "yd = yd - xd", ["row_d"], marks=pytest.mark.slow),
        pytest.param("yb = 5 * yb", "yb = 4 * yb", [], marks=pytest.mark.slow),
        pytest.param(
            "ab = ab + 2 * a * bb",
            "ab = 2 * a * bb",
            ["clip_b", "row_b"],
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_the_routine_at_fault_is_named(checked, old, new, routines):
    report = checked(CHAIN, old, new, at=np.linspace(1, 2, 9))
    assert not report.passed and [each.routine for each in report.inside] == routines
    named = f"in {routines[-1]}." if routines else "so look at f_ad itself"
    assert named in " ".join(str(report).split())
