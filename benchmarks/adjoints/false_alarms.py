"""`check_adjoint` on right code, drawn at random: it should never fail.

python -m benchmarks.adjoints.false_alarms [RUNS [FIRST_SEED]]
"""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import dagrad as dg
from benchmarks.adjoints import compiled

Case = tuple[Callable, Callable, Callable, Any]
Random = np.random.Generator


def values(rng: Random, n: int, dtype: type) -> np.ndarray:
    """Of order 1. Three states in ten hold zeros, and one in fifty nothing else."""
    x, draw = rng.normal(size=n), rng.random()
    return np.where(rng.random(n) < (1 if draw < 0.02 else 0.3 * (draw < 0.3)), 0, x).astype(dtype)


def pointwise(rng: Random, n: int, dtype: type) -> Case:
    f, slope = [
        (np.sin, np.cos),
        (np.exp, np.exp),
        (np.tanh, lambda x: 1 - np.tanh(x) ** 2),
        (lambda x: x**3 + x, lambda x: 3 * x**2 + 1),
        (lambda x: np.log1p(x * x) + x, lambda x: 2 * x / (1 + x * x) + 1),
    ][rng.integers(5)]
    return f, lambda x, dx: slope(x) * dx, lambda x, dy: dy * slope(x), values(rng, n, dtype)


