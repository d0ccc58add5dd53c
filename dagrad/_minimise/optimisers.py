"""A user's optimiser, as a setting of a method."""

from typing import Any

import equinox as eqx
import optax

from dagrad.errors import InputError


class _Fixed(eqx.Module):
    """An optax optimiser, whose functions could not otherwise pass through `jax.jit`."""

    rule: optax.GradientTransformation = eqx.field(static=True)


def as_optimiser(value: Any) -> Any:
    if value is None or isinstance(value, _Fixed):
        return value
    if not (hasattr(value, "init") and hasattr(value, "update")):
        raise InputError(
            "optimiser must be an optax optimiser, such as `optax.lbfgs()`, or a module with the "
            "same `init` and `update`."
        )
    return value if isinstance(value, eqx.Module) else _Fixed(value)


def rule_of(optimiser: Any) -> Any:
    """What has the `init` and `update`."""
    return optimiser.rule if isinstance(optimiser, _Fixed) else optimiser
