"""Flax's modules, recognised without importing Flax."""

import functools
import inspect
import sys
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from dagrad.errors import InputError

_SWITCHES = ("deterministic", "train", "training", "is_training")
_RANDOM = (
    "The module draws random numbers, as live dropout does. Switch that off, with `module.eval()` "
    "or `deterministic=True`. Or if it is the model of an ensemble, give it keys, as in "
)


class Linen(eqx.Module):
    """A Linen module with its variables as leaves, so that they can be differentiated."""

    module: Any = eqx.field(static=True)
    variables: PyTree

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        from flax.errors import InvalidRngError  # type: ignore

        try:
            return self.module.apply(self.variables, *arguments, **keywords)
        except InvalidRngError:
            raise InputError(
                _RANDOM + "`lambda x, key: module.apply(variables, x, rngs={'dropout': key})`."
            ) from None

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.module.__call__)


def is_flax(value: Any, kind: str) -> bool:
    """Whether this is a module of `flax.linen` or of `flax.nnx`."""
    library = sys.modules.get(f"flax.{kind}")
    return library is not None and isinstance(value, library.Module)


def is_setting(node: Any) -> bool | None:
    """Whether the arrays under a node of an NNX module are no weights. None for any other node."""
    library = sys.modules.get("flax.nnx")
    if library is None or not isinstance(node, library.Variable | library.Module):
        return None
    return not isinstance(node, library.Param)


def has_live_dropout(module: Any) -> bool:
    """Whether a layer of an NNX module is not `deterministic`, and has a stream to draw from.

    A switch such as `train=False` in the call overrules that. If it lies, `call_nnx` finds out.
    """
    if not is_flax(module, "nnx"):
        return False
    switches = inspect.signature(module.__call__).parameters.values()
    if any(
        each.default is (each.name == "deterministic") and each.name in _SWITCHES
        for each in switches
    ):
        return False
    layers = (layer for _, layer in sys.modules["flax.nnx"].iter_graph(module))
    return any(
        getattr(layer, "deterministic", None) is False
        and getattr(layer, "rngs", None) is not None
        and getattr(layer, "rate", getattr(layer, "dropout_rate", 1)) > 0
        for layer in layers
    )


def call_nnx(module: Any, *arguments: PyTree, key: PRNGKeyArray | None = None) -> PyTree:
    """On a copy, whose streams start from the key. With none, it must not draw from them."""
    nnx = sys.modules["flax.nnx"]
    copy = nnx.merge(*nnx.split(module), copy=True)
    streams = [each for _, each in nnx.iter_graph(copy) if isinstance(each, nnx.RngStream)]
    for number, stream in enumerate(streams if key is not None else ()):
        shape = stream.key.shape
        stream.key.set_value(jax.random.split(jax.random.fold_in(key, number), shape))  # type: ignore
    counts = [stream.count.get_raw_value() for stream in streams]
    result = copy(*arguments)
    pairs = zip(streams, counts, strict=True)
    if key is None and any(stream.count.get_raw_value() is not count for stream, count in pairs):
        raise InputError(_RANDOM + "`lambda x, key: module(x, rngs=nnx.Rngs(key))`.")
    return result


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
