"""`analyse`, and what it returns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Int

from dagrad._core import tree
from dagrad._core.checks import is_traced, raise_outcome
from dagrad._core.partition import Aside, Packed, replaced
from dagrad._core.status import ADVICE, History, Status
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled, version
from dagrad.analysis._base.method import Method, Solution
from dagrad.analysis._base.misfit import Misfit
from dagrad.analysis._base.rounding import is_spoiled, is_suspect, linear_about
from dagrad.analysis._base.window import Forced, Observed, Window
from dagrad.analysis.variational import Var4D
from dagrad.covariance import Covariance, Diagonal
from dagrad.covariance.marginal import Marginal
from dagrad.errors import InputError
from dagrad.forecast import Model, trajectory
from dagrad.land import WithLand, covered
from dagrad.observations.instrument import Observations
from dagrad.problem import Problem, noting_tracers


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
    _unknowns: Vector = eqx.field(repr=False)  # all that was solved for
    _source: Packed = eqx.field(repr=False)
    _version: Aside = eqx.field(static=True, repr=False)  # of the functions in `_source`

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        return ADVICE[Status(int(self.status))]

    @property
    def model_error(self) -> Vector:
        """With a weak constraint, what is added at each step: a row for each sub-window."""
        return self._unknowns.errors if isinstance(self._unknowns, Forced) else None

    def trajectory(self, steps: ArrayLike) -> Vector:
        """The model's states at these steps, from the analysis and with its model errors."""
        problem, unknowns = self._given("trajectory")[0], self._unknowns
        land = problem._land()
        model = (problem._ready() if problem._has_land else problem).model
        if model is None:
            raise InputError("The problem has no model, so the analysis has no trajectory.")
        if isinstance(unknowns, Forced):
            model = Partial(_forced_step, unknowns, model)
        return covered(land, trajectory(model, covered(land, self.state, 0), steps))

    @property
    def residuals(self) -> Any:
        """y − H(analysis), laid out like the values."""
        problem, method = self._given("residuals")
        return problem._as_given(_fit(problem, method, self._unknowns)[0])

    @property
    def weights(self) -> Any:
        """How much each value counted, laid out like them: 1 if Gaussian, and 0 if missing."""
        problem, method = self._given("weights")
        return problem._as_given(_fit(problem, method, self._unknowns)[1])

    @property
    def covariance(self) -> Covariance:
        """The analysis error covariance, as an operator that works when it is used."""
        problem, method = self._linear("covariance")
        C = method._covariance(problem, self._unknowns)
        C = Marginal(C, _state_of) if isinstance(self._unknowns, Forced) else C
        land = self._source.unpack()[0]._land()
        return C if land is None else WithLand(C, land)

    def _given(self, wanted: str) -> tuple[Problem, Method]:
        if self.status.ndim:
            raise InputError(f"This is a batch of analyses; use `{wanted}` inside `vmap`.")
        problem, method = self._source.unpack()
        if version((problem, method)) != self._version.value and not is_traced(self._unknowns):
            again = analyse(problem, method, throw=False)._unknowns
            if not np.allclose(tree.flatten(again), tree.flatten(self._unknowns), 1e-5, 0, True):
                raise InputError(
                    f"The model or an operator has changed since this analysis. Read `{wanted}` "
                    "before you change it, or analyse again."
                )
        return problem, method

    def _linear(self, wanted: str) -> tuple[Problem, Method]:
        """The problem as solved, with B and R Gaussian about the analysis; and the method."""
        given, method = self._given(wanted)
        problem = linear_about(method._posed(noting_tracers(given)), self._control)
        if problem._has_laws():
            pairs = zip(problem._instruments(), _fit(given, method, self._unknowns)[1], strict=True)
            problem = problem._with_instruments([_reweighted(*pair) for pair in pairs])
        return problem, method


def _state_of(unknowns: Forced) -> Vector:
    return unknowns.state


def _forced_step(unknowns: Forced, model: Model, x: Vector, step: Array) -> Vector:
    return unknowns.forcing(model)(x, step)


def _reweighted(each: Observations, weights: Array) -> Observations:
    if each._law is None:
        return each
    variances = each._law.variance / jnp.maximum(weights, 1e-6)
    return replaced(each, error=replaced(Diagonal(1.0), variances=variances))


@compiled
def _fit(problem: Problem, method: Method, unknowns: Vector) -> tuple[Observed, Observed]:
    window = Window(method._posed(problem))
    d = window.departures(window.observe(unknowns))
    residuals = jax.tree.map(lambda present, a: jnp.where(present, a, jnp.nan), window.present, d)
    return residuals, window.masked(Misfit(window).weights(d))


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
    given = noting_tracers(problem, _times=None)
    solution, verdict, (messages, functions) = _solve(given, method, throw)
    # What only a hard problem needs is compiled when one first comes, or else as a branch.
    if verdict.doubtful is not None and (is_traced(verdict.doubtful) or verdict.doubtful):
        solution, verdict = _reconsider(given, method, solution, verdict, throw)
    if throw:
        solution = raise_outcome(solution, verdict.outcome, messages, len(Status))
    unknowns, *details, control, _ = solution
    source, state = (Packed((problem, method)), functions), method._initial(unknowns)
    state = covered(problem._land(), state) if problem._has_land else state
    return Analysis(state, *details, control, unknowns, *source)  # type: ignore


class _Verdict(NamedTuple):
    outcome: Int[Array, ""]  # an index into the messages: a status, or beyond those, a fault
    doubtful: Bool[Array, ""] | None


@compiled
def _solve(
    problem: Problem, method: Method, throw: bool
) -> tuple[Solution, _Verdict, tuple[list[str], Aside]]:
    functions = Aside(version((problem, method)))
    if not method._takes_laws():
        problem._require_gaussian(type(method).__name__)
    posed = method._posed(problem)
    solution, faults = method._solve(posed, throw), list(problem._faults())
    found = jnp.stack([fault.found for fault in faults])
    outcome = jnp.where(found.any(), len(Status) + found.argmax(), method._failure(solution.status))
    solution = solution._replace(
        status=jnp.where(found.any(), int(Status.INVALID_INPUT), solution.status)
    )
    doubtful = is_suspect(method, posed, solution)
    if method._can_refine(posed):
        doubtful = solution.is_held_back | (False if doubtful is None else doubtful)
    else:
        solution = solution._replace(increment=None)
    messages = [ADVICE[status] for status in Status] + [fault.message for fault in faults]
    return solution, _Verdict(outcome, doubtful), (messages, functions)


@compiled
def _reconsider(
    problem: Problem, method: Method, first: Solution, verdict: _Verdict, throw: bool
) -> tuple[Solution, _Verdict]:
    posed = method._posed(problem)
    solution = method._mended(posed, first, throw)
    spoiled = is_spoiled(method, posed, solution)
    solution = solution._replace(status=jnp.where(spoiled, int(Status.IMPRECISE), solution.status))
    faulty = verdict.outcome >= len(Status)
    outcome = jnp.where(faulty, verdict.outcome, method._failure(solution.status))
    return solution, verdict._replace(outcome=outcome)
