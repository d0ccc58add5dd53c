"""The iterations of the ensemble smoother in one window, in the members' span or point by point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dagrad._core import tree
from dagrad.analysis._base.geometry import Taper
from dagrad.analysis._base.window import Window
from dagrad.filters._base.ensemble import Members, centred
from dagrad.filters._base.local import local_analysis, transformed
from dagrad.grids.fields import GLOBAL
from dagrad.linalg.dense import einsum, matmul, positive_qr
from dagrad.linalg.members import Survivors
from dagrad.linalg.precision import epsilon, mean_and_anomalies, rarely
from dagrad.linalg.transforms import squares_badly, stable_transform, transform, weights
from dagrad.observations import tables

Predicted = Float[Array, "N p"]
_SETTLED = 0.01  # a step of this many standard deviations of the analysis ends the iterations
_RESOLVED = 100  # anomalies of fewer rounding errors than this tell little


class Step(NamedTuple):
    """Where an iteration leads."""

    weights: Any
    paths: Any  # a pytree of members
    expected: Predicted  # what those would predict, if all were linear
    moving: Bool[Array, ""]


def iterate(
    improve: Callable[[Any, Predicted], Step],
    first: Step,
    observe: Callable[[Any], Predicted],
    iterations: int,
    max_failed: float,
) -> tuple[Step, Int[Array, ""]]:
    """The last step, and the most members that failed in one. The first has been run already."""

    def body(carry: tuple[Step, Array], i: Array) -> tuple[tuple[Step, Array], None]:
        last, failed = carry

        def step() -> tuple[Step, Array]:
            predicted = jax.lax.cond(i == 0, lambda: last.expected, lambda: observe(last.paths))
            survivors = Survivors.of(predicted, max_failed)
            stands = (survivors.alive | ~survivors.enough)[:, None]
            after = improve(last.weights, jnp.where(stands, predicted, last.expected))
            return after, jnp.maximum(failed, survivors.failed)

        return jax.lax.cond(last.moving, step, lambda: carry), None

    return jax.lax.scan(body, (first, jnp.int32(0)), jnp.arange(iterations))[0]


def in_span(window: Window, paths: Any, first: Predicted) -> tuple[Callable[..., Step], Step]:
    """One w and T serve all: the members are the mean plus (T + w) times the anomalies."""
    N, whiten, layout = len(first), window.whitener(), tree.Layout(window.values)
    values, scale = tree.flatten(window.values), (len(first) - 1) ** 0.5
    flat, identity = jax.vmap(tree.flatten)(paths), jnp.eye(N, dtype=window.dtype)
    X = centred(flat)
    # With more members than unknowns, nonlinearity gives Y directions that X lacks. Those
    # are no sensitivity to the state, and would make the iterations wander.
    span = positive_qr(X)[0] if X.shape[1] < N - 1 else None
    least = jnp.minimum(_RESOLVED * epsilon(X.dtype) * abs(flat).max(0), abs(X).max(0) / 2)

    def improve(last: tuple[Array, Array, Array], predicted: Predicted) -> Step:
        (w, T, inverse), (mean, rest, Y) = last, mean_and_anomalies(predicted)
        # Undoing T gives the sensitivity to w, measured at the present spread. Members that
        # rounding has merged show none, so the first one stands in.
        merged = (abs(matmul(T, X)).max(0) < least).any()
        Y = jnp.where(merged, centred(first), matmul(inverse, Y)) / scale
        Y = Y if span is None else matmul(span, matmul(span.T, Y))
        Z, e = jax.vmap(whiten)(layout.unflatten(Y)), whiten(layout.unflatten(values - mean - rest))

        def by_factors() -> tuple[Array, Array, Array]:
            found = stable_transform(Z)
            return found.weights(e) - matmul(w, found.T.T, found.T), found.T, found.inverse

        def by_products() -> tuple[Array, Array, Array]:
            T, step, _ = weights(gram := matmul(Z, Z.T), matmul(Z, e) - w)
            return step, T, matmul(identity + gram, T)

        step, T, inverse = rarely(squares_badly(Z, e), by_factors, by_products)
        moving = (step**2).sum() + (matmul(step, Z) ** 2).sum() > _SETTLED**2
        expected = mean + matmul(scale * T + step, Y)
        return Step(
            (w + step, T, inverse), combined(T + (w + step) / scale, paths), expected, moving
        )

    start = jnp.zeros(N, window.dtype), identity, identity
    return improve, Step(start, paths, first, jnp.asarray(True))


def by_points(
    window: Window, paths: Any, first: Predicted, taper: Taper
) -> tuple[Callable[..., Step], Step]:
    """An LETKF of the paths, whose Y and d are found again about each analysis.

    To take a prediction back to the forecast, the transform at that observation's own place is
    undone. A linear problem with observations at the points thus gets just the LETKF's analysis.
    """
    (plan, positions), (N, p), scale = taper, first.shape, (len(first) - 1) ** 0.5
    values, present = tree.flatten(window.values), tree.flatten(window.present)
    independent = all(tables.variances(each) is not None for each in window.instruments)
    R, std = None if independent else window.R.entries(), tree.flatten(window.R.diagonal()) ** 0.5
    whiten, layout = jax.vmap(window.whitener()), tree.Layout(window.values)
    signs = jax.random.rademacher(jax.random.key(0), (N,), window.dtype)  # any serve
    identities = jnp.broadcast_to(jnp.eye(N, dtype=window.dtype), (p, N, N))

    def improve(last: tuple[Array, Array], predicted: Predicted) -> Step:
        W, (mean, rest, Y) = last[0], mean_and_anomalies(predicted)
        w = (W.sum(2) - 1) / N
        # Undoing T magnifies rounding as it does the signs. If that tells, the first Y stands in.
        both = jnp.stack([Y.T, jnp.broadcast_to(signs, (p, N))], -1)
        undone, magnified = jnp.moveaxis(jnp.linalg.solve(W - w[..., None], both), -1, 0)
        noise = epsilon(Y.dtype) * abs(predicted).max(0) * abs(magnified).max(1)
        resolved = _RESOLVED * noise <= abs(centred(first)).max(0)
        Y = jnp.where(resolved[:, None], undone, centred(first).T)
        d = values - mean - rest + (w * Y).sum(1)
        rows = jnp.column_stack([Y / scale, d])
        data = rows / std[:, None] if independent else rows

        def analysed(members: Members) -> tuple[Members, Array]:
            mean, rest, X = mean_and_anomalies(members)
            after, crowded, _ = local_analysis(plan, positions, present, data, R, X)
            if plan.has_global:
                Z = whiten(layout.unflatten(rows.T))
                after = jnp.where(plan.sites == GLOBAL, transform(X, Z[:N], Z[N])[0], after)
            return mean + (rest + after), crowded

        # The start and each row of model error are fields alike.
        fields = [a.reshape(N, -1, a.shape[-1]) for a in jax.tree.leaves(paths)]
        after, crowded = jax.vmap(analysed, 1, (1, 0))(jnp.hstack(fields))
        after = tree.Layout(tree.take(paths, 0)).unflatten(after.reshape(N, -1))
        # One after the other: on two cores, two batches of solves at once can wait on each other.
        usable = present & tree.finite(after)
        W = transformed(plan.capacity, R, plan, usable, positions, data, positions, identities)[0]
        step = (W.sum(2) - 1) / N - w
        sizes = scale**2 * (step**2).sum(1) + ((step * Y).sum(1) / std) ** 2
        expected = values - d + einsum("aj,aji->ia", Y, W)
        return Step((W, crowded.any()), after, expected, (present * sizes).mean() > _SETTLED**2)

    return improve, Step((identities, jnp.asarray(False)), paths, first, jnp.asarray(True))


def combined(W: Float[Array, "N N"], paths: Any) -> Any:
    """The mean, plus W times the anomalies."""

    def combine(members: Array) -> Array:
        mean, rest, X = mean_and_anomalies(members)
        return mean + (rest + einsum("ij,j...->i...", W, X))

    return jax.tree.map(combine, paths)