def mixed_scales(rng: Random, n: int, dtype: type) -> Case:
    """Three coupled variables, whose units lie anywhere from 1e-8 to 1e8."""
    a, b, c = (10 ** rng.uniform(-8, 8, 3)).tolist()

    def forward(x: dict) -> dict:
        return {
            "u": x["a"] / a * np.sin(x["b"] / b) * c,
            "v": np.roll(x["c"], 1) * (b / c) + x["b"],
        }

    def tangent(x: dict, d: dict) -> dict:
        u = d["a"] / a * np.sin(x["b"] / b) + x["a"] / a * np.cos(x["b"] / b) * (d["b"] / b)
        return {"u": u * c, "v": np.roll(d["c"], 1) * (b / c) + d["b"]}

    def adjoint(x: dict, d: dict) -> dict:
        return {
            "a": d["u"] * c * np.sin(x["b"] / b) / a,
            "b": d["u"] * c * (x["a"] / a) * np.cos(x["b"] / b) / b + d["v"],
            "c": np.roll(d["v"], -1) * (b / c),
        }

    units = zip("abc", (a, b, c), strict=True)
    return forward, tangent, adjoint, {k: s * values(rng, -(-n // 3), dtype) for k, s in units}


def graded(rng: Random, n: int, dtype: type) -> Case:
    """One array that falls through six orders of magnitude, as humidity does with height."""
    x = (np.geomspace(1e-7, 0.1, n) * rng.uniform(0.5, 2, n)).astype(dtype)
    return (
        lambda x: np.log(x + np.roll(x, 1)),
        lambda x, dx: (dx + np.roll(dx, 1)) / (x + np.roll(x, 1)),
        lambda x, dy: (share := dy / (x + np.roll(x, 1))) + np.roll(share, -1),
        x,
    )


def sums(rng: Random, n: int, dtype: type) -> Case:
    """A cost, a normalisation, or a running sum: long sums, whose rounding grows with n."""
    x, target = values(rng, n, dtype), rng.normal(size=n).astype(dtype)
    return [
        (
            lambda x: np.sum((x - target) ** 2) / 2,
            lambda x, dx: (x - target) @ dx,
            lambda x, dy: (x - target) * dy,
            x,
        ),
        (
            lambda x: x / (1 + x @ x),
            lambda x, dx: (dx - 2 * x * (x @ dx) / (1 + x @ x)) / (1 + x @ x),
            lambda x, dy: dy / (1 + x @ x) - 2 * (dy @ x) * x / (1 + x @ x) ** 2,
            x,
        ),
        (
            lambda x: np.cumsum(np.sin(x)),
            lambda x, dx: np.cumsum(np.cos(x) * dx),
            lambda x, dy: np.cos(x) * np.cumsum(dy[::-1])[::-1],
            x,
        ),
    ][rng.integers(3)]


def network(rng: Random, n: int, dtype: type) -> Case:
    shapes = (30, n), (int(rng.integers(1, 50)), 30)
    A, B = ((rng.normal(size=shape) / shape[1] ** 0.5).astype(dtype) for shape in shapes)
    return (
        lambda x: B @ np.tanh(A @ x),
        lambda x, dx: B @ ((A @ dx) / np.cosh(A @ x) ** 2),
        lambda x, dy: ((1 - np.tanh(A @ x) ** 2) * (dy @ B)) @ A,
        values(rng, n, dtype),
    )


def fourier(rng: Random, n: int, dtype: type) -> Case:
    return (
        lambda z: np.fft.fft(z * z + z.conj()),
        lambda z, dz: np.fft.fft(2 * z * dz + dz.conj()),
        lambda z, dy: 2 * z.conj() * (back := np.fft.ifft(dy, norm="forward")) + back.conj(),
        values(rng, n, dtype) + 1j * values(rng, n, dtype),
    )


def upwind(rng: Random, n: int, dtype: type) -> Case:
    """Branches on the sign of the wind, so that a zero is a kink."""

    def difference(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.where(u > 0, v - np.roll(v, 1), np.roll(v, -1) - v)

    def adjoint(u: np.ndarray, dy: np.ndarray) -> np.ndarray:
        right, left = np.where(u > 0, u * dy, 0), np.where(u > 0, 0, u * dy)
        moved = right - np.roll(right, -1) + np.roll(left, 1) - left
        return dy - 0.1 * (difference(u, u) * dy + moved)

    return (
        lambda u: u - 0.1 * u * difference(u, u),
        lambda u, du: du - 0.1 * (du * difference(u, u) + u * difference(u, du)),
        adjoint,
        values(rng, n, dtype),
    )


_FOLDER = tempfile.TemporaryDirectory()


@cache
def _library(source: str, precision: str) -> Path:
    return compiled.build(source, Path(_FOLDER.name), precision=precision)


def chaos(rng: Random, n: int, dtype: type) -> Case:
    """Lorenz-96 in Fortran, on its attractor, over 1 to 20 steps: up to five days."""
    n, steps, precision = max(n, 5), int(rng.integers(1, 21)), np.dtype(dtype).name
    lists = {k: v.replace("n=40", f"n={n}") for k, v in compiled.ARGUMENTS["lorenz96.f90"].items()}
    code = dg.adjoint.load(_library("lorenz96.f90", precision), precision=precision, **lists)

    def states(x: np.ndarray, count: int = steps) -> list[np.ndarray]:
        path = [x]
        for _ in range(count):
            path.append(code.forward(path[-1]))
        return path

    def tangent(x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        for state in states(x, steps - 1):
            dx = code.tangent(state, dx)
        return dx

    def adjoint(x: np.ndarray, dy: np.ndarray) -> np.ndarray:
        for state in states(x, steps - 1)[::-1]:
            dy = code.adjoint(state, dy)
        return dy

    return (
        lambda x: states(x)[-1],
        tangent,
        adjoint,
        states(rng.normal(8, 1, n).astype(dtype), 200)[-1],
    )


def radiance(rng: Random, n: int, dtype: type) -> Case:
    source, precision = "radiance.f90", np.dtype(dtype).name
    library = _library(source, precision)
    code = dg.adjoint.load(library, precision=precision, **compiled.ARGUMENTS[source])
    return *code, compiled.state(source, rng, precision)


# Each family, with the largest size drawn for it.
FAMILIES = {
    pointwise: 10**6,
    mixed_scales: 10**6,
    graded: 10**6,
    sums: 10**6,
    network: 10**4,
    fourier: 10**5,
    upwind: 10**6,
    chaos: 10**4,
    radiance: 1,
}


def run(seed: int, largest: int = 10**6) -> tuple[str, str, int, Any]:
    """One run in fifty has its family's largest size. One in five lacks a tangent or an adjoint."""
    rng, family = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    dtype, top = (np.float32, np.float64)[seed // len(FAMILIES) % 2], min(FAMILIES[family], largest)
    n = top if rng.random() < 0.02 else int(top ** rng.random() ** 1.5)
    forward, tangent, adjoint, at = family(rng, n, dtype)
    given = {"tangent": tangent, "adjoint": adjoint}
    given.pop(rng.choice(["tangent", "adjoint", ""], p=[0.1, 0.1, 0.8]), None)
    report = dg.check_adjoint(forward, at=at, seed=seed, isolate=False, **given)
    return family.__name__, np.dtype(dtype).name, n, report


def main(runs: int = 1000, first: int = 0) -> None:
    counts, sizes, start = Counter(), [], time.perf_counter()
    for seed in range(first, first + runs):
        family, dtype, n, report = run(seed)
        counts[family, dtype, report.verdict] += 1
        sizes.append(n)
        if not report.passed:
            print(f"Seed {seed}: {family}, {dtype}, n = {n}\n{report}\n", file=sys.stderr)
    verdicts = "passed", "inconclusive", "failed"
    print(f"| Code | Precision | {' | '.join(verdicts)} |\n|---|---|---|---|---|")
    for family, dtype in sorted({key[:2] for key in counts}):
        row = " | ".join(str(counts[family, dtype, verdict]) for verdict in verdicts)
        print(f"| {family} | {dtype} | {row} |")
    totals = {v: sum(count for key, count in counts.items() if key[2] == v) for v in verdicts}
    print(f"\n{totals} in {time.perf_counter() - start:.0f} s")
    print(f"{sizes.count(1)} runs of size 1, and {sizes.count(10**6)} of size 10⁶")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
