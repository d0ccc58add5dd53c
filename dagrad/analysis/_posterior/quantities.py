"""The error of a few functions of the state."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dagrad._core import tree
from dagrad._core.checks import output_of
from dagrad._core.limits import check_count
from dagrad._core.tree import Vector
from dagrad._tracing.callables import as_callable
from dagrad._tracing.compiled import compiled
from dagrad._tracing.traced import needs_trace, traced
from dagrad.analysis._base.posterior import EXACT_VARIANCES, nan_if
from dagrad.analysis._posterior.laplace import Laplace, Precision
from dagrad.errors import InputError
from dagrad.linalg.blocks import Rows
from dagrad.linalg.dense import matmul, safe_sqrt
from dagrad.linalg.maps import in_blocks, tabulate
from dagrad.states import is_real


class Uncertainty(NamedTuple):
    """The result of `Analysis.uncertainty`.

    Attributes:
        value, std: the quantities at the analysis, and their standard errors in the same shape.
        covariance: between all of them, flattened in `jax.tree.leaves` order.
    """

    value: PyTree
    std: PyTree
    covariance: Float[Array, "k k"]


def as_quantities(function: Callable, name: str, laplace: Laplace) -> Callable[[PyTree], PyTree]:
    function = as_callable(function, name)
    like = output_of(lambda x: function(laplace.state(x)), name, laplace.unknowns)
    if not tree.size(like) or not all(map(is_real, jax.tree.leaves(like))):
        raise InputError(f"{name} must give one or more real numbers.")
    check_count(tree.size(like), EXACT_VARIANCES, "quantities", "For a field, use `spread()`.")
    # Traced alone, or each call would have to trace the whole solve to find its program.
    state = jax.eval_shape(lambda x: laplace.state(x), laplace.unknowns)
    return traced(function, state) if needs_trace(function) else function


@compiled
def uncertainty_of(laplace: Laplace, function: Callable, accuracy: float) -> Uncertainty:
    value, units, scaled = moments(laplace, lambda x: function(laplace.state(x)), accuracy)
    std = tree.unflatten(units * safe_sqrt(jnp.diag(scaled)), value)
    return Uncertainty(value, std, units[:, None] * scaled * units)


def slopes_of(laplace: Laplace, function: Callable) -> tuple[PyTree, Callable[[Array], Vector]]:
    """Its value at the analysis, and the gradient of each of its entries by number."""
    value, pull = jax.vjp(function, laplace.unknowns)
    return value, lambda i: pull(tree.typed(tree.unit(i, value), value))[0]


def moments(laplace: Laplace, function: Callable, accuracy: float) -> tuple[PyTree, Array, Array]:
    """For a function of all the unknowns: its value, and its covariance in a unit for each entry.

    In those units no square overflows or underflows.
    """
    if laplace.ensemble is not None:
        found = jax.vmap(function)(laplace.ensemble)
        rows = jax.vmap(tree.flatten)(found)
        units, rows = _scaled((rows - rows.mean(0)).T)
        value = jax.tree.map(lambda a: a.mean(0), found)
        return value, units, matmul(rows, rows.T) / (rows.shape[1] - 1)
    value, slope = slopes_of(laplace, function)

    def each(row: Callable[[Vector], PyTree]) -> Rows:
        item_bytes = 4 * tree.nbytes(laplace.unknowns)
        return tabulate(lambda i: tree.flatten(row(slope(i))), tree.size(value), item_bytes)

    if not laplace.is_minimum:
        units, rows = _scaled(each(lambda g: g))
        return value, units, matmul(rows, each(laplace.covariance().apply).T) / units
    form = laplace.factorised(tree.size(value))
    if form is not None:
        units, rows = _scaled(each(form.root_rows))
        return value, units, nan_if(jnp.logical_not(form.is_determined()), matmul(rows, rows.T))
    A = Precision(laplace)
    units, b = _scaled(each(A.Ut))

    def solved(indices: Array) -> tuple[Rows, Rows]:
        x = solve_for(A, b[indices], accuracy)
        return x, b[indices] - A.product(x)

    # In this form the error of x enters to second order, in the value and in its derivative.
    x, residual = in_blocks(solved, len(b), A.width(len(b)))
    covariance = matmul(b + residual, x.T)
    return value, units, (covariance + covariance.T) / 2


def _scaled(rows: Rows) -> tuple[Float[Array, " k"], Rows]:
    units = abs(jax.lax.stop_gradient(rows)).max(1)
    units = jnp.where(units > 0, units, 1)
    return units, rows / units[:, None]


def solve_for(A: Precision, b: Rows, accuracy: float) -> Rows:
    """Until bᵀA⁻¹b is known to twice this share, for it lacks the square of x's error."""
    return A.solve_rows(b, lambda _, energy: (2 * accuracy) ** 0.5 * energy)
