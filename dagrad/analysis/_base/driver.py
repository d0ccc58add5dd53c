"""`analyse`, and what it returns."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import as_count, fail_if, is_traced, raise_outcome
from dagrad._core.partition import Packed
from dagrad._core.status import ADVICE, LEFT_OUT, History, Status
from dagrad._core.tree import Scalar, Vector
from dagrad._minimise.restarts import is_absurd
from dagrad._tracing.compiled import compiled
from dagrad._tracing.meshes import on_any_mesh, readable_on_any_mesh
from dagrad._tracing.rules import vanishing
from dagrad._tracing.sizes import check_members, is_staged
from dagrad.analysis._base.cost import CostFunction
from dagrad.analysis._base.method import Method, Solution, Stepped, failure, solution_of
from dagrad.analysis._base.misfit import Misfit
from dagrad.analysis._base.posterior import OrNaN, nan_if
from dagrad.analysis._base.rounding import is_spoiled
from dagrad.analysis._base.screening import has_checks, screened
from dagrad.analysis._base.solved import Solved
from dagrad.analysis._base.window import Forced, Path, Window
from dagrad.analysis._posterior import draws
from dagrad.analysis._posterior.laplace import Laplace, retried
from dagrad.analysis._posterior.quantities import Uncertainty, as_quantities, uncertainty_of
from dagrad.analysis._posterior.whitened import Whitened, control_of
from dagrad.analysis.variational import Var4D, Variational
from dagrad.covariance import Covariance, Ensemble
from dagrad.covariance.base import Marginal, solve_or_nan
from dagrad.covariance.nonlinear import is_linear
from dagrad.errors import FilterWarning, InputError
from dagrad.forecast import Model, trajectory
from dagrad.land import WithLand
from dagrad.linalg.dense import safe_sqrt
from dagrad.models.keys import each_with_own_keys
from dagrad.models.stepping import is_costly
from dagrad.observations import tables
from dagrad.prepare import Restore, prepare
from dagrad.problem import Problem
from dagrad.states import fill_masked
from dagrad.system import (
    Ingredients,
    System,
    as_given,
    faults_of,
    require_gaussian,
    rows_of,
)
from dagrad.view import PLAIN, Anchor

T = TypeVar("T")
_ABSURD = (
    "The solve converged, but its misfit is {:.3g} where about 1 is expected. Look for gross "
    "errors, wrong units, standard deviations given as variances, or a window that is too long."
)
_NO_ERROR = (
    "The error of the analysis could not be found: a function gives NaN, the observations leave "
    "the state undetermined, or rounding hides it. Check the function, or use float64."
)
_UNROLLED = (
    "The {} unrolled steps ended short of the minimum, with a gradient of {:.3g}. Take more, or "
    "leave out `unroll`."
)


@readable_on_any_mesh
class Analysis(eqx.Module):
    """The result of `analyse`.

    Attributes:
        state: the analysis at step 0, in the form of the background.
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
    internals: Packed = eqx.field(repr=False)  # a `Solved`

    @property
    def _solved(self) -> "Solved":
        return self.internals.unpack()

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        status, solved = Status(int(self.status)), self._solved
        unroll = getattr(solved.method, "unroll", None)
        if unroll and status == Status.MAX_ITERATIONS:
            norm = float(self.history.gradient_norm[-1])
            return _UNROLLED.format(unroll, norm)
        if status == Status.CONVERGED and is_absurd(*self._cost_and_count()):
            return _ABSURD.format(float(self.misfit))
        return ADVICE[status]

    @property
    def misfit(self) -> Float[Array, ""]:
        """2J over the number of observations. With right statistics it is near 1."""
        if self.status.ndim:
            return jax.vmap(lambda each: each.misfit)(self)
        (cost, count), solved = self._cost_and_count(), self._solved
        is_minimum = isinstance(solved.method, Variational) and not solved.method.unroll
        if is_minimum and is_traced(solved.unknowns):
            cost += vanishing(
                _lagrangian(solved.system, solved.method, solved.unknowns, solved.control)
            )
        return nan_if(_is_void(self.status), 2 * cost / jnp.maximum(count, 1).astype(cost.dtype))

    def _cost_and_count(self) -> tuple[Array, Array]:
        solved, cost = self._solved, self.history.cost[-1]
        count = tree.flatten(list(map(tables.present, solved.system.instruments))).sum()
        if solved.ensemble is not None:  # whose history has no Jb
            cost += _background_cost(solved.system, solved.method, solved.unknowns)
        return cost, count

    @property
    def increment(self) -> Vector:
        """The analysis less the background at step 0. Under a view it is that of the fields."""
        solved = self._solved
        anchor = solved.system.anchor
        if anchor is not None and anchor.view is None:
            after, before = eqx.filter((self.state, anchor.state), eqx.is_inexact_array)
            return tree.add(after, before, -1)
        x = solved.method.initial(solved.unknowns)
        return solved.restore.fields(tree.add(x, solved.system.background, -1))

    @property
    def model_error(self) -> Vector:
        """With a weak constraint, what is added at each step: a row for each sub-window."""
        unknowns = self._solved.unknowns
        return unknowns.errors if isinstance(unknowns, Forced) else None

    def trajectory(self, steps: ArrayLike) -> Vector:
        """The model's states at these steps, from the analysis and with its model errors.

        Args:
            steps: one model step, or a list of them, which gives the result a leading axis.
        """
        return path_of(self, steps, self._solved.throw)

    @property
    def residuals(self) -> Array | list[Array]:
        """y − H(analysis), laid out like the values."""
        solved = solved_in(self, "residuals")
        return as_given(solved.system, solved.rows, solved.fit()[0], jnp.nan)

    @property
    def weights(self) -> Array | list[Array]:
        """How much each value counted, laid out like them: 1 if Gaussian, and 0 if missing."""
        solved = solved_in(self, "weights")
        return as_given(solved.system, solved.rows, solved.fit()[1], 0)

    @property
    def ensemble(self) -> Vector:
        """The analysed members of a method such as `ESMDA`, as states along a leading axis."""
        solved = self._solved
        if solved.ensemble is None:
            raise InputError("This method has no ensemble; use ESMDA, or `perturbed_analyses`.")
        members = solved.method.initial(solved.ensemble)
        if solved.restore.anchor is None:
            return solved.restore.fields(members)
        states = jax.vmap(solved_in(self, "ensemble").restore.state)(members)
        return each_with_own_keys(solved.system.model, states)

    @property
    def failed_members(self) -> Int[Array, ""]:
        """How many members an ensemble method left out for NaN or infinity, over all its rounds."""
        failed = self._solved.failed_members
        return jnp.zeros_like(self.status) if failed is None else failed

    @property
    def covariance(self) -> Covariance:
        """The analysis error covariance, as an operator that works when it is used."""
        solved = solved_in(self, "covariance")
        if solved.ensemble is None:
            C = solved.method.covariance(solved.linearised(), solved.unknowns)
        else:
            C = Ensemble(
                tree.where(_is_void(self.status), tree.zeros(solved.ensemble), solved.ensemble)
            )
        C = C if solved.throw else OrNaN(C, _is_void(self.status))
        if not tree.same_shapes(solved.unknowns, solved.system.background):
            C = Marginal(C, solved.method.initial)
        return C if solved.restore.land is None else WithLand(C, solved.restore.land)

    def uncertainty(
        self, function: Callable[[PyTree], PyTree], *, accuracy: float = 0.01
    ) -> Uncertainty:
        """The `value`, `std` and `covariance` of a few quantities, such as totals or a forecast.

        The function is linearised at the analysis, or after an ensemble method run on each member.

        Args:
            function: `function(state)` gives an array, or any pytree of them. It gets the state at
                step 0, so a forecast that it runs has none of a weak constraint's model errors.
            accuracy: the most that a `std` may be wrong by, as a share of it.
        """
        laplace, accuracy = laplace_of(self, "uncertainty"), as_accuracy(accuracy)
        function = as_quantities(function, "function", laplace)
        found = retried(laplace, lambda each: uncertainty_of(each, function, accuracy))
        covariance = nan_if(_is_void(self.status), found.covariance)
        return found._replace(std=judged(self, found.std), covariance=covariance)

    def spread(self, *, key: PRNGKeyArray | None = None, accuracy: float = 0.1) -> Vector:
        """The standard deviation of every entry, at any size. It is exact where that is cheap.

        Args:
            key: a random key, for the samples that estimate it otherwise. By default a fixed one.
            accuracy: the relative RMS error of that estimate. Half of it costs four times as much.
        """
        laplace, count = laplace_of(self, "spread"), draws.count_for(as_accuracy(accuracy))
        if draws.has_cheap_variances(laplace, count):
            return jax.tree.map(safe_sqrt, self.covariance.diagonal())
        key = jax.random.key(0) if key is None else key
        variances = retried(laplace, lambda each: draws.variances(each, key, count))
        return laplace.restore.fields(judged(self, jax.tree.map(safe_sqrt, variances)))

    def sample(self, key: PRNGKeyArray, count: int) -> PyTree:
        """States from the Gaussian about the analysis, in the model's own form, on a leading axis.

        They are drawn before any change of variable, so its bounds hold. After an ensemble method
        they are so many of its members.

        Args:
            key: a random key.
            count: how many.
        """
        laplace, count = laplace_of(self, "sample"), as_count(count, "count")
        fields = judged(self, retried(laplace, lambda each: draws.fields(each, key, count)))
        states = jax.vmap(laplace.restore.state)(fields)
        return each_with_own_keys(laplace.system.model, states)

    @property
    def control(self) -> Vector:
        """χ at the analysis, as `CostFunction` takes it."""
        return judged(self, control_of(laplace_of(self, "control")))

    def cost_function(self, *, rank: int = 256) -> CostFunction:
        """The whole nonlinear cost, in a control that is 0 at the analysis and whitened there.

        Its negative is the log-posterior, in the form that suits a sampler such as BlackJAX's.

        Args:
            rank: how many of the Hessian's leading eigenpairs whiten it. Fewer make a sampler
                slower, but not wrong.
        """
        return Whitened(laplace_of(self, "cost_function"), self.control, as_count(rank, "rank"))


