"""Flax's modules, recognised without importing Flax."""

import functools
import inspect
import sys
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from dagrad.errors import InputError


class Linen(eqx.Module):
    """A Linen module with its variables as leaves, so that they can be differentiated."""

    module: Any = eqx.field(static=True)
    variables: PyTree

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.module.apply(self.variables, *arguments, **keywords)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.module.__call__)


def is_flax(value: Any, kind: str) -> bool:
    """Whether this is a module of `flax.linen` or of `flax.nnx`."""
    library = sys.modules.get(f"flax.{kind}")
    return library is not None and isinstance(value, library.Module)


def with_weights(function: Any, name: str) -> Any:
    """`module.bind(variables)` or `partial(module.apply, variables)` as a pytree."""
    if is_flax(function, "linen"):
        if function.scope is None:
            raise InputError(
                f"{name} is a Linen module with no weights; give `module.bind(params)`."
            )
        return Linen(*function.unbind())
    if (
        isinstance(function, functools.partial)
        and len(function.args) == 1
        and not function.keywords
    ):
        module = getattr(function.func, "__self__", None)
        if is_flax(module, "linen") and function.func.__name__ == "apply":
            return Linen(module, function.args[0])
    return function
