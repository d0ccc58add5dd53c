"""Where to observe next."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import as_count, naming, output_of
from dagrad._core.limits import check_count
from dagrad._core.partition import replaced
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.driver import Analysis, as_accuracy, judged, laplace_of, solved_in
from dagrad.analysis._base.posterior import EXACT_VARIANCES
from dagrad.analysis._base.window import Forced, Path, Window
from dagrad.analysis._posterior.laplace import Laplace
from dagrad.analysis._posterior.quantities import as_quantities, moments
from dagrad.diagnostics.feedback import groups_of
from dagrad.errors import InputError
from dagrad.linalg.dense import matmul, safe_sqrt, whiten
from dagrad.linalg.maps import tabulate
from dagrad.linalg.precision import epsilon
from dagrad.observations.instrument import Observations
from dagrad.prepare import instruments_on
from dagrad.system import System, as_given

Groups: TypeAlias = Int[Array | np.ndarray, "g most"]  # the values of each, and then −1


class Choice(eqx.Module):
    """The result of `choose_observations`.

    Attributes:
        gain: the share of the target's variance that each candidate would remove on its own.
        chosen: the numbers of the best candidates, each given those before it.
        std: the target's error now, and after each of those.
        names: of the candidates in the order of `gain`, if they are groups.
    """

    gain: Float[Array, " g"]
    chosen: Int[Array, " count"]
    std: Float[Array, " count+1"]
    names: tuple[object, ...] | None = eqx.field(static=True)

    @property
    def best(self) -> list[object]:
        """The names of those that were chosen, or else their numbers."""
        return [i if self.names is None else self.names[i] for i in self.chosen.tolist()]


def choose_observations(
    analysis: Analysis,
    candidates: Observations | Sequence[Observations],
    target: Callable[[PyTree], PyTree],
    *,
    count: int = 1,
    by: str | list[str] | None = None,
    accuracy: float = 0.001,
) -> Choice:
    """Rank observations that could be made by how far they would cut the error of a target.

    It costs what `Analysis.uncertainty` does for all their values, of which there may be 8,192.

    Args:
        candidates: their operators, times and errors. Any finite values serve.
        target: as in `Analysis.uncertainty`. Of several quantities, the summed variance counts.
        count: how many to choose, one after another.
        by: as in `desroziers`. With "station", a candidate is all the values of one station.
        accuracy: of the standard errors that it works from.
    """
    laplace = laplace_of(analysis, "choose_observations")
    if laplace.is_stacked:
        raise InputError("EnVar knows its error only at the times that were observed; use Var4D.")
    given = [candidates] if isinstance(candidates, Observations) else list(candidates)
    if not given or not all(isinstance(each, Observations) for each in given):
        raise InputError("candidates must be an `Observations`, or a list of one or more.")
    rows, size = tuple(each.rows for each in given), sum(each.values.size for each in given)
    check_count(size, EXACT_VARIANCES, "candidate values", "Merge those of a site into their mean.")
    names, codes = (None, np.arange(size)) if by is None else groups_of(given, list(rows), by)
    groups = _members(codes)
    if as_count(count, "count") > len(groups):
        raise InputError(f"There are {len(groups)} candidates, so {count} cannot be chosen.")
    with naming("candidates"):
        prepared = instruments_on(solved_in(analysis, "it").system, given)
        system = replaced(laplace.system, observations=prepared)
        _check_times(system, laplace)
        output_of(Window(system).observe, "operator", laplace.unknowns)
    # Where each given value lies among the flattened tables, or −1 if it is left out.
    tables = [each.values for each in system.instruments]
    numbers = tree.unflatten(jnp.arange(tree.size(tables)), tables)
    order = tree.flatten(as_given(system, rows, numbers, -1)).astype(int)
    target = as_quantities(target, "target", laplace)
    gain, chosen, std = _choice(
        laplace, system, target, order, groups, count, as_accuracy(accuracy)
    )
    gain, std = judged(analysis, (gain, std))
    return Choice(gain, chosen, std, None if names is None else tuple(names))


def _members(codes: Int[np.ndarray, " m"]) -> Groups:
    members = [np.flatnonzero(codes == group) for group in range(codes.max() + 1)]
    most = max(map(len, members))
    return np.array([np.pad(each, (0, most - len(each)), constant_values=-1) for each in members])


def _check_times(system: System, laplace: Laplace) -> None:
    if system.last_step and system.model is None:
        raise InputError("they are at later steps, but the problem has no model.")
    has_path = isinstance(laplace.unknowns, Forced | Path)
    if has_path and system.last_step > laplace.system.last_step:
        raise InputError("with model errors or a path as unknowns, they must lie in the window.")


@compiled
def _choice(
    laplace: Laplace,
    system: System,
    target: Callable,
    order: Int[Array, " m"],
    groups: Groups,
    count: int,
    accuracy: float,
) -> tuple[Array, Array, Array]:
    window = Window(system)

    def both(x: PyTree) -> tuple[Array, Array]:
        return tree.flatten(window.observe(x))[order], tree.flatten(target(laplace.state(x)))

    (predicted, _), units, scaled = moments(laplace, both, accuracy)
    C = units[:, None] * scaled * units
    m, usable = len(order), jnp.isfinite(predicted) & (order >= 0)
    C = C.at[:m, :m].add(window.R.dense()[order][:, order])
    kept = jnp.ones(len(C), bool).at[:m].set(usable)
    C = jnp.where(kept[:, None] & kept, C, 0)
    groups, counted = jnp.asarray(groups), usable[groups] & (groups >= 0)

    def explained(C: Array, group: Array, columns: slice) -> Array:
        """E, where observing the group takes EᵀE from those columns of the covariance."""
        i, there = groups[group], counted[group]
        own = jnp.where(there[:, None] & there, C[i[:, None], i], jnp.eye(len(i), dtype=C.dtype))
        return whiten(jnp.linalg.cholesky(own), there[:, None] * C[:, columns][i])

    def choose(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        C, is_taken = now

        def gain(group: Array) -> Array:
            return (explained(C, group, slice(m, None)) ** 2).sum()

        gains = tabulate(gain, len(groups), 4 * C.itemsize * groups.shape[1] ** 2)
        best = jnp.argmax(jnp.where(is_taken, -1, gains))
        E = explained(C, best, slice(None))
        C -= matmul(E.T, E)
        return (C, is_taken.at[best].set(True)), (gains, best, jnp.trace(C[m:, m:]))

    start, first = (C, jnp.zeros(len(groups), bool)), jnp.trace(C[m:, m:])
    gains, chosen, left = jax.lax.scan(choose, start, length=count)[1]
    left = jnp.where(left < 20 * epsilon(left.dtype) * first, jnp.nan, left)  # lost in rounding
    return gains[0] / jnp.where(first > 0, first, 1), chosen, safe_sqrt(jnp.append(first, left))
