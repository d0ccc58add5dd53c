"""Fortran read from its source, in the styles that real code comes in."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dagrad as dg

pytestmark = pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")

FOLDER = Path(__file__).parent / "fortran"
RNG = np.random.default_rng(0)
COLUMN = {"t": RNG.uniform(1, 2, (5, 3)), "S.Q": RNG.uniform(1, 2, 5), "s%skin": np.array([2.0, 3])}
TILE = {"u": np.linspace(1, 2, 8) ** 2, "weight": np.linspace(1, 3, 6)}
STYLES = {
    "column": (
        ["column.f90", "kinds.F90"],
        {"forward": "mix", "tangent": "mix_tl", "adjoint": "column::mix_ad", "at": COLUMN}
        | {"setup": "choose('fast, wet', rates=[0.1, 2d-1])", "arguments": "flux[5]"},
    ),
    "legacy": (
        ["legacy.f"],
        {"forward": "COST", "tangent": "cost_d", "adjoint": "cost_b", "setup": "init(0.5, 3)"}
        | {"at": {"x": COLUMN["t"]}, "constants": {"w": [1, 2, 3]}},
    ),
    "tile": (
        ["tile.f90"],
        {"forward": "drag", "tangent": "g_drag", "adjoint": "a_drag", "at": TILE},
    ),
}


@pytest.fixture
def load(tmp_path):
    def load(style, *edits, **options):
        names, stated = STYLES[style]
        paths = [FOLDER / name for name in names]
        if edits:
            text = paths[0].read_text()
            for old, new in zip(edits[::2], edits[1::2], strict=True):
                assert old in text
                text = text.replace(old, new)
            paths[0] = tmp_path / names[0]
            paths[0].write_text(text)
        return dg.adjoint.load(paths, **stated | options), (stated | options)["at"]

    return load


def check(loaded, **options):
    (forward, tangent, adjoint), at = loaded
    options = {"isolate": False, "at": at} | options
    return dg.check_adjoint(forward, tangent=tangent, adjoint=adjoint, **options)


@pytest.mark.parametrize(
    ("gain", "flags", "dtype"), [(None, "", np.float64), (1.5, "-D SINGLE", np.float32)]
)
def test_derived_types_and_optional_arguments(load, gain, flags, dtype):
    code, at = loaded = load("column", flags=flags, constants={"gain": gain} if gain else {})
    t, q = COLUMN["t"], COLUMN["S.Q"]
    y = code.forward(code.forward.state(at))
    assert list(y) == ["s%q", "flux"] and y["flux"].dtype == dtype
    np.testing.assert_allclose(y["flux"], (gain or 1) * (t.sum(1) * q / 2 + 6), 1e-6)
    np.testing.assert_allclose(y["s%q"], q - 0.3 * q**2, 1e-6)
    check(loaded).assert_passed()


def test_fixed_form_with_implicit_types_and_sizes_from_the_set_up(load):
    code, at = loaded = load("legacy")
    x = at["x"]
    assert code.forward(x) == pytest.approx(np.sum(0.5 * x[:, 0] ** 2 + 3 * np.sin(x[:, 2])))
    assert "constant 5, from the shape of x" in str(code) and "xb = d_x" in str(code)
    check(loaded).assert_passed()


@pytest.mark.thorough
def test_routines_from_source_go_to_another_process(load):
    check(load("legacy"), isolate=True).assert_passed()


def test_saved_values_halos_and_passive_outputs(load):
    report = check(load("tile"))
    assert report.passed
    assert "2 of the 8 cells of f, from f[0]" in str(report) and "tested: speed" in str(report)


@pytest.mark.parametrize(
    ("style", "old", "new", "wrong"),
    [
        pytest.param(
            "column",
            "s%skin([2, 1])",
            "s%skin",
            ("adjoint", "s%skin", "flux"),
            marks=pytest.mark.thorough,
        ),
        ("column", "s_tl%q - 2 * rate", "s_tl%q - rate", ("tangent", "s%q", "s%q")),
        pytest.param(
            "legacy",
            "XB(I,1) + 2*C*",
            "XB(I,1) + 2*",
            ("adjoint", "x", "cost"),
            marks=pytest.mark.thorough,
        ),
        ("tile", "a_u(1:n) + kept", "a_u(1:n) - kept", ("adjoint", "u", "f")),
    ],
)
def test_a_fault_is_blamed_on_its_routine_and_pair(load, style, old, new, wrong):
    assert [(f.routine, f.input, f.output) for f in check(load(style, old, new)).findings] == [
        wrong
    ]


def test_an_adjoint_that_spoils_what_its_result_held(load):
    report = check(load("tile", "a_u(1:n) = a_u(1:n) +", "a_u(1:n) = -a_u(1:n) +"))
    assert not report.passed and "reads what is there" in str(report)


def test_a_variable_that_is_never_set_fails_the_check(load):
    report = check(load("tile", "  if (u(1) < 0) call triple(a_f(1))", "  a_f(1) = z * a_f(1)"))
    assert (report.verdict, report.findings[0].routine) == ("failed", "adjoint")


def test_coverage_names_a_branch_until_a_state_reaches_it(load):
    loaded = load("tile", "a = 3 * &", "a = 2 * &")
    report = check(loaded)
    unrun = {each.routine: each.lines for each in report.unrun}
    assert report.passed and unrun.keys() == {"g_drag", "a_drag", "triple"}
    assert (unrun["g_drag"], unrun["a_drag"]) == ((23,), (30,)) and {41, 42} <= {*unrun["triple"]}
    report = check(loaded, also_at=[-TILE["u"]])
    assert [(f.state, f.routine) for f in report.findings] == [(1, "adjoint")] and not report.unrun


def test_what_is_inferred_can_be_overridden(load):
    edits = "a_u", "back", "a_f", "seed"
    with pytest.raises(dg.InputError, match=r"none was found in the adjoint.*NAME=d_u"):
        load("tile", *edits)
    check(load("tile", *edits, arguments=["back=d_u", "seed=d_f"])).assert_passed()
    check(load("tile", *edits, adjoint="a_drag(n, u, +d_u, d_f, speed, weight)")).assert_passed()
    held = load("column", arguments=["flux[5]", "passive s%t"])
    assert held[0].forward.inputs == ["s%q", "s%skin"] and check(held).passed


def test_a_linear_routine_is_its_own_tangent(tmp_path):
    (tmp_path / "halve.f90").write_text(
        "subroutine halve(x, y, a)\nreal :: x(:), y(size(x) - 1)\ny = a * x(2:)\nend\n"
        "subroutine halve_ad(x, y, a)\nreal :: x(:), y(:)\nx(2:) = x(2:) + a * y\nend\n"
    )
    at = np.linspace(1, 2, 6)
    stated = {
        "forward": "halve",
        "tangent": "halve",
        "adjoint": "halve_ad",
        "constants": {"a": 0.5},
    }
    code = dg.adjoint.load(tmp_path / "halve.f90", at=at, flags="-fdefault-real-8", **stated)
    np.testing.assert_array_equal(code.forward(at), at[1:] / 2)
    check((code, at)).assert_passed()


@pytest.mark.parametrize(
    ("style", "change", "message"),
    [
        ("tile", {"adjoint": "b_drag"}, "no routine b_drag.*a_drag"),
        ("tile", {"constants": {"wieght": 1}}, "wieght is given a value, but no routine"),
        ("tile", {"constants": {"n": 7}}, r"u has the shape \(8,\).*\(0:n\+1\)"),
        ("tile", {"constants": {"n": 6.5}}, "n is integer"),
        ("tile", {"at": {"u": TILE["u"]}}, "reads weight.*--set weight="),
        ("tile", {"arguments": "out g"}, "g is not an argument"),
        ("tile", {"precision": "float32"}, "its own kinds"),
        ("legacy", {"setup": "init(c0=0.5)"}, "needs a value, as in m0="),
        ("legacy", {"setup": "init(0.5, 3, k=1)"}, "no argument k"),
        ("column", {"arguments": ()}, "leaves the shape of flux open"),
    ],
)
def test_mistakes_are_named(load, style, change, message):
    with pytest.raises(dg.InputError, match=message):
        load(style, **change)


@pytest.mark.parametrize("slip", ["speed = exp(u(1:n) / 9", "speed = exp(u(1:n), 9)"])
def test_a_compilers_error_is_shown_as_it_is(load, slip):
    with pytest.raises(dg.InputError, match=r"(?s)tile.f90:12:\d+:.*Error: "):
        load("tile", "speed = exp(u(1:n) / 9)", slip)
