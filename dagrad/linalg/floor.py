"""A bound on how far a cost can still fall, if its Hessian is at least the identity."""

from typing import NamedTuple

import jax.numpy as jnp

from dagrad._core import tree
from dagrad._core.tree import Scalar, Vector


class Floor(NamedTuple):
    """The cost is nowhere below J − gap + ½ |x − centre|², where J is the latest one."""

    gap: Scalar
    centre: Vector


def raised(floor: Floor, x: Vector, gradient: Vector, fall: Scalar) -> Floor:
    """The highest average with the floor at a new point (Drusvyatskiy, Fazel and Roy 2018).

    It asks no more than |g|² / 2 does, that Jo be convex, and is several times nearer the truth.
    """
    new, old = Floor(tree.dot(gradient, gradient) / 2, tree.add(x, gradient, -1)), floor.gap - fall
    apart = tree.add(floor.centre, new.centre, -1)
    squared = tree.dot(apart, apart)
    share = jnp.clip(0.5 + (new.gap - old) / squared, 0, 1)
    gap = share * old + (1 - share) * (new.gap - share * squared / 2)
    # A floor above the cost shows that Jo is not convex, back where that floor came from.
    return tree.where((old > 0) & (gap > 0), Floor(gap, tree.add(new.centre, apart, share)), new)
