"""The best linear unbiased estimate, by dense algebra."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dagrad.analysis.gain import Joseph, gain_solution, innovation_system, refuse_large
from dagrad.analysis.method import Solution, Windowed, direct, required_background
from dagrad.covariance import Covariance, LowRank
from dagrad.covariance.base import Reshaped
from dagrad.covariance.nonlinear import require_linear, root_of
from dagrad.linalg import tree
from dagrad.linalg.checks import check_choice
from dagrad.linalg.compiled import compiled
from dagrad.linalg.dense import matmul, positive_qr
from dagrad.linalg.maps import linearise, matrix_of, prepared, transpose
from dagrad.linalg.tree import Vector
from dagrad.problem import Problem
from dagrad.window import Window


class BLUE(Windowed):
    """The exact analysis of a small linear problem, and its covariance.

    A model or an operator that is not linear is linearised once, at the background.
    Without a background error this is the general estimate from z = Γ x + ζ, which
    reports `Status.UNDETERMINED` if Γ lacks full rank.

    Args:
        form: "gain" computes K = B Hᵀ (H B Hᵀ + R)⁻¹, with the covariance in Joseph form.
            "information" factorises B⁻¹ + Hᵀ R⁻¹ H, in the control variable, so B may be
            singular. "auto" takes the one with the smaller matrix.
    """

    form: Literal["auto", "gain", "information"] = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        check_choice(self.form, "form", ("auto", "gain", "information"))

    def _uses_gain(self, window: Window) -> bool:
        if self.form == "auto" and window.B is not None:
            return tree.size(window.values) < tree.size(window.B.control_structure)
        return self.form == "gain"

    def _solve(self, problem: Problem, throw: bool) -> Solution:
        window = Window(problem)
        if self._uses_gain(window):
            B = required_background(window, "The gain form")
            return gain_solution(window, *innovation_system(window, B))
        return _Information(window).solution()

    @compiled
    def _covariance(self, problem: Problem, state: Vector) -> Covariance:
        window = Window(problem)
        if self._uses_gain(window):
            return Joseph(problem)
        return Reshaped(LowRank(_Information(window).error_root()), window.background)


class _Information:
    """Least squares on the whitened data [R^-½ H U; I] χ = [R^-½ d; 0].

    A QR factorisation solves it without squaring the condition number.
    """

    def __init__(self, window: Window) -> None:
        self.window, B, R = window, window.B, window.R
        self.like = window.background if B is None else B.control_structure
        self.U = (lambda x: x) if B is None else root_of(require_linear(B))
        unknowns, count = tree.size(self.like), tree.size(R.control_structure)
        refuse_large(max(count + unknowns, tree.size(window.background)) * unknowns)

        weigh = prepared(R._solve, window.values)
        root_transpose = transpose(prepared(R._root, R.control_structure), R.control_structure)
        predicted, H, _ = linearise(window.observe, window.background)
        self.data = tree.flatten(root_transpose(weigh(window.departures(predicted))))
        self.G = matrix_of(lambda v: root_transpose(weigh(H(self.U(v)))), self.like)
        stacked = jnp.vstack([self.G, (B is not None) * jnp.eye(unknowns, dtype=window.dtype)])
        # With columns of unit length, the rank does not depend on the units of the state.
        lengths = jax.lax.stop_gradient(jnp.linalg.norm(stacked, axis=0))
        self.scale = 1 / jnp.where(lengths > 0, lengths, 1)
        self.Q, self.T = positive_qr(stacked * self.scale)

    def _is_determined(self) -> Bool[Array, ""] | bool:
        if self.window.B is not None:
            return True
        T = jax.lax.stop_gradient(self.T)
        singular = jnp.linalg.svdvals(jnp.nan_to_num(T))
        floor = 8 * len(T) ** 0.5 * jnp.finfo(T.dtype).eps * singular[0]
        return (singular[-1] > floor) | ~jnp.isfinite(T).all()

    def solution(self) -> Solution:
        projected = matmul(self.data, self.Q[: len(self.data)])
        control = self.scale * jax.scipy.linalg.solve_triangular(self.T, projected)
        state = tree.add(self.window.background, self.U(tree.unflatten(control, self.like)))
        misfit = self.data - matmul(self.G, control)
        Jb = (self.window.B is not None) * tree.dot(control, control) / 2
        return direct(state, Jb, tree.dot(misfit, misfit) / 2, self._is_determined())

    def error_root(self) -> Float[Array, "n r"]:
        inverse = jax.scipy.linalg.solve_triangular(
            self.T, jnp.eye(len(self.T), dtype=self.T.dtype)
        )
        return matmul(matrix_of(self.U, self.like) * self.scale, inverse)
