"""The Fortran and C examples of the manual: how to build them, call them, and at which state."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import dagrad as dg

SOURCES = Path(__file__).resolve().parents[2] / "docs" / "examples"

ARGUMENTS: dict[str, dict[str, Any]] = {
    "lorenz96.f90": {
        "forward": "step(n=40, dt=0.05, x[n], out y[n])",
        "tangent": "step_tl(n, dt, x, d_x, d_y)",
        "adjoint": "step_ad(n, dt, x, d_x, d_y)",
    },
    "radiance.f90": {
        "forward": "emit(n=12, m=5, t[n,m], q[n,m], p[m], out r[3,m])",
        "tangent": "emit_tl(n, m, t, q, p, d_t, d_q, d_p, d_r)",
        "adjoint": "emit_ad(n, m, t, q, p, +d_t, +d_q, +d_p, d_r)",
    },
    "diffusion.c": {
        "forward": "diffuse(rows=6, columns=9, rate=0.01, inout u[rows,columns])",
        "tangent": "diffuse_tl(rows, columns, rate, u, d_u)",
        "adjoint": "diffuse_ad(rows, columns, rate, u, d_u)",
        "language": "c",
    },
}


def state(source: str, rng: np.random.Generator, precision: str = "float64") -> Any:
    if source == "lorenz96.f90":
        return rng.normal(2.3, 3.6, 40).astype(precision)
    if source == "diffusion.c":
        return rng.uniform(0.5, 2, (6, 9)).astype(precision)
    depth = np.linspace(0, 1, 12)[:, None]
    fields = {
        "t": 210 + 80 * depth + rng.normal(0, 2, (12, 5)),
        "q": 1e-6 * 1e4**depth * rng.uniform(0.5, 1.5, (12, 5)),
        "p": rng.normal(1e5, 1e3, 5),
    }
    return {name: field.astype(precision) for name, field in fields.items()}


def build(source: str, folder: Path, *edits: str, precision: str = "float64") -> Path:
    """Compile an example. `edits` are pairs: a text that stands once in it, and a replacement."""
    text = (SOURCES / source).read_text()
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        if text.count(old) != 1:
            raise ValueError(f"{source} holds {old!r} {text.count(old)} times.")
        text = text.replace(old, new)
    folder = Path(tempfile.mkdtemp(dir=folder))
    (folder / source).write_text(text)
    compiler = ["cc"] if source.endswith(".c") else ["gfortran"]
    if compiler == ["gfortran"] and precision == "float64":
        compiler.append("-fdefault-real-8")
    elif compiler == ["cc"] and precision == "float32":
        (folder / source).write_text(text.replace("double", "float"))
    flags = ["-O2", "-shared", "-fPIC", source, "-o", "routines.so"]
    subprocess.run([*compiler, *flags], cwd=folder, check=True)
    return folder / "routines.so"


def load(source: str, folder: Path, *edits: str, precision: str = "float64") -> Any:
    library = build(source, folder, *edits, precision=precision)
    return dg.adjoint.load(library, precision=precision, **ARGUMENTS[source])
