"""The Kalman gain K = B Hᵀ (H B Hᵀ + R)⁻¹, with a dense factorisation of the bracket."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dagrad.analysis.method import Solution, direct, required_background
from dagrad.covariance import Covariance
from dagrad.errors import InputError
from dagrad.linalg import tree
from dagrad.linalg.compiled import compiled
from dagrad.linalg.dense import cholesky_solve, whiten
from dagrad.linalg.maps import linearise, matrix_of, prepared, sum_of_squares, transpose
from dagrad.linalg.tree import Vector
from dagrad.problem import Problem
from dagrad.window import Window

_MAX_ENTRIES = 2**28
_SMALL = 512


def refuse_large(entries: int) -> None:
    if entries > _MAX_ENTRIES:
        raise InputError(
            f"This method would form a dense matrix of {entries:.2g} entries. Use Var3D, Var4D, "
            "PSAS, or OptimalInterpolation with a radius."
        )


def innovation_system(
    window: Window, B: Covariance
) -> tuple[Float[Array, "p p"], Callable[[Array], Vector]]:
    """H B Hᵀ + R, and the map w ↦ B Hᵀ w, on the flattened observations."""
    refuse_large(tree.size(window.values) ** 2)
    product = prepared(B._apply, window.background)
    _, H, Ht = linearise(window.observe, window.background)
    S = matrix_of(lambda w: H(product(Ht(w))), window.values, 4 * tree.nbytes(window.background))
    return S + window.R.dense(), lambda w: product(Ht(tree.unflatten(w, window.values)))


def gain_solution(
    window: Window, S: Float[Array, "p p"], spread: Callable[[Array], Vector]
) -> Solution:
    d = tree.flatten(window.departures(window.observe(window.background)))
    w = cholesky_solve(jnp.linalg.cholesky(S), d)
    Jo = tree.dot(w, tree.flatten(window.R._apply(tree.unflatten(w, window.values)))) / 2
    return direct(tree.add(window.background, spread(w)), tree.dot(w, d) / 2 - Jo, Jo)


class _Gain:
    def __init__(self, problem: Problem) -> None:
        self.window = window = Window(problem)
        self.B = required_background(window, "The gain form")
        S, self.spread = innovation_system(window, self.B)
        self.factor = jnp.linalg.cholesky(S)
        _, self.H, self.Ht = linearise(window.observe, window.background)

    def __call__(self, d: Vector) -> Vector:
        return self.spread(cholesky_solve(self.factor, tree.flatten(d)))

    def analysis_error(self, background_error: Vector, observation_error: Vector) -> Vector:
        """(I − K H) εb + K εo"""
        innovation = tree.add(observation_error, self.H(background_error), -1)
        return tree.add(background_error, self(innovation))


class Joseph(Covariance):
    """(I − K H) B (I − K H)ᵀ + K R Kᵀ, which rounding in K cannot make indefinite."""

    problem: Problem

    @property
    def structure(self) -> PyTree:
        background = self.problem.background
        return tree.structure(tree.cast(background, tree.dtype(background)))

    @property
    def control_structure(self) -> PyTree:
        def controls(problem: Problem) -> PyTree:
            window = Window(problem)
            B = required_background(window, "The gain form")
            return tree.zeros((B.control_structure, window.R.control_structure))

        return eqx.filter_eval_shape(controls, self.problem)

    @compiled
    def _root(self, control: Vector) -> Vector:
        K = _Gain(self.problem)
        return K.analysis_error(K.B._root(control[0]), K.window.R._root(control[1]))

    @compiled
    def _apply(self, x: Vector) -> Vector:
        K = _Gain(self.problem)
        w = transpose(K, K.window.values)(x)
        return K.analysis_error(K.B._apply(tree.add(x, K.Ht(w), -1)), K.window.R._apply(w))

    @compiled
    def dense(self) -> Array:
        return super().dense()

    @compiled
    def _diagonal(self) -> Vector:
        if tree.size(self.structure) <= _SMALL:
            return tree.unflatten(jnp.diag(self.dense()), self.structure)
        K = _Gain(self.problem)
        rows = whiten(K.factor, jnp.eye(len(K.factor), dtype=K.factor.dtype))
        item_bytes = 4 * tree.nbytes(self.structure)
        explained = sum_of_squares(lambda i: K.spread(rows[i]), len(rows), item_bytes)
        return jax.tree.map(lambda b, e: jnp.maximum(b - e, 0), K.B._diagonal(), explained)
