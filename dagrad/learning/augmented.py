"""Parameters and observation biases as part of the state."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.conversion import as_float
from dagrad._core.partition import replaced
from dagrad._core.tree import Vector
from dagrad._tracing.compiled import compiled
from dagrad.analysis._base.driver import Analysis
from dagrad.covariance import Covariance
from dagrad.enlarged import Augmented, enlarged, view_beside
from dagrad.errors import InputError
from dagrad.filters._run.run import Run
from dagrad.forecast import Model
from dagrad.learning.fields import dotted, fields_of, select, with_fields
from dagrad.linalg.dense import safe_sqrt
from dagrad.linalg.maps import tabulate
from dagrad.models.stepping import Wrapper, step_of
from dagrad.observations import tables
from dagrad.observations.bias import Biased
from dagrad.observations.instrument import Observations
from dagrad.prepare import in_fields
from dagrad.problem import Problem, check
from dagrad.system import names_of, with_instruments

# For each parameter: its name in the state, and its leaf within the model or the operator.
Links = tuple[tuple[str, str], ...]


def augment(
    problem: Problem, priors: Mapping[str, PyTree], *, drift: Mapping[str, PyTree] | None = None
) -> Problem:
    """The problem whose state has `.state` and `.parameters`, for any method.

    Args:
        priors: the variance, or a covariance, of each parameter about its present value. Names
            are as in `fit`: arrays of the model or an operator, such as "model.forcing".
            "observations.bias", or "observations[i].bias", is an amount that an instrument
            reads too high: one for all its values, or with p variances, one for each. After
            `observations.with_bias` it is the weights of the predictors.
        drift: the variance of a parameter's random change in each step, for filters.
    """
    if not isinstance(problem, Problem) or not isinstance(priors, Mapping) or not priors:
        raise InputError('augment takes a Problem and priors, such as {"model.forcing": 4.0}.')
    if problem.background_error is None or isinstance(problem.background, Augmented):
        raise InputError("augment needs a problem with a background_error, not yet augmented.")
    drift = drift or {}
    unknown = set(drift) - set(priors)
    if unknown:
        raise InputError(f"{min(unknown)} has a drift, but no prior.")
    instruments, system = problem.instruments, in_fields(problem)
    dtype = tree.dtype(system.background)
    homes = [dotted(name) for name in names_of(problem)]
    values, leaves = {}, {}
    for name, prior in priors.items():
        path = dotted(name)
        home, _, last = path.rpartition(".")
        each = instruments[homes.index(home)] if last == "bias" and home in homes else None
        if each is not None and isinstance(each.operator, Biased):
            values[name] = each.operator.bias.astype(dtype)
            leaves[f"{home}.operator.bias"] = name
        elif each is not None:
            size = tables.shape(each)[1]
            shared = isinstance(prior, ArrayLike) and not jnp.ndim(prior)
            if each.rows is not None and not shared:
                raise InputError(f"{name}: for a bias by station, use `observations.with_bias`.")
            values[name] = jnp.zeros(() if shared else size, dtype)
            leaves[path] = name
        elif re.match(r"(model|observations(\.\d+)?\.operator)(\.|$)", path):
            found = select(problem, [name])
            arrays = {leaf: as_float(found[leaf].value, name).astype(dtype) for leaf in found}
            values[name] = arrays.get(path, arrays)
            leaves |= dict.fromkeys(found, name)
        else:
            biases = ", ".join(f"{each}.bias" for each in names_of(problem))
            raise InputError(
                f"{name} cannot join the state; only arrays of the model and the operators can, "
                f"and {biases}. For the rest, use `fit`."
            )

    def links(prefix: str) -> Links:
        return tuple((name, leaf) for leaf, name in leaves.items() if leaf.startswith(f"{prefix}."))

    def joined(each: Observations, home: str) -> Observations:
        part = _Part(each.operator, f"{home}.operator", links(f"{home}.operator"))
        return tables.with_operator(each, _Operator(part, leaves.get(f"{home}.bias")))

    model = problem.model and _Model(_Part(problem.model, "model", links("model")))
    drifts = {name: drift.get(name, 0.0) for name in priors} if drift else None
    system = enlarged(system, values, dict(priors), drifts)
    joint = replaced(
        with_instruments(problem, list(map(joined, instruments, homes))),
        background=Augmented(problem.background, values),
        background_error=system.background_error,
        model=model,
        model_error=system.model_error,
        view=view_beside(problem.view),
    )
    check(joint)
    return joint


class _Part(eqx.Module):
    """A model or an operator, some of whose arrays are in the state."""

    function: Callable
    name: str = eqx.field(static=True)
    links: Links = eqx.field(static=True)

    def given(self, parameters: dict[str, Vector]) -> Callable:
        old = fields_of(self.function)
        values = {}
        for name, leaf in self.links:
            value = parameters[name]
            value = value[leaf] if isinstance(value, dict) else value
            path = leaf.removeprefix(f"{self.name}.")
            values[path] = value.astype(getattr(old[path].value, "dtype", value.dtype))
        return with_fields(self.function, values)


class _Model(Wrapper):
    part: _Part

    def __init__(self, part: _Part) -> None:
        self.part = part

    @property
    def model(self) -> Model:
        return self.part.function

    def __call__(
        self, state: Augmented, step: ArrayLike, key: PRNGKeyArray | None = None
    ) -> Augmented:
        model: Model = self.part.given(state.parameters)
        return Augmented(step_of(model, state.state, step, key), state.parameters)


class _Operator(eqx.Module):
    part: _Part
    bias: str | None = eqx.field(static=True)

    def __call__(self, x: Augmented, *where: PyTree) -> Float[Array, " p"]:
        values = jnp.ravel(jnp.asarray(self.part.given(x.parameters)(x.state, *where)))
        return values if self.bias is None else values + x.parameters[self.bias]


class Parameter(NamedTuple):
    value: Vector
    std: Vector


def parameters_of(result: Analysis | Run) -> dict[str, Parameter]:
    """The `value` and `std` of each parameter from `augment`; for a run, at its end.

    A cycled method of `analyse` has a `std` only with "spread" in `keep`, and otherwise NaN.
    """
    x = result.state if isinstance(result, Analysis) else result.final.mean
    if not isinstance(x, Augmented):
        raise InputError("This result has no parameters; solve a problem made by `augment`.")
    if isinstance(result, Analysis):
        std = _deviations(result.covariance)
    elif result.final.spread is not None:
        std = result.final.spread.parameters
    elif result.spread is not None:
        std = tree.take(result.spread.parameters, -1)
    else:
        std = tree.scale(jnp.nan, x.parameters)
    return {name: Parameter(value, std[name]) for name, value in x.parameters.items()}


@compiled
def _deviations(C: Covariance) -> Vector:
    """By one solve for each parameter, which works at any size of state."""
    x = C.structure

    def variance(index: Array) -> Array:
        unit = tree.unit(tree.size(x.state) + index, x)
        return tree.dot(unit, C.apply(unit))

    variances = tabulate(variance, tree.size(x.parameters), 128 * tree.nbytes(x))
    return jax.tree.map(safe_sqrt, tree.unflatten(variances, x.parameters))
