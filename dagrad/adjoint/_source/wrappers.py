"""The Fortran that lets Python call a routine, whatever its variables are like.

Each routine gets a module, with `subroutine(addresses, table, task) bind(c)`. That has one address
for each leaf, which is null for one that is not passed, and one column of the table. The compiler
knows kinds and bounds better than any parser, so it also answers questions about those.

A dummy of a derived type is a variable of the module, so it outlives the call with all that it
holds. Only the leaves that Python asks for are copied in and out.
"""

from collections.abc import Iterator

from dagrad.adjoint._fortran.listing import context
from dagrad.adjoint._fortran.names import Names
from dagrad.adjoint._fortran.scopes import Entity, Scope
from dagrad.adjoint._fortran.syntax import groups
from dagrad.adjoint._source.entries import Entry, Leaf

# The tasks. A positive one asks for the extents of the dummy whose leaf has that number.
CALL, KINDS, LOOK = 0, -1, -2

# Where a column of the table has each thing after the extents. An open extent is -1. A leaf is
# MISSED if it is not allocated, or has another shape than the array for it. OUTER are the
# extents of the dummy that it is in, if that is an array of derived types.
LOWER, BYTES, MODE, MISSED, OUTER, ROWS = 15, 30, 31, 32, 33, 48

# The modes, of which each does more than the last before a call.
ABSENT, STAYS, ALLOCATED, PUT = range(4)

_ARGUMENTS = f"type(dg_ptr) :: dg_at(*)\ninteger(dg_long) :: dg_box({ROWS}, *), dg_task"


def extents_of(leaf: Leaf) -> list[str | None]:
    """An expression for the length of each axis of a dummy, or None where the caller decides."""
    bounds = () if leaf.home else leaf.root.bounds
    return [
        None if upper in (":", "*") else f"({upper}) - ({lower}) + 1" for lower, upper in bounds
    ]


