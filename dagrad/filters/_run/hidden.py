"""The Kalman filters under a view: between analyses, their errors move in the model's own state.

So its floats join the state, with no error of their own. An analysis changes the fields alone, and
the next step adds that change through the view.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dagrad._core import tree
from dagrad._core.partition import replaced
from dagrad.filters._run.sums import OfState
from dagrad.models.stepping import Wrapper, step_of
from dagrad.problem import Augmented, Problem, extended, in_fields, ready, with_instruments
from dagrad.states import unknowns
from dagrad.view import Anchor


def with_hidden(problem: Problem) -> Problem:
    """The problem with no view, whose state is the fields and then the model's own."""
    anchor = (problem := ready(problem)).view
    dtype = tree.dtype([problem.background, unknowns(anchor.state)])
    fields = tree.cast(replaced(problem, view=None, model=None), dtype)
    floats = {"own": tree.cast(_finite(anchor.state, anchor.state, 0), dtype)}
    joined = extended(fields, floats, {"own": 0.0}, None)
    instruments = [replaced(each, operator=OfState(each.operator)) for each in fields.instruments]
    joined = replaced(with_instruments(joined, instruments), model=_Putting(problem.model, anchor))
    joined = with_instruments(in_fields(joined), instruments)  # they read no complex leaf
    # With an anchor, the loop carries a whole state, from which results take the model's own.
    return replaced(joined, view=joined.view or Anchor(None, joined.background, joined.background))


def own_state(anchor: Anchor, x: Augmented) -> Any:
    own = _finite(anchor.state, tree.typed(x.parameters["own"], anchor.state), None)
    return anchor.put(own, tree.typed(x.state, anchor.origin))


def _finite(first: Any, state: Any, fill: Any) -> Any:
    """Where the first state is NaN or infinite, as on land, `fill`; or if that is None, its own."""

    def of(old: Array, new: Array) -> Array:
        if not eqx.is_inexact_array(old):
            return new
        return jnp.where(jnp.isfinite(old), new, old if fill is None else fill)

    return jax.tree.map(of, first, state)


class _Putting(Wrapper):
    model: Any
    anchor: Anchor

    def __call__(self, state: Augmented, step: Any, key: Any = None) -> Augmented:
        own = tree.typed(
            step_of(self.model, own_state(self.anchor, state), step, key), self.anchor.state
        )
        return Augmented(self.anchor.fields(own), {"own": _finite(self.anchor.state, own, 0)})
