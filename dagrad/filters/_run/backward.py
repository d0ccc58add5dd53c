"""The smoother's backward pass on covariance matrices, which inverts none (Bierman 1973)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from dagrad._core import tree
from dagrad._core.checks import fail_if
from dagrad._core.partition import replaced
from dagrad._core.status import Status
from dagrad._tracing.compiled import compiled
from dagrad.filters._base.belief import Belief
from dagrad.filters._base.moments import BADLY_SCALED, Link, Moments, is_resolved, looking_back
from dagrad.filters._run.estimate import Shown, stored
from dagrad.filters._run.health import with_failure
from dagrad.filters._run.run import Run
from dagrad.linalg.dense import matmul
from dagrad.linalg.scans import running_products


def smoothed_moments(run: Run, names: tuple[str, ...], parallel: bool, throw: bool) -> Run:
    """From a run that kept each analysis with its link, and its own state."""
    ending, (analyses, own) = run.internals, run.kept
    smoothed, fine = _backward(analyses, own, ending.shown, names, parallel)
    well = with_failure(ending.health, ~fine * jnp.int32(Status.IMPRECISE), run.steps[0])
    smoothed = fail_if(smoothed, ~fine, BADLY_SCALED) if throw else smoothed
    ending = replaced(ending, state=ending.state._replace(moved=None, link=None), health=well)
    return replaced(run, kept=None, internals=ending, **smoothed)


@compiled
def _backward(
    analyses: Moments, own: Any, shown: Shown, names: tuple[str, ...], parallel: bool
) -> tuple[dict[str, Any], Bool[Array, ""]]:
    links = jax.tree.map(lambda a: jnp.roll(a, -1, 0).at[-1].set(0), analyses.link)
    if parallel:
        future = running_products(looking_back, links, reverse=True)
    else:

        def back(later: Link, link: Link) -> tuple[Link, Link]:
            return (both := looking_back(later, link)), both

        future = jax.lax.scan(back, tree.take(links, -1), links, reverse=True)[1]

    def smoothed(analysis: Moments, later: Link, own: Any) -> tuple[dict[str, Any], Array]:
        x, P, noise = analysis[:3]
        x, left = x + matmul(P, later.pull), P - matmul(P, later.weight, P)
        now, variances = Belief(x, matrix=(left + left.T) / 2, own=own), jnp.diag(left)
        terms = (noise**2).mean(0) + matmul(P**2, jnp.diag(later.weight))
        fine = is_resolved(x, terms, variances, variances)
        return {name: stored(name, now, shown) for name in names}, fine

    found, fine = jax.vmap(smoothed)(analyses, future, own)
    return found, fine.all()
