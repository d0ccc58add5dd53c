"""What `analyse` asks of a method."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from dagrad._core import tree
from dagrad._core.checks import as_count, check_choice
from dagrad._core.status import History, Status, append, empty_history, first_of
from dagrad._core.tree import Scalar, Vector
from dagrad.analysis._base.weak import with_model_errors
from dagrad.analysis._base.window import Forced, Window
from dagrad.covariance import Covariance
from dagrad.covariance.nonlinear import require_linear
from dagrad.errors import InputError
from dagrad.linalg.cg import default_lanczos_vectors
from dagrad.linalg.precision import rarely
from dagrad.problem import Problem

_MAX_ENTRIES = 2**28


class Solution(NamedTuple):
    state: Vector
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History
    inner_history: History | None = None
    control: Vector = None  # kept only for a decoder, or for `_refined` to go on from
    increment: Vector = None  # the state less the background, before rounding took its share

    @property
    def is_held_back(self) -> Bool[Array, ""]:
        """Whether rounding may be all that kept it from converging."""
        return (self.status == Status.IMPRECISE) | (self.status == Status.STALLED)


class Method(eqx.Module):
    """A method's fields are its settings."""

    def _sub_window(self) -> int | str:
        return 1

    def _takes_laws(self) -> bool:
        return False

    def _posed(self, problem: Problem) -> Problem:
        """The problem for `_solve`, whose unknowns may be more than the state at step 0."""
        return with_model_errors(problem, self._sub_window())

    def _initial(self, unknowns: Vector) -> Vector:
        return unknowns.state if isinstance(unknowns, Forced) else unknowns

    @abc.abstractmethod
    def _solve(self, problem: Problem, throw: bool) -> Solution: ...

    def _can_refine(self, problem: Problem) -> bool:
        """Whether a slower algorithm stands behind `_solve`, for when that ends imprecise."""
        return False

    def _refined(self, problem: Problem, first: Solution, throw: bool) -> Solution:
        raise NotImplementedError

    def _returns_at_limit(self) -> bool:
        return False

    def _failure(self, status: Int[Array, ""]) -> Int[Array, ""]:
        """The status, or 0 if it is no reason to raise."""
        if not self._returns_at_limit():
            return status
        return jnp.where(status == Status.MAX_ITERATIONS, 0, status)

    def _is_optimal(self) -> bool:
        """Whether it claims the best estimate, so that its accuracy can be judged."""
        return True

    def _iterates(self) -> bool:
        """Whether it evaluates H at the analysis, and not only at the background."""
        return False

    def _mended(self, problem: Problem, first: Solution, throw: bool) -> Solution:
        """The result of `_solve`, or if rounding held that back, of the slower algorithm."""
        if not self._can_refine(problem):
            return first
        needed = first.is_held_back

        def again() -> Solution:
            second = self._refined(problem, first, throw)
            # Its last entry takes the place of the first history's.
            table, length = first.history.table, first.history.length
            table = jnp.where(
                jnp.arange(len(table))[:, None] < length - 1, table, second.history.table[-1]
            )
            second = second._replace(
                iterations=first.iterations + second.iterations,
                history=History(table, length),
                inner_history=first.inner_history,
                control=None if first.control is None else second.control,
            )
            return tree.where(needed, second, first)

        return rarely(needed, again, lambda: first)

    @abc.abstractmethod
    def _covariance(self, problem: Problem, state: Vector) -> Covariance: ...


class Windowed(Method):
    """A method whose `sub_window` is the number of steps for which a model error stays the same."""

    sub_window: int | Literal["whole"] = eqx.field(default=1, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.sub_window != "whole":
            as_count(self.sub_window, 'sub_window, unless it is "whole",')

    def _sub_window(self) -> int | str:
        return self.sub_window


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

    def _returns_at_limit(self) -> bool:
        return self.on_limit == "return"

    def _vectors(self, like: Vector) -> int:
        kept = self.lanczos_vectors
        return default_lanczos_vectors(like) if kept is None else kept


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


def required_background(window: Window, method: str) -> Covariance:
    if window.B is None:
        raise InputError(f"{method} needs a background_error. Without one, use BLUE or Var4D.")
    return require_linear(window.B)


def require_one_time(problem: Problem, method: str) -> None:
    if problem._last_step:
        raise InputError(
            f"{method} analyses step 0 alone, but the observations go on to step "
            f"{problem._last_step}. Use Var4D, or leave out `steps`."
        )
