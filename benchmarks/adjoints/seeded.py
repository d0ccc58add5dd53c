"""Faults of the kinds that real adjoints have had, each seeded into otherwise right code."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.adjoints import compiled

Code = tuple[Callable, Callable, Callable]


class Fault(NamedTuple):
    """`make(folder, rng)` gives the right routines, the faulty ones and a state."""

    name: str
    culprit: str
    make: Callable[[Path, np.random.Generator], tuple[Code, Code, Any]]
    is_compiled: bool


def edited(source: str, name: str, culprit: str, *edits: str, precision: str = "float64") -> Fault:
    def make(folder: Path, rng: np.random.Generator) -> tuple[Code, Code, Any]:
        right = compiled.load(source, folder, precision=precision)
        wrong = compiled.load(source, folder, *edits, precision=precision)
        return right, wrong, compiled.state(source, rng, precision)

    return Fault(f"{source.partition('.')[0]}: {name}", culprit, make, True)


def switched(family: Callable[..., tuple[Code, Any]], name: str, culprit: str) -> Fault:
    def make(folder: Path, rng: np.random.Generator) -> tuple[Code, Code, Any]:
        seed = rng.integers(2**32)
        right, at = family(np.random.default_rng(seed), None)
        return right, family(np.random.default_rng(seed), name)[0], at

    return Fault(f"{family.__name__}: {name}", culprit, make, False)


def spectral(rng: np.random.Generator, fault: str | None) -> tuple[Code, Any]:
    """A square in grid space, then a damped rotation of each Fourier mode."""
    gain = np.exp((-0.01 + 0.3j) * np.arange(32))

    def adjoint(z: np.ndarray, dy: np.ndarray) -> np.ndarray:
        turned = dy * (gain if fault == "no conjugate on a constant" else gain.conj())
        back = np.fft.ifft(turned) * (1 if fault == "FFT scaling left out" else 32)
        return 2 * (z if fault == "no conjugate on the state" else z.conj()) * back

    code = lambda z: gain * np.fft.fft(z * z), lambda z, dz: gain * np.fft.fft(2 * z * dz), adjoint
    return code, rng.normal(size=32) + 1j * rng.normal(size=32)


def burgers(rng: np.random.Generator, fault: str | None) -> tuple[Code, Any]:
    """A step of Burgers' equation, whose viscous term is a millionth of the state."""

    def slope(u: np.ndarray) -> np.ndarray:
        return 0.1 * (np.roll(u, -1) - np.roll(u, 1))

    def viscous(u: np.ndarray, dropped: bool = False) -> np.ndarray:
        return (0 if dropped else 1e-6) * (np.roll(u, -1) - 2 * u + np.roll(u, 1))

    both = fault == "small term dropped from both"
    code = (
        lambda u: u - slope(u * u) + viscous(u),
        lambda u, du: du - slope(2 * u * du) + viscous(du, both),
        lambda u, dy: dy + 2 * u * slope(dy) + viscous(dy, fault is not None),
    )
    return code, rng.normal(size=200)


def million(rng: np.random.Generator, fault: str | None) -> tuple[Code, Any]:
    """A two-point stencil on 10⁶ values."""
    n = 10**6
    tangent_gain, adjoint_gain, place = np.ones(n), np.ones(n), rng.integers(n)
    if fault in ("one element of the adjoint", "one element of both"):
        adjoint_gain[place] = 1.01
    if fault == "one element of both":
        tangent_gain[place] = 1.01
    code = (
        lambda x: x * np.roll(x, 1),
        lambda x, dx: tangent_gain * dx * np.roll(x, 1) + x * np.roll(dx, 1),
        lambda x, dy: adjoint_gain * dy * np.roll(x, 1) + np.roll(x * dy, -1),
    )
    return code, rng.uniform(1, 2, n)


def interpolation(rng: np.random.Generator, fault: str | None) -> tuple[Code, Any]:
    """Wind speed at 30 points, from two components on a line."""
    left, weight = np.divmod(rng.uniform(0, 49, 30), 1)
    left = left.astype(int)

    def at_points(field: np.ndarray) -> np.ndarray:
        return (1 - weight) * field[left] + weight * field[left + 1]

    def to_grid(values: np.ndarray) -> np.ndarray:
        field = np.zeros(50)
        np.add.at(field, left, (1 - weight) * values)
        if fault == "+= on repeated indices":
            field[left + 1] += weight * values
        else:
            np.add.at(field, left + 1, weight * values)
        return field

    def forward(wind: dict) -> np.ndarray:
        return np.hypot(at_points(wind["u"]), at_points(wind["v"]))

    def tangent(wind: dict, change: dict) -> np.ndarray:
        if fault == "tangent taken at the perturbed state":
            wind = {name: wind[name] + change[name] for name in wind}
        return sum(at_points(wind[c]) * at_points(change[c]) for c in "uv") / forward(wind)

    def adjoint(wind: dict, dy: np.ndarray) -> dict:
        names = "vu" if fault == "u and v swapped" else "uv"
        parts = (to_grid(at_points(wind[c]) * dy / forward(wind)) for c in "uv")
        return dict(zip(names, parts, strict=True))

    return (forward, tangent, adjoint), {c: rng.normal(5, 3, 50) for c in "uv"}


L96, RADIANCE, DIFFUSION = compiled.ARGUMENTS
BOTH = "tangent and adjoint"
Q_AD = "wet(c) * p(j) * depth_ad / n"
SURFACE_AD = "t_ad(n, j) = t_ad(n, j) + 4 * sigma * t(n, j)**3 * up_ad"

