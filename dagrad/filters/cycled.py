"""The methods of `analyse`, cycled with one fixed background error."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad._core.partition import replaced
from dagrad._core.status import Status
from dagrad._core.tree import Layout
from dagrad.analysis._base.method import Method
from dagrad.analysis._base.rounding import is_spoiled
from dagrad.analysis.envar import EnVar
from dagrad.analysis.optimal_interpolation import OptimalInterpolation
from dagrad.analysis.variational import Var3D, Var4D
from dagrad.covariance import Covariance
from dagrad.covariance.factorised import Factorised
from dagrad.covariance.nonlinear import Linearised, is_linear
from dagrad.errors import InputError
from dagrad.filters._base.estimate import Estimate
from dagrad.filters._base.filter import Filter, Outcome, Steps
from dagrad.filters._base.schedule import Timeline
from dagrad.filters._base.state_space import System
from dagrad.filters._base.static_error import analysis_variances, variances_after
from dagrad.filters._base.time_slot import Snapshot
from dagrad.filters._base.windows import Windows, check_window
from dagrad.forecast import repeat
from dagrad.linalg.precision import is_single, two_sum
from dagrad.problem import Problem


class _Anchored(NamedTuple):
    background: Float[Array, " n"]  # at the start of the present window
    analysis: Float[Array, " n"]  # there too
    latest: Float[Array, " n"]  # the analysis at the last observation time
    opened: Int[Array, ""]  # the first observation time that the window took
    done: Int[Array, ""]  # the last step that it took
    remainder: Float[Array, " n"] | None  # in single precision, increments too small to add yet

    def estimate(self, layout: Layout) -> Estimate:
        return Estimate(layout, self.latest)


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

    def _takes_laws(self) -> bool:
        return self.method._takes_laws()

    def _failure(self, outcome: Int[Array, ""]) -> Int[Array, ""]:
        return self.method._failure(outcome)

    def _for_totals(self, span: int) -> Filter:
        if self._length() is not None and (self._length() or 0) < span - 1:
            raise InputError(
                f"A sum over {span} steps needs a window that spans it, as in "
                f"`Cycled(Var4D(), window={span})`; or use a Kalman or ensemble filter."
            )
        return self

    def _length(self) -> int | None:
        return self.window if isinstance(self.method, Var4D) else self.window or 0

    def _kind(self) -> str:
        return f"one state, with window={self._length()} and shift={self.shift}"

    def _plan(self, problem: Problem, timeline: Timeline, previous: Windows | None) -> Windows:
        length = self._length() if previous is None else previous.length
        return Windows(problem, timeline, length, self.shift, self.reuse)

    def _bind(self, system: System, plan: Windows) -> Steps:
        layout, B = system.layout, system.state_error
        B = Factorised(B) if is_linear(B) else B

        def linear(background: Array) -> Covariance:
            """For the spread, a nonlinear root is taken as linear about the background."""
            about = B._conform(layout.unflatten(background))
            return B if is_linear(B) else Linearised(about, tree.zeros(B.control_structure))

        def begin(_: Any) -> _Anchored:
            x = system.background
            remainder = jnp.zeros_like(x) if is_single(x.dtype) else None
            return _Anchored(x, x, x, jnp.int32(0), jnp.int32(-1), remainder)

        def forecast(state: _Anchored, step: Array) -> _Anchored:
            start = plan.start(step)
            count = plan.start(step + 1) - start if plan.length else 1

            def move() -> _Anchored:
                x = repeat(system.advance, state.analysis, start, count, plan.shift)
                return state._replace(background=x, analysis=x)

            if not plan.length:
                return move()
            return jax.lax.cond(plan.end(step + 1) > plan.end(step), move, lambda: state)

        def posed(background: Array, now: Snapshot) -> tuple[Problem, Array]:
            problem, last = plan.problem(system, now)
            return replaced(
                problem, background=layout.unflatten(background), background_error=B
            ), last

        def solve(state: _Anchored, now: Snapshot) -> tuple[_Anchored, Array, Array]:
            problem, last = posed(state.analysis, now)
            solution = self.method._solve(problem, system.throw)
            solution = self.method._mended(problem, solution, system.throw)
            x, remainder = tree.flatten(solution.state), state.remainder
            if remainder is not None:
                x, remainder = two_sum(state.analysis, tree.flatten(solution.increment) + remainder)
            after = _Anchored(state.analysis, x, x, now.index, last, remainder)
            spoiled = is_spoiled(self.method, problem, solution)
            return after, jnp.asarray(solution.status, jnp.int32), spoiled

        def analyse(state: _Anchored, now: Snapshot) -> Outcome:
            start = plan.start(now.step)
            same = state, jnp.int32(Status.CONVERGED), jnp.asarray(False)
            if plan.length:
                state, status, spoiled = jax.lax.cond(
                    now.step > state.done, lambda: solve(same[0], now), lambda: same
                )
            else:
                state, status, spoiled = solve(state, now)

            def onwards(x: Array) -> Array:
                return repeat(system.advance, x, start, now.step - start, plan.length)

            def variances() -> Array:
                problem = posed(state.background, system.snapshot(state.opened))[0]
                problem = replaced(problem, background_error=linear(state.background))
                moved = onwards if plan.length else None
                return analysis_variances(self.method, problem, state.analysis, moved, system.throw)

            def forecast_variances() -> Array:
                if not plan.length:
                    return tree.flatten(linear(state.background)._diagonal())
                return variances_after(linear(state.background), state.background, onwards)

            before, after = jax.vmap(onwards)(jnp.stack([state.background, state.analysis]))
            return Outcome(
                state._replace(latest=after),
                Estimate(layout, before, variances=forecast_variances),
                Estimate(layout, after, variances=variances),
                status=status,
                spoiled=spoiled,
            )

        return Steps(begin, forecast, analyse)
