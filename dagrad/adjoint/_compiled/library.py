"""Fortran and C routines in a shared library, as Python functions."""

import ctypes
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import PyTree

from dagrad._core.checks import check_choice
from dagrad._core.paths import existing
from dagrad.adjoint._compiled.signature import Argument, Declaration, Signature, parse
from dagrad.adjoint._compiled.symbols import find
from dagrad.errors import InputError

# Elements on each side of an array, which show a write out of bounds and absorb a small one.
_GUARD = 64


class CompiledRoutine:
    """`forward(x)`, `tangent(x, dx)` or `adjoint(x, dy)`, with the step's index if it has one.

    One variable is a plain array, and several are a dict. The routine works on copies.
    """

    def __init__(
        self,
        path: Path,
        role: str,
        signatures: dict[str, Signature],
        declared: dict[str, Declaration],
        order: Literal["C", "F"],
    ) -> None:
        self._path, self._role, self.declared = path, role, declared
        self.order: Literal["C", "F"] = order
        self._signature = signatures[role]
        self.__name__ = self._signature.symbol
        self.inputs = [name for name, d in declared.items() if d.kind in ("in", "inout")]
        self._outputs = [name for name, d in declared.items() if d.kind in ("out", "inout")]
        self._symbols = self.inputs[0], self._outputs[0]
        find(path, self.__name__, role)

    def _call(
        self, values: dict[str, Any], step: int, start: Mapping[str, Any] | None = None
    ) -> dict[str, np.ndarray]:
        """Every array after the call. Results start as NaN, to show any that are not set."""
        buffers, passed = {}, []
        for argument in self._signature.arguments:
            declaration, key = self.declared[argument.name], str(argument)
            blank = (start or {}).get(key, 0 if argument.adds else np.nan)
            fixed = {"constant": declaration.value, "step": step}
            value = fixed.get(declaration.kind, values.get(key, blank))
            if declaration.by_value and not argument.derivative:
                scalar: Any = np.ctypeslib.as_ctypes_type(declaration.dtype)
                passed.append(scalar(np.asarray(value, declaration.dtype).item()))
            else:
                buffers.setdefault(key, _Buffer(declaration, value, self.order))
                passed.append(ctypes.c_void_p(buffers[key].array.ctypes.data))
        find(self._path, self.__name__, self._role)(*passed)
        for key, buffer in buffers.items():
            if not buffer.is_intact():
                raise InputError(
                    f"{self.__name__} wrote outside {key}, which is stated as {buffer.array.dtype} "
                    f"of shape {buffer.array.shape}. Check its indices, shape and precision."
                )
        return {key: buffer.array for key, buffer in buffers.items()}

    def _named(self, given: PyTree, names: list[str], prefix: str = "") -> dict[str, np.ndarray]:
        if not isinstance(given, Mapping) and len(names) == 1:
            given = {names[0]: given}
        if not isinstance(given, Mapping) or set(given) != set(names):
            raise InputError(f"{self.__name__} takes a dict with the keys {', '.join(names)}.")
        arrays = {name: np.asarray(given[name]) for name in names}
        for name, array in arrays.items():
            shape, dtype = self.declared[name].shape, self.declared[name].dtype
            if array.shape != shape or not np.can_cast(array.dtype, dtype, "same_kind"):
                raise InputError(
                    f"{self.__name__} takes {prefix}{name} as {dtype} of shape {shape}, but got "
                    f"{array.dtype} of shape {array.shape}."
                )
        return {prefix + name: array for name, array in arrays.items()}

    def _results(self, arrays: dict[str, np.ndarray], keys: dict[str, str]) -> PyTree:
        results = {name: np.array(arrays[key], order="C") for name, key in keys.items()}
        return results if len(results) > 1 else next(iter(results.values()))


class Forward(CompiledRoutine):
    def __call__(self, x: PyTree, step: int = 0) -> PyTree:
        arrays = self._call(self._named(x, self.inputs), step)
        return self._results(arrays, {name: name for name in self._outputs})


