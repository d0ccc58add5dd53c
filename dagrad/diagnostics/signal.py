"""How much the observations told an analysis (Rodgers 2000).

With the eigenvalues λ of GᵀG, the degrees of freedom are Σ λ/(1 + λ) and the information content is
½ Σ log(1 + λ). Each is the trace of a function of H K, and of K H, whose diagonals share it out.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import as_count
from dagrad._core.limits import check_count
from dagrad._core.partition import replaced
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.driver import Analysis, judged, laplace_of, solved_in
from dagrad.analysis._base.gain import either, forgets_error, innovation_system
from dagrad.analysis._base.square_root import SquareRoot
from dagrad.analysis._base.window import Observed, Window, required_background
from dagrad.analysis._posterior.laplace import (
    Laplace,
    Precision,
    retried,
    summed_in_blocks,
)
from dagrad.analysis._posterior.quantities import as_quantities, slopes_of, solve_for
from dagrad.covariance.nonlinear import is_linear
from dagrad.diagnostics.feedback import sums_by
from dagrad.errors import InputError
from dagrad.linalg.blocks import Rows
from dagrad.linalg.dense import cholesky_solve
from dagrad.linalg.maps import in_blocks, tabulate, transpose
from dagrad.system import as_given, background_error_of

_FACTORISED, _SINGULAR, _ENTRIES = 4096, 1024, 2**26  # the limits of the two exact ways
_SAMPLES, _NODES = 32, 8


class Shares(NamedTuple):
    """The two measures, shared out.

    Attributes:
        degrees_of_freedom: the diagonal of H K for the observations, and of K H for the state.
        content: in nats.
    """

    degrees_of_freedom: PyTree
    content: PyTree


class Information(NamedTuple):
    """The result of `information`.

    Attributes:
        degrees_of_freedom: how many independent facts the observations gave.
        content: how far they cut the entropy of the state, in nats. With no background it is NaN.
        observations: both for each value, laid out like them; or for each group of `by`.
        state: both for each entry of the fields at step 0, or for each of the `regions`.
    """

    degrees_of_freedom: Scalar
    content: Scalar
    observations: Shares
    state: Shares


def information(
    analysis: Analysis,
    *,
    by: str | list[str] | None = None,
    regions: Mapping[str, PyTree] | None = None,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
) -> Information:
    """The degrees of freedom for signal and the information content, by instrument and by region.

    They are those of the best linear analysis, and are exact for up to about 1,000 observations or
    unknowns. Beyond that they come from samples, which leave a total f wrong by about
    √(2 f / samples). The share of a single value or entry is then mostly noise, so sum over many.
    After `EnVar`, an entry's share is that of all its times. The exact way has no derivative where
    singular values repeat, as they do if values are missing.

    Args:
        by: as in `desroziers`, such as "variable" for each instrument.
        regions: a mask like the fields, for each name.
        key: a random key for the samples. By default a fixed one.
        samples: how many. By default 32, where they are needed.
    """
    laplace, solved = _linear(analysis, "information"), solved_in(analysis, "information")
    count = None if samples is None else as_count(samples, "samples")
    has_content = laplace.system.background_error is not None
    found = judged(analysis, _shares(laplace, key, count, has_content))
    degrees = tree.take(found, 0)
    content = tree.take(found, 1) if has_content else tree.scale(jnp.nan, degrees)

    def grouped(seen: Observed, state: Vector) -> tuple[Scalar, PyTree, PyTree]:
        total, given = tree.flatten(seen).sum(), as_given(solved.system, solved.rows, seen, 0)
        if by is not None:
            given = sums_by(solved.system.instruments, solved.rows, by, given)
        if regions is None:
            return total, given, laplace.restore.fields(state)
        return total, given, {name: _within(mask, state, name) for name, mask in regions.items()}

    totals, seen, state = zip(grouped(*degrees), grouped(*content), strict=True)
    return Information(*totals, Shares(*seen), Shares(*state))


def _linear(analysis: Analysis, wanted: str) -> Laplace:
    laplace = laplace_of(analysis, wanted)
    if not is_linear(background_error_of(laplace.system)):
        raise InputError(f"Under a change of variable or a decoder, {wanted} needs Var3D or Var4D.")
    return laplace


def _within(mask: PyTree, state: Vector, name: str) -> Scalar:
    if not tree.same_shapes(mask, state):
        raise InputError(f"The region {name!r} must be a mask of shape {tree.shapes(state)}.")
    return tree.dot(state, mask)


@compiled
def _shares(
    laplace: Laplace, key: PRNGKeyArray | None, samples: int | None, has_content: bool
) -> tuple[Observed, Vector]:
    """With a leading axis for the measures.

    A diagonal is Σ u ∘ M e over probes with Σ e uᵀ = I: singular vectors, or random signs.
    """
    A = Precision(laplace)
    rank = min(A.size, A.count)
    if samples is None and rank <= _SINGULAR and rank * (A.size + A.count) <= _ENTRIES:
        left, s, right = A.leading(rank)
        gains = [s / (A.prior + s**2), jnp.log1p(s**2) / jnp.where(s > 0, 2 * s, 1)]
        count, weight = rank, 1.0

        def probes(indices: Array) -> tuple[Observed, list[Rows]]:
            responses = [gain[indices, None] * right[indices] for gain in gains[: 1 + has_content]]
            return jax.vmap(A.whiten_transpose)(left[indices]), responses
    else:
        count, key = samples or _SAMPLES, jax.random.key(0) if key is None else key
        weight, std = 1 / count, jax.tree.map(jnp.sqrt, A.window.R.diagonal())

        def probes(indices: Array) -> tuple[Observed, list[Rows]]:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
            signs = jax.tree.map(jnp.sign, jax.vmap(lambda k: tree.normal(k, std))(keys))
            b = jax.vmap(lambda z: A.Gt(A.whiten(tree.multiply(std, z))))(signs)
            return jax.tree.map(jnp.divide, signs, std), _responses(A, b, has_content)

    def shares(reading: Observed, responses: list[Array]) -> tuple[Observed, Vector]:
        increments = jax.vmap(A.increment)(jnp.stack(responses))
        fields = jax.vmap(laplace.by_entry)(tree.multiply(increments, A.Ht(reading)))
        return tree.multiply(jax.vmap(A.H)(increments), reading), fields

    sums = summed_in_blocks(lambda i: jax.vmap(shares)(*probes(i)), count, A.width(count))
    return tree.scale(weight, sums)


def _responses(A: Precision, b: Rows, has_content: bool) -> list[Rows]:
    """log(1 + λ)/λ is the integral of 1/(1 + t λ) from 0 to 1, which is smooth in log t."""
    if not has_content:
        return [A.solve_within(b, 0.1)]
    span = jnp.log(2 + (b**2).sum(1).mean())  # the trace of GᵀG bounds each λ
    nodes, weights = (jnp.asarray(a, b.dtype) for a in np.polynomial.legendre.leggauss(_NODES))
    logs = span * (nodes + 1) / 2
    t, dt = jnp.expm1(logs) / jnp.expm1(span), weights * span / 2 * jnp.exp(logs) / jnp.expm1(span)

    def add(total: Rows, node: tuple[Scalar, Scalar]) -> tuple[Rows, None]:
        return total + node[1] * A.solve_within(b, 0.1, node[0]), None

    return [A.solve_within(b, 0.1), jax.lax.scan(add, jnp.zeros_like(b), (t, dt / 2))[0]]


def degrees_of_freedom(
    analysis: Analysis, *, key: PRNGKeyArray | None = None, samples: int = _SAMPLES
) -> Array | list[Array]:
    """The diagonal of H K: how far the best linear analysis follows each of the `values`.

    Its sum is the degrees of freedom for signal. It is exact for up to 4,096 values, and beyond
    that is found as in `information`.

    Args:
        key: a random key, to estimate it from samples at any size.
        samples: how many solves that estimate takes.
    """
    laplace = _linear(analysis, "degrees_of_freedom")
    solved, system = solved_in(analysis, "degrees_of_freedom"), laplace.system
    is_small = sum(each.values.size for each in system.instruments) <= _FACTORISED
    if key is None and is_small and system.background_error is not None:
        shares = _influence(laplace)
    else:
        count = None if key is None and samples == _SAMPLES else as_count(samples, "samples")
        shares = tree.take(judged(analysis, _shares(laplace, key, count, False)[0]), 0)
    return as_given(solved.system, solved.rows, shares, 0)


@compiled
def _influence(laplace: Laplace) -> Observed:
    window = Window(replaced(laplace.system, background=laplace.at))
    S, _ = innovation_system(window, required_background(window, "The influence"))

    def usual() -> Array:
        return 1 - jnp.diag(cholesky_solve(jnp.linalg.cholesky(S), window.R.dense()))

    def careful(form: SquareRoot) -> Array:
        def entry(i: Array) -> Array:
            return tree.flatten(form.H(form.gain(tree.unit(i, window.values))))[i]

        return tabulate(entry, len(S), 8 * tree.nbytes(window.background))

    shares = either(window, forgets_error(window, S), careful, usual)
    return window.masked(tree.unflatten(shares, window.values))


def averaging_kernel(analysis: Analysis, function: Callable | None = None) -> Vector:
    """How each analysed quantity responds to the true fields: the rows of K H.

    K is the gain of the best linear analysis, from which a local or an ensemble method departs.
    The result is like the fields, with a leading axis for the flattened quantities. At a large
    size it is right to about a thousandth of each row's peak.

    Args:
        function: as in `Analysis.uncertainty`, such as a region's total or a column. By default the
            quantities are all the entries of a small state.
    """
    laplace = _linear(analysis, "averaging_kernel")
    function = None if function is None else as_quantities(function, "function", laplace)
    if function is None:
        size = tree.size(laplace.method.initial(laplace.unknowns))
        check_count(size, _FACTORISED, "entries", "Give a `function`, for the rows that you need.")
    rows = retried(laplace, lambda each: _kernel(each, function))
    return laplace.restore.fields(judged(analysis, rows))


@compiled
def _kernel(laplace: Laplace, function: Callable | None) -> Vector:
    initial = laplace.method.initial
    value, slope = slopes_of(
        laplace, (lambda x: function(laplace.state(x))) if function else initial
    )
    count, form = tree.size(value), laplace.factorised(tree.size(value))
    if form is not None:
        rows = transpose(lambda x: form.gain(form.H(x)), laplace.unknowns)
        return tabulate(
            lambda i: laplace.by_entry(rows(slope(i))), count, 8 * tree.nbytes(laplace.unknowns)
        )
    A = Precision(laplace)

    def block(indices: Array) -> Vector:
        x = solve_for(A, jax.vmap(lambda i: tree.flatten(A.Ut(slope(i))))(indices), 1e-8)
        return jax.vmap(lambda v: laplace.by_entry(A.pull(tree.unflatten(v, A.control))))(x)

    return in_blocks(block, count, A.width(count))
