"""What each observation is worth to a forecast."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import as_count, output_of
from dagrad._core.partition import replaced
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.driver import Analysis, analyse, solved_in
from dagrad.analysis._base.hessian import Hessian
from dagrad.analysis._base.method import Method, has_budget
from dagrad.analysis._base.screening import screened
from dagrad.analysis._base.window import Observed, Window
from dagrad.analysis.variational import Variational
from dagrad.covariance.nonlinear import is_linear
from dagrad.diagnostics.feedback import feedback_of, sums_by
from dagrad.errors import InputError
from dagrad.filters._base.filter import Filter
from dagrad.filters._run.driver import cycle
from dagrad.filters._run.reports import at_nearest
from dagrad.linalg.cg import combine
from dagrad.prepare import prepare
from dagrad.problem import Problem
from dagrad.states import fill_masked
from dagrad.system import System, as_given, rows_of, with_instruments, with_values

Error: TypeAlias = Callable[[Vector], Scalar]


class Impact(NamedTuple):
    """Arrays are shaped like `values`, with a list for a list of instruments. Missing ones are 0.

    Attributes:
        impact: each observation's share of the change in error. A helpful one is negative.
        sensitivity: the derivative of the error with respect to each observed value.
        total: the sum of the impacts.
        actual: the error from the analysis, less that from the background.
    """

    impact: Array | list[Array] | dict[object, Array]
    sensitivity: Array | list[Array]
    total: Scalar
    actual: Scalar


def observation_impact(
    problem: Problem | Analysis,
    method: Method | Filter | Error | None = None,
    error: Error | None = None,
    *,
    points: int = 3,
    by: str | list[str] | None = None,
    key: PRNGKeyArray | None = None,
) -> Impact:
    """Share out among the observations the change in a forecast's error that they make.

    The gradient of that error is integrated along the path from y = H(xb), which changes nothing,
    to the observed y. `observation_impact(analysis, error)` takes a result in place of a problem
    and a method. After 3D-Var or 4D-Var that needs only one linear solve, within any budget that
    the analysis had, and `sensitivity` is then the mean along the path. Its impacts are those at
    the minimum, so `total` leaves `actual` as far as the analysis stopped short of that.

    A filter's path starts at the model's free run from the background. Where the mean of its
    members would have drifted from that run, holding it there counts for no observation.

    Args:
        method: one of `analyse`, such as `Var4D()`; or a filter, for a whole run.
        error: `error(state)` gives one number for the state at step 0, or for a filter's last.
            It is usually the score of a forecast from there. The impacts are in its unit.
        points: how many are taken along the path. Two give the estimate of Langland and Baker
            (2004); use more if `total` is far from `actual`.
        by: as in `desroziers`. `impact` is then a dict, with the sum for each group.
        key: a random key, for a filter that needs one.
    """
    points = as_count(points, "points", least=2)
    if isinstance(problem, Analysis) and (method is None or error is None):
        solved = solved_in(problem, "observation_impact")
        system, rows, instruments = solved.system, solved.rows, solved.system.instruments
        error = _checked(method if error is None else error, problem.state, system)
        is_minimum = isinstance(solved.method, Variational) and not solved.method.unroll
        if is_minimum and is_linear(Window(system).B):
            found = _by_adjoint(
                solved.linearised(),
                cast(Variational, solved.method),
                solved.unknowns,
                error,
                points,
            )
        else:
            found = _by_analyses(system, solved.method, error, points)
    elif isinstance(problem, Problem) and isinstance(method, Method | Filter):
        system, rows, instruments = prepare(problem)[0], rows_of(problem), problem.instruments
        error = _checked(error, problem.background, system)
        if isinstance(method, Filter):
            found = _by_runs(problem, method, key, error, points)
        else:
            found = _by_analyses(screened(system, method), method, error, points)
    else:
        raise InputError(
            "Give an analysis, or a problem and a method. A run does not hold its problem, so give "
            "that and the filter, as in `observation_impact(problem, ETKF(), error, key=key)`."
        )
    impact, sensitivity = (as_given(system, rows, each, 0) for each in found[:2])  # type: ignore
    if by is not None:
        impact = sums_by(instruments, rows, by, impact)
    return found._replace(impact=impact, sensitivity=sensitivity)


def _checked(error: object, state: Vector, system: System) -> Error:
    if system.background_error is None:
        raise InputError("Impacts are changes from a background; give a problem with its error.")
    if not callable(error) or getattr(output_of(error, "error", state), "shape", None) != ():
        raise InputError("error must be a function that returns one number.")
    return cast(Error, error)


def _along_path(window: Window, outcome: Callable[[Observed], Scalar], points: int) -> Impact:
    d = window.departures(window.observe(window.background))

    def at(share: Scalar) -> tuple[Scalar, Observed]:
        return jax.value_and_grad(outcome)(tree.add(window.values, d, share - 1))

    shares, weights = (jnp.asarray(each, window.dtype) for each in _lobatto(points))
    errors, slopes = jax.lax.map(at, shares)
    impact = tree.multiply(combine(slopes, weights), d)
    total, actual = tree.flatten(impact).sum(), errors[-1] - errors[0]
    return Impact(impact, [each[-1] for each in slopes], total, actual)


@compiled
def _by_analyses(system: System, method: Method, error: Error, points: int) -> Impact:
    def outcome(values: Observed) -> Scalar:
        state = analyse(with_values(system, values), method).state
        return error(state if system.anchor else fill_masked(system.land, state))

    return _along_path(Window(system), outcome, points)


def _by_runs(
    problem: Problem, method: Filter, key: PRNGKeyArray | None, error: Error, points: int
) -> Impact:
    problem, rows = _as_filtered(problem, method, key), rows_of(problem)
    system = prepare(problem)[0]

    def outcome(values: Observed) -> Scalar:
        given = jax.tree.leaves(as_given(system, rows, values, jnp.nan))
        return error(cycle(with_values(problem, given), method, key=key, keep=()).final.state)

    return _along_path(Window(system), outcome, points)


def _as_filtered(problem: Problem, method: Filter, key: PRNGKeyArray | None) -> Problem:
    """Without the reports that its check rejects, and with the rest where it compares them."""
    if any(each.check is not None for each in problem.instruments):
        found = feedback_of(cycle(problem, method, key=key, keep="innovations"))
        pairs = zip(problem.instruments, found, strict=True)
        values = [jnp.where(b.column(b.used, False), a.values.ravel(), jnp.nan) for a, b in pairs]
        problem = with_values(problem, values)
    windows = method._windows(problem, None)  # noqa: SLF001
    at_own_times = windows is not None and windows.length
    instruments = [each if at_own_times else at_nearest(each) for each in problem.instruments]
    return with_instruments(problem, [replaced(each, check=None) for each in instruments])


@compiled
def _by_adjoint(
    system: System, method: Variational, unknowns: Vector, error: Error, points: int
) -> Impact:
    """dᵀ Kᵀ g, with the error's mean gradient g along the increment, and K at the analysis.

    With d = y − H(xa) + H (xa − xb), K d is that increment even if H is not linear.
    """
    hessian = Hessian(system, unknowns, getattr(method, "trajectory", "auto"), throw=True)
    window, anchor = hessian.window, system.anchor
    increment = tree.add(unknowns, window.background, -1)

    def outcome(unknowns: Vector) -> Scalar:
        x = method.initial(unknowns)
        return error(anchor.lift(x) if anchor else fill_masked(system.land, x))

    def at(share: Scalar) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(outcome)(tree.add(window.background, increment, share))

    shares, weights = (jnp.asarray(each, window.dtype) for each in _lobatto(points))
    errors, slopes = jax.lax.map(at, shares)
    forcing = hessian.Ut(combine(slopes, weights))
    if has_budget(method) or method.accuracy:
        control = hessian.solve(forcing, (method.accuracy or 1e-4) / 100, method.max_iterations)
    else:
        control = hessian.solve(forcing)
    response = jax.lax.map(hessian.H, tree.stack([hessian.U(control), increment]))
    sensitivity = hessian.weigh(tree.take(response, 0))
    d = tree.add(window.departures(hessian.predicted), tree.take(response, 1))
    impact = tree.multiply(sensitivity, d)
    return Impact(impact, sensitivity, tree.flatten(impact).sum(), errors[-1] - errors[0])


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Lobatto points and weights on [0, 1]: the best rule that includes both ends."""
    P = np.polynomial.Legendre.basis(count - 1)
    x = np.r_[-1, P.deriv().roots(), 1]
    return (x + 1) / 2, 1 / (count * (count - 1) * P(x) ** 2)