class Derivative(CompiledRoutine):
    def __init__(self, forward: Forward, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._forward = forward
        flipped = self._role == "adjoint"
        self._takes = self._outputs if flipped else self.inputs
        self._gives = {name: f"d_{name}" for name in (self.inputs if flipped else self._outputs)}
        self._added = [str(a) for a in self._signature.arguments if a.adds]

    def _values(self, x: PyTree, v: PyTree, step: int) -> dict[str, np.ndarray]:
        values = self._named(x, self.inputs)
        if any(
            Argument(n, False, False) in self._signature.arguments and n not in values
            for n in self._outputs
        ):
            values = self._named(self._forward(x, step), self._outputs) | values
        return values | self._named(v, self._takes, "d_")

    def __call__(self, x: PyTree, v: PyTree, step: int = 0) -> PyTree:
        values = self._values(x, v, step)
        arrays = self._call(values, step)
        unset = [key for key in self._gives.values() if np.isnan(arrays[key]).any()]
        if unset and all(np.isfinite(value).all() for value in values.values()):
            zeroed = self._call(values, step, dict.fromkeys(unset, 0))
            if all(np.isfinite(zeroed[key]).all() for key in unset):
                where = np.argwhere(np.isnan(arrays[unset[0]]))[0].tolist()
                raise InputError(
                    f"{self.__name__} does not set {unset[0]}{where or ''}, or reads it before it "
                    f"does. Zero it first, or write +{unset[0]} if it is meant to be added into."
                )
        return self._results(arrays, self._gives)

    @property
    def adding_onto(self) -> Any:
        """The same routine, run on results that already hold something, which it then takes off."""

        def onto(x: PyTree, v: PyTree, step: int = 0) -> PyTree:
            values = self._values(x, v, step)
            start = self._call(values, step)
            arrays = self._call(values, step, {key: start[key] for key in self._added})
            return self._results(
                arrays | {k: arrays[k] - start[k] for k in self._added}, self._gives
            )

        return onto if self._added else None


class _Buffer:
    def __init__(self, declaration: Declaration, value: Any, order: Literal["C", "F"]) -> None:
        count = int(np.prod(declaration.shape))
        # The room after it also holds an array that is twice as wide as was stated.
        self._whole = np.full(2 * count + 2 * _GUARD, 0, declaration.dtype)
        self._guards = self._whole[:_GUARD], self._whole[_GUARD + count :][:_GUARD]
        for guard in self._guards:
            guard[:] = 77
        self.array = self._whole[_GUARD:][:count].reshape(declaration.shape, order=order)
        self.array[...] = value

    def is_intact(self) -> bool:
        return all((guard == 77).all() for guard in self._guards)


class Routines(NamedTuple):
    """What `load` gives: functions for `check_adjoint`, `as_model` and `as_operator`."""

    forward: Forward
    tangent: Derivative | None
    adjoint: Derivative | None


def load(
    path: str | Path,
    *,
    forward: str,
    tangent: str | None = None,
    adjoint: str | None = None,
    language: Literal["fortran", "c"] = "fortran",
    precision: Literal["float64", "float32"] = "float64",
    constants: Mapping[str, Any] | None = None,
) -> Routines:
    """Routines from a shared library, given their argument lists.

    Args:
        forward: such as "step(n=40, dt=0.05, x[n], out y[n])".
        tangent: such as "step_tl(n, dt, x, d_x, d_y)".
        adjoint: such as "step_ad(n, dt, x, +d_x, d_y)", where + means that it adds into d_x.
        language: Fortran has column-major arrays and passes everything by reference. C has
            row-major arrays and passes scalar constants by value.
        precision: of every real argument that states no type of its own.
        constants: values for names in the lists, arrays too.
    """
    check_choice(language, "language", ("fortran", "c"))
    check_choice(precision, "precision", ("float64", "float32"))
    path = existing(path).resolve()
    texts = {"forward": forward, "tangent": tangent, "adjoint": adjoint}
    texts = {role: text for role, text in texts.items() if text is not None or role == "forward"}
    signatures, declared = parse(texts, constants or {}, language, precision)  # type: ignore
    details: Any = signatures, declared, "F" if language == "fortran" else "C"
    main = Forward(path, "forward", *details)
    derivatives = {role: Derivative(main, path, role, *details) for role in list(texts)[1:]}
    return Routines(main, derivatives.get("tangent"), derivatives.get("adjoint"))
