"""Which of a user's optional arguments is meant for the step."""

import inspect
import re
from collections.abc import Callable
from typing import Any, Literal

_STEP = re.compile(
    r"_*(\w+_)?(i?step|idx|index|it|iter|iteration|tick|cycle)(_?(index|no|number))?"
)
_COUNTER = re.compile(
    r"_*([ijkmnst]|[ijkn]t|t\d|ti|tt|ts|kk|ii|(\w+_)?time|count|counter|clock|now|when|frame"
    r"|timestep|nstep|day|hour|month|year|)"
)
_SETTING = re.compile(
    r"[A-Z]|dt|dx|h|[abcfpqruvw]|key|rng|state|args|kwargs|nu|mu|rho|alpha|beta|gamma|sigma|theta"
    r"|\w*(param|forc|bias|drift|noise|rate|control|input|source|damp|drag|visc|diffus|offset"
    r"|shift|axis|mask|weight|config|option|coef|scale|amp|size)\w*"
)
_DURATIONS = ("dt", "delta_t", "deltat", "step_size")

Role = Literal["step", "own", "unclear"]


def _parameter(function: Callable[..., Any], index: int) -> inspect.Parameter | None:
    """The parameter that a positional argument would go to. Unreadable ones count as `*args`."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)
    found = parameters[index] if index < len(parameters) else None
    return None if found is None or found.kind > found.VAR_POSITIONAL else found


def takes_argument(
    function: Callable[..., Any],
    index: int,
    named: Callable[[str], bool] = lambda _: False,
    unsure: bool = False,
) -> bool:
    """Whether a positional argument is required there, or is optional and has a fitting name.

    `unsure` is the answer for `*args`, and for a function whose signature cannot be read.
    """
    if (parameter := _parameter(function, index)) is None:
        return False
    if parameter.kind == parameter.VAR_POSITIONAL:
        return unsure
    return parameter.default is parameter.empty or named(parameter.name)


def second_argument(model: Callable[..., Any]) -> tuple[Role, str]:
    """What a model's second argument is for, judged by its name and default; and its text."""
    if (parameter := _parameter(model, 1)) is None:
        return "own", ""
    name, default = parameter.name, parameter.default
    if default is parameter.empty:
        return "unclear" if name.lower() in _DURATIONS else "step", name
    text, whole = f"{name}={default!r:.20}", getattr(default, "dtype", type(default)) in _WHOLE
    blank = default is None or (isinstance(default, int | float) and default == 0)
    if isinstance(default, bool) or not (blank or whole):
        return "own", text
    if _STEP.fullmatch(name) or (blank and _COUNTER.fullmatch(name)):
        return "step", text
    if _SETTING.fullmatch(name) or isinstance(default, float):
        return "own", text
    return "unclear" if blank or _COUNTER.fullmatch(name) else "own", text


_WHOLE = (int, "int32", "int64")


def place_of_key(model: Callable[..., Any]) -> int | None:
    """Which of its arguments is a required `key`, if one is. −1 is for one given by name."""
    try:
        parameters = inspect.signature(model).parameters
    except (TypeError, ValueError):
        return None
    key = parameters.get("key")
    if key is None or key.default is not key.empty or not (place := list(parameters).index("key")):
        return None
    return -1 if key.kind == key.KEYWORD_ONLY else place
