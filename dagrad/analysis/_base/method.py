"""What `analyse` asks of a method."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from dagrad._core import tree
from dagrad._core.checks import as_count, check_choice
from dagrad._core.status import History, Status, append, empty_history, first_of
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._minimise.minimum import Minimum
from dagrad._tracing.branches import fall_back_if
from dagrad.analysis._base.misfit import Misfit
from dagrad.analysis._base.posterior import Propagated
from dagrad.analysis._base.weak import with_model_errors
from dagrad.analysis._base.window import Forced, Path, Window
from dagrad.covariance import Covariance
from dagrad.errors import InputError
from dagrad.linalg.cg import default_lanczos_vectors
from dagrad.prepare import as_system
from dagrad.system import System

T = TypeVar("T", "Solution", Minimum)

SOLVED = "solved"  # names what a derivative should keep, and never compute again
_MAX_ENTRIES = 2**28


class Solution(NamedTuple):
    """What `Method.solve` returns, if it has more to say than the state.

    Attributes:
        state: the analysis, shaped like `window.background`.
        status: how the solve ended, as a `Status`. One that failed raises in `analyse`.
        iterations: how many were taken.
        history: the costs along the way. By default, that of the observations at the end.
        inner_history: the costs at each inner iteration, for a method with outer loops.
        control: χ, if the method works in that variable.
        increment: the state less the background, before rounding took its share.
        ensemble: members whose mean is the state, on a leading axis. They then give its covariance.
        failed_members: how many members were left out, for NaN or infinity.
        jacobian: a pytree that applies an estimate of the inverse Hessian to a control. It
            preconditions the error bars.
    """

    state: Vector
    status: Any = Status.CONVERGED
    iterations: Any = 0
    history: Any = None
    inner_history: History | None = None
    control: Vector = None
    increment: Vector = None
    ensemble: Vector = None
    failed_members: Array | None = None
    jacobian: Map | None = None


class Stepped(NamedTuple):
    finish: Callable[[Window], Solution]  # what then stands in for `solve`
    learnt: Map | None  # an estimate of the inverse Hessian, on the control


Fallback: TypeAlias = Callable[[Solution], Solution]


class Method(eqx.Module):
    """A method of `analyse`. Its fields are its settings.

    A subclass defines `solve`. It then has a status, an error covariance, the weak constraint,
    and a place in `cycle`.

    Attributes:
        takes_laws: whether it handles observation errors that are not Gaussian.
        is_optimal: whether it claims the minimum of the cost. If so, float32 results are checked
            for rounding, and a cycle's spread is that of the minimum.
        relinearises: whether it evaluates H at the analysis, and not only at the background.
    """

    takes_laws: ClassVar[bool] = False
    is_optimal: ClassVar[bool] = False
    relinearises: ClassVar[bool] = False

    @abc.abstractmethod
    def solve(self, window: Window) -> Vector | Solution:
        """The analysis, shaped like `window.background`.

        Args:
            window: the problem, with xb, B, R, y and H laid out for a method.
        """

    def covariance(self, problem: System, state: Vector) -> Covariance:
        """The covariance of the analysis error. By default, B and R are carried through `solve`.

        Args:
            problem: what was solved, as `pose` gave it.
            state: the analysis that `solve` found.
        """
        return Propagated(problem, jax.tree_util.Partial(_state_by, self))

    def fallback(self, window: Window) -> Fallback | None:
        """A slower algorithm that takes over from a solution that is imprecise or stalled.

        Args:
            window: as in `solve`.
        """
        return None

    def pose(self, problem: System) -> System:
        """The problem to solve, whose unknowns may be more than the state at step 0.

        Args:
            problem: as in `Window.problem`.
        """
        return with_model_errors(as_system(problem), getattr(self, "sub_window", 1))

    def _posed(self, problem: System) -> tuple[System, Int[Array, ""] | None]:
        """With the number of members that failed, if posing it runs any."""
        return self.pose(problem), None

    def _solved_stepwise(self, system: System, report: bool) -> Stepped | None:
        """With its iterations taken from Python."""
        return None

    def initial(self, unknowns: Vector) -> Vector:
        """The state at step 0, picked from all that was solved for.

        Args:
            unknowns: shaped like the background of the problem that `pose` gave.
        """
        return unknowns.state if isinstance(unknowns, Forced | Path) else unknowns


def _state_by(method: Method, problem: System) -> Vector:
    window = Window(problem)
    return completed(window, method.solve(window)).state


def solution_of(method: Method, window: Window, found: Solution | None = None) -> Solution:
    """What `solve` finds, unless that was `found` already; or if it is held back, the fallback."""
    first = completed(window, method.solve(window) if found is None else found)
    fallback = method.fallback(window)
    if fallback is None:
        return first

    def again() -> Solution:
        second = completed(window, fallback(first))
        control = None if first.control is None else second.control
        second = second._replace(control=control, failed_members=first.failed_members)
        return continued(first, second)

    return fall_back_if(is_held_back(first), again, lambda: first)


def completed(window: Window, found: Vector | Solution) -> Solution:
    """With what `solve` left out filled in."""
    found = found if isinstance(found, Solution) else Solution(found)
    if found.history is not None:
        return found
    state = tree.cast(found.state, window.dtype)
    if not tree.same_shapes(state, window.background):
        shapes = tree.shapes(state), tree.shapes(window.background)
        raise InputError("`solve` returns shape {}, but the background has {}.".format(*shapes))
    increment = (
        tree.add(state, window.background, -1) if found.increment is None else found.increment
    )
    # For a linear analysis 2J = dᵀR⁻¹r, which needs no B⁻¹. `misfit` adds an ensemble's Jb itself.
    needs_d = found.ensemble is None and window.B is not None
    misfit, states = Misfit(window), tree.stack([window.background] * needs_d + [state])
    departures = jax.lax.map(lambda x: window.departures(window.observe(x)), states)
    d, r = tree.take(departures, 0), tree.take(departures, -1)
    Jb = jnp.maximum(tree.dot(tree.add(d, r, -1), misfit.weigh(r)) / 2, 0)
    solution = direct(window, increment, Jb, misfit(r))
    status = first_of((found.status != Status.CONVERGED, found.status), otherwise=solution.status)
    return solution._replace(
        status=status,
        iterations=jnp.asarray(found.iterations, jnp.int32),
        ensemble=found.ensemble,
        failed_members=found.failed_members,
    )


def is_held_back(solution: Solution | Minimum) -> Bool[Array, ""]:
    """Whether rounding may be all that kept it from converging."""
    return (solution.status == Status.IMPRECISE) | (solution.status == Status.STALLED)


def continued(first: T, second: T) -> T:
    """The second, if the first was held back, with its final cost ending the first's history."""
    table, length = first.history.table, first.history.length
    earlier = jnp.arange(len(table))[:, None] < length - 1
    second = second._replace(
        iterations=first.iterations + second.iterations,
        history=History(jnp.where(earlier, table, second.history.table[-1]), length),
        inner_history=first.inner_history,
        jacobian=None,
    )
    chosen = tree.where(is_held_back(first), second, first._replace(jacobian=None))
    return chosen._replace(jacobian=first.jacobian)


