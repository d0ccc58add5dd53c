"""Seeded faults under `check_adjoint`, the plain dot-product test and JAX's `check_grads`.

python -m benchmarks.adjoints.faults [--reports]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.test_util import check_grads

import dagrad as dg
from benchmarks.adjoints.seeded import FAULTS, Code, Fault


def plain_dot_product_fails(code: Code, at: Any, rng: np.random.Generator) -> bool:
    """One pair of standard normal vectors, and a tolerance of 10,000 eps."""
    forward, tangent, adjoint = code

    def noise(like: np.ndarray) -> np.ndarray:
        real, imaginary = rng.normal(size=(2, *like.shape))
        return (real + 1j * imaginary if np.iscomplexobj(like) else real).astype(like.dtype)

    def dot(a: Any, b: Any) -> float:
        return sum(jax.tree.leaves(jax.tree.map(lambda u, v: np.vdot(u, v).real, a, b)))

    dx, dy = jax.tree.map(noise, (at, forward(at)))
    left, right = dot(tangent(at, dx), dy), dot(dx, adjoint(at, dy))
    return not abs(left - right) <= 1e4 * np.finfo(np.result_type(left)).eps * abs(left)


def check_grads_fails(code: Code, at: Any) -> bool:
    """First order, in both modes, with its default step and tolerances.

    Its step is absolute, and fails right code on humidity, so the inputs are scaled for it.
    """
    if np.iscomplexobj(at):  # wrapped code is real

        def real(routine: Callable) -> Callable:
            return lambda *arrays: routine(*(a.view(complex) for a in arrays)).view(float)

        code, at = tuple(map(real, code)), at.view(float)
    operator = dg.adjoint.as_operator(*code, at=at)
    try:
        ones = jax.tree.map(np.ones_like, at)
        check_grads(lambda u: operator(jax.tree.map(jnp.multiply, at, u)), (ones,), order=1)
    except AssertionError:
        return True
    return False


def is_located(report: Any, fault: Fault, right: Code, wrong: Code, at: Any) -> bool:
    """Whether the first finding names the culprit, and a place at which it really is wrong."""
    if not report.findings or (finding := report.findings[0]).routine != fault.culprit:
        return False

    def part(value: Any, name: str) -> np.ndarray:
        return value[name] if isinstance(value, dict) else value

    sides = [(finding.input, finding.input_index), (finding.output, finding.output_index)]
    role, given = 1, at
    if fault.culprit == "adjoint":
        role, given, sides = 2, right[0](at), sides[::-1]
    (source, column), (target, row) = sides
    if row is None:
        return False
    probe = jax.tree.map(np.ones_like if column is None else np.zeros_like, given)
    if column is not None:
        part(probe, source)[column] = 1
    good, bad = (part(code[role](at, probe), target)[row] for code in (right, wrong))
    return abs(good - bad) > 100 * np.finfo(good.dtype).eps * abs(good)


def examine(fault: Fault, folder: Path, seed: int = 0) -> tuple[Any, bool, tuple[Code, Code, Any]]:
    case = _, (forward, tangent, adjoint), at = fault.make(folder, np.random.default_rng(seed))
    report = dg.check_adjoint(
        forward, at=at, tangent=tangent, adjoint=adjoint, seed=seed, isolate=False
    )
    return report, is_located(report, fault, *case), case


def main(folder: Path) -> None:
    print("| Fault | dagrad | Seconds | Plain dot product | `check_grads` |\n|---|---|---|---|---|")
    rows = []
    for fault in FAULTS:
        start = time.perf_counter()
        report, located, (right, wrong, at) = examine(fault, folder)
        seconds = time.perf_counter() - start
        detected, rng = report.verdict == "failed", np.random.default_rng(0)
        peers = [
            "fails right code too" if fails(right) else "detected" if fails(wrong) else "missed"
            for fails in (
                lambda code, at=at, rng=rng: plain_dot_product_fails(code, at, rng),
                lambda code, at=at: check_grads_fails(code, at),
            )
        ]
        rows.append([detected, located, *(each == "detected" for each in peers)])
        ours = "located" if located else "detected" if detected else "missed"
        print(f"| {fault.name} | {ours} | {seconds:.1f} | {' | '.join(peers)} |", flush=True)
        if "--reports" in sys.argv:
            print(f"\n{report}\n")
    detected, located, plain, peer = np.sum(rows, axis=0)
    print(f"\nOf {len(FAULTS)} faults, dagrad detects {detected} and locates {located}.")
    print(f"The plain dot product detects {plain}, and check_grads {peer}.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
