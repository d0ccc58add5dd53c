"""Taking one step: of a right-hand side, or of a user's model."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import as_count, explaining, not_finite, not_positive, output_of, refuse
from dagrad._core.conversion import as_float
from dagrad._core.flax import call_nnx, has_live_dropout, is_flax
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.callables import as_callable
from dagrad._tracing.calls import call
from dagrad._tracing.signatures import Role, place_of_key, second_argument, takes_argument
from dagrad._tracing.traced import Traced, needs_trace, trace, work_of
from dagrad.errors import InputError

_COSTLY = 2**28  # numbers computed
_WORK_AN_ENTRY = 64  # in a step of a built-in model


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
    def __call__(self, state: PyTree, step: Array, key: PRNGKeyArray | None = None) -> PyTree: ...

    @property
    def takes_key(self) -> bool:
        return is_stochastic(self.model)


class TracedModel(Wrapper):
    """A user's model as it was when a call of dagrad began."""

    model: Traced
    noisy: bool = eqx.field(static=True)

    def __call__(
        self, state: PyTree, step: ArrayLike = 0, key: PRNGKeyArray | None = None
    ) -> PyTree:
        return self.model(state, step, _required(key) if self.noisy else None)

    @property
    def takes_key(self) -> bool:
        return self.noisy


def traced_model(model: Callable[..., PyTree], state: PyTree) -> Callable[..., PyTree]:
    if not needs_trace(model):
        return model

    with explaining("model", state):
        step = trace(functools.partial(_plain_step, model), state, np.int32(0), _key_for(model))
    return TracedModel(step, is_stochastic(model))


def is_costly(model: Callable[..., PyTree] | None, state: PyTree, steps: int) -> bool:
    """Whether so many steps take a tenth of a second or more, to judge by their arithmetic."""
    if isinstance(model, TracedModel):
        return steps * work_of(model.model.program.jaxpr) >= _COSTLY
    return model is not None and steps * _WORK_AN_ENTRY * tree.size(state) >= _COSTLY


def is_stochastic(model: Callable[..., PyTree] | None) -> bool:
    """Whether it requires a random key."""
    if isinstance(model, Wrapper):
        return model.takes_key
    return model is not None and (place_of_key(model) is not None or has_live_dropout(model))


def _key_for(model: Callable[..., PyTree]) -> jax.ShapeDtypeStruct | None:
    if not is_stochastic(model):
        return None
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _required(key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is None:
        raise InputError(
            "The model requires a random `key`. Give one to `trajectory`, or to `cycle` with "
            "an ensemble or particle filter. Other methods need a model with no noise, and a "
            "`model_error` that stands for it. Dropout is switched off by `module.eval()`."
        )
    return key


def step_of(
    model: Callable[..., PyTree], state: PyTree, step: ArrayLike, key: PRNGKeyArray | None = None
) -> PyTree:
    """`model(state, step)`, less a step that it does not take, and with a key that it requires."""
    function, arguments = _as_called(model, state, step, key)
    return function(*arguments) if isinstance(model, Wrapper) else call(function, *arguments)


def _plain_step(model: Callable[..., PyTree], *given: PyTree) -> PyTree:
    """The same without `call`, where no derivative is taken."""
    function, arguments = _as_called(model, *given)
    return jax.tree.map(jnp.asarray, function(*arguments))


def _as_called(
    model: Callable[..., PyTree], state: PyTree, step: ArrayLike, key: PRNGKeyArray | None
) -> tuple[Callable[..., PyTree], tuple[PyTree, ...]]:
    if isinstance(model, Wrapper):
        return model, (state, step, key)
    place = place_of_key(model)
    if is_flax(model, "nnx") and place is None:
        key = _required(key) if has_live_dropout(model) else None
        model = functools.update_wrapper(
            functools.partial(call_nnx, model, key=key), model.__call__
        )
    if place == 1:
        timed = takes_argument(model, 2, lambda name: name == "step")
        return model, (state, _required(key), *[step] * timed)
    if place is not None:
        model = functools.partial(model, key=_required(key))
    role, text = second_argument(model)
    if role == "unclear":
        role = _by_trial(model, state, text)
    return model, (state, step) if role == "step" else (state,)


def _by_trial(model: Callable[..., Vector], state: Vector, text: str) -> Role:
    """An argument that cannot take the step is a setting, and an unused one is harmless."""
    harmless = "setting" if "=" in text else "step"
    try:
        jaxpr = jax.make_jaxpr(lambda *a: model(*a))(state, jnp.int32(0)).jaxpr
    except Exception:
        return harmless
    used = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    if not any(atom is jaxpr.invars[-1] for atom in used):
        return harmless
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


def stepped(model: Callable[..., PyTree], state: PyTree) -> PyTree:
    """The shapes that one step returns."""
    if isinstance(model, TracedModel):
        return model.model.shapes
    step = functools.partial(_plain_step, model)
    return output_of(step, "model", state, np.int32(0), _key_for(model))