def failure(method: eqx.Module, status: Int[Array, ""]) -> Int[Array, ""]:
    """The status, or 0 if it is no reason to raise."""
    if not has_budget(method):
        return status
    return jnp.where(status == Status.MAX_ITERATIONS, 0, status)


def has_budget(method: eqx.Module) -> bool:
    """Whether the user asked for the result of so many iterations, wherever they end."""
    return getattr(method, "on_limit", None) == "return" or bool(getattr(method, "unroll", None))


class Windowed(Method):
    """A method that takes a window of several times, and can estimate errors of the model in it.

    Args:
        sub_window: with a `model_error`, the number of model steps for which the estimated error
            stays the same. "whole" makes it one bias.
    """

    sub_window: int | Literal["whole"] = eqx.field(default=1, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.sub_window != "whole":
            as_count(self.sub_window, 'sub_window, unless it is "whole",')


class Iterative(Method):
    """A method with a limit on its iterations."""

    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    max_iterations: int = eqx.field(default=5000, static=True, kw_only=True)
    on_limit: Literal["raise", "return"] = eqx.field(default="raise", static=True, kw_only=True)
    lanczos_vectors: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.tolerance is not None and not 0 <= self.tolerance < 1:
            raise InputError(f"tolerance is a ratio, from 0 up to 1, not {self.tolerance}.")
        as_count(self.max_iterations, "max_iterations")
        check_choice(self.on_limit, "on_limit", ("raise", "return"))
        if self.lanczos_vectors is not None:
            as_count(self.lanczos_vectors, "lanczos_vectors", least=0)

    def _vectors(self, like: Vector, most_iterations: int) -> int:
        kept = self.lanczos_vectors
        return min(default_lanczos_vectors(like), most_iterations) if kept is None else kept


def direct(
    window: Window,
    increment: Vector,
    Jb: Scalar,
    Jo: Scalar,
    *,
    determined: Array | bool = True,
    precise: Array | bool = True,
) -> Solution:
    """The solution of a method that does not iterate."""
    state = tree.add(window.background, increment)
    status = first_of(
        (jnp.logical_not(determined), Status.UNDETERMINED),
        (~tree.finite(state), Status.NOT_FINITE),
        (jnp.logical_not(precise), Status.IMPRECISE),
        otherwise=Status.CONVERGED,
    )
    history = append(empty_history(1, Jb.dtype), Jb, Jo, jnp.zeros_like(Jb))
    return Solution(state, status, jnp.zeros((), jnp.int32), history, increment=increment)


def refuse_large(entries: int) -> None:
    if entries > _MAX_ENTRIES:
        raise InputError(
            f"This method would form a dense matrix of {entries:.2g} entries. Use Var3D, Var4D, "
            "PSAS, or OptimalInterpolation with a radius."
        )


def require_one_time(problem: System, method: str) -> None:
    if problem.last_step:
        raise InputError(
            f"{method} analyses step 0 alone, but the observations go on to step "
            f"{problem.last_step}. Use Var4D, or leave out `steps`."
        )
