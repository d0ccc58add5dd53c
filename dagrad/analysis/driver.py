"""`analyse`, and what it returns."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from dagrad.analysis.method import Method, Solution
from dagrad.analysis.variational import Var4D
from dagrad.covariance import Covariance
from dagrad.covariance.decoder import Linearised
from dagrad.errors import InputError
from dagrad.linalg.checks import raise_outcome
from dagrad.linalg.partition import Packed, replaced
from dagrad.linalg.status import ADVICE, History, Status
from dagrad.linalg.tree import Vector
from dagrad.problem import Problem
from dagrad.window import Window


class Analysis(eqx.Module):
    """The result of `analyse`.

    Attributes:
        state: the analysis at step 0, shaped like the background.
        status: how the solve ended; compare it with `Status`.
        iterations: conjugate-gradient or optimiser iterations, in all.
        history: Jb, Jo and the gradient norm at each accepted point.
        inner_history: the same for each inner iteration of an incremental method, else None.
    """

    state: Vector
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History
    inner_history: History | None
    _control: Vector = eqx.field(repr=False)
    _source: Packed = eqx.field(repr=False)

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        return ADVICE[Status(int(self.status))]

    @property
    def covariance(self) -> Covariance:
        """The analysis error covariance, as an operator that works when it is used."""
        if self.status.ndim:
            raise InputError("This is a batch of analyses; use `covariance` inside `vmap`.")
        problem, method = self._posed()
        return method._covariance(problem, self.state)

    def _posed(self) -> tuple[Problem, Method]:
        """The problem, with any decoder linearised at the analysis, and the method."""
        problem, method = self._source.unpack()
        if self._control is not None:
            B = Linearised(Window(problem).B, self._control)  # type: ignore
            problem = replaced(problem, background_error=B)
        return problem, method


def analyse(problem: Problem, method: Method | None = None, *, throw: bool = True) -> Analysis:
    """Estimate the state at step 0 from one window of observations, by `Var4D()` by default.

    A solve that fails raises `AnalysisError`; under `jit` the same message comes in JAX's
    runtime error. With `throw=False` it is reported in `analysis.status` instead.
    """
    method = Var4D() if method is None else method
    if not isinstance(problem, Problem) or not isinstance(method, Method):
        raise InputError(
            "analyse takes a Problem and a method, as in `analyse(problem, Var4D())`. "
            "Filters go to `cycle`."
        )
    if problem.model_error is not None and problem._last_step:
        raise InputError(
            f"{type(method).__name__} takes the model as exact over the window, and would "
            "ignore model_error. Leave it out, or use a filter in `cycle`."
        )
    solution, outcome, messages = _solve(replaced(problem, _times=None), method, throw)
    if throw:
        solution = raise_outcome(solution, outcome, messages, len(Status))
    return Analysis(*solution, Packed((problem, method)))


@eqx.filter_jit
def _solve(problem: Problem, method: Method, throw: bool) -> tuple[Solution, Array, list[str]]:
    """The solution, and an index into messages: a status, or beyond those, a fault."""
    solution = method._solve(problem, throw)
    faults = list(problem._faults())
    found = jnp.stack([fault.found for fault in faults])
    outcome = jnp.where(found.any(), len(Status) + found.argmax(), solution.status)
    status = jnp.where(found.any(), int(Status.INVALID_INPUT), solution.status)
    messages = [ADVICE[status] for status in Status] + [fault.message for fault in faults]
    return solution._replace(status=status), outcome, messages
