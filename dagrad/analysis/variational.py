"""3D-Var and 4D-Var."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool

from dagrad._core import tree
from dagrad._core.checks import as_count, check_choice, naming
from dagrad._core.devices import on_cpu
from dagrad._core.status import Status
from dagrad._core.tree import Map, Vector
from dagrad._minimise.dense import LARGEST, DenseNewton
from dagrad._minimise.descent import Descent
from dagrad._minimise.gauss_newton import GaussNewton
from dagrad._minimise.lbfgs import LBFGS
from dagrad._minimise.minimum import Goal, Minimiser, Minimum, Search, in_two_stages
from dagrad._minimise.optimisers import as_optimiser, rule_of
from dagrad._minimise.pairs import SHORT, affordable
from dagrad._minimise.restarts import DONE, Attempt, Restarts
from dagrad._minimise.stepwise import minimise_stepwise
from dagrad._minimise.unrolled import unrolled
from dagrad._minimise.wide import KeptJacobian, Wide, no_jacobian
from dagrad._tracing.branches import fall_back_if
from dagrad._tracing.callables import as_callable
from dagrad._tracing.compiled import Traces, compiled, reusing
from dagrad._tracing.linearity import is_affine
from dagrad._tracing.products import has_tangents
from dagrad.analysis._base import jacobian
from dagrad.analysis._base.cost import Cost
from dagrad.analysis._base.inverse_hessian import InverseHessian
from dagrad.analysis._base.method import (
    SOLVED,
    Iterative,
    Solution,
    Stepped,
    Windowed,
    continued,
    failure,
    is_held_back,
    require_one_time,
)
from dagrad.analysis._base.square_root import is_affordable
from dagrad.analysis._base.window import Window
from dagrad.covariance import Covariance
from dagrad.covariance.damping import damping
from dagrad.errors import InputError
from dagrad.forecast import STORAGES, Model, Storage, check_model
from dagrad.linalg.cg import (
    conjugate_gradients,
    default_lanczos_vectors,
    default_tolerance,
    tight_tolerance,
)
from dagrad.linalg.implicit import MAX_ITERATIONS, as_minimum, detached
from dagrad.linalg.precision import epsilon
from dagrad.models.stepping import is_costly
from dagrad.observations import tables
from dagrad.system import System, has_laws

_PATIENCE = 1000  # iterations of a long memory, before conjugate gradients take over


class Variational(Iterative):
    incremental: bool | None = eqx.field(default=None, static=True, kw_only=True)
    optimiser: Any = eqx.field(default=None, kw_only=True, converter=as_optimiser)
    accuracy: float | None = eqx.field(default=None, static=True, kw_only=True)
    outer_loops: int = eqx.field(default=200, static=True, kw_only=True)
    inner_iterations: int | None = eqx.field(default=None, static=True, kw_only=True)
    precondition: bool | Literal["spectral", "jacobian"] = eqx.field(
        default=True, static=True, kw_only=True
    )
    derivative: Literal["exact", "gauss-newton"] = eqx.field(
        default="exact", static=True, kw_only=True
    )
    unroll: int | None = eqx.field(default=None, static=True, kw_only=True)
    restarts: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_choice(self.derivative, "derivative", ("exact", "gauss-newton"))
        if isinstance(self.precondition, str):
            check_choice(self.precondition, "precondition", (True, False, "spectral", "jacobian"))
        if self.precondition == "jacobian" and (self.optimiser or self.unroll):
            raise InputError('precondition="jacobian" goes without `optimiser` and `unroll`.')
        if self.unroll is not None:
            as_count(self.unroll, "unroll")
            if self.incremental or self.derivative != "exact":
                raise InputError("`unroll` goes without `incremental` and `derivative`.")
        if self.accuracy is not None:
            if not 0 < self.accuracy <= 1:
                raise InputError(f"accuracy is a share, above 0 and up to 1, not {self.accuracy}.")
            if self.tolerance is not None or self.unroll is not None:
                raise InputError("`accuracy` goes without `tolerance` and `unroll`.")
        as_count(self.outer_loops, "outer_loops")
        if self.inner_iterations is not None:
            as_count(self.inner_iterations, "inner_iterations")
        if self.optimiser is not None and self.incremental:
            raise InputError("An optimiser minimises the full cost; leave out `incremental`.")

    takes_laws = relinearises = True

    @property
    def is_optimal(self) -> bool:  # type: ignore[override]
        return self.unroll is None

    def solve(self, window: Window) -> Solution:
        cost = self._cost(window.problem)
        if self.unroll is not None:
            steps = functools.partial(
                unrolled, optimiser=rule_of(self.optimiser), count=self.unroll
            )
            return self._solution(cost, _search(steps, cost), window.throw)
        restarts = self._restarts(cost)
        if self._suits_matrices(cost):
            dense = DenseNewton(self._goal(cost), is_wary=restarts is not None)
            quick = detached(lambda: dense.minimise(cost, cost.start))
            minimum = fall_back_if(
                is_held_back(quick),
                lambda: continued(quick, self._minimum(cost, restarts, window.jacobian)),
                lambda: quick,
            )
        else:
            minimum = self._minimum(cost, restarts, window.jacobian)
        minimum = jax.tree.map(lambda a: checkpoint_name(a, SOLVED), minimum)
        return self._solution(cost, minimum, window.throw)

    def _minimum(self, cost: Cost, restarts: Restarts | None, kept: KeptJacobian | None) -> Minimum:
        first, second = self._minimisers(cost, kept)
        minimise = (
            first.minimise if restarts is None else functools.partial(restarts.minimise, first)
        )
        minimum = detached(lambda: _search(minimise, cost))
        if second is None:
            return minimum
        return _handed_over(minimum, lambda x: detached(lambda: second.minimise(cost, x)))

    def covariance(self, problem: System, state: Vector) -> Covariance:
        return InverseHessian(problem, state, getattr(self, "trajectory", "auto"))

    def _cost(self, system: System) -> Cost:
        return Cost(system, "auto", equilibrate=self._is_scale_free)

    @property
    def _is_scale_free(self) -> bool:
        """An optimiser's step sizes are in the units that the user chose."""
        return self.optimiser is None and not self.unroll

    def _long_memory(self, window: Window) -> int:
        """How many pairs L-BFGS would keep, if that makes it the better minimiser; or else 0."""
        return 0

    def _minimisers(
        self, cost: Cost, kept: KeptJacobian | None = None
    ) -> tuple[Minimiser, GaussNewton | None]:
        """The first, and the one that takes over if it is held back.

        Gradients alone cannot fit a stiff problem, nor prove that they have.
        """
        goal, limit, window = self._goal(cost), self.max_iterations, cost.window
        # The Hessian is the identity but for a term of rank p, and the preconditioner adds as much.
        vectors = self._vectors(cost.start, 2 * goal.observations + 2)
        precondition = bool(self.precondition) and cost.has_background and vectors > 0
        inner = self.inner_iterations or limit
        newton = GaussNewton(goal, limit, self.outer_loops, inner, vectors, precondition)
        pairs, rows = self._long_memory(window), self._jacobian_rows(window)
        if not self._by_gradients(window):
            return replace(newton, precondition=True, jacobian_rows=rows) if rows else newton, None
        second = newton if _has_tangents(window) else None
        if self.optimiser is not None:
            return Descent(goal, limit, rule_of(self.optimiser)), second
        limit = min(limit, self.outer_loops * inner)
        first = LBFGS(goal, limit, SHORT, limit if second else None)
        if pairs:
            damp = damping(window.B) if self.precondition and window.B else None
            first = LBFGS(goal, limit, pairs, _PATIENCE if second else None, damp)
        if kept and self.precondition in (True, "jacobian") and jacobian.suits(kept, window):
            return Wide(first, kept), second
        return Wide(first, no_jacobian(cost.start, rows)) if rows else first, second

    def _by_gradients(self, window: Window) -> bool:
        if self.incremental or getattr(self, "inner_model", None):
            return False
        is_asked = self.optimiser or self.incremental is False or self.precondition == "jacobian"
        # Reweighting converges slowly, so laws go to L-BFGS too.
        return bool(is_asked or self._long_memory(window) or has_laws(window.problem))

    def _jacobian_rows(self, window: Window) -> int:
        """How many it has, if it is to be formed; or else 0."""
        if self.precondition == "jacobian":
            return jacobian.rows_of(window)
        is_free = self.precondition is True and self.optimiser is None and not on_cpu()
        return jacobian.rows_of(window) if is_free and jacobian.fits(window) else 0

    def _first_jacobian(self, window: Window, count: int) -> KeptJacobian | None:
        """What a cycle of so many windows hands from each to the next, if anything."""
        if self.optimiser or self.unroll or not self._by_gradients(window):
            return None
        if rows := self._jacobian_rows(window):
            return no_jacobian(jacobian.control_of(window), rows)
        is_free = self.precondition is True and self._long_memory(window)
        return jacobian.thrifty(window, count) if is_free else None

    def _suits_matrices(self, cost: Cost) -> bool:
        """Whether this is one of many small problems, whose iterations the user leaves to us."""
        system, chosen = (
            cost.window.problem,
            (self.incremental, self.optimiser, self.inner_iterations),
        )
        is_free = (
            all(a is None for a in chosen) and min(self.max_iterations, self.outer_loops) >= 200
        )
        is_small = tree.size(cost.start) <= LARGEST and not system.last_step
        is_plain = cost.has_background and not has_laws(system) and self.precondition != "jacobian"
        return (
            system.is_batched and is_free and is_small and is_plain and is_affordable(cost.window)
        )

    def _restarts(self, cost: Cost) -> Restarts | None:
        """A linear problem has one minimum, and laws with several have their own first stage."""
        system = cost.window.problem
        if not self.restarts or not cost.misfit.is_convex:
            return None
        is_plain = not is_costly(system.model, system.background, system.last_step)
        if is_plain and is_affine(lambda x: cost.window.observe(cost.state(x)), cost.start):
            return None
        rows = sum(tables.step_of_each(each).size for each in system.instruments)
        return Restarts(min(rows, system.last_step + 1), self.on_limit == "return")

    def _goal(self, cost: Cost) -> Goal:
        start, count = cost.start, tree.size(cost.window.values)
        # With no background, nothing bounds the Hessian below, and a small gradient says less.
        default = default_tolerance(start) if cost.has_background else tight_tolerance(start)
        tolerance = default if self.tolerance is None else self.tolerance
        # A Hessian with a unit diagonal and a smaller eigenvalue leaves the state undetermined.
        least = 1.0 if cost.has_background else (100 * epsilon(tree.dtype(start))) ** 0.5
        return Goal(tolerance, self.accuracy, count, least)

    def _solved_stepwise(self, system: System, report: bool) -> Stepped | None:
        laws = filter(None, map(tables.law, system.instruments))
        is_plain = type(self).solve is Variational.solve and self.unroll is None
        if not is_plain or any(law.needs_warm_start for law in laws):
            return None
        traces: Traces = {}
        learnt: list[Map | None] = []

        def minimise(attempt: Attempt, is_second: bool = False) -> Minimum:
            advance = functools.partial(self._advance, system, attempt, is_second)
            minimum, search = minimise_stepwise(advance, report)
            if not learnt:  # a later attempt is shorter, or has only a part of the window
                learnt.append(search.learnt)
            return minimum

        with reusing(traces):
            attempt, has_second = self._first_attempt(system)
            while int(attempt.number) != DONE:
                attempt = self._next_attempt(system, attempt, minimise(attempt))
            minimum = attempt.best
            if has_second:
                minimum = _handed_over(minimum, lambda x: minimise(attempt._replace(start=x), True))
        return Stepped(Partial(Variational._finish, self, minimum), learnt[0])

    def _parts(self, system: System) -> tuple[Cost, Restarts]:
        cost = self._cost(Window(self.pose(system)).problem)
        return cost, self._restarts(cost) or Restarts(0, True)

    @compiled
    def _first_attempt(self, system: System) -> tuple[Attempt, bool]:
        """And whether there is a second minimiser."""
        cost, restarts = self._parts(system)
        first, second = self._minimisers(cost)
        return restarts.first(first, cost, cost.start), second is not None

    @compiled
    def _next_attempt(self, system: System, attempt: Attempt, found: Minimum) -> Attempt:
        cost, restarts = self._parts(system)
        return restarts.after(attempt, found, cost)

    @compiled
    def _advance(
        self,
        system: System,
        attempt: Attempt,
        is_second: bool,
        search: Search | None,
        count: ArrayLike,
    ) -> tuple[Search, Minimum, Bool[Array, ""]]:
        """So many more points of a search, or with none its beginning; and if that is enough."""
        cost, restarts = self._parts(system)
        first, second = self._minimisers(cost)
        minimiser = cast(Minimiser, second if is_second else first)
        objective = restarts.objective(cost, attempt)
        if search is None:
            after = minimiser.begin(objective, attempt.start)
        else:
            end = search.history.length + count
            after = minimiser.go_on(
                objective, search, lambda now: (now.length >= end) | restarts.enough(attempt, now)
            )
        # With no weak types, or the second step would compile again.
        after = tree.typed(after, after)
        return after, minimiser.result(after), restarts.enough(attempt, after.history)

    def _finish(self, minimum: Minimum, window: Window) -> Solution:
        return self._solution(self._cost(window.problem), minimum, window.throw)

    def _solution(self, cost: Cost, minimum: Minimum, throw: bool) -> Solution:
        control, status = minimum.control, minimum.status
        if not cost.has_background:
            unseen = ~detached(lambda: _is_determined(cost, minimum.control))
            status = jnp.where(unseen & (status != Status.NOT_FINITE), Status.UNDETERMINED, status)
        if not self.unroll:
            cost = cost.shifted(control)
            J = cost.__call__ if self.derivative == "exact" else cost.quadratic(control)
            accuracy = max(tight_tolerance(cost.start), min(self.tolerance or 1, 1e-8))
            # A result that was asked for within a budget is differentiated as if it were final.
            found = failure(self, status) == Status.CONVERGED
            control = as_minimum(J, control, found, accuracy, throw, minimum.jacobian)
        kept = control if cost.has_background else None
        state, increment = cost.state(control), cost.increment(control)
        solution = Solution(state, status.astype(jnp.int32), *minimum[2:5], kept, increment)
        return solution._replace(jacobian=minimum.jacobian)


