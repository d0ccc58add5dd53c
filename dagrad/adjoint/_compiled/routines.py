"""Fortran and C routines in a shared library, as Python functions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
from jaxtyping import PyTree

from dagrad.adjoint._compiled.buffers import Buffer, is_frame, unset
from dagrad.adjoint._compiled.library import STACKED, Library, c_scalar
from dagrad.adjoint._compiled.signature import Declaration, Signature
from dagrad.errors import InputError

if TYPE_CHECKING:
    from dagrad.adjoint._source.review import Review

Arrays: TypeAlias = dict[str, np.ndarray]


class ResultError(InputError):
    """A result is not set, or not finite, which is the code's fault if its arguments are right."""

    role: str = ""


@dataclass(frozen=True)
class Code:
    """Routines that belong together, and what their arguments stand for.

    Attributes:
        ignored: names that a state may hold beside the inputs and the constants.
        description: for a source build, what was inferred.
        elements: the array and the index of each output that is a part of an array.
    """

    library: Library
    signatures: dict[str, Signature]
    declared: dict[str, Declaration]
    order: Literal["C", "F"] = "F"
    ignored: frozenset[str] = frozenset()
    description: str = ""
    aliases: dict[str, str] = field(default_factory=dict)
    elements: dict[str, tuple[str, tuple[int | slice, ...]]] = field(default_factory=dict)
    review: "Review | None" = None

    def routines(self) -> "Routines":
        forward = Forward(self, "forward")
        others = {role: Derivative(forward, role) for role in self.signatures if role != "forward"}
        return Routines(forward, others.get("tangent"), others.get("adjoint"))


class CompiledRoutine:
    """`forward(x)`, `tangent(x, dx)` or `adjoint(x, dy)`, with the step's index if it has one.

    One variable is a plain array, and several are a dict. The routine works on copies.
    """

    def __init__(self, code: Code, role: str) -> None:
        self.code = code
        self._role = role
        self.declared = code.declared
        self.order: Literal["C", "F"] = code.order
        self._signature = code.signatures[role]
        self.__name__ = self._signature.symbol or role
        self.inputs = [name for name, d in self.declared.items() if d.kind in ("in", "inout")]
        self._outputs = [name for name, d in self.declared.items() if d.kind in ("out", "inout")]
        self._symbols = self.inputs[0], self._outputs[0]

    def state(self, at: PyTree) -> PyTree:
        """The inputs alone, from a state that may hold the constants that were loaded as well."""
        usual = {name: self.declared[name].value for name in self.inputs}
        lacking = [name for name, value in usual.items() if value is None]
        if not isinstance(at, Mapping) and len(lacking) == 1 < len(usual):
            at = {lacking[0]: at}
        if not (isinstance(at, Mapping) and self.code.description):
            return at
        named = {name: value for name, value in usual.items() if value is not None}
        named |= {self.code.aliases.get(str(key), str(key)): at[key] for key in at}
        for name in named.keys() - self.inputs - self.code.ignored:
            known = self.declared.get(name)
            if known is None or known.value is None:
                raise InputError(f"at holds {name}; the inputs are {', '.join(self.inputs)}.")
            if not (known.value == np.asarray(named[name]).astype(known.dtype)).all():
                raise InputError(f"at changes the constant {name}; `load` again with that state.")
        inputs = {name: named[name] for name in named.keys() & self.inputs}
        chosen = self._named(inputs, self.inputs)
        typed = {name: array.astype(self.declared[name].dtype) for name, array in chosen.items()}
        return self._results(typed, {name: name for name in self.inputs})

    def __call__(self, *arguments: PyTree, **options: PyTree) -> PyTree:
        raise NotImplementedError

    def remarks(self, x: PyTree) -> Iterator[str]:
        """What a user should know of the way in which it treats its arguments at this state."""
        raise NotImplementedError

    def _call(
        self,
        values: Mapping[str, np.ndarray],
        step: int,
        start: Mapping[str, npt.ArrayLike | None] | None = None,
    ) -> Arrays:
        """Every array after the call. Results start as unset, unless `start` has a value."""
        buffers, passed = {}, []
        for argument in self._signature.arguments:
            declaration, key = self.declared[argument.name], str(argument)
            value = values.get(key, None if argument.derivative else declaration.value)
            if value is None:
                value = (start or {}).get(key, 0 if argument.adds or argument.zeroed else None)
            value = step if declaration.kind == "step" else value
            if declaration.kind == "absent" or argument.stays:
                passed.append(None)
            elif declaration.by_value and not argument.derivative:
                passed.append(c_scalar(np.asarray(value, declaration.dtype)))
            else:
                if key not in buffers:
                    buffers[key] = Buffer(declaration, value, self.order)
                passed.append(buffers[key].array)
        self.code.library.call(self._signature.symbol, self._role, passed)
        for key, buffer in buffers.items():
            if not buffer.is_intact():
                raise self._error(
                    f"wrote outside {key}, which is stated as {buffer.array.dtype} "
                    f"of shape {buffer.array.shape}. Check its indices, shape and precision."
                )
        return {key: buffer.array for key, buffer in buffers.items()}

    def _error(self, problem: str) -> ResultError:
        error = ResultError(f"{self.__name__} {problem}")
        error.role = self._role
        return error

    def _named(self, given: PyTree, names: list[str], prefix: str = "") -> Arrays:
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

    def _results(self, arrays: Arrays, keys: dict[str, str]) -> PyTree:
        results = {name: np.array(arrays[key], order="C") for name, key in keys.items()}
        return results if len(results) > 1 else next(iter(results.values()))


