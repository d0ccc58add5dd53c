import json
import shutil

import numpy as np
import pytest

import dagrad as dg
from benchmarks.adjoints import compiled
from dagrad.cli import main
from dagrad.cli.states import library_state, state_from

needs_fortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")

CODE = """
import os
import numpy as np
print("loading")
at = np.linspace(1, 2, 8)
def forward(x): return x**2
def tangent(x, dx): return 2 * x * dx
def adjoint(x, dy): return 2 * x * dy
def halved(x, dy): return x * dy
def fatal(x, dy): os.abort()
def cost(x): return np.sum(x**2)
def slope(x): return 2 * x
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "code.py").write_text(CODE)
    return lambda *words: (main(["check-adjoint", *map(str, words)]), *capfd.readouterr())


def test_a_python_file_passes_with_clean_json_and_a_plot(run, tmp_path):
    code, out, err = run("code.py", "--json", "--plot", "taylor.png")
    assert code == 0 and "loading" in err
    assert "dot product" in [test["name"] for test in json.loads(out)["tests"]]
    assert (tmp_path / "taylor.png").read_bytes().startswith(b"\x89PNG")


def test_a_fault_or_a_crash_exits_1(run):
    code, out, _ = run("code.py", "--adjoint", "halved")
    assert code == 1 and "constant factor of 0.5" in out
    code, out, _ = run("code.py", "--adjoint", "fatal", "--json")
    assert code == 1 and "adjoint (fatal) crashed" in json.loads(out)["findings"][0]["message"]


def test_a_gradient_at_a_saved_state(run):
    np.save("x.npy", [1.0, -3.0])
    assert run("code.py", "--forward", "cost", "--gradient", "slope", "--at", "x.npy")[0] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.py"], "does not exist"),
        (["code.py", "--adjoint", "ad"], "no function 'ad'. It has: forward, tangent, adjoint"),
        (["code.py", "--plot", "code.py"], "must end in"),
    ],
)
def test_mistakes_exit_2(run, words, message):
    code, out, err = run(*words)
    assert (code, out) == (2, "") and message in err and "Traceback" not in err


@needs_fortran
def test_a_fortran_library(run, tmp_path):
    library = compiled.build("radiance.f90", tmp_path, precision="float32")
    np.savez("state.npz", **compiled.state("radiance.f90", np.random.default_rng(0)))
    lists = [f"--{role}={text}" for role, text in compiled.ARGUMENTS["radiance.f90"].items()]
    code, out, _ = run(library, *lists, "--precision", "float32", "--at", "state.npz")
    assert code == 0 and out.startswith("PASSED")


@needs_fortran
def test_states_from_text_and_numbers(tmp_path):
    forward = compiled.load("radiance.f90", tmp_path).forward
    t = np.arange(60.0).reshape(12, 5)
    text = "# K\r\n" + "\r\n".join(f" {value:.3E}".replace("E", "D") for value in t.T.ravel())
    (tmp_path / "t.txt").write_text(text, "utf-16")
    state = library_state([f"t={tmp_path / 't.txt'}", "q=1d-6", "p=100000"], forward, 0)
    assert (state["t"] == t).all()
    assert state["q"] == pytest.approx(1e-6, rel=0.2) and len(set(state["p"])) == 5
    with pytest.raises(dg.InputError, match="no value for q"):
        library_state(["t=280"], forward, 0)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.txt", b"1.5\n2,5", "line 2"),
        ("x.txt", b"", "no numbers"),
        ("x.npy", b"\x93N", "damaged"),
    ],
)
def test_a_bad_state_file(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(dg.InputError, match=message):
        state_from([str(tmp_path / name)])
