"""The methods of `analyse`, cycled with one fixed background error."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.partition import replaced
from dagrad._core.status import Status
from dagrad._core.tree import Vector
from dagrad._minimise.wide import KeptJacobian
from dagrad.analysis._base.method import Method, has_budget, solution_of
from dagrad.analysis._base.rounding import is_spoiled
from dagrad.analysis._base.screening import screened
from dagrad.analysis._base.window import Forced, Window
from dagrad.analysis.envar import EnVar
from dagrad.analysis.optimal_interpolation import OptimalInterpolation
from dagrad.analysis.score import ScoreSampler
from dagrad.analysis.variational import Var3D, Var4D
from dagrad.covariance import Covariance
from dagrad.covariance.factorised import Factorised
from dagrad.covariance.nonlinear import Linearised, centre_of, is_linear
from dagrad.covariance.varying import Varying
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief, Own
from dagrad.filters._base.filter import Filter, Outcome, Steps
from dagrad.filters._base.state_space import StateSpace, background_error
from dagrad.filters._base.static_error import analysis_variances, variances_after
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.windows import Fit, Windows, WindowSteps, check_window, no_fits
from dagrad.linalg.precision import is_single, two_sum
from dagrad.prepare import as_system
from dagrad.system import Ingredients, System, background_error_of, model_error_of

_MOST_KEPT = 2**27  # entries of all the windows' Jacobians, which a derivative would keep


class _Anchored(NamedTuple):
    background: Any  # an own state, at the start of the present window
    analysis: Any  # there too
    latest: Float[Array, " n"]  # the analysis at the last observation time
    opened: Int[Array, ""]  # the first observation time that the window took
    done: Int[Array, ""]  # the last step that it took
    remainder: Float[Array, " n"] | None  # in single precision, increments too small to add yet
    own: Own | None = None  # of `latest`
    errors: Any = None  # of the model in the present window, with shape (rows, n)
    control: Vector = None  # of the analysis, if B is not linear
    jacobian: KeptJacobian | None = None

    def as_belief(self) -> Belief:
        return Belief(self.latest, own=self.own)


class Cycled(Filter):
    """A method of `analyse`, whose background is the forecast from its last analysis.

    B stands for the whole error of every such forecast, so `model_error` is not added to it.
    `cycle(problem, Var3D())` is short for `cycle(problem, Cycled(Var3D()))`.

    Args:
        method: `Var4D`, `PSAS` or `BLUE`; or with no window, `Var3D` or `OptimalInterpolation`.
        window: its length in model steps. By default 0, which analyses each time alone;
            for `Var4D`, the mean spacing of the observation times.
        shift: the steps from one window to the next; by default its length. With fewer, the
            windows slide over one another.
        reuse: whether a sliding window fits all its observations, or only the newest. An
            observation that is reused counts in the background too, so B must be tuned.
        weak: fit errors of the model within each window too, with the problem's `model_error` as
            their covariance. A method whose `sub_window` is set implies it.
    """

    method: Method
    window: int | None = eqx.field(default=None, static=True, kw_only=True)
    shift: int | None = eqx.field(default=None, static=True, kw_only=True)
    reuse: bool = eqx.field(default=True, static=True, kw_only=True)
    weak: bool = eqx.field(default=False, static=True, kw_only=True)

    takes_views = True

    def __check_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise InputError(
                "Cycled takes a method of `analyse`, as in `Cycled(Var4D(), window=8)`."
            )
        if isinstance(self.method, EnVar):
            raise InputError("EnVar has one fixed ensemble; to cycle one, use Hybrid.")
        if isinstance(self.method, ScoreSampler):
            raise InputError("ScoreSampler's prior takes no forecast; use EnsembleScoreFilter.")
        check_window(self.window, self.shift)
        if self.window and isinstance(self.method, Var3D | OptimalInterpolation):
            raise InputError(f"{type(self.method).__name__} has no window; use Var4D for one.")

    @property
    def takes_laws(self) -> bool:  # type: ignore[override]
        return self.method.takes_laws

    @property
    def display_name(self) -> str:
        return type(self.method).__name__

    @property
    def on_limit(self) -> str:
        """That of its method, which says whether a limit on iterations is a failure."""
        return "return" if has_budget(self.method) else "raise"

    @property
    def kind(self) -> str:
        return (
            f"one {'forced ' * self.weak}state, with window={_length(self)} and shift={self.shift}"
        )

    def _windows(self, problem: Ingredients, previous: Windows | None) -> Windows:
        length = _length(self) if previous is None else previous.length
        return Windows(problem, length, self.shift, self.reuse)

    def plan(self, problem: System, previous: Windows | None) -> Windows:
        _check_sums(_length(self), problem.longest_sum)
        windows = self._windows(problem, previous)
        if self.weak and (problem.model_error is None or windows.length == 0):
            raise InputError("A weak constraint needs a `model_error`, and a `window`.")
        return windows

    def bind(self, system: StateSpace) -> Steps:
        return _CycledSteps(self, system).steps()


class _SolveReport(NamedTuple):
    status: Int[Array, ""]
    spoiled: Bool[Array, ""]
    fits: list[Fit | None]


class _CycledSteps(WindowSteps[_Anchored, _SolveReport]):
    def __init__(self, cycled: Cycled, system: StateSpace) -> None:
        fine = _SolveReport(jnp.int32(Status.CONVERGED), jnp.asarray(False), no_fits(system))
        super().__init__(system, system.plan, fine)
        self.method, self.has_view = cycled.method, system.problem.anchor is not None
        B = background_error(system)
        self.B = Factorised(B) if is_linear(B) else B
        # A forecast is a whole state, to which a decoder must add only its changes.
        self.centre = None if is_linear(B) else centre_of(B)
        span = getattr(cycled.method, "sub_window", 1)
        is_weak = self.windows.length and (cycled.weak or span != 1)
        self.Q = model_error_of(system.problem) if is_weak else None
        self.span = span if isinstance(span, int) else self.windows.length
        unknowns = system.size * (1 + (self.windows.length // self.span if self.Q else 0))
        entries = unknowns * tree.size([each.values for each in system.instruments])
        is_free = getattr(self.method, "precondition", None) is True
        if is_free and system.problem.may_be_batched and entries > _MOST_KEPT:
            self.method = replaced(self.method, precondition="spectral")

    def begin(self) -> _Anchored:
        x = self.system.background
        x = x if self.centre is None else x + tree.flatten(self.centre)
        own = self.system.lift(x)
        return _Anchored(
            background=own,
            analysis=own,
            latest=x,
            opened=jnp.int32(0),
            done=jnp.int32(-1),
            remainder=jnp.zeros_like(x) if is_single(x.dtype) and not self.has_view else None,
            own=own if self.has_view else None,
            errors=self.Q and tree.zeros(x, -(-self.windows.length // self.span)),
            control=None if self.centre is None else tree.zeros(self.B.control_structure),
            jacobian=self._first_jacobian(own),
        )

    def _first_jacobian(self, own: PyTree) -> KeptJacobian | None:
        method, system = self.method, self.system
        if not isinstance(method, Var4D) or type(method).solve is not Var4D.solve:
            return None
        window = Window(self._posed(own, system.slot(jnp.int32(0)))[0])
        return method._first_jacobian(window, self.windows.count(system))  # noqa: SLF001

    def forecast(self, state: _Anchored, step: Array) -> _Anchored:
        light = state._replace(jacobian=None)  # or a branch would copy it
        slid = self.windows.slide(self._forced(state.errors, step), light, step)
        same_window = self.windows.end(step + 1) == self.windows.end(step)
        return slid._replace(errors=self.Q and same_window * state.errors, jacobian=state.jacobian)

    def solve(self, state: _Anchored, now: TimeSlot) -> tuple[_Anchored, _SolveReport]:
        method = self.method
        problem, last = self._posed(state.analysis, now)
        window = Window(problem, throw=self.system.throw)
        window.jacobian = state.jacobian
        solution = solution_of(method, window)
        x = tree.flatten(method.initial(solution.state))
        change = tree.flatten(method.initial(solution.increment))
        control = state.control
        if self.centre is not None:
            change -= tree.flatten(self.centre)
        if self._is_control(control) and solution.control is not None:
            control = method.initial(solution.control)
        own = self.system.add(state.analysis, change) if self.has_view else x
        remainder = state.remainder
        if remainder is not None:
            own, remainder = two_sum(state.analysis, change + remainder)
        errors = self.Q and jax.vmap(tree.flatten)(solution.state.errors)
        after = _Anchored(state.analysis, own, x, now.index, last, remainder, state.own)
        # A run may go on from one with other observations, or another method.
        is_kept = tree.same_shapes(solution.jacobian, state.jacobian)
        jacobian = solution.jacobian if is_kept else state.jacobian
        after = after._replace(errors=errors, control=control, jacobian=jacobian)
        status = jnp.asarray(solution.status, jnp.int32)
        fits = self._no_report.fits
        if any(fits):
            both = jax.lax.map(window.observe, tree.stack([window.background, solution.state]))
            fits = self.windows.fits(now, window, tree.take(both, 0), tree.take(both, 1))
        return after, _SolveReport(status, is_spoiled(method, window, solution), fits)

    def outcome(self, state: _Anchored, report: _SolveReport, now: TimeSlot) -> Outcome:
        starts = tree.stack([state.background, state.analysis])
        errors = self.Q and jnp.stack([0 * state.errors, state.errors])
        both = jax.vmap(self._onwards, (0, 0, None))(starts, errors, now.step)
        variances = functools.partial(self._variances, state, now)
        before = tree.take(both, 0)._replace(variances=lambda: variances(analysed=False))
        after = tree.take(both, 1)._replace(variances=lambda: variances(analysed=True))
        state = state._replace(latest=after.mean, own=after.own)
        return Outcome(state, before, after, **report._asdict())

    def belief(self, state: _Anchored, step: Array) -> Belief:
        return self._onwards(state.analysis, state.errors, step)

    def _is_control(self, control: Vector) -> bool:
        """It may not be, in a run that goes on from one with another B."""
        return self.centre is not None and tree.same_shapes(control, self.B.control_structure)

    def _posed(self, own: PyTree, now: TimeSlot, about: Vector = None) -> tuple[System, Array]:
        """For the spread, a nonlinear root is taken as linear `about` a control."""
        problem, last = self.windows.problem(self.system, now, own)
        B, Q = self.B, self.Q
        if about is not None:
            B = Linearised(B.adapted(problem.background), about)
        elif self.centre is not None:
            problem = dataclasses.replace(
                problem, background=tree.add(problem.background, self.centre, -1)
            )
        if isinstance(Q, Varying):
            Q = Partial(_later, Q, self.windows.start(now.step))
        problem = dataclasses.replace(problem, background_error=B, model_error=Q)
        return screened(as_system(self.method.pose(problem))), last

    def _forced(self, errors: Array | None, now: Array) -> Callable[[PyTree, Array], PyTree]:
        """The model, with these errors in the window of step `now`."""
        system, start = self.system, self.windows.start(now)
        if errors is None:
            return system.step
        return lambda own, step: system.add(
            system.step(own, step), errors[(step - start) // self.span]
        )

    def _onwards(self, own: PyTree, errors: Array | None, step: Array) -> Belief:
        own = self.windows.onwards(self._forced(errors, step), own, step)
        return Belief(self.system.read(own), own=own if self.has_view else None)

    def _variances(self, state: _Anchored, now: TimeSlot, analysed: bool) -> Float[Array, " n"]:
        system, layout = self.system, self.system.layout
        unknowns = layout.unflatten(system.read(state.analysis))
        if self.Q is not None:
            unknowns = Forced(unknowns, layout.unflatten(state.errors), self.span)

        def carried(z: Array) -> Array:
            """From the flat unknowns of the window, to the fields at this time."""
            errors = self.Q and jax.vmap(tree.flatten)(tree.unflatten(z, unknowns).errors)
            own = system.put(state.background, z[: system.size])
            return self._onwards(own, errors, now.step).mean

        moved = carried if self.windows.length else None
        first = system.slot(state.opened)
        first.step = jnp.minimum(first.step, now.step)
        about = None if self.centre is None else tree.zeros(self.B.control_structure)
        about = state.control if analysed and self._is_control(state.control) else about
        problem = self._posed(state.background, first, about)[0]
        if analysed:
            at = tree.flatten(unknowns)
            return analysis_variances(self.method, problem, at, moved, system.throw)
        B = background_error_of(problem)
        assert B is not None
        if moved is None:
            return tree.flatten(B.diagonal())
        return variances_after(B, tree.flatten(problem.background), moved)


def _later(Q: Varying, start: Array, step: Array) -> Covariance:
    return Q(start + step)


def _length(cycled: Cycled) -> int | None:
    return cycled.window if isinstance(cycled.method, Var4D) else cycled.window or 0


def _check_sums(length: int | None, span: int) -> None:
    if length is not None and length < span - 1:
        raise InputError(
            f"A sum over {span} steps needs a window that spans it, as in "
            f"`Cycled(Var4D(), window={span})`; or use a Kalman or ensemble filter."
        )