def _search(minimise: Callable[[Cost, Vector], Minimum], cost: Cost) -> Minimum:
    if cost.misfit.is_convex:
        return minimise(cost, cost.start)
    return in_two_stages(minimise, cost, cost.start)


def _handed_over(first: Minimum, minimise_from: Callable[[Vector], Minimum]) -> Minimum:
    def by_newton() -> Minimum:
        second = minimise_from(first.control)
        # A stall says more about a cost that is not smooth than whatever follows it.
        stalled = (first.status == Status.STALLED) & (second.status != Status.CONVERGED)
        status = jnp.where(stalled, first.status, second.status)
        return continued(first, second._replace(status=status))

    return fall_back_if(is_held_back(first), by_newton, lambda: first)


def _has_tangents(window: Window) -> bool:
    return has_tangents(jax.make_jaxpr(window.observe)(window.background).jaxpr)


def _is_determined(cost: Cost, control: Vector) -> Bool[Array, ""]:
    """A random right-hand side has a part in any null space, which no solve can remove."""
    hessian = cost.expand(control).hessian
    probe = tree.normal(jax.random.key(0), control)
    tolerance = 0.001 / tree.size(control) ** 0.5
    result = conjugate_gradients(
        hessian,
        probe,
        tolerance=tolerance,
        max_iterations=min(MAX_ITERATIONS, 20 * tree.size(control)),
        lanczos_vectors=default_lanczos_vectors(control),
    )
    # The solver's own residual drifts from the true one when the matrix is singular.
    residual = tree.norm(tree.add(probe, hessian(result.solution), -1))
    curvature = tree.norm(hessian(probe)) * tree.norm(result.solution) / tree.dot(probe, probe)
    resolved = curvature * jnp.finfo(curvature.dtype).eps < 0.01
    return (residual <= 10 * tolerance * tree.norm(probe)) & resolved