class Wrapper:
    def __init__(self, names: Names, scope: Scope, entry: Entry) -> None:
        self.names, self.scope, self.entry = names, scope, entry
        self.numbered = list(enumerate(entry.leaves, 1))
        parts = [*entry.dummies, *(part for leaf in entry.leaves for part in leaf.parts)]
        types = dict.fromkeys(part.definition for part in parts if part.definition)
        self.types = {definition: f"dg_type_{n}" for n, definition in enumerate(types)}
        homes = dict.fromkeys(leaf.home for leaf in entry.leaves if leaf.home)
        self.globals = {home: f"dg_global_{n}" for n, home in enumerate(homes)}

    def statements(self) -> Iterator[str]:
        entry, scope = self.entry, self.scope
        yield f"module {entry.symbol}\nuse dagrad_runtime"
        imported = self.types | self.globals
        if self._is_hosted:
            imported[scope.module or _owner(scope), scope.name] = "dg_routine"
        for (home, name), local in imported.items():
            yield f"use {home}, only: {local} => {name}"
        own = {}
        for dummy in (each for each in entry.dummies if each.name in entry.objects):
            name = entry.objects[dummy.name]
            if name.startswith(f"{entry.symbol}_"):
                own[dummy] = name
            else:
                yield f"use {name.rpartition('_')[0]}, only: {name}, {name}_kept"
        plain = [d for d in entry.dummies if d.base not in ("type", "character")]
        spoken = [text for d in plain for text in groups(d.type)]
        spoken += [text for d in entry.dummies for axis in d.bounds for text in axis]
        yield from context(self.names, scope, ",".join(spoken))
        yield from (f"type({name}), save :: {name}_blank" for name in self.types.values())
        for dummy, name in own.items():
            colons = _colons(len(dummy.bounds))
            yield f"{self._type(dummy)}, allocatable, target :: {name}{colons}, {name}_kept{colons}"
        yield "contains"
        yield from self._mover()
        yield from self._caller()
        for dummy in filter(lambda each: each.definition, own):
            yield from self._adopter(dummy, own[dummy])
        yield "end module"

    @property
    def _is_hosted(self) -> bool:
        return bool(self.entry.name and self.scope.host and self.scope.host.kind != "file")

    def _type(self, dummy: Entity) -> str:
        if dummy.definition:
            word = dummy.type.partition("(")[0] if dummy.is_deferred else "type"
            return f"{word}({self.types[dummy.definition]})"
        return "character(:)" if dummy.base == "character" else dummy.type

    def _local(self, dummy: Entity) -> str:
        return "dg_result" if dummy.name in (self.scope.name, self.entry.name) else dummy.name

    def _caller(self) -> Iterator[str]:
        entry = self.entry
        yield f"subroutine {entry.symbol}_call(dg_at, dg_box, dg_task) bind(c)\n{_ARGUMENTS}"
        if entry.name and not self._is_hosted:
            code = f"{self.scope.header.operands}, {self.scope.result}"
            yield f"interface\n{self.scope.header.statement.text}"
            yield from context(self.names, self.scope, code, with_dummies=True)
            yield f"end {self.scope.kind}\nend interface"
        for dummy in entry.dummies:
            how = ", contiguous" * bool(dummy.bounds and "pointer" not in dummy.attributes)
            colons = _colons(len(dummy.bounds))
            yield f"{self._type(dummy)}, pointer{how} :: {self._local(dummy)}{colons}"
        yield from (f"nullify({self._local(dummy)})" for dummy in entry.dummies)
        plain = [(n, leaf) for n, leaf in self.numbered if not leaf.storage]
        for number, leaf in plain:
            local = self._local(leaf.root)
            yield f"dg_box({BYTES + 1}, {number}) = storage_size({local}) / 8"
            yield f"if (dg_set(dg_at({number}))) {_link(number, local, leaf.rank)}"
        yield f"if (dg_task == {KINDS}) call dg_move(dg_at, dg_box, dg_task, .false.)"
        yield f"if (dg_task == {KINDS}) return"
        held = [dummy for dummy in entry.dummies if dummy.name in entry.objects]
        yield from (line for dummy in held for line in self._before_puts(dummy))
        yield "call dg_move(dg_at, dg_box, dg_task, .true.)"
        yield from (line for dummy in held for line in self._after_puts(dummy))
        for number, leaf in self.numbered:
            for axis, extent in enumerate(extents_of(leaf), 1):
                if extent:
                    yield f"if (dg_task == {number}) dg_box({axis}, {number}) = {extent}"
        yield "if (dg_task > 0) return"
        if entry.name:
            yield f"if (dg_task == {CALL}) {self._call()}"
        for dummy in filter(lambda each: "pointer" in each.attributes, held):
            local, name = self._local(dummy), entry.objects[dummy.name]
            has_moved = f"associated({local}) .and. .not. associated({local}, {name})"
            yield f"if ({has_moved}) {name} = {local}"
        yield "call dg_move(dg_at, dg_box, dg_task, .false.)\nend subroutine"

    def _before_puts(self, dummy: Entity) -> Iterator[str]:
        name, tenure = self.entry.objects[dummy.name], self.entry.tenures[dummy.name]
        if tenure == "fresh":
            yield f"if (allocated({name}_kept)) call move_alloc({name}_kept, {name})"
        elif tenure == "lasting":
            yield f"if (allocated({name}_kept)) deallocate({name}_kept)"
        if dummy.definition and not dummy.is_deferred:
            shape = f"({', '.join('0' * len(dummy.bounds))})" if dummy.bounds else ""
            yield f"if (.not. allocated({name})) allocate({name}{shape}{self._source(dummy)})"
            for number in self._numbers(dummy)[: bool(dummy.bounds)]:
                rows = [f"dg_box({OUTER + a}, {number})" for a in range(1, len(dummy.bounds) + 1)]
                yield f"if ({rows[0]} >= 0 .and. any(shape({name}) /= [{', '.join(rows)}])) then"
                yield f"deallocate({name})\nallocate({name}{_listed(rows)}{self._source(dummy)})"
                yield "end if"

    def _numbers(self, dummy: Entity) -> list[int]:
        return [n for n, leaf in self.numbered if not leaf.home and leaf.root.name == dummy.name]

    def _after_puts(self, dummy: Entity) -> Iterator[str]:
        name = self.entry.objects[dummy.name]
        if self.entry.tenures[dummy.name] == "fresh" and dummy.definition:
            yield f"if (allocated({name})) allocate({name}_kept, source={name})"
        numbers = self._numbers(dummy)
        given = " .or. ".join(
            [".false.", *(f"dg_box({MODE + 1}, {n}) /= {ABSENT}" for n in numbers)]
        )
        given = given if "optional" in dummy.attributes else ".true."
        yield f"if (allocated({name}) .and. ({given})) {self._local(dummy)} => {name}"

    def _call(self) -> str:
        entry = self.entry
        actuals = {
            d.name: entry.objects[d.name] if "allocatable" in d.attributes else self._local(d)
            for d in entry.dummies
        }
        lead = f"{actuals.pop(entry.name)} =" if entry.is_function else "call"
        listed = ", ".join(f"{name}={actual}" for name, actual in actuals.items())
        return f"{lead} {'dg_routine' if self._is_hosted else entry.name}({listed})"

    def _adopter(self, dummy: Entity, name: str) -> Iterator[str]:
        """Takes a copy of an object that another routine has passed."""
        yield f"subroutine {name}_adopt(dg_at, dg_box, dg_task) bind(c)\n{_ARGUMENTS}"
        yield f"type({self.types[dummy.definition]}), pointer :: dg_it{_colons(len(dummy.bounds))}"  # type: ignore
        yield _link(1, "dg_it", len(dummy.bounds))
        yield from (f"if (allocated({each})) deallocate({each})" for each in (name, f"{name}_kept"))
        yield f"allocate({name}, source=dg_it)\nend subroutine"

    def _mover(self) -> Iterator[str]:
        """Copies the leaves that live in Fortran, in or out."""
        stored = [(n, leaf) for n, leaf in self.numbered if leaf.storage]
        yield f"subroutine dg_move(dg_at, dg_box, dg_task, dg_in)\n{_ARGUMENTS}"
        yield "logical :: dg_in\ninteger :: " + ", ".join(f"dg_i{n}" for n in range(1, 16))
        for number, leaf in stored:
            if leaf.entity.base == "character":
                yield f"character, pointer :: dg_{number}(:)"
            else:
                kind = f"kind({self._some(leaf, len(leaf.parts))})"
                yield f"{leaf.entity.base}({kind}), pointer :: dg_{number}{_colons(leaf.rank)}"
        for number, leaf in stored:
            is_text = leaf.entity.base == "character"
            link = _link(number, f"dg_{number}", leaf.rank + is_text)
            yield f"if (dg_set(dg_at({number}))) {link}"
            yield f"if (dg_task == {KINDS}) then"
            yield f"dg_box({BYTES + 1}, {number}) = storage_size(dg_{number}) / 8"
            yield from self._fixed_extents(number, leaf)
            yield "else if (dg_in) then"
            yield f"if (dg_set(dg_at({number})) .and. dg_box({MODE + 1}, {number}) > {STAYS}) then"
            yield from self._walk(number, leaf, is_put=True)
            yield "end if"
            if not is_text:
                yield f"else if (dg_set(dg_at({number})) .or. dg_task == {LOOK}) then"
                yield from self._walk(number, leaf, is_put=False)
            yield "end if"
        yield "end subroutine"

    def _root(self, leaf: Leaf) -> str:
        return self.globals[leaf.home] if leaf.home else self.entry.objects[leaf.root.name]

    def _some(self, leaf: Leaf, depth: int) -> str:
        """Some element's way to one of the parts, for questions that need no value."""
        name = self._root(leaf)
        for outer, part in zip(leaf.parts, leaf.parts[1:depth], strict=False):
            name += f"({', '.join('1' * len(outer.bounds))})" * bool(outer.bounds) + f"%{part.name}"
        return name

    def _fixed_extents(self, number: int, leaf: Leaf) -> Iterator[str]:
        axis = 0
        for depth, part in enumerate(leaf.parts, 1):
            for own in range(1, len(part.bounds) + 1):
                if not part.is_deferred and (depth > 1 or leaf.home):
                    yield f"dg_box({axis + own}, {number}) = size({self._some(leaf, depth)}, {own})"
            axis += len(part.bounds)

    def _source(self, part: Entity) -> str:
        """New objects are copies of a static one, so that their pointers start as null."""
        return f", source={self.types[part.definition]}_blank" if part.definition else ""

    def _walk(self, number: int, leaf: Leaf, is_put: bool) -> Iterator[str]:
        name, indices, ends = self._root(leaf), [], []
        missed = f"dg_box({MISSED + 1}, {number}) = 1"
        for depth, part in enumerate(leaf.parts):
            name += f"%{part.name}" * bool(depth)
            axes = range(len(indices) + 1, len(indices) + len(part.bounds) + 1)
            extents = f"dg_box({axes.start}:{axes.stop - 1}, {number})"
            is_held = not depth and not leaf.home
            is_pointer = "pointer" in part.attributes and not is_held
            there = f"{'associated' if is_pointer else 'allocated'}({name})"
            if (is_held or part.is_deferred) and not is_put:
                yield f"if ({there}) then"
                ends.append(f"else\n{missed}\nend if")
            elif (is_held or part.is_deferred) and part.base != "character":
                if axes:
                    drop = f"{'nullify' if is_pointer else 'deallocate'}({name})"
                    yield f"if ({there}) then\nif (any(shape({name}) /= {extents})) {drop}\nend if"
                lowers = [f"dg_box({LOWER + axis}, {number})" for axis in axes]
                spans = [
                    f"{s}:{s} + dg_box({a}, {number}) - 1"
                    for a, s in zip(axes, lowers, strict=True)
                ]
                yield f"if (.not. {there}) allocate({name}{_listed(spans)}{self._source(part)})"
            if axes and not is_put:
                yield f"{extents} = shape({name})"
                yield f"dg_box({LOWER + axes[0]}:{LOWER + axes[-1]}, {number}) = lbound({name})"
            if depth + 1 < len(leaf.parts):
                subscripts = []
                for own, axis in enumerate(axes, 1):
                    yield f"do dg_i{axis} = 1, size({name}, {own})"
                    ends.append("end do")
                    indices.append(f"dg_i{axis}")
                    subscripts.append(f"lbound({name}, {own}) + dg_i{axis} - 1")
                name += _listed(subscripts)
        array = f"dg_{number}" + _listed(indices + [":"] * len(leaf.entity.bounds))
        if leaf.entity.base == "character":
            yield f"{name} = transfer({array}, repeat(' ', size({array})))"
        elif is_put:
            yield f"if (dg_box({MODE + 1}, {number}) == {PUT}) {name} = {array}"
        else:
            fits = (
                f"all(dg_box(1:{leaf.rank}, {number}) == shape(dg_{number}))"
                if leaf.rank
                else ".true."
            )
            yield f"if (dg_set(dg_at({number}))) then"
            yield f"if ({fits}) then\n{array} = {name}\nelse\n{missed}\nend if\nend if"
        yield from reversed(ends)


def _owner(interface: Scope) -> str:
    """The module that offers a procedure of a submodule."""
    return interface.host.module if interface.host else ""


def _link(number: int, pointer: str, rank: int) -> str:
    return f"call dg_link(dg_at({number}), {pointer}{f', dg_box(1:{rank}, {number})' * bool(rank)})"


def _colons(rank: int) -> str:
    return _listed([":"] * rank)


def _listed(items: list[str]) -> str:
    return f"({', '.join(items)})" if items else ""
