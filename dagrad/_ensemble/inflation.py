"""Ways to make up for the spread that a small ensemble loses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dagrad._core.conversion import setting
from dagrad._core.tree import Scalar
from dagrad._ensemble.draws import Members
from dagrad._ensemble.geometry import Taper
from dagrad.errors import InputError
from dagrad.linalg.dense import column_sums, safe_sqrt

_UNCERTAINTY = 0.04  # of the logarithm of the variance factor, before each update
_QUICK = 0.1  # the same, for a filter that must find its factor before it loses the truth
_LARGEST = 3
LARGEST_WITH_Q = 1.05  # unasked, where a model error keeps the spread up already
_REACHED = 0.02  # of the largest change that an analysis makes
_OBSERVED = 0.9  # of the usual cut in variance


class Adaptive(eqx.Module):
    """What `inflation="adaptive"` becomes, since a string cannot pass through `jax.jit`."""


class Local(Adaptive):
    """Likewise for `inflation="local"`, with a factor for each place."""


class Protective(Adaptive):
    """What a filter with no stated inflation uses where it needs any.

    Its factor starts at 0, for "no evidence yet", and leaves the first analysis as it is.
    """

    largest: float = eqx.field(static=True)


def as_inflation(value: Any) -> Any:
    named = {"adaptive": Adaptive(), "local": Local()}
    if isinstance(value, Adaptive):
        return value
    if isinstance(value, str) and value not in named:
        raise InputError(
            f'inflation must be a factor such as 1.05, or "adaptive" or "local", not {value!r}.'
        )
    return named[value] if isinstance(value, str) else setting("inflation")(value)


def adapt(
    factor: Array,
    variance: Float[Array, " p"],
    d: Float[Array, " p"],
    taper: Taper | None = None,
    quick: bool = False,
) -> Array:
    """The next inflation factor, from the forecast's variances and the innovations, whitened.

    Each d has variance 1 + λ v, where v is the forecast's. This is one Kalman update of log λ
    by the score of that likelihood, in the manner of Anderson (2007) and Miyoshi (2011). With a
    taper, each entry of the state has its own λ, which only the observations near it inform.
    """
    share = variance / (1 + variance)
    terms = jnp.stack([share * (d**2 / (1 + variance) - 1), share**2]) / 2
    score, information = terms.sum(1) if taper is None else taper.sums(terms)
    change = score / ((_QUICK if quick else _UNCERTAINTY) ** -2 + information)
    return jnp.clip(factor * jnp.exp(jnp.minimum(change, 1) / 2), 1, _LARGEST)


def shared_out(
    factor: Scalar, boost: ArrayLike, after: Members, before: Members, Y: Members
) -> Array:
    """Each entry's part of an adaptive factor, from anomalies that a rescue widened by `boost`.

    It is whole where the analysis cut the variance as one observation does at its own place, and
    none where it cut none. There nothing would ever take the added spread away again.

    Precise observations call for large factors, which the entries between them cannot bear:
    their spread would grow at every analysis, and its noise would call for a larger factor
    still. So those get back at most half of the variance that they lost.
    """
    variance, then, now = (column_sums(each**2) for each in (Y, before, after))
    usual = (variance / (1 + variance)).sum() / jnp.maximum((variance > 0).sum(), 1).astype(Y.dtype)
    full = usual * then
    reach = jnp.clip((then - now) / jnp.where(full > 0, full, 1), 0, 1)
    each, most = (
        1 + (factor - 1) * reach,
        (then + now) / (2 * boost**2 * jnp.where(now > 0, now, 1)),
    )
    between = (usual > 0.5) & (reach < _OBSERVED) & (now > 0)
    return jnp.where(between, jnp.minimum(each, jnp.maximum(safe_sqrt(most), 1 / boost)), each)


def rescue_factor(variances: Float[Array, " p"], d: Float[Array, " p"], count: Array) -> Scalar:
    """A factor for the forecast anomalies: 1, unless the innovations are too large for chance."""
    variance = variances.sum()
    scatter = jnp.sqrt(2 * jnp.maximum(count + 2 * variance + (variances**2).sum(), 1))
    excess = (d**2).sum() - count - variance - 3 * scatter
    return jnp.sqrt(1 + jnp.clip(excess / jnp.where(variance > 0, variance, 1), 0, 3))


def within_reach(
    factor: ArrayLike,
    moved: Float[Array, " n"],
    spread: Float[Array, " n"],
    background: Float[Array, " n"] | None = None,
) -> Array:
    """The factor for each entry, given the squares of how far the observations move its error and
    of that error. Where they do not reach, nothing would ever take the added spread away again.

    They may reach it the next time, though. So given the `background` variances, an entry is spared
    only once it has been inflated beyond those.
    """
    moved, spread = jax.lax.stop_gradient((moved, spread))
    change = jnp.sqrt(moved / jnp.where(spread > 0, spread, 1))
    enough = _REACHED * jnp.minimum(change.max(), 0.05)
    share = jnp.minimum(change / jnp.where(enough > 0, enough, 1), 1)
    allowed = 0 if background is None else 1.001 * background * factor**2
    return 1 + jnp.where(spread > allowed, share, 1) * (factor - 1)


def relaxation_factor(after: Members, before: Members, share: Scalar) -> Float[Array, " m"]:
    """It gives anomalies back this share of the spread they lost (Whitaker and Hamill 2012)."""
    now, then = (safe_sqrt(column_sums(each**2)) for each in (after, before))
    return 1 + share * (then - now) / jnp.where(now > 0, now, 1)
