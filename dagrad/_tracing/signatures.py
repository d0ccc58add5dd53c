"""Which of a user's optional arguments is meant for the step."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from jaxtyping import PyTree

_STEP = ("step", "k", "t", "time")
_DURATIONS = ("dt", "delta_t", "deltat", "step_size")

Role = Literal["step", "setting", "unclear"]


def _readable(function: Any) -> Callable[..., PyTree]:
    """Equinox's partial, and JAX's about a plain one, hide their function's signature."""
    is_partial = all(hasattr(function, name) for name in ("func", "args", "keywords"))
    if not is_partial or hasattr(function, "__wrapped__"):
        return function
    return partial(_readable(function.func), *function.args, **function.keywords)


def _parameter(function: Callable[..., PyTree], index: int) -> inspect.Parameter | None:
    """The parameter that a positional argument would go to. Unreadable ones count as `*args`."""
    try:
        parameters = list(inspect.signature(_readable(function)).parameters.values())
    except (TypeError, ValueError):
        return inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)
    found = parameters[index] if index < len(parameters) else None
    return None if found is None or found.kind > found.VAR_POSITIONAL else found


def takes_argument(
    function: Callable[..., PyTree],
    index: int,
    named: Callable[[str], bool] = lambda _: False,
    unsure: bool = False,
) -> bool:
    """Whether a positional argument is required there, or is optional and has a fitting name.

    `unsure` is the answer for `*args`, and for a function whose signature cannot be read.
    """
    parameter = _parameter(function, index)
    if parameter is None:
        return False
    if parameter.kind == parameter.VAR_POSITIONAL:
        return unsure
    return parameter.default is parameter.empty or named(parameter.name)


def second_argument(model: Callable[..., object]) -> tuple[Role, str]:
    """What a model's second argument is for, judged by its name and default; and its text."""
    parameter = _parameter(model, 1)
    if parameter is None:
        return "setting", ""
    name, default = parameter.name, parameter.default
    if default is parameter.empty:
        return "unclear" if name.lower() in _DURATIONS else "step", name
    text = f"{name}={default!r:.20}"
    blank = default is None or (isinstance(default, int | float) and default == 0)
    whole = getattr(default, "dtype", type(default)) in (int, "int32", "int64")
    if name not in _STEP or isinstance(default, bool) or not (blank or whole):
        return "setting", text
    return "step" if blank or name == "step" else "unclear", text


def place_of_key(model: Callable[..., PyTree]) -> int | None:
    """Which of its arguments is a required `key`, if one is. −1 is for one given by name."""
    try:
        parameters = inspect.signature(_readable(model)).parameters
    except (TypeError, ValueError):
        return None
    key = parameters.get("key")
    if key is None or key.default is not key.empty or not (place := list(parameters).index("key")):
        return None
    return -1 if key.kind == key.KEYWORD_ONLY else place