# fmt: off
FAULTS = [
    edited(L96, "= for +=", "adjoint", "h_ad(i-1) = h_ad(i-1) + ", "h_ad(i-1) = "),
    edited(L96, "saved array not zeroed", "adjoint",
           "h(-1:n+1), h_ad(-1:n+1)", "h(-1:n+1)\n    real, save :: h_ad(-1:41) = 0",
           "    h_ad = 0.0\n", ""),
    edited(L96, "adjoint variable not reset", "adjoint",
           "k_ad = dt * lead(s)", "k_ad = k_ad + dt * lead(s)"),
    edited(L96, "wrong sign", "adjoint", "h_ad(i-2) - h(i-1)", "h_ad(i-2) + h(i-1)"),
    edited(L96, "wrong sign in the tangent", "tangent", "- h_tl(i)\n", "+ h_tl(i)\n"),
    edited(L96, "loop stops one short", "adjoint", "do i = n, 1, -1", "do i = n, 2, -1"),
    edited(L96, "halo index off by one", "adjoint", "x_ad(n) + h_ad(0)", "x_ad(n) + h_ad(-1)"),
    edited(L96, "periodic term missing", "adjoint", "x_ad(1) = x_ad(1) + h_ad(n+1)", ""),
    edited(L96, "the same in float32", "adjoint", "x_ad(1) = x_ad(1) + h_ad(n+1)", "",
           precision="float32"),
    edited(L96, "halo missing in the tangent", "tangent",
           "call halo(n, x_tl, h_tl)", "h_tl = 0\n    h_tl(1:n) = x_tl"),
    edited(L96, "wrong trajectory step", "adjoint",
           "tendency_ad(n, stage(:, s)", "tendency_ad(n, stage(:, max(s-1, 1))"),
    edited(L96, "wrong trajectory in both", BOTH, "x + dt * lead(s) * k\n", "x\n"),
    edited(L96, "loop not reversed", "adjoint", "do s = 4, 1, -1", "do s = 1, 4"),
    edited(L96, "damping dropped from both", BOTH,
           " - h_tl(i)\n", "\n", "h_ad(i) = h_ad(i) - k_ad(i)", ""),
    edited(L96, "forcing left in the tangent", "tangent", "- h_tl(i)\n", "- h_tl(i) + forcing\n"),
    edited(L96, "single-precision constant", "adjoint",
           "dt * share(s) * y_ad", "dt * real(share(s), 4) * y_ad"),
    edited(RADIANCE, "unit factor of 1e-6 on q", "adjoint", Q_AD, f"1e-6 * {Q_AD}"),
    edited(RADIANCE, "the same in float32", "adjoint", Q_AD, f"1e-6 * {Q_AD}", precision="float32"),
    edited(RADIANCE, "unit factor of 1e-6 in both", BOTH,
           Q_AD, f"1e-6 * {Q_AD}", "(wet(c) * q_tl", "(1e-6 * wet(c) * q_tl"),
    edited(RADIANCE, "hPa for Pa", "tangent", "* p_tl(j)", "* p_tl(j) / 100"),
    edited(RADIANCE, "= for += on q", "adjoint", "q_ad(k, j) = q_ad(k, j) + ", "q_ad(k, j) = "),
    edited(RADIANCE, "result zeroed, not added to", "adjoint",
           "tau_ad, depth_ad\n    integer :: j, c, k", "tau_ad, depth_ad\n    integer :: j, c, k\n"
           "    p_ad = 0"),
    edited(RADIANCE, "surface term missing", "adjoint", SURFACE_AD, ""),
    edited(RADIANCE, "surface index off by one", "adjoint",
           "t_ad(n, j) = t_ad(n, j)", "t_ad(n-1, j) = t_ad(n-1, j)"),
    edited(RADIANCE, "driest layer left out", "adjoint",
           "q_ad(k, j) = q_ad", "if (k > 1) q_ad(k, j) = q_ad"),
    edited(RADIANCE, "dry-air term dropped", "adjoint", "+ dry) * depth_ad", ") * depth_ad"),
    edited(RADIANCE, "dry-air term dropped from both", BOTH,
           "+ dry) * depth_ad", ") * depth_ad", "+ dry) * p_tl", ") * p_tl"),
    edited(RADIANCE, "loop not reversed", "adjoint", "do k = 1, n", "do k = n, 1, -1"),
    edited(RADIANCE, "wrong level of the trajectory", "adjoint",
           "tau_ad = (up(k+1)", "tau_ad = (up(k)"),
    edited(DIFFUSION, "= for +=", "adjoint", "u_ad[i] += ", "u_ad[i] = "),
    edited(DIFFUSION, "last row left out", "adjoint",
           "rows * columns; i++) u_ad", "(rows - 1) * columns; i++) u_ad"),
    edited(DIFFUSION, "rows and columns swapped", "adjoint",
           "exchange(rows, columns, u_ad", "exchange(columns, rows, u_ad"),
    edited(DIFFUSION, "2 for 3 in both", BOTH,
           "+= 3 * rate", "+= 2 * rate", "] = 3 * rate", "] = 2 * rate"),
    switched(spectral, "no conjugate on a constant", "adjoint"),
    switched(spectral, "no conjugate on the state", "adjoint"),
    switched(spectral, "FFT scaling left out", "adjoint"),
    switched(interpolation, "+= on repeated indices", "adjoint"),
    switched(interpolation, "u and v swapped", "adjoint"),
    switched(interpolation, "tangent taken at the perturbed state", "tangent"),
    switched(burgers, "small term dropped", "adjoint"),
    switched(burgers, "small term dropped from both", BOTH),
    switched(million, "one element of the adjoint", "adjoint"),
    switched(million, "one element of both", BOTH),
]
# fmt: on