def laplace_of(analysis: Analysis, wanted: str) -> Laplace:
    if not isinstance(analysis, Analysis):
        raise InputError(f"{wanted} takes a result of `analyse`.")
    return Laplace(solved_in(analysis, wanted))


def as_accuracy(accuracy: float) -> float:
    if not 0 < accuracy < 1:
        raise InputError(f"accuracy is a share between 0 and 1, not {accuracy}.")
    return float(accuracy)


def judged(analysis: Analysis, found: T) -> T:
    """What follows from its error: NaN if there is no analysis, and loud if a solve failed."""
    if solved_in(analysis, "its error").throw:
        return fail_if(found, ~tree.finite(found), _NO_ERROR)
    return nan_if(_is_void(analysis.status), found)


def _is_void(status: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether there is no result at all."""
    return (status == Status.INVALID_INPUT) | (status == Status.NOT_FINITE)


def solved_in(analysis: Analysis, wanted: str) -> Solved:
    if analysis.status.ndim:
        raise InputError(f"This is a batch of analyses; use `{wanted}` inside `vmap`.")
    return analysis.internals.unpack()


def path_of(analysis: Analysis, steps: ArrayLike, throw: bool) -> Vector:
    system, restore, _, unknowns, *_ = solved_in(analysis, "trajectory")
    model, land = system.model, restore.land if system.anchor is None else None
    if model is None:
        raise InputError("The problem has no model, so the analysis has no trajectory.")
    if isinstance(unknowns, Forced | Path):
        model = Partial(_forced_step, unknowns, model, system.anchor)
    return fill_masked(
        land, trajectory(model, fill_masked(land, analysis.state, 0), steps, throw=throw)
    )


def _forced_step(
    unknowns: Forced | Path, model: Model, anchor: Anchor | None, x: Vector, step: Array
) -> Vector:
    return unknowns.forcing(model, anchor or PLAIN)(x, step)


@compiled
def _background_cost(system: System, method: Method, unknowns: Vector) -> Scalar:
    """½ δᵀB⁻¹δ, or 0 where B has no inverse."""
    window = Window(method.pose(system))
    if window.B is None or not is_linear(window.B):
        return jnp.zeros((), window.dtype)
    increment = tree.add(unknowns, window.background, -1)
    return jnp.nan_to_num(tree.dot(increment, solve_or_nan(window.B, increment)) / 2, posinf=0)


@compiled
def _lagrangian(system: System, method: Method, unknowns: Vector, control: Vector) -> Scalar:
    """It has the derivative of the least cost, which a minimiser's history does not carry."""
    window = Window(method.pose(system))
    x, misfit = jax.lax.stop_gradient(unknowns), Misfit(window)
    Jo, slope = jax.value_and_grad(lambda x: misfit(window.departures(window.observe(x))))(x)
    if window.B is None:
        return Jo
    slope = jax.lax.stop_gradient(slope)
    control = tree.scale(-1, window.B.root_transpose(slope)) if control is None else control
    state = tree.add(window.background, window.B.root(jax.lax.stop_gradient(control)))
    return Jo + tree.dot(slope, state)


@on_any_mesh
def analyse(
    problem: Problem | System,
    method: Method | None = None,
    *,
    throw: bool = True,
    progress: bool | None = None,
) -> Analysis:
    """Estimate the state at step 0 from one window of observations.

    Args:
        problem: the background, the observations and, if they span several steps, the model.
        method: how to solve it. The default is `Var4D()`, which is 3D-Var if there is one time.
        throw: a solve that fails raises `AnalysisError`; under `jit` the same message comes in
            JAX's runtime error. If false, the failure is reported in `analysis.status` instead.
        progress: whether a variational method reports its iterations on standard error, in a call
            outside `jit`, `vmap` and `grad`. By default it does if the model is costly.
    """
    method = Var4D() if method is None else method
    if not isinstance(problem, Ingredients) or not isinstance(method, Method):
        raise InputError(
            "analyse takes a Problem and a method, as in `analyse(problem, Var4D())`. "
            "Filters go to `cycle`."
        )
    system, restore = prepare(problem)
    offered = system.instruments if has_checks(system) else None
    system = screened(_checked(system, method), method)
    solve, learnt = _solved_stepwise(system, method, progress) or (None, None)
    state, solution, outcome, messages = _solve(system, restore, method, solve, throw)
    if throw:
        state, solution = raise_outcome((state, solution), outcome, messages, len(Status))
        warn_of_failures(solution.failed_members)
    unknowns, status, iterations, history, inner_history, *_ = solution
    solved = Solved(
        system,
        restore,
        method,
        unknowns,
        solution.control,
        solution.ensemble,
        solution.failed_members,
        throw,
        rows_of(problem),
        offered,
        solution.jacobian or learnt,
    )
    state = method.initial(unknowns) if restore.is_plain else state
    return Analysis(state, status, iterations, history, inner_history, Packed(solved))


def _checked(system: System, method: Method) -> System:
    if not method.takes_laws:
        require_gaussian(system, type(method).__name__)
    members = getattr(method, "members", None)
    if isinstance(members, int):
        check_members(members, tree.nbytes(system.background))
    # Only `cycle` needs the count, and another would compile again.
    return dataclasses.replace(system, time_count=None) if system.time_count else system


def _solved_stepwise(system: System, method: Method, progress: bool | None) -> Stepped | None:
    wanted = progress or is_costly(system.model, system.background, system.last_step)
    if not wanted or is_traced(system, method) or is_staged():
        return None
    return method._solved_stepwise(system, progress is not False)  # noqa: SLF001


def warn_of_failures(failed: Int[Array, ""] | None) -> None:
    if failed is not None and not is_traced(failed) and failed:
        warnings.warn(LEFT_OUT.format(int(failed)), FilterWarning, stacklevel=3)


@compiled
def _solve(
    system: System,
    restore: Restore,
    method: Method,
    solve: Callable[[Window], Solution] | None,
    throw: bool,
) -> tuple[PyTree, Solution, Int[Array, ""], list[str]]:
    """The user's state, the solution, and the index of a message: a status, or else a fault."""
    posed, failed = method._posed(system)  # noqa: SLF001
    window = Window(posed, throw=throw)
    solution = solution_of(method, window, None if solve is None else solve(window))
    faults = list(faults_of(system))
    found = jnp.stack([fault.found for fault in faults])
    status = jnp.where(found.any(), int(Status.INVALID_INPUT), solution.status)
    solution = solution._replace(status=status, increment=None)
    status = jnp.where(is_spoiled(method, window, solution), int(Status.IMPRECISE), status)
    outcome = jnp.where(found.any(), len(Status) + found.argmax(), failure(method, status))
    failed = solution.failed_members if failed is None else failed
    messages = [ADVICE[each] for each in Status] + [fault.message for fault in faults]
    if not throw:
        void = nan_if(_is_void(status), (solution.state, solution.ensemble))
        solution = solution._replace(state=void[0], ensemble=void[1])
    x = method.initial(solution.state)
    state = None if restore.is_plain else restore.state(x)  # which would be a second copy
    return state, solution._replace(status=status, failed_members=failed), outcome, messages
