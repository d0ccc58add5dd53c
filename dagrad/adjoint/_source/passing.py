"""How each value gets into each routine and out again."""

from dataclasses import replace

import numpy as np

from dagrad.adjoint._compiled.routines import Code
from dagrad.adjoint._compiled.signature import Argument, Declaration, Signature
from dagrad.adjoint._source import wrappers
from dagrad.adjoint._source.binding import ABSENT, Binding
from dagrad.adjoint._source.description import describe
from dagrad.adjoint._source.entries import Leaf
from dagrad.adjoint._source.library import Table, table_for
from dagrad.adjoint._source.overrides import covers
from dagrad.adjoint._source.roles import ACTIVE
from dagrad.adjoint._source.setup import setup_names
from dagrad.adjoint._source.sizes import Sizes
from dagrad.errors import InputError


def code_of(binding: Binding) -> tuple[Code, list[str]]:
    """The routines, ready to call, and the constants that none of them reads."""
    program, kinds, passing = binding.program, binding.roles.kinds, _Passing(binding)
    signatures = {"forward": passing.forward()}
    signatures |= {role: passing.derivative(role) for role in sorted(program.meanings)[::-1]}
    cleared = [each.name for s in signatures.values() for each in s.arguments if each.clears]
    for name in program.said.cleared:
        if not any(covers([name], each.partition("[")[0]) for each in cleared):
            raise InputError(f"zeroes d_{name}: that is not an output with an adjoint.")
    declared = passing.declared
    used = {name.split()[-1] for name, each in declared.items() if each.value is not None}
    used |= {name for name, kind in kinds.items() if kind in ("in", "inout")}
    used |= setup_names(program) | program.supplied
    unused = sorted(binding.state.keys() - used)
    unsized = sorted(name for name in binding.unsized if kinds[name] == "constant")
    blank = [n for n, (a, _) in binding.own.items() if np.isnan(a).any() and n not in binding.given]
    unset = [name for name in blank if kinds[name] == "constant"]
    asides = {"In the state, but not read": unused, "Never allocated": unsized, "Never set": unset}
    code = Code(
        replace(binding.library, tables={role: passing.table(role) for role in signatures}),
        signatures,
        declared,
        ignored=frozenset(
            {*binding.state.keys() - kinds, *unused, *binding.constants, *binding.varied}
        ),
        description=describe(program, signatures, declared, binding.remarks, asides),
        aliases=dict(program.aliases),
        elements=program.said.elements,
    )
    return code, sorted(binding.constants.keys() - used)


