"""Samples of an analysis, and the spread that they estimate."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.inverse_hessian import count_of_values
from dagrad.analysis._base.posterior import EXACT_VARIANCES, Propagated, nan_if
from dagrad.analysis._posterior.laplace import Laplace, Precision, summed_in_blocks
from dagrad.covariance.base import Covariance, is_covariance
from dagrad.covariance.nonlinear import is_linear, root_of
from dagrad.errors import InputError
from dagrad.linalg.maps import batch_size, in_blocks
from dagrad.system import background_error_of

_CHEAP = 1024  # products with the Hessian
_ITERATIONS = 16  # that a sample usually takes


def count_for(accuracy: float) -> int:
    """A standard deviation from N draws errs by 1/√(2N). The margin is for a smooth field,
    whose entries err together.
    """
    return math.ceil(0.8 / accuracy**2 - 1e-9)


def has_cheap_variances(laplace: Laplace, count: int) -> bool:
    """Whether the exact ones cost no more than about so many draws."""
    most = min(max(_CHEAP, _ITERATIONS * count), EXACT_VARIANCES)
    if laplace.ensemble is not None:
        return True
    if not laplace.is_minimum:
        C = laplace.covariance()
        return not isinstance(C, Propagated) or tree.size(C.control_structure) <= most
    B = background_error_of(laplace.system)
    unknowns = tree.size(laplace.unknowns)
    if B is None or min(unknowns, tree.size(B.control_structure)) <= most:
        return B is not None or unknowns <= most
    return count_of_values(laplace.system) <= most and _knows_variances(B)


def _knows_variances(C: Covariance) -> bool:
    """The default `diagonal` takes a root for each entry of the control."""
    parts = filter(is_covariance, jax.tree.leaves(C, lambda a: a is not C and is_covariance(a)))
    return type(C).diagonal is not Covariance.diagonal and all(map(_knows_variances, parts))


def _sampler(
    laplace: Laplace, key: PRNGKeyArray, count: int, tolerance: float, linear: bool
) -> tuple[Callable[[Int[Array, " k"]], Vector], int]:
    """A function that gives the errors of the draws with these numbers, and how many it takes."""
    dtype, width = (
        tree.dtype(laplace.unknowns),
        batch_size(count, 8 * tree.nbytes(laplace.unknowns)),
    )

    def noise(index: Array, *sizes: int) -> list[Array]:
        both = jax.random.normal(jax.random.fold_in(key, index), (sum(sizes),), dtype)
        return jnp.split(both, sizes[:1])

    if not laplace.is_minimum:
        C = laplace.covariance()
        return jax.vmap(lambda i: C.sample(jax.random.fold_in(key, i))), width
    form = laplace.factorised(count)
    if form is not None:
        increment, like = form.state_of, form.like

        def controls(indices: Array) -> Array:
            found = jax.vmap(lambda i: form.error(*noise(i, form.size, form.count)))(indices)
            return nan_if(jnp.logical_not(form.is_determined()), found)
    else:
        A = Precision(laplace)
        increment, like, width = A.increment, A.control, A.width(count)

        def controls(indices: Array) -> Array:
            """χ + Gᵀη has the covariance A, so A⁻¹ times it has A⁻¹."""
            prior, data = jax.vmap(lambda i: noise(i, A.size, A.count))(indices)
            b = A.prior * prior + jax.vmap(A.Gt)(data)
            return A.solve_within(b, tolerance)

    B = background_error_of(laplace.posed)
    if B is None or linear or is_linear(B):
        return lambda indices: jax.vmap(increment)(controls(indices)), width
    root = root_of(B)
    bent = jax.vmap(lambda v: root(tree.add(laplace.control, tree.unflatten(v, like))))
    return lambda indices: bent(controls(indices)), width


@compiled
def fields(laplace: Laplace, key: PRNGKeyArray, count: int) -> Vector:
    """Those of each draw, at step 0."""
    if laplace.ensemble is not None:
        members = len(jax.tree.leaves(laplace.ensemble)[0])
        if count > members:
            raise InputError(f"This analysis has {members} members to draw from, not {count}.")
        chosen = jax.random.permutation(key, members)[:count]
        return jax.vmap(laplace.method.initial)(tree.take(laplace.ensemble, chosen))
    draw, width = _sampler(laplace, key, count, 0.05, linear=False)
    is_bent = laplace.is_minimum and not is_linear(background_error_of(laplace.posed))
    origin = laplace.method.initial(laplace.posed.background if is_bent else laplace.unknowns)
    return tree.add(
        origin, in_blocks(lambda i: jax.vmap(laplace.method.initial)(draw(i)), count, width)
    )


@compiled
def variances(laplace: Laplace, key: PRNGKeyArray, count: int) -> Vector:
    """Of the fields at step 0. What a solve leaves is a small part of the sampling error."""
    draw, width = _sampler(laplace, key, count, min(0.3, 2.7 / count**0.5), linear=True)

    def squares(indices: Array) -> Vector:
        return jax.tree.map(jnp.square, jax.vmap(laplace.method.initial)(draw(indices)))

    return tree.scale(1 / count, summed_in_blocks(squares, count, width))
