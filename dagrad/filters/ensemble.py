"""Ensembles: drawing them, and moving them on with model error."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dagrad.covariance.nonlinear import is_linear
from dagrad.errors import InputError
from dagrad.filters.method import Filter
from dagrad.filters.system import Stream, System, sampler
from dagrad.linalg import tree
from dagrad.linalg.checks import as_count, as_floats, not_finite, refuse
from dagrad.linalg.dense import covariance_root, matmul, positive_qr
from dagrad.linalg.tree import Vector

Members = Float[Array, "N n"]


class Sampled(Filter):
    """A method that carries `members` states."""

    members: int = eqx.field(default=20, static=True)

    def __check_init__(self) -> None:
        if as_count(self.members, "members") < 2:
            raise InputError("members is 1, but one member has no spread; give 2 or more.")


def count_members(ensemble: Vector) -> int:
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(ensemble)}
    if len(counts) != 1 or counts == {()}:
        raise InputError(
            f"ensemble has shape {tree.shapes(ensemble)}; put the members on the first axis."
        )
    if (count := counts.pop()[0]) < 2:
        raise InputError("ensemble has one member or none, and so no spread; give 2 or more.")
    return count


def as_members(ensemble: Any, state: Vector, method: Filter) -> Members:
    """A user's ensemble, flat and at the precision of `state`."""
    if not isinstance(method, Sampled):
        raise InputError(f"{type(method).__name__} takes no ensemble; leave it out.")
    ensemble = as_floats(ensemble, "ensemble")
    count_members(ensemble)
    wanted = jax.tree.map(lambda a: np.broadcast_to(0, (method.members, *a.shape)), state)
    if not tree.same_shapes(ensemble, wanted):
        raise InputError(
            f"ensemble has shape {tree.shapes(ensemble)}, but {method.members} members of this "
            f"state have {tree.shapes(wanted)}. Set `members`, and put them on the first axis."
        )
    refuse(not_finite(leaf, "ensemble") for leaf in jax.tree.leaves(ensemble))
    return jax.vmap(tree.flatten)(ensemble).astype(tree.dtype(state))


def centred(members: Float[Array, "N m"]) -> Float[Array, "N m"]:
    return members - members.mean(0)


def anomalies(members: Float[Array, "N m"]) -> Float[Array, "N m"]:
    """X, where the sample covariance is XᵀX."""
    return centred(members) / (len(members) - 1) ** 0.5


def _frame(members: Float[Array, "N m"]) -> Float[Array, "N m"]:
    """The anomalies, made to have unit sample covariance."""
    ones = jnp.ones((len(members), 1), members.dtype)
    return positive_qr(jnp.hstack([ones, members]))[0][:, 1:] * (len(members) - 1) ** 0.5


def draw(system: System, count: int) -> Members:
    """Members with the background as their mean, and if they outnumber the state, B exactly."""
    B, key = system.B, system.key(Stream.START)
    if not is_linear(B):
        return system.background + sampler(B, count)(key)
    if count <= system.size:
        return system.background + centred(sampler(B, count)(key))
    white = _frame(jax.random.normal(key, (count, system.size), system.dtype))
    return system.background + matmul(white, covariance_root(B.dense()).T)


def forecaster(
    system: System, count: int, exact: bool = False
) -> Callable[[Members, Int[Array, ""]], Members]:
    """One model step for each member, plus a draw from Q.

    With `exact`, members that outnumber the state gain Q with no sampling error.
    """
    Q, advance = system.Q, jax.vmap(system.advance, (0, None))
    if Q is None:
        return advance
    noise, exact = sampler(Q, count), exact and is_linear(Q)
    root = covariance_root(Q.dense()).T if exact and count > system.size else None

    def forecast(members: Members, step: Array) -> Members:
        members, draws = advance(members, step), noise(system.key(Stream.MODEL, step))
        if root is None:
            return members + (centred(draws) if exact else draws)
        wanted = positive_qr(jnp.vstack([anomalies(members), root]))[1]
        return members.mean(0) + matmul(_frame(centred(members) + draws), wanted)

    return forecast


def rotation(key: PRNGKeyArray, count: int, dtype: Any) -> Float[Array, "N N"]:
    """A uniformly random rotation of anomalies that keeps their mean and covariance."""
    turn = positive_qr(jax.random.normal(key, (count - 1, count - 1), dtype))[0]
    basis = np.linalg.qr(np.ones((count, 1)), mode="complete")[0][:, 1:].astype(dtype)
    return matmul(basis, turn, basis.T)