class _Passing:
    def __init__(self, binding: Binding) -> None:
        self.binding, self.program, self.roles = binding, binding.program, binding.roles
        self.declared = dict(binding.declared)
        self._originals = {leaf.name: leaf for leaf in binding.forward.leaves}
        self._modes: dict[tuple[str, str], int] = {}
        self._lower = dict(binding.lower)

    def forward(self) -> Signature:
        arguments = []
        for name, leaf in self._originals.items():
            mode = self._modes["forward", name] = self._mode(leaf)
            kind = self.declared[name].kind
            is_fetched = kind == "out" or (kind == "saved" and self.roles.is_fetched(leaf))
            stays = mode == wrappers.STAYS and (name in self.binding.unsized or not is_fetched)
            arguments.append(Argument(name, False, False, stays=stays))
        return Signature(self.binding.forward.name, tuple(arguments))

    def _mode(self, leaf: Leaf) -> int:
        binding, name, known = self.binding, leaf.name, self.declared[leaf.name]
        if known.kind == "absent":
            return wrappers.ABSENT
        is_result = known.kind in ("out", "saved") and name not in binding.given
        if is_result and binding.forward.allocates(name):
            return wrappers.STAYS
        # A value that Fortran has already is put back only if a perturbation takes its place.
        is_shared = any(e.storage == leaf.storage for e in self.roles.partners(leaf, True).values())
        is_ours = (
            name in binding.given
            or name in binding.remarks
            or is_shared
            or self.roles.is_restored(leaf)
        )
        if known.kind in ACTIVE or not leaf.storage or (is_ours and known.value is not None):
            return wrappers.PUT
        if name in binding.unsized or self.roles.has_room(leaf):
            return wrappers.STAYS
        return wrappers.PUT if leaf.entity.is_deferred or leaf.is_argument else wrappers.ALLOCATED

    def derivative(self, role: str) -> Signature:
        entry, meanings = self.program.entries[role], self.program.meanings[role]
        sizes, given = Sizes(self.binding.library, entry), self.binding.given
        for leaf in entry.leaves:
            name, derivative = meanings.get(leaf.name, ("", False))
            known = self.declared.get(name, ABSENT)
            if known.kind != "absent" and name not in self.binding.unsized:
                sizes.shapes[leaf.name] = known.shape
            if known.value is not None and known.dtype.kind == "i" and not derivative:
                sizes.values[leaf.name] = known.value.astype(sizes.dtypes[leaf.name])
            if not name and leaf.name in given:
                sizes.give(leaf.name, given[leaf.name])
        sizes.solve()
        arguments = []
        for leaf in entry.leaves:
            bind = self._paired if leaf.name in meanings else self._unpaired
            arguments.append(bind(role, leaf, sizes))
        return Signature(entry.name, tuple(arguments))

    def _paired(self, role: str, leaf: Leaf, sizes: Sizes) -> Argument:
        name, derivative = self.program.meanings[role][leaf.name]
        known, said = self.declared[name], self.program.said
        is_absent = known.kind == "absent"
        if is_absent and leaf.is_argument and not leaf.is_optional:
            return self._unpaired(role, leaf, sizes)
        is_same = leaf.storage and not derivative and leaf.storage == self._originals[name].storage
        is_changed = self.binding.forward.writes(name) and known.kind in ("inout", "constant")
        # Work space in a module is left as the last call left it, which shows if that matters.
        is_work = derivative and leaf.home and known.kind == "saved"
        if is_absent or is_work or name in self.binding.unsized or (is_same and not is_changed):
            self._modes[role, leaf.name] = wrappers.ABSENT if is_absent else wrappers.STAYS
            return Argument(name, derivative, False, stays=True)
        shape, dtype = sizes.shape(leaf.name), sizes.dtypes[leaf.name]
        if (shape, dtype) != (known.shape, known.dtype):
            raise InputError(
                f"{sizes.routine} declares {leaf.name} as {dtype} of shape {shape}, but it stands "
                f"for {'d_' * derivative}{name}, which is {known.dtype} of shape {known.shape}."
            )
        is_result = derivative and known.kind == ("in" if role == "adjoint" else "out")
        if is_result and sizes.entry.allocates(leaf.name):
            self._modes[role, leaf.name] = wrappers.STAYS
        adds = is_result and covers(said.added, name)
        is_set = is_result and leaf.root.intent == "out" and leaf.is_argument
        is_seed = role == "adjoint" and derivative and known.kind == "out"
        is_summed = leaf.home and sizes.entry.use(leaf.name) == "inout"
        is_scratch = is_seed and is_summed and self.roles.is_reused(self._originals.get(name, leaf))
        clears = bool(is_scratch) or (is_seed and covers(said.cleared, name.partition("[")[0]))
        return Argument(name, derivative, adds, derivative and not (adds or is_set), clears)

    def _unpaired(self, role: str, leaf: Leaf, sizes: Sizes) -> Argument:
        """A value that the forward routine lacks: a further constant, or room to work in."""
        name, key, entry = leaf.name, f"{role} {leaf.name}", sizes.entry
        stated, has_value = self.program.said.shapes.get(name), name in sizes.values
        is_read = entry.reads(name) and leaf.root.intent != "out"
        is_set_up = leaf.storage in self.program.written
        is_lacking = is_read and (leaf.is_real or not self.roles.is_preset(leaf))
        is_excused = is_set_up or covers(self.program.skipped, name)
        is_left = leaf.is_optional or is_excused or not (leaf.is_argument or is_lacking)
        if is_left and not (has_value or stated):
            is_there = is_set_up or not leaf.is_optional
            self._modes[role, name] = wrappers.STAYS if is_there else wrappers.ABSENT
            self.declared[key] = ABSENT
            return Argument(key, False, False)
        if is_read and not has_value:
            raise InputError(
                f"What is {name} in {entry.name}? If it is the perturbation of x, write "
                f"--argument {name}=d_x; if x itself, --argument {name}=x; and if a constant or "
                f"work space, --set {name}=VALUE."
            )
        if stated:
            self._lower[name] = sizes.state(name, stated, self.binding.given)
        if sizes.shape(name) is None and sizes.borrowed(name, ())[0] is None:
            raise sizes.unknown(name)
        kind, shape = "constant" if has_value else "saved", sizes.shapes[name]
        value = sizes.values.get(name)
        self.declared[key] = Declaration(kind, shape, sizes.dtypes[name], False, value)
        return Argument(key, False, False)

    def table(self, role: str) -> Table:
        entry, meanings = self.program.entries[role], self.program.meanings.get(role, {})
        table = table_for(entry)
        for leaf, column in zip(entry.leaves, table, strict=True):
            column[wrappers.MODE] = self._modes.get((role, leaf.name), wrappers.PUT)
            name = meanings.get(leaf.name, leaf).name
            lower, outer = self._lower.get(name, []), self.binding.outer.get(name, ())
            column[wrappers.LOWER :][: len(lower)] = lower
            column[wrappers.OUTER :][: len(outer)] = outer
        return table
