"""What `analyse` asks of a method."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from dagrad.analysis.weak import with_model_errors
from dagrad.covariance import Covariance
from dagrad.covariance.nonlinear import require_linear
from dagrad.errors import InputError
from dagrad.linalg import tree
from dagrad.linalg.checks import as_count
from dagrad.linalg.status import History, Status, append, empty_history, first_of
from dagrad.linalg.tree import Scalar, Vector
from dagrad.problem import Problem
from dagrad.window import Forced, Window


class Solution(NamedTuple):
    state: Vector
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History
    inner_history: History | None = None
    control: Vector = None  # kept only for a decoder, whose covariance depends on it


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


def direct(state: Vector, Jb: Scalar, Jo: Scalar, determined: Array | bool = True) -> Solution:
    """The solution of a method that does not iterate."""
    status = first_of(
        (jnp.logical_not(determined), Status.UNDETERMINED),
        (~tree.finite(state), Status.NOT_FINITE),
        otherwise=Status.CONVERGED,
    )
    history = append(empty_history(1, Jb.dtype), Jb, Jo, jnp.zeros_like(Jb))
    return Solution(state, status, jnp.zeros((), jnp.int32), history)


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


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not 0 <= tolerance < 1:
        raise InputError(f"tolerance is a ratio, from 0 up to 1, not {tolerance}.")
