"""The state and the constants of `dagrad check-adjoint`, from files and numbers."""

import re
import zipfile
from pathlib import Path
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
from charset_normalizer import from_bytes
from jaxtyping import Float, PyTree

from dagrad._core.paths import existing
from dagrad.adjoint._compiled.library import literal
from dagrad.adjoint._compiled.routines import Forward
from dagrad.errors import InputError

Given: TypeAlias = dict[str | None, npt.ArrayLike]  # a value with no name is under None


def states_from(options: list[str]) -> list[Given]:
    """The values of each state.

    A name that comes again begins a new state, which has the first one's values for the rest.
    """
    states: list[Given] = [{}]
    for text in options:
        given = _given([text], "--at")
        if given.keys() & states[-1].keys():
            states.append({})
        states[-1] |= given
    return [states[0] | state for state in states]


def as_state(given: Given) -> PyTree:
    """One array, or a dict of them."""
    if None in given and len(given) > 1:
        raise InputError("With several --at, name each variable: --at NAME=FILE.")
    return given.get(None, given)


def constants_from(options: list[str]) -> dict[str, npt.ArrayLike]:
    given = _given(options, "--set")
    if None in given:
        raise InputError("--set must be NAME=VALUE or NAME=FILE, or a .npz file.")
    return {name: value for name, value in given.items() if name}


def library_state(given: Given, routine: Forward, seed: int) -> PyTree:
    """The routine's inputs, in its shapes and types. A flat list is in its order of storage."""
    rng = np.random.default_rng(seed)
    state = {}
    unknown = {name for name in given if name} - set(routine.inputs)
    if unknown:
        raise InputError(f"--at gives {min(unknown)}; the inputs are {', '.join(routine.inputs)}.")
    lacking = [
        name for name in routine.inputs - given.keys() if routine.declared[name].value is None
    ]
    if len(lacking) > 1 and np.ndim(given.get(None, 0)):
        raise InputError(f"--at needs NAME=FILE for each of {', '.join(routine.inputs)}.")
    for name in routine.inputs:
        usual = routine.declared[name].value
        value = given.get(name, given.get(None) if usual is None else usual)
        if value is None:
            raise InputError(f"--at gives no value for {name}; add --at {name}=FILE or =NUMBER.")
        shape, dtype = routine.declared[name].shape, routine.declared[name].dtype
        if not np.ndim(value) and shape:  # equal values would hide a wrong index
            spread = rng.uniform(-0.2, 0.2, (2, *shape))
            value = value * (1 + spread[0] + (1j * spread[1] if dtype.kind == "c" else 0))
        elif np.ndim(value) == 1 and np.size(value) == np.prod(shape):
            value = np.reshape(value, shape, order=routine.order)
        if np.shape(value) != shape or (np.iscomplexobj(value) and dtype.kind != "c"):
            raise InputError(
                f"--at gives {name} as {np.result_type(value)} of shape {np.shape(value)}, but "
                f"{routine.__name__} takes {dtype} of shape {shape}."
            )
        state[name] = np.asarray(value, dtype)
    return state if len(state) > 1 else state[routine.inputs[0]]


def _given(options: list[str], option: str) -> Given:
    given = {}
    for text in options:
        name, _, source = text.partition("=")
        if not (source and re.fullmatch(r"[^\W\d][\w%.:]*", name)) or Path(text).is_file():
            name, source = None, text
        is_text = option == "--set" and name and not re.search(r"[/.]", source)
        try:
            value = _value(source)
        except InputError:
            if not is_text or Path(source).exists():
                raise
            value = source
        if isinstance(value, dict) and name:
            if name not in value:
                raise InputError(f"{source} has no array {name}. It has: {', '.join(value)}.")
            value = value[name]
        for key, each in (value if isinstance(value, dict) else {name: value}).items():
            if key in given:
                raise InputError(f"{option} gives {key or 'a value with no name'} twice.")
            given[key] = each
    return given


def _value(source: str) -> npt.ArrayLike | dict[str, np.ndarray]:
    if source.lower().strip(".") in ("true", "false") or source.startswith(("[", "'", '"')):
        return literal(source, source)
    try:
        return int(source) if source.lstrip("+-").isdigit() else _number(source)
    except ValueError:
        path = existing(source)
    if path.suffix.lower() not in (".npy", ".npz"):
        return _numbers_in(path)
    try:
        with path.open("rb") as file:
            loaded = np.load(file)
            arrays = {"arr_0": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged, or is not a NumPy file of numbers: {error}") from None
    if any(array.dtype.kind not in "biufc" for array in arrays.values()):
        raise InputError(f"{path} must hold numbers only.")
    return arrays["arr_0"] if list(arrays) == ["arr_0"] else arrays


def _number(word: str) -> float:
    return float(word.lower().replace("d", "e").replace("−", "-"))


def _numbers_in(path: Path) -> Float[np.ndarray, " n"]:
    """Numbers between blanks, as `write(*,*)` and `np.savetxt` give them."""
    text = from_bytes(path.read_bytes()).best()
    if text is None:
        raise InputError(f"{path} is not text; give numbers between blanks, or a .npy file.")
    numbers = []
    for row, line in enumerate(str(text).lstrip("\ufeff").splitlines(), 1):
        for word in line.partition("#")[0].split():
            try:
                numbers.append(_number(word))
            except ValueError:
                raise InputError(
                    f"{path}, line {row}: {word!r:.40} is not a number. Write numbers with decimal "
                    "points and blanks between them, and start a comment with #."
                ) from None
    if not numbers:
        raise InputError(f"{path} holds no numbers.")
    return np.array(numbers)
