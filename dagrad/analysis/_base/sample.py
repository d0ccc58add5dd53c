"""An ensemble after one run of its simulator, and its correction by the Kalman gain."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dagrad._core import tree
from dagrad._ensemble.draws import Members, centred
from dagrad._ensemble.gain import MAX_TAPERED, by_width, gain, gain_rows, serially, tapered_gain
from dagrad._ensemble.geometry import Taper
from dagrad._ensemble.survivors import Survivors
from dagrad._tracing.branches import fall_back_if
from dagrad._tracing.rules import vanishing
from dagrad.analysis._base.window import Window
from dagrad.linalg.dense import matmul
from dagrad.linalg.maps import batch_size, transpose
from dagrad.linalg.precision import epsilon, is_harmful, is_single, mean_and_anomalies
from dagrad.observations import tables
from dagrad.observations.angles import together

Change = Callable[[Float[Array, "N b"], Array], Float[Array, "N b"]]
_MAGNIFIED = 30  # the most that one product may multiply the rounding of the members by
_CHANCE = 0.25  # of its variance, the most that an unknown may lose to chance correlations


class Sample:
    """N members and their fit to all p observations, as an `EnsembleMethod` gets them.

    Members that failed have been replaced from the others. A missing value is 0.

    Attributes:
        departures: y − H(member), as a row for each member.
        noise: a draw from R for each member, with a mean of zero over the members.
    """

    def __init__(
        self,
        window: Window,
        members: Members,
        predicted: Float[Array, "N p"],
        key: PRNGKeyArray,
        survivors: Survivors,
        taper: Taper | None,
        threshold: Array | None,
    ) -> None:
        self._window, self._members, self._survivors = window, members, survivors
        self._taper, self._threshold = taper, threshold
        self._whitener = window.whitener()
        values, periods = tree.flatten(window.values), tables.all_periods(window.instruments)
        self.departures = survivors.mended(values - together(predicted, values, periods))
        draws = jax.vmap(lambda key: tree.flatten(window.masked(window.R.sample(key))))
        self.noise = centred(draws(jax.random.split(key, len(members))))
        # Rounding at the size of the predictions acts as an error in the observations.
        std, fine = tree.flatten(window.R.diagonal()) ** 0.5, epsilon(values.dtype)
        self._lost = is_harmful(fine * abs(values), std, 0 * std)

    def corrected(self, innovations: Float[Array, "N p"], factor: ArrayLike = 1) -> Members:
        """Each member as a flat row, plus the ensemble's gain times its own innovation.

        Args:
            innovations: a row for each member, in the observations' units.
            factor: the gain is that for this multiple of R.
        """
        Y = -centred(self.departures) / (len(innovations) - 1) ** 0.5
        threshold = self._least_correlation(Y)
        Y, D = Y / factor**0.5, innovations / factor**0.5
        if self._taper is not None or is_single(Y.dtype):
            after, lost = self._in_blocks(Y, D, threshold)
        else:
            whiten, centring = jax.vmap(self._whitened), centred(jnp.eye(len(Y), dtype=Y.dtype))
            W = gain(whiten(Y), whiten(D))(centring)
            needs_care = (self._survivors.failed > 0) | (abs(W).sum(1).max() > _MAGNIFIED)
            after, lost = fall_back_if(
                needs_care | (threshold is not None and threshold > 0),
                lambda: self._in_blocks(Y, D, threshold),
                lambda: (_at_once(W, self._members), jnp.asarray(False)),
            )
        self._lost |= lost
        return after

    def _in_blocks(self, Y: Members, D: Members, threshold: Array | None) -> tuple[Members, Array]:
        (N, n), p = self._members.shape, D.shape[1]
        plain = self._taper is None and threshold is None
        change = self._change(Y, D, threshold)
        size = batch_size(n, (2 * N if plain else 2 * N + p) * Y.dtype.itemsize)

        # In place, a few columns at a time, so that a large ensemble is held only once more.
        def correct(i: Array, carry: tuple[Members, Array]) -> tuple[Members, Array]:
            start = jnp.minimum(i * size, n - size)
            before = self._survivors.mended(
                jax.lax.dynamic_slice_in_dim(self._members, start, size, 1)
            )
            mean, _, X = mean_and_anomalies(before)
            moved = change(X, start + jnp.arange(size))
            lost = _is_blurred(*jax.lax.stop_gradient((mean, X, X + moved)))
            after = jax.lax.dynamic_update_slice_in_dim(carry[0], before + moved, start, 1)
            return after, carry[1] | lost

        start = jnp.zeros_like(self._members), jnp.asarray(False)
        return jax.lax.fori_loop(0, -(-n // size), jax.checkpoint(correct), start)

    def _whitened(self, row: Float[Array, " p"]) -> Float[Array, " q"]:
        return self._whitener(tree.unflatten(row, self._window.values))

    def _least_correlation(self, Y: Float[Array, "N p"]) -> Array | None:
        """If none is stated, the usual one where the members are too few, and else 0 or None.

        By chance alone, an unknown loses the share of its variance that the degrees of freedom for
        signal are of N − 1.
        """
        (N, n), p = self._members.shape, Y.shape[1]
        are_enough = n < N or p <= _CHANCE * N
        if self._threshold is not None or self._taper is not None or are_enough:
            return self._threshold
        Z = jax.lax.stop_gradient(jax.vmap(self._whitened)(Y))
        signal = (Z * gain_rows(Z)).sum() * (N - 1) ** 0.5
        return (signal > _CHANCE * (N - 1)) * jnp.asarray(min(3 / N**0.5, 0.7), Y.dtype)

    def _change(self, Y: Members, D: Members, threshold: Array | None) -> Change:
        """A function from some columns of the anomalies, and their indices, to their increments."""
        taper, p, whiten = self._taper, Y.shape[1], jax.vmap(self._whitened)
        if taper and taper.geometry.has_one_width and threshold is None and p <= MAX_TAPERED:
            return self._by_tapered_covariances(Y, D, taper)

        def by_tapered_gain(X: Array, i: Array) -> Array:
            K = matmul(G.T, X) * (1 if taper is None else taper.to_state(i, jnp.arange(p)[:, None]))
            if threshold is not None:
                correlations = abs(matmul(_unit(Y).T, _unit(X)))
                ratio = correlations / jnp.maximum(threshold, epsilon(X.dtype))
                rise = jnp.clip(1.5 * ratio - 1, 0, 1)
                K *= rise**2 * (3 - 2 * rise)
            return matmul(D, K)

        if taper is None and threshold is None:
            plain = gain(whiten(Y), whiten(D))
            return lambda X, _: plain(X)
        G = jax.vmap(transpose(self._whitened, Y[0]))(gain_rows(whiten(Y)))  # K = XᵀG
        if taper is not None or threshold is None:
            return by_tapered_gain
        plain = gain(whiten(Y), whiten(D))
        return lambda X, i: fall_back_if(
            threshold > 0, lambda: by_tapered_gain(X, i), lambda: plain(X)
        )

    def _by_tapered_covariances(self, Y: Members, D: Members, taper: Taper) -> Change:
        window = self._window
        together = tapered_gain(Y, D, window.R.entries(), taper)
        if any(tables.variances(each) is None for each in window.instruments):
            self._lost |= together.imprecise
            return together
        self._lost |= by_width(taper, lambda: jnp.asarray(False), lambda: together.imprecise)
        std = tree.flatten(window.R.diagonal()) ** 0.5
        return lambda X, i: by_width(
            taper, lambda: serially(X, Y / std, D / std, taper, i).change, lambda: together(X, i)
        )


def _at_once(W: Float[Array, "N N"], members: Members) -> Members:
    """By one product, whose rows sum to zero and so take the members' mean away."""
    moved, first = matmul(W, members), members[0]
    is_fixed, _ = jax.lax.scan(
        lambda same, row: (same & (row == first), None), first == first, members
    )
    return members + jnp.where(is_fixed, vanishing(moved), moved)


def _unit(columns: Members) -> Members:
    sizes = (columns**2).sum(0)
    return columns * jax.lax.rsqrt(jnp.where(sizes > 0, sizes, 1))


def _is_blurred(mean: Array, before: Members, after: Members) -> Array:
    """Whether the members' rounding, or that of the spread that was taken away, does harm."""
    if not is_single(mean.dtype):
        return jnp.asarray(False)
    f, a = before.std(0), after.std(0)
    return is_harmful(
        (f > 0) * epsilon(mean.dtype) * (abs(mean) + 4 * f + abs(after.mean(0))), a, 0 * a
    )


def is_imprecise(sample: Sample) -> Array:
    return sample._lost  # noqa: SLF001
