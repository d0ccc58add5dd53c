"""The iterative ensemble Kalman smoother (Bocquet and Sakov 2014)."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, as_count
from dagrad._core.tree import Scalar
from dagrad._ensemble.draws import Members, centred, sampler
from dagrad._ensemble.geometry import Taper, by_rows, if_localised, width_faults, widths
from dagrad._ensemble.positions import NOWHERE, of_rows, placed
from dagrad._ensemble.survivors import Survivors
from dagrad.analysis._base.screening import has_checks, screened_by
from dagrad.analysis._base.window import Window
from dagrad.filters._base.belief import Belief, Own
from dagrad.filters._base.ensemble import draw, own_states
from dagrad.filters._base.filter import Outcome, Steps
from dagrad.filters._base.gauss_newton import by_points, combined, in_span, iterate
from dagrad.filters._base.inflated import (
    Inflated,
    first_factor,
    first_variances,
    inflater,
    next_factor,
    settled,
    turned,
    where_reached,
)
from dagrad.filters._base.nodes import nodes_of
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.windows import (
    Fit,
    Windows,
    WindowSteps,
    check_window,
    no_fits,
    windows_of,
)
from dagrad.linalg.precision import mean_and_anomalies
from dagrad.observations import tables
from dagrad.observations.angles import together
from dagrad.system import Ingredients, System

_CROWDED = (
    "Under `jit` the observations near a point cannot be counted, and there is room for 256 at "
    "each time. Narrow the `half_width`, or build the Problem outside `jit`."
)


class _Paths(NamedTuple):
    """What fixes each member's trajectory through a window."""

    start: Members
    noise: Float[Array, "N length n"] | None  # the model error of step s is in row s % length
    own: Own | None = None


class _Lagged(NamedTuple):
    background: _Paths
    analysis: _Paths
    latest: Members  # the analysis at the last observation time
    inflation: Scalar
    done: Int[Array, ""]  # the last step that was assimilated
    own: Own | None = None  # of `latest`

    def as_belief(self) -> Belief:
        return Belief.of(self.latest, own=self.own)


class IterativeEnsembleSmoother(Inflated):
    """4D-Var in the span of an ensemble, with no adjoint, for strongly nonlinear forecasts.

    Gauss-Newton iterations fit the members at the start of a window to its new observations.
    Their model errors are fitted with them. Other settings are as in `ETKF`, less `rescue`.

    Args:
        window: its length in model steps; by default the mean spacing of the observation times.
        shift: the steps from one window to the next; by default its length. With fewer, the
            windows overlap, which keeps a long window nearly linear.
        iterations: the most in one window. They stop sooner once the mean has settled.
        half_width, vertical_half_width: localise the analysis, as in `LETKF` (Bocquet 2016). The
            taper does not move with the flow. So widen it, or give the observations `positions`
            upstream, where what they see was at the start of the window.
    """

    window: int | None = eqx.field(default=None, static=True, kw_only=True)
    shift: int | None = eqx.field(default=None, static=True, kw_only=True)
    iterations: int = eqx.field(default=10, static=True, kw_only=True)
    half_width: Any = eqx.field(default=None, kw_only=True, converter=widths("half_width"))
    vertical_half_width: Any = eqx.field(
        default=None, kw_only=True, converter=widths("vertical_half_width")
    )

    def __check_init__(self) -> None:
        check_window(self.window, self.shift)
        as_count(self.iterations, "iterations")

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from width_faults(self.half_width, self.vertical_half_width)

    @property
    def kind(self) -> str:
        return f"{super().kind}, with window={self.window} and shift={self.shift}"

    def _windows(self, problem: Ingredients, previous: Any) -> Windows:
        earlier = windows_of(previous)
        return Windows(problem, self.window if earlier is None else earlier.length, self.shift)

    def plan(self, problem: System, previous: Any) -> Any:
        windows = self._windows(problem, previous)
        geometry = if_localised(problem, self.half_width, self.vertical_half_width)
        if geometry is None:
            return windows
        sizes = [tables.shape(each)[1] for each in problem.instruments]
        p = sum(size * count for size, count in zip(sizes, windows.capacities, strict=True))
        nodes = nodes_of(problem, geometry, self.members, 1, None)
        capacity = min(p, nodes.capacity * sum(windows.capacities))
        return dataclasses.replace(nodes, windows=windows, capacity=capacity, sharding=None)

    def bind(self, system: StateSpace) -> Steps:
        return _IterativeSteps(settled(self, system), system).steps()


