"""ECMWF's cloud scheme, whose adjoint has one real fault, read from its source."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dagrad as dg
from benchmarks.adjoints import cloudsc2
from dagrad.cli import main

ORIGINAL = Path(__file__).resolve().parents[3] / "shared" / "fortran" / "cloudsc2"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not ORIGINAL.is_dir(), reason="../shared/fortran/cloudsc2 is absent"),
    pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed"),
]


def test_the_command_finds_the_real_fault_and_no_other(tmp_path, capfd):
    def run(folder, regularised, *more):
        words = ["--forward=cloudsc2", "--tangent=cloudsc2tl", "--adjoint=cloudsc2ad"]
        words += [f"--setup=configure(klev=30, regularised={regularised})"]
        words += [f"--set={name}={value}" for name, value in cloudsc2.CONSTANTS.items()]
        files = map(str, folder.glob("*.F90"))
        code = main(["check-adjoint", *files, *words, f"--at={folder / 'state.npz'}", *more])
        return code, capfd.readouterr().out

    code, out = run(ORIGINAL, "false")
    rows = [row.split() for row in out.split("\n\n")[1].splitlines()[1:]]
    assert code == 1 and {(row[0], row[2], row[5]) for row in rows} == {
        ("psupsat", "adjoint", "3,600")
    }
    folder = cloudsc2.corrected(ORIGINAL, tmp_path)
    assert run(folder, "false")[0] == 0
    code, out = run(folder, ".true.", "--transpose-only")
    assert code == 0 and "was not tested" in " ".join(out.split())
    code, out = run(folder, "true")
    assert code == 1 and "tangent's linearisation" in " ".join(out.split())

    # A 1D-Var for humidity, from the rain of a moister atmosphere.
    state = dict(np.load(folder / "state.npz"))
    q = state.pop("pqm1")
    code, _ = cloudsc2.load(folder, **state)
    scheme = dg.adjoint.as_operator(*code, at=q)

    def rain(factor):
        return 3600 * scheme(q * factor)["pfplsl"][:, -1]

    first, seen = rain(np.ones(q.shape)), rain(np.full(q.shape, 1.02))
    observations = dg.Observations(values=seen, operator=rain, error=(0.01 * seen) ** 2)
    problem = dg.Problem(
        background=np.ones(q.shape), background_error=0.02**2, observations=observations
    )
    # The scheme has switches, at which the cost jumps, so the solve gets a budget.
    fitted = rain(dg.analyse(problem, dg.Var3D(outer_loops=20, on_limit="return")).state)
    assert abs(first / seen - 1).min() > 0.05 and abs(fitted / seen - 1).max() < 0.01
