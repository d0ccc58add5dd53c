"""Taking one step: of a right-hand side, or of a user's model."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from dagrad._core import tree
from dagrad._core.checks import as_count, not_finite, not_positive, output_of, refuse
from dagrad._core.conversion import as_float
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.callables import as_callable
from dagrad._tracing.calls import call
from dagrad._tracing.signatures import Role, place_of_key, second_argument, takes_argument
from dagrad.errors import InputError


def runge_kutta(rhs: Callable[[Vector, Any], Vector], x: Vector, time: Any, dt: Any) -> Vector:
    """One step of the classical fourth-order scheme."""
    if any(jnp.ndim(leaf) > 1 for leaf in jax.tree.leaves(x)):
        return _by_stages(rhs, x, time, dt)
    k1 = rhs(x, time)
    k2 = rhs(tree.add(x, k1, dt / 2), time + dt / 2)
    k3 = rhs(tree.add(x, k2, dt / 2), time + dt / 2)
    k4 = rhs(tree.add(x, k3, dt), time + dt)
    return tree.add(x, tree.add(tree.add(k1, k4), tree.add(k2, k3), 2), dt / 6)


def _by_stages(rhs: Callable[[Vector, Any], Vector], x: Vector, time: Any, dt: Any) -> Vector:
    """The same as a loop. Across the stages of a stencil in two dimensions, the compiler would
    fuse the adjoint into kernels that recompute each value hundreds of times."""

    @jax.checkpoint
    def stage(carry: tuple[Vector, Vector], weights: Array) -> tuple[tuple[Vector, Vector], None]:
        (at, total), (now, lead, share) = carry, weights * dt
        k = call(rhs, at, time + now)
        return (tree.add(x, k, lead), tree.add(total, k, share)), None

    table = [[0, 1 / 2, 1 / 6], [1 / 2, 1 / 2, 1 / 3], [1 / 2, 1, 1 / 3], [1, 0, 1 / 6]]
    return jax.lax.scan(stage, (x, x), jnp.array(table, tree.dtype(x)))[0][1]


class Wrapper(eqx.Module):
    """A model of dagrad's own round a user's. It hands on the step and the random key."""

    model: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def __call__(self, state: Any, step: Any, key: PRNGKeyArray | None = None) -> Any: ...


def is_stochastic(model: Any) -> bool:
    """Whether it requires a random key."""
    if isinstance(model, Wrapper):
        return is_stochastic(model.model)
    return model is not None and place_of_key(model) is not None


def step_of(model: Callable[..., Any], state: Any, step: Any, key: Any = None) -> Any:
    """`model(state, step)`, less a step that it does not take, and with a key that it requires."""
    if isinstance(model, Wrapper):
        return model(state, step, key)
    if (place := place_of_key(model)) is not None:
        if key is None:
            raise InputError(
                "The model requires a random `key`. Give one to `trajectory`, or to `cycle` with "
                "an ensemble or particle filter. Other methods need a model with no noise, and a "
                "`model_error` that stands for it."
            )
        if place == 1:
            timed = takes_argument(model, 2, lambda name: name == "step")
            return call(model, state, key, *[step] * timed)
        model = functools.partial(model, key=key)
    role, text = second_argument(model)
    if role == "unclear":
        role = _by_trial(model, state, text)
    return call(model, state, step) if role == "step" else call(model, state)


def _by_trial(model: Callable[..., Vector], state: Vector, text: str) -> Role:
    """An argument that cannot take the step is the model's own, and an unused one is harmless."""
    try:
        jaxpr = jax.make_jaxpr(lambda *a: model(*a))(state, jnp.int32(0)).jaxpr
    except Exception:
        return "own" if "=" in text else "step"
    used = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    if not any(atom is jaxpr.invars[-1] for atom in used):
        return "own" if "=" in text else "step"
    raise InputError(
        f"The second argument, `{text}`, may be the index of the step or a setting of the model. "
        "If it is the index, name it `step`. If not, bind it, as with `functools.partial`."
    )


def as_parameter(value: ArrayLike, name: str, positive: bool = False) -> Array:
    array = as_float(value, name)
    refuse([(not_positive if positive else not_finite)(array, name)])
    return array


def as_fields(
    state: Any, model: str, names: tuple[str, ...], shape: Any = None
) -> dict[str, Array]:
    """A state that must be a dict of these fields, each of this shape if one is given."""
    if not isinstance(state, Mapping) or set(state) != set(names):
        raise InputError(f"{model} takes a dict with the keys {', '.join(names)}.")
    fields = {name: as_float(state[name], name) for name in names}
    if shape is not None and any(field.shape != shape for field in fields.values()):
        raise InputError(f"{model} takes fields of shape {shape}, not {tree.shapes(fields)}.")
    return tree.cast(fields, tree.dtype(fields))


class RungeKutta(eqx.Module):
    """The model that integrates a differential equation by classical fourth-order steps.

    Args:
        rhs: `rhs(state, time)` or `rhs(state)` gives dx/dt. The time is `step * dt`.
        dt: the length of one model step, in the equation's unit of time.
        substeps: how many Runge-Kutta steps make one model step.
    """

    rhs: Callable[..., Vector]
    dt: Scalar
    substeps: int = eqx.field(static=True)
    _timed: bool = eqx.field(static=True)

    def __init__(self, rhs: Callable[..., Vector], dt: ArrayLike, *, substeps: int = 1) -> None:
        self.rhs = as_callable(rhs, "rhs")
        # `rhs(x, F=8)` takes no time.
        self._timed = takes_argument(rhs, 1, lambda name: name in ("t", "time"), unsure=True)
        self.dt = as_parameter(dt, "dt", positive=True)
        self.substeps = as_count(substeps, "substeps")

    def __call__(self, state: Vector, step: Int[ArrayLike, ""] = 0) -> Vector:
        state = jax.tree.map(jnp.asarray, state)
        dtype = tree.dtype(state)
        dt = self.dt.astype(dtype) / self.substeps

        def rhs(x: Vector, time: Scalar) -> Vector:
            rate = self.rhs(x, time) if self._timed else self.rhs(x)
            if not tree.same_shapes(rate, x):
                raise InputError(
                    f"rhs returns shape {tree.shapes(rate)}, but the state has {tree.shapes(x)}."
                )
            return tree.cast(rate, dtype)

        def substep(i: Any, x: Vector) -> Vector:
            return runge_kutta(rhs, x, (step * self.substeps + i) * dt, dt)

        if self.substeps == 1:
            return substep(0, state)
        return jax.lax.fori_loop(0, self.substeps, substep, state)


def stepped(model: Callable[..., Any], state: Any) -> Any:
    """The shapes that one step returns."""
    step, key = np.int32(0), jax.eval_shape(jax.random.key, 0) if is_stochastic(model) else None
    return output_of(functools.partial(step_of, model), "model", state, step, key)
