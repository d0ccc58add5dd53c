"""The methods of `analyse`, cycled with one fixed background error."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad._core.partition import replaced
from dagrad._core.status import Status
from dagrad.analysis._base.method import Method, mended, solution_of
from dagrad.analysis._base.rounding import is_spoiled
from dagrad.analysis._base.window import Window
from dagrad.analysis.envar import EnVar
from dagrad.analysis.optimal_interpolation import OptimalInterpolation
from dagrad.analysis.variational import Var3D, Var4D
from dagrad.covariance import Covariance
from dagrad.covariance.factorised import Factorised
from dagrad.covariance.nonlinear import Linearised, is_linear
from dagrad.errors import InputError
from dagrad.filters._base.belief import Belief
from dagrad.filters._base.filter import Filter, Outcome, Steps
from dagrad.filters._base.state_space import StateSpace, background_error
from dagrad.filters._base.static_error import analysis_variances, variances_after
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.windows import Windows, check_window
from dagrad.linalg.precision import is_single, two_sum
from dagrad.problem import Problem


class _Anchored(NamedTuple):
    background: Float[Array, " n"]  # at the start of the present window
    analysis: Float[Array, " n"]  # there too
    latest: Float[Array, " n"]  # the analysis at the last observation time
    opened: Int[Array, ""]  # the first observation time that the window took
    done: Int[Array, ""]  # the last step that it took
    remainder: Float[Array, " n"] | None  # in single precision, increments too small to add yet

    def as_belief(self) -> Belief:
        return Belief(self.latest)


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
    """

    method: Method
    window: int | None = eqx.field(default=None, static=True, kw_only=True)
    shift: int | None = eqx.field(default=None, static=True, kw_only=True)
    reuse: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise InputError(
                "Cycled takes a method of `analyse`, as in `Cycled(Var4D(), window=8)`."
            )
        if isinstance(self.method, EnVar):
            raise InputError("EnVar has one fixed ensemble; to cycle one, use Hybrid.")
        check_window(self.window, self.shift)
        if self.window and isinstance(self.method, Var3D | OptimalInterpolation):
            raise InputError(f"{type(self.method).__name__} has no window; use Var4D for one.")

    @property
    def takes_laws(self) -> bool:  # type: ignore[override]
        return self.method.takes_laws

    @property
    def kind(self) -> str:
        return f"one state, with window={_length(self)} and shift={self.shift}"

    def plan(self, problem: Problem, previous: Windows | None) -> Windows:
        length = _length(self) if previous is None else previous.length
        return Windows(problem, length, self.shift, self.reuse)

    def bind(self, system: StateSpace) -> Steps:
        layout, plan, throw = system.layout, system.plan, system.internals.throw
        B = background_error(system)
        B = Factorised(B) if is_linear(B) else B

        def linear(background: Array) -> Covariance:
            """For the spread, a nonlinear root is taken as linear about the background."""
            about = B.adapted(layout.unflatten(background))
            return B if is_linear(B) else Linearised(about, tree.zeros(B.control_structure))

        def begin() -> _Anchored:
            x = system.background
            remainder = jnp.zeros_like(x) if is_single(x.dtype) else None
            return _Anchored(x, x, x, jnp.int32(0), jnp.int32(-1), remainder)

        def posed(background: Array, now: TimeSlot) -> tuple[Problem, Array]:
            problem, last = plan.problem(system, now)
            return replaced(
                problem, background=layout.unflatten(background), background_error=B
            ), last

        def solve(state: _Anchored, now: TimeSlot) -> tuple[_Anchored, Array, Array]:
            problem, last = posed(state.analysis, now)
            window = Window(problem, throw=throw)
            solution = mended(self.method, window, solution_of(self.method, window))
            x, remainder = tree.flatten(solution.state), state.remainder
            if remainder is not None:
                x, remainder = two_sum(state.analysis, tree.flatten(solution.increment) + remainder)
            after = _Anchored(state.analysis, x, x, now.index, last, remainder)
            spoiled = is_spoiled(self.method, window, solution)
            return after, jnp.asarray(solution.status, jnp.int32), spoiled

        def analyse(state: _Anchored, now: TimeSlot) -> Outcome:
            same = state, jnp.int32(Status.CONVERGED), jnp.asarray(False)
            if plan.length:
                state, status, spoiled = jax.lax.cond(
                    now.step > state.done, lambda: solve(same[0], now), lambda: same
                )
            else:
                state, status, spoiled = solve(state, now)

            onwards = functools.partial(plan.onwards, system.advance, step=now.step)

            def variances() -> Array:
                first = system.slot(state.opened)
                first.step = jnp.minimum(first.step, now.step)
                problem = posed(state.background, first)[0]
                problem = replaced(problem, background_error=linear(state.background))
                moved = onwards if plan.length else None
                return analysis_variances(self.method, problem, state.analysis, moved, throw)

            def forecast_variances() -> Array:
                if not plan.length:
                    return tree.flatten(linear(state.background).diagonal())
                return variances_after(linear(state.background), state.background, onwards)

            before, after = jax.vmap(onwards)(jnp.stack([state.background, state.analysis]))
            return Outcome(
                state._replace(latest=after),
                Belief(before, variances=forecast_variances),
                Belief(after, variances=variances),
                status=status,
                spoiled=spoiled,
            )

        def belief(state: _Anchored, step: Array) -> Belief:
            return Belief(plan.onwards(system.advance, state.analysis, step))

        return Steps(begin, functools.partial(plan.slide, system.advance), analyse, belief)


def _length(cycled: Cycled) -> int | None:
    return cycled.window if isinstance(cycled.method, Var4D) else cycled.window or 0


def check_spans(cycled: Cycled, span: int) -> None:
    if (length := _length(cycled)) is not None and length < span - 1:
        raise InputError(
            f"A sum over {span} steps needs a window that spans it, as in "
            f"`Cycled(Var4D(), window={span})`; or use a Kalman or ensemble filter."
        )
