"""Optimal interpolation, global or by boxes (Gandin 1963; Lorenc 1981)."""

import math
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dagrad._core import tree
from dagrad._core.checks import as_count, not_positive, refuse
from dagrad._core.status import Status
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.boxes import Boxes, can_be_careful
from dagrad.analysis._base.gain import (
    InObservationSpace,
    Joseph,
    Posterior,
    Variances,
    either,
    exact_variances,
    forgets_error,
    gain_solution,
    remaining,
)
from dagrad.analysis._base.method import Solution, direct, require_one_time, required_background
from dagrad.analysis._base.pairs import Pairs, pairs_of
from dagrad.analysis._base.square_root import SquareRoot
from dagrad.analysis._base.window import Window
from dagrad.covariance import Covariance
from dagrad.errors import InputError
from dagrad.linalg.dense import matmul, whiten
from dagrad.linalg.maps import tabulate
from dagrad.problem import Problem

_NAME = "OptimalInterpolation"


class OptimalInterpolation(InObservationSpace):
    """Analyse each grid point from its covariances with the observations.

    With `Select` and `Interpolate` it uses single entries of B, and no transform.

    Args:
        radius: use only the observations within this distance of a box, in the grid's
            unit. An observation lies at the grid point that it weighs most. Without a
            radius, one solve with all observations gives the BLUE.
        box: the width of a box, in grid points along each axis. Its points share a solve.
        max_observations: the most that a box uses. It takes those nearest to its middle.
    """

    radius: float | None = eqx.field(default=None, static=True, kw_only=True)
    box: int = eqx.field(default=1, static=True, kw_only=True)
    max_observations: int = eqx.field(default=100, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.radius is not None and self.radius != math.inf:
            refuse([not_positive(self.radius, "radius")])
        as_count(self.max_observations, "max_observations")
        if as_count(self.box, "box") > 1 and self.radius is None:
            raise InputError("Boxes need a selection `radius`; give one, or leave out `box`.")

    def _solve(self, problem: Problem, throw: bool) -> Solution:
        require_one_time(problem, _NAME)
        window = Window(problem)
        if self.radius is not None:
            increment, _, lost = self._boxes(window).analysed()
            return _boxed_solution(window, increment, lost)
        pairs = pairs_of(window, required_background(window, _NAME))

        def spread(w: Array) -> Vector:
            return _at_each_point(window, pairs, lambda row: matmul(row, w))

        return gain_solution(window, pairs.table(), spread)

    def _boxes(self, window: Window) -> Boxes:
        return Boxes(window, self.radius or 0, self.box, self.max_observations)

    def _can_refine(self, problem: Problem) -> bool:
        if self.radius is None:
            return super()._can_refine(problem)
        return can_be_careful(Window(problem), self.box)

    def _refined(self, problem: Problem, first: Solution, throw: bool) -> Solution:
        if self.radius is None:
            return super()._refined(problem, first, throw)

        def solved(form: SquareRoot) -> Vector:
            found = form.solution()
            return tree.scale(jnp.where(found.is_held_back, jnp.nan, 1), found.increment)

        increment = self._boxes(window := Window(problem)).carefully(solved)
        return _boxed_solution(window, increment, ~tree.finite(increment))

    def _covariance(self, problem: Problem, state: Vector) -> Covariance:
        return _Global(problem) if self.radius is None else _Boxed(problem, self)


def _boxed_solution(window: Window, increment: Vector, lost: Array) -> Solution:
    misfit = window.departures(window.observe(tree.add(window.background, increment)))
    Jo = tree.dot(misfit, window.R._solve(misfit)) / 2
    # Boxes minimise no one cost, and Jb would need B⁻¹; the history gives Jo alone.
    solution = direct(window, increment, jnp.zeros_like(Jo), Jo)
    return solution._replace(status=jnp.where(lost, int(Status.IMPRECISE), solution.status))


def _at_each_point(window: Window, pairs: Pairs, reduce: Any) -> Vector:
    """A function of each row of B Hᵀ, which is never held whole."""
    every = jnp.arange(len(pairs.anchors))
    value = jax.checkpoint(lambda i: reduce(pairs.cross(i, every)))
    flat = tabulate(value, tree.size(window.background), 32 * len(every))
    return tree.unflatten(flat, window.background)


class _Global(Joseph):
    @compiled
    def _variances(self) -> Variances:
        window = Window(self.problem)
        pairs = pairs_of(window, required_background(window, _NAME))
        S = pairs.table()

        def usual() -> Variances:
            inverse = whiten(jnp.linalg.cholesky(S), jnp.eye(len(S), dtype=S.dtype))
            explained = _at_each_point(window, pairs, lambda row: (matmul(inverse, row) ** 2).sum())
            return remaining(window, explained)

        return either(window, forgets_error(window, S), exact_variances, usual)


class _Boxed(Posterior):
    """Each box gives the variances of its own points, and nothing between boxes."""

    method: OptimalInterpolation

    @compiled
    def _variances(self) -> Variances:
        return self.method._boxes(Window(self.problem)).variances()

    def _root(self, control: Vector) -> NoReturn:
        raise InputError(
            "Optimal interpolation by boxes gives only the error variances, `diagonal()`. "
            "For the rest, leave out `radius`, or use Var3D."
        )
