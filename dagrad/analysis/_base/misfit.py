"""Jo as a function of the departures, under each instrument's law of error."""

from typing import Any

import jax
import jax.numpy as jnp

from dagrad._core import tree
from dagrad._core.tree import Map, Scalar
from dagrad.analysis._base.window import Observed, Window
from dagrad.linalg.maps import prepared


class Misfit:
    """R is factorised once, here. For a law that is not Gaussian, R holds its variances."""

    def __init__(self, window: Window) -> None:
        self.weigh = prepared(window.R._solve, window.values)
        self._laws = [each._law for each in window.instruments]
        parts = zip(self._laws, window.R.parts, window.present, strict=True)
        self._facts: list[Any] = [law and (R._diagonal(), present) for law, R, present in parts]
        self.noise = window.rounding(window.values)
        self.is_gaussian = not any(self._laws)
        self.is_convex = all(cost is None for cost in self._each("_first_cost", window.values))

    def _each(self, name: str, d: Observed) -> list[Any]:
        """A method of each law, or None for a Gaussian instrument."""
        parts = zip(self._laws, d, self._facts, strict=True)
        return [law and getattr(law, name)(own, *facts) for law, own, facts in parts]

    def __call__(self, d: Observed, first: Any = False) -> Scalar:
        """Jo, or if `first`, a convex stand-in for it."""
        logs, peaks = (self._each("_log_density", each) for each in (d, tree.zeros(d)))
        stand_ins, weighted, total = self._each("_first_cost", d), self.weigh(d), 0
        for i, law in enumerate(self._laws):
            cost = tree.dot(d[i], weighted[i]) / 2 if law is None else (peaks[i] - logs[i]).sum()
            total += cost if stand_ins[i] is None else jnp.where(first, stand_ins[i], cost)
        return jnp.asarray(total)

    def expand(self, d: Observed, first: Any) -> tuple[Scalar, Observed, Map]:
        """Jo, its gradient, and a positive stand-in for its Hessian."""
        if self.is_gaussian:
            weighted = self.weigh(d)
            return tree.dot(d, weighted) / 2, weighted, self.weigh
        shares = _or_ones(self._each("_curvatures", d), d)
        return *jax.value_and_grad(self)(d, first), lambda v: tree.multiply(shares, self.weigh(v))

    def weights(self, d: Observed) -> Observed:
        return _or_ones(self._each("_weights", d), d)


def _or_ones(tables: list[Any], like: Observed) -> Observed:
    return [jnp.ones_like(a) if t is None else t for t, a in zip(tables, like, strict=True)]
