"""The shape and the value of all that the forward routine uses, for a state and constants."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt

from dagrad.adjoint._compiled.signature import Declaration
from dagrad.adjoint._source.entries import Leaf
from dagrad.adjoint._source.library import SourceLibrary
from dagrad.adjoint._source.overrides import covers
from dagrad.adjoint._source.program import Program
from dagrad.adjoint._source.roles import ACTIVE, Roles
from dagrad.adjoint._source.setup import setup_calls
from dagrad.adjoint._source.sizes import Sizes
from dagrad.errors import InputError

ABSENT = Declaration("absent", (), np.dtype(float), False)


class Binding:
    """A state may hold one value under None, for the inputs that have no value by name.

    Args:
        rng: varies each real array of constants for which the state has a single number.

    Attributes:
        declared: the kind, shape, type and value of each leaf of the forward routine.
        own: the value and the lower bounds of each leaf that Fortran holds after the set-up.
        library: with its set-up.
        lower: the lower bounds of each array that must be allocated with them.
        outer: the shape of the array of derived types that each leaf is in, if it is a dummy.
        unsized: the leaves that are left to Fortran, with no shape known here.
        varied: the constants that `rng` has changed.
    """

    def __init__(
        self,
        program: Program,
        library: SourceLibrary,
        at: Mapping[str | None, npt.ArrayLike],
        constants: Mapping[str, npt.ArrayLike],
        rng: np.random.Generator | None = None,
    ) -> None:
        self.program, self.library, self._rng = program, library, rng
        self.forward, self.said = program.entries["forward"], program.said
        self.constants = {program.aliases.get(k, k): value for k, value in constants.items()}
        self.constants |= self.said.values
        self.state = {program.aliases.get(k, k): v for k, v in at.items() if k is not None}
        self.given, self._unnamed = self.state | self.constants, at.get(None)
        self.roles = Roles(program, self.state, self.constants)
        self.own: dict[str, tuple[np.ndarray, list[int]]] = {}
        self.declared: dict[str, Declaration] = {}
        self.remarks: dict[str, str] = {}
        self.lower: dict[str, list[int]] = {}
        self.unsized: set[str] = set()
        self.varied: set[str] = set()
        sizes, kinds = self._sizes(), self.roles.kinds
        self.library = sizes.library
        self._require_values(sizes)
        # Shapes that are known come first, since the bounds of others may speak of them.
        for leaf in sorted(self.forward.leaves, key=lambda each: each.name not in sizes.shapes):
            self.declared[leaf.name] = self._declare(leaf, kinds[leaf.name], sizes)
        self.declared = {name: self.declared[name] for name in kinds} | self._elements()
        self.outer = {leaf.name: sizes.outer_shape(leaf) for leaf in self.forward.leaves}
        self._refuse_overlaps()

    def _sizes(self) -> Sizes:
        inputs = [e for e in self.forward.leaves if self.roles.kinds[e.name] in ("in", "inout")]
        lacking = [
            e.name for e in inputs if e.name not in self.given and not self.roles.is_preset(e)
        ]
        if self._unnamed is not None and np.ndim(self._unnamed) and len(lacking) != 1:
            raise InputError(f"Name each variable of the state: {', '.join(lacking)}.")
        if self._unnamed is not None:
            self.given |= dict.fromkeys(lacking, self._unnamed)
        # Bounds may rest on the set-up, or the set-up on sizes that the state gives.
        calls = setup_calls(self.program, self.library, self.given, partial=True)
        if calls is None:
            known = self.given | self._solved(self.library, is_set_up=False).values
            calls = setup_calls(self.program, self.library, known, partial=False)
        library = replace(self.library, setup=calls)
        library.prepare()
        sizes = self._solved(library, is_set_up=True)
        for name in filter(self.forward.nodes().__contains__, self.said.shapes):
            self.lower[name] = sizes.state(name, self.said.shapes[name], self.given)
        self.remarks |= {name: f"from the shape of {of}" for name, of in sizes.origins.items()}
        return sizes

    def _solved(self, library: SourceLibrary, is_set_up: bool) -> Sizes:
        sizes, self.own = Sizes(library, self.forward), library.look(self.forward)
        prepared = self.program.written | self.program.allocated
        for leaf in self.forward.leaves:
            name, kind = leaf.name, self.roles.kinds[leaf.name]
            if name in self.given:
                sizes.give(name, self.given[name])
            is_ready = is_set_up or leaf.storage not in prepared
            if name in self.own and is_ready and self.roles.has_room(leaf):
                value, self.lower[name] = self.own[name]
                sizes.shapes.setdefault(name, value.shape)
                is_start = kind != "saved" or self.roles.is_restored(leaf)
                if name not in self.given and self.roles.is_preset(leaf) and is_start:
                    sizes.values[name] = value
        sizes.solve()
        return sizes

    def _require_values(self, sizes: Sizes) -> None:
        """A global variable is not asked for, since the line that reads it may never run."""
        lacking = []
        for leaf in (each for each in self.forward.leaves if not each.home):
            if self.roles.kinds[leaf.name] != "constant" or leaf.name in sizes.values:
                continue
            is_excused = self.roles.is_preset(leaf) or covers(self.program.skipped, leaf.name)
            if self.roles.is_named(leaf) and not is_excused:
                lacking.append(leaf)
            elif leaf.is_argument:
                sizes.give(leaf.name, "" if leaf.entity.base == "character" else 0)
        if lacking:
            listed = ", ".join(f"{leaf.name} ({leaf.entity.type})" for leaf in lacking)
            raise InputError(
                f"{self.forward.name or 'The tangent'} reads {listed}, which "
                f"{'have' if lacking[1:] else 'has'} no value. Give one, as in --set "
                f"{lacking[0].name}=VALUE, or name the routine that does with --setup."
            )

    def _declare(self, leaf: Leaf, kind: Any, sizes: Sizes) -> Declaration:
        name = leaf.name
        kind = "constant" if kind == "absent" and name in sizes.origins else kind
        if kind == "absent":
            return ABSENT
        shape = sizes.shape(name)
        if shape is None and self._needs_shape(leaf, kind, name in sizes.values):
            shape, like = sizes.borrowed(name, self.given)
            # Fortran may allocate it by assignment.
            if shape is None and not (
                kind == "saved" and leaf.entity.is_deferred and not self.roles.is_fetched(leaf)
            ):
                raise sizes.unknown(name)
            self.remarks |= {name: f"shape taken from {like}"} if like else {}
            self.lower |= {name: self.lower[like]} if like in self.lower else {}
        if shape is None:
            self.unsized.add(name)
        value = sizes.values.get(name)
        is_number = self._unnamed is not None and not np.ndim(self._unnamed)
        # The value that an input has in Fortran is its state, unless one is given.
        if (kind in ACTIVE and (name in self.given or kind == "out")) or (
            kind in ACTIVE and is_number and not np.any(value)
        ):
            value = None
        elif self._rng and leaf.is_real and shape and not np.ndim(self.state.get(name, [])):
            value = (sizes.values[name] * self._rng.uniform(0.8, 1.2, shape)).astype(
                sizes.dtypes[name]
            )
            self.varied.add(name)
        return Declaration(kind, shape or (), sizes.dtypes[name], False, value)

    def _needs_shape(self, leaf: Leaf, kind: str, has_value: bool) -> bool:
        if kind != "saved" or has_value:
            return kind in ACTIVE or has_value or leaf.is_argument
        if leaf.storage and self.forward.allocates(leaf.name):
            return self.roles.is_fetched(leaf)
        return not (leaf.home or self.roles.has_room(leaf))

    def _refuse_overlaps(self) -> None:
        pointers = [
            e.name
            for e in self.forward.leaves
            if "pointer" in e.entity.attributes and e.name in self.own
        ]
        varied = {
            name: self.declared[name] for name in pointers if self.declared[name].kind in ACTIVE
        }
        marks = {
            n: np.full(d.shape, i, d.dtype, order="F") for i, (n, d) in enumerate(varied.items())
        }
        after = self.library.held(self.forward, marks) if len(marks) > 1 else marks
        for index, name in enumerate(marks):
            if (after[name] != index).any():
                other = list(marks)[int(abs(after[name]).max())]
                part = min(name, other, key=lambda each: marks[each].size)
                raise InputError(
                    f"{name} and {other} share memory, so only one can be varied. Leave out each "
                    f'that is a part of another, as in --argument "skip {part}".'
                )

    def _elements(self) -> dict[str, Declaration]:
        found = {}
        for name, (whole, index) in self.said.elements.items():
            known = self.declared.get(whole, ABSENT)
            try:
                shape = np.broadcast_to(0, known.shape)[index].shape
            except IndexError:
                raise InputError(
                    f"{name} is not in {whole}, of shape {known.shape}. Count from 0."
                ) from None
            if known.kind != "saved":
                raise InputError(
                    f"{name}: {whole} must be an output with no perturbation of its own."
                )
            found[name] = Declaration("out", shape, known.dtype, False)
        return found