class Forward(CompiledRoutine):
    def __call__(self, x: PyTree, step: int = 0) -> PyTree:
        return self._results(self.run(x, step)[0], {name: name for name in self._outputs})

    def next_state(self, x: PyTree, y: PyTree) -> PyTree:
        """After one step. An input that it only reads stays as it was."""
        before, after = self._named(x, self.inputs), self._named(y, self._outputs)
        if after.keys().isdisjoint(before):
            return y
        return self._results(before | after, {name: name for name in self.inputs})

    def run(self, x: PyTree, step: int) -> tuple[Arrays, Arrays]:
        """Every array after the call, and the cells of each output that it left alone, now 0."""
        arrays = self._call(self._named(x, self.inputs), step)
        if not self._signature.symbol:  # it is only implied, and has made room for the others
            return {}, {}
        for name, (whole, index) in self.code.elements.items():
            arrays[name] = np.array(arrays[whole][index])
        halos = {name: unset(arrays[name]) for name in self._outputs}
        halos = {name: cells for name, cells in halos.items() if cells.any()}
        if len(halos) == len(self._outputs) and all(cells.all() for cells in halos.values()):
            raise self._error(f"does not set {', '.join(halos)}. Check its sizes and switches.")
        for name, cells in halos.items():
            arrays[name][cells] = 0
        return arrays, halos

    def remarks(self, x: PyTree) -> Iterator[str]:
        _, halos = self.run(x, 0)
        if halos:
            yield f"The forward routine leaves alone {_cells(halos)}. They count as 0."
        saved = [n for n, d in self.declared.items() if d.kind == "saved" and n.isidentifier()]
        if saved and not self.code.description:
            yield f"Passive outputs, whose derivatives are not tested: {', '.join(saved)}."


