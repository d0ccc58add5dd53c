"""Derivatives of answers, not of the iterations that found them."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dagrad._core import tree
from dagrad._core.checks import fail_if
from dagrad._core.tree import Map, Scalar, Vector
from dagrad._tracing.rules import lasting
from dagrad.linalg.cg import CGProgress, default_lanczos_vectors, iterate_until, tight_tolerance
from dagrad.linalg.precision import is_single

T = TypeVar("T")

MAX_ITERATIONS = 10_000


def detached(compute: Callable[[], T]) -> T:
    """Run a computation that autodiff never enters, whatever it closes over."""
    return without_gradients(eqx.filter_closure_convert(compute))()


def without_gradients(value: T) -> T:
    arrays, rest = eqx.partition(value, lambda leaf: isinstance(leaf, jax.Array))
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def solve(
    matvec: Map,
    b: Vector,
    *,
    failure: str | None,
    tolerance: ArrayLike | None = None,
    valid: Array | bool = True,
    rough: bool = False,
    limit: int = MAX_ITERATIONS,
    preconditioner: Map | None = None,
) -> Vector:
    """A⁻¹ b by conjugate gradients, differentiable in both modes.

    If the solver does not converge, it raises with the message `failure`. With
    `failure=None` it gives NaN instead, which the caller must report. A system that is not
    `valid` fails likewise, unless b is zero: a case that a loss leaves out does it no harm.
    A `rough` solve cannot fail: it gives its last iterate, at the `limit` if need be.
    """
    if len(jax.tree.leaves(b)) > 1:  # JAX cannot transpose a solve of which one part goes unused
        layout = tree.Layout(b)

        def on_flat(function: Map) -> Map:
            return lambda v: tree.flatten(function(layout.unflatten(v)))

        flat = solve(
            on_flat(matvec),
            tree.flatten(b),
            failure=failure,
            tolerance=tolerance,
            valid=valid,
            rough=rough,
            limit=limit,
            preconditioner=preconditioner and on_flat(preconditioner),
        )
        return layout.unflatten(flat)

    def iterate(product: Map, rhs: Vector) -> Vector:
        ratio = tight_tolerance(b) if tolerance is None else tolerance
        result = iterate_until(
            product,
            rhs,
            _accurate(rhs, ratio, rough),
            max_iterations=jnp.where(valid, limit, 0),
            lanczos_vectors=default_lanczos_vectors(b),
            preconditioner=preconditioner,
        )
        if rough:
            return result.solution
        if failure is None:
            # On a singular matrix the solver's own residual can drift from the true one.
            miss = tree.largest(tree.add(rhs, product(result.solution), -1))
            solved = result.converged & (miss <= 0.01 * tree.largest(rhs))
            return tree.scale(jnp.where(solved, 1, jnp.nan), result.solution)
        return fail_if(result.solution, ~result.converged & valid, failure)

    return jax.lax.custom_linear_solve(matvec, b, iterate, symmetric=True)


def _accurate(b: Vector, tolerance: ArrayLike, rough: bool) -> Callable[[CGProgress], Array]:
    """A residual that is small beside b may still be all of a weak direction's share.

    So it must be small beside the solution in the norm of A, which no stiff direction inflates,
    and beside each entry, as far as rounding can tell.
    """
    size = tree.safe_norm(b)
    floor = 1e-8 if is_single(tree.dtype(b)) else 1e-14

    def enough(now: CGProgress) -> Array:
        if rough:
            return now.residual_norm <= tolerance * size
        scale = jnp.minimum(size, now.energy)
        r, given, x = (abs(tree.flatten(each)) for each in (now.residual, b, now.x))
        entrywise = (r <= 1e-3 * (given + x) + floor * scale).all()
        return (now.residual_norm <= tolerance * scale) & entrywise

    return enough


def as_minimum(
    cost: Callable[[Vector], Scalar],
    x: Vector,
    found: Array | bool,
    tolerance: ArrayLike,
    throw: bool,
    preconditioner: Map | None = None,
) -> Vector:
    """x, with the derivatives that it has as the minimum of `cost`, if it was `found` to be.

    For whatever θ the cost closes over, the implicit function theorem gives
    dx = −(∇²J)⁻¹ (∂∇J/∂θ) dθ. Away from a minimum that is false, so there the derivative is
    NaN; or with `throw`, the caller raises. A `preconditioner` must be a pytree.
    """
    closed = eqx.filter_closure_convert(cost, x)
    given = closed, x, found, jnp.asarray(tolerance), preconditioner
    return lasting(lambda: _minimum(*given, throw=throw))()


@eqx.filter_custom_jvp
def _minimum(
    cost: Callable[[Vector], Scalar],
    x: Vector,
    found: Array | bool,
    tolerance: Scalar,
    preconditioner: Map | None,
    *,
    throw: bool,
) -> Vector:
    return x


@_minimum.def_jvp
def _minimum_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Vector, Vector]:
    cost, _, found, tolerance, preconditioner = primals
    x = _minimum(*primals, throw=throw)
    if not jax.tree.leaves(tangents[0]):
        return x, tree.zeros(x)
    _, shift = eqx.filter_jvp(lambda cost: jax.grad(cost)(x), (cost,), (tangents[0],))
    shift = eqx.combine(shift, tree.zeros(x))
    _, hessian = jax.linearize(jax.grad(cost), x)
    failure = (
        "The derivative of the analysis did not converge: the Hessian of the cost is indefinite "
        'or nearly singular there. Tighten `tolerance`, or use derivative="gauss-newton".'
    )
    change = solve(
        hessian,
        shift,
        failure=failure if throw else None,
        tolerance=tolerance,
        valid=found,
        preconditioner=preconditioner,
    )
    return x, tree.scale(-1, change)


def as_solution(matvec: Map, b: Vector, x: Vector, found: Array | bool, *, throw: bool) -> Vector:
    """x, with the derivatives that it has as the solution of A x = b."""

    def energy(v: Vector) -> Scalar:
        return tree.dot(v, matvec(v)) / 2 - tree.dot(v, b)

    return as_minimum(energy, x, found, tight_tolerance(b), throw)
