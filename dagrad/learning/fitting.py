"""Fitting the fields of a problem or a method by gradient."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import as_count, is_traced
from dagrad._core.tree import Scalar
from dagrad._tracing.meshes import on_any_mesh
from dagrad._tracing.signatures import takes_argument
from dagrad.analysis._base.method import Method
from dagrad.errors import AnalysisError, InputError
from dagrad.filters._base.filter import Filter
from dagrad.learning.constraints import charts_of, values_of
from dagrad.learning.fields import with_fields, with_inflation
from dagrad.learning.likelihood import log_likelihood
from dagrad.observations import tables
from dagrad.problem import Problem

Parameters = dict[str, Float[Array, "..."]]


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        problem, method: with the fitted values in place.
        parameters: those values, by name.
        losses: before each step, and after the last.
        converged: whether the loss had stopped changing. With batches it never does.
    """

    problem: Problem
    method: Filter | Method
    parameters: Parameters
    losses: Float[np.ndarray, " steps"]
    converged: bool


@on_any_mesh
def fit(
    problem: Problem,
    method: Filter | Method,
    fields: str | Sequence[str],
    *,
    loss: Callable[..., Scalar] | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 100,
    key: PRNGKeyArray | None = None,
    truncate: int | None = None,
    positive: str | Sequence[str] = (),
) -> Fit:
    """Fit fields of a problem or a method by gradient, starting from their present values.

    Variances, lengths and inflation are fitted as logarithms, and covariance matrices by a
    triangular factor, so that they stay valid.

    Args:
        method: one of `analyse` or of `cycle`, through which the loss is found.
        fields: names, such as "model_error", "observations[0].error", "model.forcing" or
            "method.inflation". The name of a module, such as a network, takes all its arrays.
        loss: `loss(problem, method)`, by default minus the log-likelihood of each observation.
            If it takes a third argument, that is a new key at each step, for drawing batches.
        optimiser: from optax; by default L-BFGS. For networks, batches or chaos, use Adam.
        steps: the most to take.
        key, truncate: for the filter in the default loss, as in `cycle`.
        positive: fields of your own modules to keep positive.
    """
    if not isinstance(problem, Problem) or not isinstance(method, Filter | Method):
        raise InputError('fit takes a Problem, a method and names, such as "model_error".')
    if is_traced(problem, method):
        raise InputError("fit runs its own loop; call it outside `jit`, `vmap` and `grad`.")
    if loss is not None and truncate is not None:
        raise InputError("With a loss of your own, give `truncate` to `cycle` inside it.")
    batched = loss is not None and takes_argument(loss, 2)
    if batched and key is None:
        raise InputError("This loss takes a key; give `key=jax.random.key(0)`.")
    both = with_inflation((problem, method), [fields] if isinstance(fields, str) else fields)
    charts, start = charts_of(both, fields, positive)
    count = max(1, sum(int(tables.present(each).sum()) for each in problem.instruments))

    def objective(free: Parameters, step: Array) -> Scalar:
        trial = with_fields(both, values_of(charts, free))
        if loss is None:
            return -log_likelihood(*trial, key=key, truncate=truncate, throw=False) / count
        result = loss(*trial, jax.random.fold_in(key, step)) if batched else loss(*trial)  # type: ignore
        if jnp.shape(result):
            raise InputError(f"loss must return one number, not shape {jnp.shape(result)}.")
        return result

    optimiser = optax.lbfgs() if optimiser is None else optimiser
    free, losses, converged = _minimise(objective, start, optimiser, steps, batched)
    if not losses:
        if loss is None:
            log_likelihood(problem, method, key=key)  # raises with the cause, if it knows one
        raise AnalysisError(f"The loss or its gradient is not finite at the start. {_ADVICE}")
    parameters = values_of(charts, free)
    return Fit(*with_fields(both, parameters), parameters, np.array(losses), converged)


_ADVICE = "Check that the method converges, take smaller steps, or `truncate` the gradient."


def _minimise(
    objective: Callable[[Parameters, Array], Scalar],
    free: Parameters,
    optimiser: optax.GradientTransformation,
    steps: int,
    batched: bool,
) -> tuple[Parameters, list[float], bool]:
    """The best point, or with batches the last; the losses; and whether they settled."""
    stepper = optax.with_extra_args_support(optimiser)
    wide = jnp.result_type(float)
    dtypes = jax.tree.map(lambda a: a.dtype, free)

    # optax's line searches work at JAX's default precision, whatever that of the loss.
    @jax.jit
    def value(free: Parameters, step: Array) -> Scalar:
        return objective(jax.tree.map(jnp.astype, free, dtypes), step).astype(wide)

    @jax.jit
    def update(
        free: Parameters, state: optax.OptState, loss: Scalar, gradient: Parameters, step: Array
    ) -> tuple[optax.Params, optax.OptState]:
        extras = {"value": loss, "grad": gradient, "value_fn": lambda x: value(x, step)}
        change, state = stepper.update(gradient, state, free, **extras)
        return optax.apply_updates(free, change), state

    evaluate = jax.jit(jax.value_and_grad(value))
    free = tree.cast(free, wide)
    state = jax.tree.map(lambda a: jnp.array(a, jnp.result_type(a)), stepper.init(free))
    best = free
    losses = []
    settled = False
    rounding = 100 * max(float(jnp.finfo(dtype).eps) for dtype in dtypes.values())
    for step in map(np.int32, range(as_count(steps, "steps") + 1)):
        loss, gradient = evaluate(free, step)
        if not all(np.isfinite(each).all() for each in (loss, *gradient.values())):
            if losses:
                message = f"The fit ended at step {step}: the loss or its gradient is not finite."
                warnings.warn(f"{message} {_ADVICE}", RuntimeWarning, stacklevel=3)
            break
        best = free if batched or loss <= min(losses, default=np.inf) else best
        losses.append(float(loss))
        recent = losses[-4:]
        still = np.ptp(recent) <= max(rounding, 1e-9) * abs(losses[-1])
        settled = bool(len(recent) == 4 and still and not batched)
        if settled or step == steps:
            break
        free, state = update(free, state, loss, gradient, step)
    return jax.tree.map(jnp.astype, best, dtypes), losses, settled
