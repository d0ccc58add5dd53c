"""L-BFGS with the whole Jacobian, which it forms, tests as it goes, and hands to the next solve."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Int

from dagrad._core import tree
from dagrad._core.status import RUNNING, History
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._minimise.jacobian import LowRank, from_jacobian, identity
from dagrad._minimise.lbfgs import LBFGS, LineSearch
from dagrad._minimise.minimum import Enough, Minimiser, Minimum, Objective

_SPAN = 3  # iterations, in which a sound Jacobian cuts the fall in cost tenfold
_SOFTNESS = 4  # of one that must last. It then starts a little worse, and ages far better.


class KeptJacobian(tree.Opaque):
    """The inverse Hessian that it gave, and when another may be formed, counted in iterations."""

    inverse: LowRank
    after: Int[Array, ""]  # of one solve. Far from the minimum it would soon be stale.
    gap: Int[Array, ""]  # from one Jacobian to the next, over all solves
    wait: Int[Array, ""]  # what is left of that

    def __call__(self, v: Vector) -> Vector:
        return self.inverse(v)


def no_jacobian(like: Vector, rows: int, after: int = 3, gap: int = 0) -> KeptJacobian:
    return KeptJacobian(identity(like, rows), jnp.int32(after), jnp.int32(gap), jnp.int32(0))


class _Search(NamedTuple):
    inner: LineSearch
    kept: KeptJacobian
    since: Int[Array, ""]  # the length of the history when it last changed
    formed_at: Scalar  # that cost; or infinity, if it was in an earlier solve

    @property
    def status(self) -> Int[Array, ""]:
        return self.inner.status

    @property
    def history(self) -> History:
        return self.inner.history

    @property
    def learnt(self) -> Map:
        return self.kept


@dataclasses.dataclass(frozen=True)
class Wide(Minimiser[_Search]):
    inner: LBFGS
    kept: KeptJacobian

    def begin(self, objective: Objective, start: Vector) -> _Search:
        never = jnp.full((), jnp.inf, tree.dtype(start))
        return _Search(self.inner.begin(objective, start), self.kept, jnp.int32(1), never)

    def go_on(self, objective: Objective, search: _Search, enough: Enough) -> _Search:
        """The Jacobian is carried by an outer loop alone, so that an iteration has no branch."""

        def goes_on(s: _Search) -> Array:
            return (s.status == RUNNING) & ~enough(s.history)

        def stage(s: _Search) -> _Search:
            s = self.step(objective, s)
            inner = self._using(s.kept).go_on(
                objective, s.inner, lambda history: enough(history) | _is_stale(s, history)
            )
            return s._replace(inner=inner)

        return jax.lax.while_loop(goes_on, stage, search)

    def step(self, objective: Objective, search: _Search) -> _Search:
        """If it is stale, form it again; or if that is not yet due, do without."""
        s, kept, (x, cost, _) = search, search.kept, search.inner.line.origin
        is_stale, wait = _is_stale(s, s.history), kept.wait - (s.history.length - s.since)
        forms = is_stale & (wait <= 0)

        def formed() -> LowRank:
            softness = jnp.where(kept.gap > 0, _SOFTNESS, 1).astype(cost.dtype)
            new = from_jacobian(objective.expand(x).whitened, x, objective.nbytes, softness)
            return tree.where(forms, new, kept.inverse)

        inverse = jax.lax.cond(unvmap_any(forms), formed, lambda: kept.inverse)
        wait = jnp.where(forms, kept.gap, jnp.where(is_stale, wait, kept.wait))
        kept = KeptJacobian(inverse.forgotten(is_stale & ~forms), kept.after, kept.gap, wait)
        inner = self._using(kept).afresh(objective, s.inner, is_stale)
        since = jnp.where(is_stale, s.history.length, s.since)
        return _Search(inner, kept, since, jnp.where(forms, cost, s.formed_at))

    def result(self, search: _Search) -> Minimum:
        kept = search.kept
        wait = jnp.maximum(kept.wait - (search.history.length - search.since), 0)
        return self.inner.result(search.inner)._replace(
            jacobian=dataclasses.replace(kept, wait=wait)
        )

    def _using(self, kept: KeptJacobian) -> LBFGS:
        return dataclasses.replace(self.inner, jacobian=kept.inverse)


def _is_stale(search: _Search, history: History) -> Bool[Array, ""]:
    """Whether there is none; or progress is slow, and the point has moved since it was formed."""
    kept, age = search.kept, history.length - search.since
    now, middle, earlier = history.cost[history.length - 1 - _SPAN * jnp.arange(3)]
    is_slow = (age >= 2 * _SPAN) & (middle - now > (earlier - middle) / 10)
    has_moved = now < search.formed_at - 1
    is_wanted = jnp.where(kept.inverse.is_known, is_slow, age >= kept.wait)
    return is_wanted & has_moved & (age >= kept.after)
