"""Whether single precision has spoiled an analysis, however well it was solved.

Near 101,325, float32 moves in steps of 0.008. If H(x) is that coarse beside the observation's
error, the departure is wrong. That does no harm to an entry that is as coarse itself, but it
does to a smaller one that the observation also informs.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from dagrad._core import tree
from dagrad._core.partition import replaced
from dagrad._core.status import Status
from dagrad._core.tree import Vector
from dagrad.analysis._base.method import Method, Solution
from dagrad.analysis._base.square_root import SquareRoot, is_affordable
from dagrad.analysis._base.window import Forced, Window
from dagrad.covariance.nonlinear import Linearised, is_linear
from dagrad.linalg.implicit import detached
from dagrad.linalg.maps import sum_of_squares, tabulate
from dagrad.linalg.precision import ACCURACY, epsilon, is_harmful, is_single, rarely
from dagrad.problem import Problem, knowing, ready


def linear_about(problem: Problem, control: Vector) -> Problem:
    """With a B that is not linear taken as linear about this control."""
    if control is None or is_linear(B := Window(problem).B):
        return problem
    return replaced(ready(problem), background_error=Linearised(B, control))  # type: ignore


def is_suspect(method: Method, window: Window, solution: Solution) -> Bool[Array, ""] | None:
    """A cheap test that errs on the side of a closer look. None means that none can be needed."""
    if not is_single(window.dtype) or not method.is_optimal:
        return None
    size = jnp.maximum(tree.largest(solution.state), tree.largest(window.values))
    least = jnp.sqrt(tree.flatten(window.R.diagonal()).min())
    coarse = jax.lax.stop_gradient(epsilon(window.dtype) * size > ACCURACY / 4 * least)
    return coarse & (solution.status == Status.CONVERGED)


def is_spoiled(method: Method, window: Window, solution: Solution) -> Bool[Array, ""]:
    if (suspect := is_suspect(method, window, solution)) is None:
        return jnp.asarray(False)

    def look() -> Array:
        linear = knowing(linear_about(window.problem, solution.control), errors_may_move=False)
        at = solution.state if method.relinearises else window.background
        return suspect & _is_harmed(Window(linear), at, solution.state, method.relinearises)

    return detached(lambda: rarely(suspect, look, lambda: jnp.asarray(False)))


def _sizes(unknowns: Vector) -> Vector:
    """A model error is rounded with the state that it is added to."""
    if not isinstance(unknowns, Forced):
        return unknowns
    errors = jax.tree.map(lambda e, x: abs(e) + abs(x), unknowns.errors, unknowns.state)
    return replaced(unknowns, errors=errors)


def _is_harmed(window: Window, at: Vector, state: Vector, iterated: bool) -> Bool[Array, ""]:
    """`at` is where H was last evaluated. If `iterated`, that state was rounded too."""
    eps, std = epsilon(window.dtype), jnp.sqrt(tree.flatten(window.R.diagonal()))
    values = abs(tree.flatten(window.values))
    if not is_affordable(window) or len(values) * tree.size(at) > 2**26:
        return (eps * values > 6 * ACCURACY * std).any()
    exact = SquareRoot(window, at)
    x = tree.flatten(at)

    def noise(i: Array) -> tuple[Array, Array]:
        row = tree.flatten(exact.Ht(tree.unit(i, window.values)))
        size = jnp.maximum(tree.norm(row * x), abs(tree.flatten(exact.predicted)[i]))
        copied = ((row * x != 0).sum() <= 1) & ((row == 1) | (row * x == 0)).all()
        roundings = jnp.minimum((row != 0).sum(), 4).astype(size.dtype)
        roundings = jnp.where(copied, 0, roundings) + iterated
        mixes = (tree.flatten(exact.Ut(tree.unflatten(row, at))) != 0).sum() > 1
        return 0.3 * eps * size * jnp.sqrt(roundings), mixes

    noises, mixed = tabulate(noise, len(values), 4 * tree.nbytes(at))

    def judged() -> Array:
        def effect(i: Array) -> Vector:
            return exact.gain(tree.scale(noises[i], tree.unit(i, window.values)))

        harm = sum_of_squares(effect, len(values), 8 * tree.nbytes(at))
        # A solve also spreads the rounding of a large departure over all that it mixes.
        d = mixed * tree.flatten(window.departures(window.observe(window.background))) / std
        variances = tree.flatten(exact.variances())
        harm = tree.flatten(harm) + (eps * tree.norm(d)) ** 2 * variances
        return is_harmful(jnp.sqrt(harm), jnp.sqrt(variances), tree.flatten(_sizes(state)))

    return rarely(
        (jnp.maximum(noises, eps * values) > ACCURACY / 4 * std).any(),
        judged,
        lambda: jnp.asarray(False),
    )