class _SolveReport(NamedTuple):
    failed: Int[Array, ""]
    unplaced: Bool[Array, ""]
    crowded: Bool[Array, ""]
    fits: list[Fit | None]


class _IterativeSteps(WindowSteps[_Lagged, _SolveReport]):
    def __init__(self, method: IterativeEnsembleSmoother, system: StateSpace) -> None:
        self.is_localised = not isinstance(system.plan, Windows)
        windows = system.plan.windows if self.is_localised else system.plan
        no = jnp.asarray(False)
        super().__init__(system, windows, _SolveReport(jnp.int32(0), no, no, no_fits(system)))
        self.method, self.every = method, jnp.arange(method.members)
        self.inflate = inflater(method, system)
        self.draws = system.noise(lambda Q: sampler(Q, method.members))
        self.first_variances = first_variances(method, system, self.is_localised)
        self.rows = max(windows.length, 1)

    def begin(self) -> _Lagged:
        members, errors = draw(self.system, self.method.members), None
        if self.draws is not None:
            errors = jax.vmap(self._noise, out_axes=1)(jnp.arange(self.rows))
        paths = _Paths(members, errors, own_states(self.system, members))
        factor = first_factor(self.method, self.system, self.is_localised)
        return _Lagged(paths, paths, members, factor, jnp.int32(-1), paths.own)

    def forecast(self, state: _Lagged, step: Array) -> _Lagged:
        return self.windows.slide(self._slide, state, step)

    def solve(self, state: _Lagged, now: TimeSlot) -> tuple[_Lagged, _SolveReport]:
        method, system, before = self.method, self.system, state.analysis
        start = self.windows.start(now.step)
        problem, last = self.windows.problem(system, now, tree.take(before.own or before.start, 0))
        window = Window(problem)
        predict = functools.partial(self._predicted, window, start)
        before, first, failed = self._mended(before, predict(before.own, before))
        if has_checks(problem):
            moments = (
                tree.unflatten(a, window.values) for a in (first.mean(0), first.var(0, ddof=1))
            )
            window = Window(screened_by(window, *moments))
            predict = functools.partial(self._predicted, window, start)
            first = jnp.where(tree.flatten(window.present), first, 0)

        taper, report = None, self._no_report
        if self.is_localised:
            taper, unplaced = _taper(system, now, window)
            steps = by_points(window, before._replace(own=None), first, taper)
            report = report._replace(unplaced=unplaced.found)
        else:
            steps = in_span(window, before._replace(own=None), first)
        again = functools.partial(predict, before.own)
        found, later = iterate(*steps, again, method.iterations, method.max_failed)
        crowded = found.weights.crowded if self.is_localised else report.crowded

        std = tree.flatten(window.R.diagonal()) ** 0.5
        mean, rest, Y = mean_and_anomalies(first)
        Y = Y / std / (method.members - 1) ** 0.5
        d = (tree.flatten(window.values) - mean - rest) / std
        factor = next_factor(method, state.inflation, Y, d, taper)
        after = self._spread(found.paths, before, factor, now.step)
        if before.noise is not None and after.noise is not None:
            # Steps after the last observation learn nothing.
            fitted = (jnp.arange(self.rows) - start) % self.rows < last - start
            after = after._replace(noise=jnp.where(fitted[:, None], after.noise, before.noise))
        after = tree.where(tree.flatten(window.present).any(), after, before)
        report = report._replace(failed=failed + later, crowded=crowded)
        if any(report.fits):
            means = first.mean(0), jnp.nanmean(predict(after.own, after), 0)
            fits = self.windows.fits(
                now, window, *(tree.unflatten(a, window.values) for a in means)
            )
            report = report._replace(fits=fits)
        return _Lagged(before, after, after.start, factor, last, after.own), report

    def outcome(self, state: _Lagged, report: _SolveReport, now: TimeSlot) -> Outcome:
        both = tree.stack([state.background, state.analysis])
        both = jax.vmap(self._onwards, (0, None))(both, now.step)
        both, _, lost = jax.vmap(self._mended)(both._replace(noise=None))
        before, after = tree.take(both, 0), tree.take(both, 1)
        faults = [Fault(report.unplaced, NOWHERE), Fault(report.crowded, _CROWDED)]
        return Outcome(
            state._replace(latest=after.start, own=after.own),
            Belief.of(before.start, own=before.own),
            inflation=state.inflation,
            faults=faults if self.is_localised else (),
            failed_members=jnp.maximum(report.failed, lost[1]),
            fits=report.fits,
        )

    def belief(self, state: _Lagged, step: Array) -> Belief:
        paths = self._mended(self._onwards(state.analysis, step)._replace(noise=None))[0]
        return Belief.of(paths.start, own=paths.own)

    def _noise(self, step: Array) -> Members:
        assert self.draws is not None
        return centred(self.draws(step)(self.system.key("model", step)))

    def _advance(self, path: _Paths, member: Array, own: PyTree, step: Array) -> PyTree:
        """One step of one member, with its path's model error."""
        own = self.system.step(own, step, member)
        return own if path.noise is None else self.system.add(own, path.noise[step % self.rows])

    def _reached(self, paths: _Paths, own: PyTree) -> _Paths:
        return paths._replace(start=jax.vmap(self.system.read)(own), own=paths.own and own)

    def _slide(self, paths: _Paths, step: Array) -> _Paths:
        advance = jax.vmap(self._advance, (0, 0, 0, None))
        paths = self._reached(paths, advance(paths, self.every, paths.own or paths.start, step))
        if paths.noise is None:
            return paths
        fresh = self._noise(step + self.rows)
        return paths._replace(noise=paths.noise.at[:, step % self.rows].set(fresh))

    def _onwards(self, paths: _Paths, step: Array) -> _Paths:
        def one(path: _Paths, member: Array) -> PyTree:
            model = functools.partial(self._advance, path, member)
            return self.windows.onwards(model, path.own or path.start, step)

        return self._reached(paths, jax.vmap(one)(paths, self.every))

    def _predicted(self, window: Window, start: Array, own: PyTree, paths: _Paths) -> Members:
        system = self.system

        def observe(path: _Paths, member: Array, own: PyTree) -> Float[Array, " p"]:
            def model(x: PyTree, step: Array) -> PyTree:
                return system.unpacked(self._advance(path, member, system.packed(x), start + step))

            at = system.starting_from(system.put(own, path.start))
            problem = dataclasses.replace(window.problem, model=model, anchor=at.anchor)
            return tree.flatten(Window(problem).observe(at.background))

        found = jax.vmap(observe)(paths._replace(own=None), self.every, own)
        return together(found, tree.flatten(window.values), tables.all_periods(window.instruments))

    def _mended(self, paths: _Paths, predicted: PyTree = None) -> tuple[_Paths, PyTree, Array]:
        """Without the members that failed, and with how many those are."""
        survivors = Survivors.of((paths.start, predicted), self.method.max_failed)

        def mend(given: tuple[_Paths, PyTree]) -> tuple[_Paths, PyTree]:
            after, seen = survivors.each_refilled((given[0]._replace(own=None), given[1]))
            return self._within(after, tree.take(paths.own, survivors.donors)), seen

        return *survivors.mended((paths, predicted), mend), survivors.failed

    def _within(self, paths: _Paths, own: Own | None) -> _Paths:
        return paths._replace(own=own and jax.vmap(self.system.put)(own, paths.start))

    def _spread(self, after: _Paths, before: _Paths, factor: Array, step: Array) -> _Paths:
        """The analysis, turned and inflated."""
        factor = where_reached(factor, after.start, before.start, self.first_variances)
        if self.method.rotate:
            identity = jnp.eye(self.method.members, dtype=self.system.dtype)
            after = combined(turned(self.method, self.system, step, identity), after)
        after = after._replace(start=self.inflate(after.start, before.start, factor, step))
        return self._within(after, before.own)


def _taper(system: StateSpace, now: TimeSlot, window: Window) -> tuple[Taper, Fault]:
    """For all the observations of a window, in its order."""
    plan, counts = system.plan, system.plan.windows.capacities
    rows = [
        jnp.minimum(each.first + jnp.arange(count), tables.shape(each.instrument)[0] - 1)
        for each, count in zip(now.readings, counts, strict=True)
    ]
    present = tree.flatten(window.present)
    places, unplaced = placed(of_rows(system.problem, plan, rows), present, plan)
    return Taper(by_rows(plan, system.instruments, counts), places), unplaced
