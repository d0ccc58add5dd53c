"""The iterative ensemble Kalman smoother (Bocquet and Sakov 2014)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dagrad._core import tree
from dagrad._core.checks import as_count
from dagrad._core.partition import replaced
from dagrad._core.tree import Scalar, Vector
from dagrad.analysis._base.window import Window
from dagrad.filters._base.belief import Belief, Own
from dagrad.filters._base.ensemble import Members, centred, draw, own_states
from dagrad.filters._base.ensemble_filter import Inflated
from dagrad.filters._base.filter import Outcome, Steps
from dagrad.filters._base.randomness import sampler
from dagrad.filters._base.state_space import StateSpace
from dagrad.filters._base.time_slot import TimeSlot
from dagrad.filters._base.windows import Windows, check_window
from dagrad.linalg.dense import einsum, matmul, positive_qr
from dagrad.linalg.precision import epsilon, mean_and_anomalies, rarely
from dagrad.linalg.transforms import squares_badly, stable_transform, weights
from dagrad.observations import tables
from dagrad.observations.angles import together
from dagrad.problem import Problem

_SETTLED = 0.01  # a step of this many standard deviations of the analysis ends the iterations
_RESOLVED = 100  # anomalies of fewer rounding errors than this tell little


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
    """

    window: int | None = eqx.field(default=None, static=True, kw_only=True)
    shift: int | None = eqx.field(default=None, static=True, kw_only=True)
    iterations: int = eqx.field(default=10, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_window(self.window, self.shift)
        as_count(self.iterations, "iterations")

    @property
    def kind(self) -> str:
        return f"an ensemble of {self.members}, with window={self.window} and shift={self.shift}"

    def plan(self, problem: Problem, previous: Windows | None) -> Windows:
        return Windows(problem, previous.length if previous else self.window, self.shift)

    def bind(self, system: StateSpace) -> Steps:
        N, every, inflate = self.members, jnp.arange(self.members), self._inflater(system)
        plan, draws = system.plan, system.noise(lambda Q: sampler(Q, N))
        rows = max(plan.length, 1)

        def noise(step: Array) -> Members:
            assert draws is not None
            return centred(draws(step)(system.key("model", step)))

        def advance(path: _Paths, member: Array, own: Any, step: Array) -> Any:
            """One step of one member, with its path's model error."""
            own = system.step(own, step, member)
            return own if path.noise is None else system.add(own, path.noise[step % rows])

        def reached(paths: _Paths, own: Any) -> _Paths:
            return paths._replace(start=jax.vmap(system.read)(own), own=paths.own and own)

        def slide(paths: _Paths, step: Array) -> _Paths:
            own = jax.vmap(advance, (0, 0, 0, None))(paths, every, paths.own or paths.start, step)
            if (paths := reached(paths, own)).noise is None:
                return paths
            return paths._replace(noise=paths.noise.at[:, step % rows].set(noise(step + rows)))  # type: ignore

        def begin() -> _Lagged:
            members = draw(system, N)
            errors = None if draws is None else jax.vmap(noise, out_axes=1)(jnp.arange(rows))
            paths, one = (
                _Paths(members, errors, own_states(system, members)),
                jnp.ones((), system.dtype),
            )
            return _Lagged(paths, paths, members, one, jnp.int32(-1), paths.own)

        def solve(state: _Lagged, now: TimeSlot) -> _Lagged:
            start, before = plan.start(now.step), state.analysis
            problem, last = plan.problem(system, now, tree.take(before.own or before.start, 0))
            window, varied = Window(problem), before._replace(own=None)

            def observe(path: _Paths, member: Array, own: Any) -> Vector:
                def model(x: Any, step: Array) -> Any:
                    return system.unpacked(advance(path, member, system.packed(x), start + step))

                at = system.starting_from(system.put(own, path.start))
                return Window(replaced(problem, model=model, view=at.view)).observe(at.background)

            W, first = self._iterate(
                window, varied, lambda p: jax.vmap(observe)(p, every, before.own)
            )
            factor = self._factor(state.inflation, *first)
            W = self._turned(W, system, now.step)
            after = _combine(W, varied)
            after = after._replace(start=inflate(after.start, before.start, factor, now.step))
            if before.noise is not None and after.noise is not None:
                # Steps after the last observation learn nothing.
                fitted = (jnp.arange(rows) - start) % rows < last - start
                after = after._replace(noise=jnp.where(fitted[:, None], after.noise, before.noise))
            own = before.own and jax.vmap(system.put)(before.own, after.start)
            after = tree.where(tree.flatten(window.present).any(), after._replace(own=own), before)
            return _Lagged(before, after, after.start, factor, last, after.own)

        def analyse(state: _Lagged, now: TimeSlot) -> Outcome:
            state = jax.lax.cond(now.step > state.done, lambda s: solve(s, now), lambda s: s, state)
            both = tree.stack([state.background, state.analysis])
            both = jax.vmap(onwards, (0, None))(both, now.step)
            before, after = (tree.take(both, i) for i in (0, 1))
            state = state._replace(latest=after.start, own=after.own)
            return Outcome(
                state, Belief.of(before.start, own=before.own), inflation=state.inflation
            )

        def onwards(paths: _Paths, step: Array) -> _Paths:
            def one(path: _Paths, member: Array) -> Any:
                model = functools.partial(advance, path, member)
                return plan.onwards(model, path.own or path.start, step)

            return reached(paths, jax.vmap(one)(paths, every))

        def belief(state: _Lagged, step: Array) -> Belief:
            paths = onwards(state.analysis, step)
            return Belief.of(paths.start, own=paths.own)

        return Steps(begin, functools.partial(plan.slide, slide), analyse, belief)

    def _iterate(
        self, window: Window, paths: _Paths, observe: Callable[[_Paths], Vector]
    ) -> tuple[Float[Array, "N N"], Any]:
        """The weights of the analysis members, and the first whitened anomalies and innovations."""
        N, whiten, layout = self.members, window.whitener(), tree.Layout(window.values)
        values, periods = tree.flatten(window.values), tables.all_periods(window.instruments)
        scale, std = (N - 1) ** 0.5, jnp.sqrt(tree.flatten(window.R.diagonal()))
        flat, identity = jax.vmap(tree.flatten), jnp.eye(N, dtype=window.dtype)
        X = centred(flat(paths))
        # With more members than unknowns, nonlinearity gives Y directions that X lacks. Those
        # are no sensitivity to the state, and would make the iterations wander.
        span = positive_qr(X)[0] if X.shape[1] < N - 1 else None

        least = _RESOLVED * epsilon(X.dtype) * abs(flat(paths)).max(0)
        spread = abs(X).max(0)

        def improve(w: Array, T: Array, inverse: Array, first: Array) -> tuple[Any, Any]:
            predicted = flat(observe(_combine(T + w / scale, paths)))
            mean, rest, Y = mean_and_anomalies(together(predicted, values, periods))
            # Undoing T gives the sensitivity to w, measured at the present spread.
            Y = matmul(inverse, Y) / scale
            Y = Y if span is None else matmul(span, matmul(span.T, Y))
            # Members that rounding has merged show no sensitivity, so the first one stands in.
            merged = (abs(matmul(T, X)).max(0) < jnp.minimum(least, spread / 2)).any()
            Y = jnp.where(merged, first * std, Y)
            d = values - mean - rest
            Z, e = jax.vmap(whiten)(layout.unflatten(Y)), whiten(layout.unflatten(d))

            def by_factors() -> tuple[Array, Array, Array]:
                found = stable_transform(Z)
                step = found.weights(e) - matmul(w, found.T.T, found.T)
                return step, found.T, found.inverse

            def by_products() -> tuple[Array, Array, Array]:
                T, step, _ = weights(gram := matmul(Z, Z.T), matmul(Z, e) - w)
                return step, T, matmul(identity + gram, T)

            step, T, inverse = rarely(squares_badly(Z, e), by_factors, by_products)
            moving = (step**2).sum() + (matmul(step, Z) ** 2).sum() > _SETTLED**2
            return (w + step, T, inverse, moving), (Y / std, d / std)

        def body(carry: Any, i: Array) -> tuple[Any, None]:
            def step() -> Any:
                (w, T, inverse, _), (first, _) = carry
                after, data = improve(w, T, inverse, first)
                return after, tree.where(i == 0, data, carry[1])

            return jax.lax.cond(carry[0][3], step, lambda: carry), None

        start = (jnp.zeros(N, window.dtype), identity, identity, jnp.asarray(True))
        data = jnp.zeros((N, len(std)), window.dtype), jnp.zeros_like(std)
        ((w, T, _, _), first), _ = jax.lax.scan(body, (start, data), jnp.arange(self.iterations))
        return T + w / scale, first


def _combine(W: Float[Array, "N N"], paths: _Paths) -> _Paths:
    """The mean, plus W times the anomalies."""

    def combined(members: Array) -> Array:
        mean, rest, X = mean_and_anomalies(members)
        return mean + (rest + einsum("ij,j...->i...", W, X))

    return jax.tree.map(combined, paths)