class Derivative(CompiledRoutine):
    def __init__(self, forward: Forward, role: str) -> None:
        super().__init__(forward.code, role)
        self._forward = forward
        self._stacked: np.ndarray | None = None  # what the forward routine last left on the stack
        self._takes = self._outputs if role == "adjoint" else self.inputs
        gives = self.inputs if role == "adjoint" else self._outputs
        self._gives = {name: f"d_{name}" for name in gives}
        results = [a for a in self._signature.arguments if a.derivative and a.name in gives]
        self._added = [str(a) for a in results if a.adds]
        self._zeroed = [str(a) for a in results if a.zeroed and a.name not in self._takes]

    def _run(
        self,
        x: PyTree,
        v: PyTree,
        step: int,
        start: Mapping[str, npt.ArrayLike | None] | None = None,
    ) -> tuple[Arrays, Arrays]:
        # The forward routine comes first every time, for what it saves in arguments or modules.
        after, halos = self._forward.run(x, step)
        values = {n: a for n, a in after.items() if self.declared[n].kind in ("out", "saved")}
        values |= self._named(x, self.inputs) | self._named(v, self._takes, "d_")
        self._stacked = self.code.library.stack()
        arrays = self._call(values, step, start)
        skipped = {}
        for name, key in self._gives.items():
            # A routine leaves a perturbation as it was if it does not know of it.
            untouched = values.get(key, np.zeros(self.declared[name].shape))
            arrays.setdefault(key, np.array(untouched, self.declared[name].dtype))
            cells = unset(arrays[key])
            if cells.any() and self._may_skip(name, cells, halos):
                arrays[key][cells], skipped[key] = 0, cells
        return arrays, skipped

    def _may_skip(self, name: str, cells: np.ndarray, halos: Arrays) -> bool:
        if self._role == "tangent" and self.code.signatures["forward"].symbol:
            return not (cells & ~halos.get(name, np.False_)).any()
        return is_frame(cells) or any(np.array_equal(cells, halo) for halo in halos.values())

    def __call__(self, x: PyTree, v: PyTree, step: int = 0) -> PyTree:
        arrays = self._run(x, v, step)[0]
        missing = [key for key in self._gives.values() if np.isnan(arrays[key]).any()]
        if missing:
            zeroed = self._run(x, v, step, dict.fromkeys(missing, 0))[0]
            if all(np.isfinite(zeroed[key]).all() for key in missing):
                where = np.argwhere(np.isnan(arrays[missing[0]]))[0].tolist()
                raise self._error(
                    f"does not set {missing[0]}{where or ''}, or reads it before it does. Zero "
                    f"it first, or write +{missing[0]} if it is meant to be added into."
                )
        return self._results(arrays, self._gives)

    def _again(self, x: PyTree, v: PyTree, step: int) -> tuple[Arrays, Arrays, Arrays]:
        """The results, something like them that is nowhere 0, and the results on top of that."""
        first = self._run(x, v, step)[0]
        start = {
            key: np.where(first[key] != 0, first[key], abs(first[key]).max(initial=0) or 1)
            for key in self._added + self._zeroed
        }
        return first, start, self._run(x, v, step, start)[0]

    @property
    def adding_onto(self) -> Callable[..., PyTree] | None:
        """The same routine, run on results that already hold something, which it then takes off.

        Where nothing says which it should do, it may add into an array or overwrite it, but not
        a part of each.
        """

        def onto(x: PyTree, v: PyTree, step: int = 0) -> PyTree:
            first, start, second = self._again(x, v, step)
            for key in start:
                kept = _was_kept(first[key], start[key], second[key])
                adds = key in self._added or (kept & (first[key] != 0)).any()
                second[key] = second[key] - (kept | adds) * start[key]
            return self._results(second, self._gives)

        return onto if self._added or self._zeroed else None

    def _probe(self) -> Arrays:
        rng = np.random.default_rng(0)
        return {name: rng.uniform(0.5, 1, self.declared[name].shape) for name in self._takes}

    def habits(self, x: PyTree) -> tuple[list[str], list[str]]:
        """The variables whose results it adds into, and those whose results it overwrites."""
        first, start, second = self._again(x, self._probe(), 0)
        live = [key for key in self._zeroed if first[key].any()]
        adds = [k for k in live if _was_kept(first[k], start[k], second[k])[first[k] != 0].any()]
        return [key[2:] for key in adds], [key[2:] for key in live if key not in adds]

    def duties(self, x: PyTree) -> Iterator[tuple[str, str | None]]:
        """What it must do beside giving its results, and how it fails to, if it does."""
        arrays = self._run(x, self._probe(), 0)[0]
        before, after = self._stacked, self.code.library.stack()
        # The forward routine may be the first half of the adjoint, and push what that pops.
        if before is not None and after is not None and after[2].any():
            left = [
                kind
                for kind, b, a in zip(STACKED, before[0], after[0], strict=True)
                if a not in (0, b)
            ]
            problem = f"pushes and pops different amounts of {' and '.join(left)} values"
            yield "stack", problem if left else None
        cleared = [each.name for each in self._signature.arguments if each.clears]
        if cleared:
            halos = self._forward.run(x, 0)[1]
            cells = {n: (arrays[f"d_{n}"] != 0) & ~halos.get(n, np.False_) for n in cleared}
            left = {f"d_{name}": each for name, each in cells.items() if each.any()}
            yield "zeroing", f"does not zero {_cells(left)}" if left else None

    def remarks(self, x: PyTree) -> Iterator[str]:
        v = self._probe()
        skipped = self._run(x, v, 0)[1] if self._role == "adjoint" else {}
        if skipped:
            yield f"The adjoint leaves alone {_cells(skipped)}. They count as 0."
        adds, others = self.habits(x)
        if adds and others:
            yield (
                f"The {self._role} overwrites its result for {', '.join(others)}, but adds into "
                "the others. A caller that counts on a sum would lose what was there."
            )
        elif others and self._role == "adjoint":
            yield f"The adjoint overwrites its result for {', '.join(others)}, and does not add."
        # A derivative may compute the trajectory again, or use it up.
        before = self._named(x, self.inputs)
        after, left = self._forward.run(x, 0)[0], self._run(x, v, 0)[0]
        variables = (
            dict.fromkeys([*self.inputs, *self._outputs]).keys() & left.keys() & after.keys()
        )
        changed = [
            name
            for name in sorted(variables)
            if not any(_is_close(left[name], each) for each in (after[name], before.get(name)))
        ]
        if changed:
            yield (
                f"The {self._role} leaves {', '.join(changed)} neither as the forward routine gets "
                "it nor as that leaves it. A caller must not go on from there."
            )
        if self._role == "tangent" and self._zeroed:
            after = self._run(x, v, 0, dict.fromkeys(self._zeroed))[0]
            needy = [key[2:] for key in self._zeroed if np.isnan(after[key]).any()]
            if needy:
                yield f"The tangent needs its result for {', '.join(needy)} to start at 0."


def _is_close(first: np.ndarray, second: np.ndarray | None) -> bool:
    slack = np.finfo(first.dtype).eps ** 0.5 * abs(first).max(initial=0)
    return second is not None and bool((abs(first - second) <= slack).all())


def _was_kept(first: np.ndarray, start: np.ndarray, second: np.ndarray) -> np.ndarray:
    return abs(second - first - start) < abs(second - first)


def _cells(masks: Arrays) -> str:
    return "; ".join(
        f"{cells.sum()} of the {cells.size} cells of {name}"
        + (f", from {name}{np.argwhere(cells)[0].tolist()}" if not cells.all() else "")
        for name, cells in masks.items()
    )


class Routines(NamedTuple):
    """What `load` gives: functions for `check_adjoint`, `as_model` and `as_operator`.

    One that was not named is None. Print it to see what was inferred from the source.
    """

    forward: Forward
    tangent: Derivative | None
    adjoint: Derivative | None

    def __str__(self) -> str:
        return self.forward.code.description or repr(self)
