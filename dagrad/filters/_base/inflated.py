"""The settings that keep an ensemble's spread up, and how they act after an analysis."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dagrad._core.checks import Fault, naming, not_a_share, not_positive
from dagrad._core.conversion import as_floats, setting
from dagrad._core.partition import with_leaf
from dagrad._core.tree import Scalar
from dagrad._ensemble.draws import Members, centred, rotation, sampler
from dagrad._ensemble.geometry import Taper
from dagrad._ensemble.inflation import (
    LARGEST_WITH_Q,
    Adaptive,
    Local,
    Protective,
    adapt,
    as_inflation,
    relaxation_factor,
    rescue_factor,
    within_reach,
)
from dagrad.covariance.base import is_covariance
from dagrad.covariance.block import as_covariance
from dagrad.errors import InputError
from dagrad.filters._base.ensemble import Sampled
from dagrad.filters._base.state_space import StateSpace, background_variances, is_linear_problem
from dagrad.land import OffLand
from dagrad.linalg.dense import column_sums, matmul
from dagrad.linalg.precision import mean_and_anomalies

# Large factors upset a model's balances, and the errors that follow call for larger ones still.
_LARGEST = 1.2


class Inflated(Sampled):
    inflation: Any = eqx.field(default=None, kw_only=True, converter=as_inflation)
    relaxation: Any = eqx.field(default=None, kw_only=True, converter=setting("relaxation"))
    additive: Any = eqx.field(
        default=None, kw_only=True, converter=lambda c: as_floats(c, "additive", is_covariance)
    )
    rotate: bool = eqx.field(default=False, static=True, kw_only=True)

    def faults(self) -> Iterator[Fault]:
        if self.inflation is not None and not isinstance(self.inflation, Adaptive):
            yield not_positive(self.inflation, "inflation")
        if self.relaxation is not None:
            yield not_a_share(self.relaxation, "relaxation", 1.5)

    @property
    def kind(self) -> str:
        return f"an ensemble of {self.members}" + ", inflated locally" * isinstance(
            self.inflation, Local
        )


M = TypeVar("M", bound=Inflated)


def settled(method: M, system: StateSpace, widens: bool = False) -> M:
    """With an inflation, if none was stated. A full ensemble on a linear problem needs none."""
    if method.inflation is not None:
        return method
    is_stated = widens or method.relaxation is not None or method.additive is not None
    is_safe = is_stated or (
        method.members > system.output.layout.size and is_linear_problem(system)
    )
    protective = Protective(_LARGEST if system.problem.model_error is None else LARGEST_WITH_Q)
    return with_leaf(method, "inflation", jnp.ones((), system.dtype) if is_safe else protective)


def first_factor(method: Inflated, system: StateSpace, localised: bool) -> Array:
    if isinstance(method.inflation, Local) and not localised:
        raise InputError(
            'inflation="local" needs to know what is near. Give a `half_width`, to a method that '
            'takes one, or use "adaptive".'
        )
    shape = system.size if isinstance(method.inflation, Local) else ()
    return jnp.full(shape, not isinstance(method.inflation, Protective), system.dtype)


def next_factor(method: Inflated, last: Array, Y: Members, d: Array, taper: Taper | None) -> Array:
    if not isinstance(method.inflation, Adaptive):
        return method.inflation
    variances = (Y**2).sum(0)
    if isinstance(method.inflation, Protective):
        return jnp.minimum(adapt(last, variances, d, quick=True), method.inflation.largest)
    return adapt(last, variances, d, taper if isinstance(method.inflation, Local) else None)


def rescuing(method: Inflated, last: Array, Y: Members, d: Array, count: Array) -> Scalar:
    """The factor of a rescue. Unasked, it widens the forecast no further than the observations'
    errors, since a filter that is so wide is not ignoring them."""
    variances = (Y**2).sum(0)
    factor = rescue_factor(variances, d, count)
    if not isinstance(method.inflation, Protective):
        return factor
    room = count / jnp.where(variances.sum() > 0, variances.sum(), 1)
    return jnp.where(last > 0, jnp.minimum(factor, jnp.sqrt(jnp.maximum(room, 1))), 1)


def first_variances(method: Inflated, system: StateSpace, localised: bool) -> Array | None:
    """For `where_reached`. With no taper, only a full ensemble has correlations of exactly zero."""
    return None if localised or method.members <= system.size else background_variances(system)


def where_reached(
    factor: ArrayLike, after: Members, before: Members, background: Array | None = None
) -> Array:
    """For each entry, from the members after an analysis and before it."""
    moved, spread = (column_sums(centred(a) ** 2) / (len(a) - 1) for a in (after - before, before))
    return within_reach(factor, moved, spread, background)


def inflater(
    method: Inflated, system: StateSpace
) -> Callable[[Members, Members, Scalar, Array], Members]:
    noise = None
    if method.additive is not None:
        output = system.output
        with naming("additive"):
            C = as_covariance(method.additive, output.layout.like(system.dtype))
        C = C if output.land is None else OffLand(C, output.land)
        noise = sampler(C.adapted(system.background[: output.layout.size]), method.members)

    def inflate(after: Members, before: Members, factor: Scalar, step: Array) -> Members:
        mean, rest, X = mean_and_anomalies(after)
        if method.relaxation is not None:
            X *= relaxation_factor(X, centred(before), method.relaxation)
        X = factor * X
        if noise is not None:
            draws = centred(noise(system.key("additive", step)))
            X = X.at[:, : draws.shape[1]].add(draws)  # running totals get none
        return mean + (rest + X)

    return inflate


def turned(method: Inflated, system: StateSpace, step: Array, members: Members) -> Members:
    if not method.rotate:
        return members
    turn = rotation(system.key("rotation", step), method.members, system.dtype)
    return members.mean(0) + matmul(turn, centred(members))