class Var3D(Variational):
    """Minimise the cost of observations at one time, in the control variable (Lorenc 1986).

    The operators may be nonlinear. The settings are those of `Var4D`.
    """

    def _cost(self, system: System) -> Cost:
        require_one_time(system, "Var3D")
        return super()._cost(system)


class Var4D(Variational, Windowed):  # type: ignore[override]
    """Fit a model trajectory to a window of observations (Le Dimet and Talagrand 1986).

    Args:
        incremental: if true, outer loops linearise, with conjugate gradients inside. If false,
            L-BFGS minimises the full nonlinear cost. By default L-BFGS takes costly models, and
            errors that are not Gaussian. It hands a stiff problem over to the outer loops.
        optimiser: any optax optimiser, for the full cost. Build it once: a new one compiles again.
        tolerance: stop when the gradient norm is this fraction of its first value, and the
            analysis is within √tolerance standard deviations of the minimum; or when rounding
            hides any further gain. By default 1e-6 in float32, and 1e-7 in float64 (1e-12 with
            no background).
        accuracy: in place of that, stop once J − J* ≤ accuracy² J*, where J* is the least cost.
            With 0.1, what is left is about a tenth of the error that the statistics imply.
        max_iterations: the limit on iterations, inner ones in all.
        on_limit: "return" makes the limits a budget. The result so far then comes back with
            `Status.MAX_ITERATIONS`, and any other failure still raises.
        outer_loops: the limit on outer loops.
        inner_iterations: the limit on iterations in one outer loop. L-BFGS has no such loops, and
            takes at most the product of these two limits.
        lanczos_vectors: residuals kept for re-orthogonalisation and eigenpairs. By
            default up to 64, within 16 MiB.
        precondition: "jacobian" forms the whole Jacobian in one wide adjoint pass, after which few
            iterations are left. "spectral" gives later outer loops the eigenpairs from earlier
            ones, and L-BFGS the spectrum of B. True takes the first where it fits on an
            accelerator, or where a long cycle can repay it, and otherwise the second.
        derivative: the Hessian in the implicit derivative of the analysis. "gauss-newton"
            neglects the curvature of the model and the operators, and costs less.
        unroll: take exactly this many steps of `optimiser`, or of Nesterov's method, and
            differentiate those steps. The optimiser may be a module with weights to learn. Short of
            the minimum, the status is `MAX_ITERATIONS`, which does not raise.
        restarts: a stationary point that may be no minimum is tried again from nearby. If the fit
            is far worse than the statistics allow, the window is also lengthened by stages, and
            the better result is kept.
        trajectory: what the adjoint keeps: "store" (everything), "recompute" (one state
            for each step) or "checkpoint" (about 2√steps states). "auto" goes by size.
        sub_window: with a `model_error`, the constraint is weak: an error of that covariance is
            added at each step, and stays the same for this many. "whole" makes it one bias.
        inner_model: a cheaper model of the same state and step, for the inner loops. Each outer
            loop still takes the full model's gradient, so the analysis is the same.
    """

    trajectory: Storage = eqx.field(default="auto", static=True, kw_only=True)
    inner_model: Model | None = eqx.field(
        default=None, kw_only=True, converter=lambda m: m and as_callable(m, "inner_model")
    )

    def __check_init__(self) -> None:
        check_choice(self.trajectory, "trajectory", STORAGES)
        if self.inner_model and (self.incremental is False or self.optimiser or self.unroll):
            raise InputError("inner_model is for the inner loops of the incremental method.")

    def _long_memory(self, window: Window) -> int:
        return long_memory(window, tree.size(self.initial(window.background)))

    def _cost(self, system: System) -> Cost:
        if self.inner_model is not None:
            with naming("inner_model"):
                fields = self.initial(system.background)
                check_model(self.inner_model, getattr(system.anchor, "state", fields))
        return Cost(system, self.trajectory, self.inner_model, equilibrate=self._is_scale_free)


def long_memory(window: Window, size: int) -> int:
    """A product with the Hessian costs no less than a gradient, and outer loops start afresh.

    So L-BFGS wins if it can keep most of its pairs, and the model costs more than they do.
    """
    is_large = size >= 2**10 and size * window.problem.last_step >= 2**15
    if window.B is None or has_laws(window.problem) or not is_large:
        return 0
    pairs = affordable(window.B.control_structure)
    return pairs if pairs >= SHORT else 0
