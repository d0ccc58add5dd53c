"""The values that inner routines are really called with, from a build that hands them over."""

import ctypes
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dagrad.adjoint._compiled.routines import Arrays
from dagrad.adjoint._fortran.scopes import Scope
from dagrad.adjoint._source.library import SourceLibrary, detour, probes
from dagrad.adjoint._source.program import Program
from dagrad.adjoint._source.sources import Sources

# The most calls of one routine that are recorded. They are spread evenly over all.
_RECORDED = 48

_PRESENCE = {"optional": "present", "allocatable": "allocated", "pointer": "associated"}


@dataclass(eq=False)
class Triple:
    """`calls` has, for each role, the values at some of its calls, by their number."""

    scopes: dict[str, Scope]
    program: Program
    counts: Counter[str] = field(default_factory=Counter)
    calls: dict[str, dict[int, Arrays]] = field(default_factory=dict)

    @property
    def lead(self) -> str:
        """The role whose calls are counted by."""
        return "forward" if "forward" in self.calls else "tangent"

    def place(self, role: str, number: int) -> int:
        """The call that goes with one of the lead's. An adjoint makes its calls in reverse."""
        return self.counts[role] - 1 - number if role == "adjoint" else number


class Recorder:
    def __init__(self, sources: Sources, triples: list[Triple]) -> None:
        self._probed = [(triple, role) for triple in triples for role in triple.scopes]
        preludes = defaultdict(list)
        for number, (triple, role) in enumerate(self._probed, 1):
            preludes[triple.scopes[role]] += _prelude(number, triple.scopes[role])
        self.library = SourceLibrary(sources.build(preludes=preludes)[0])
        self._role, self._seen, self._values = "", Counter(), {}
        self._wanted: dict[int, set[int]] = defaultdict(set)

    def record(self, library: Path, exercise: Callable[[], None]) -> None:
        """Call the routines of that library once to count, and again for the values."""
        probes.append(self._probe)
        with detour(library, self.library.path, self._during):
            exercise()
            for number, (triple, role) in enumerate(self._probed, 1):
                count = triple.counts[role]
                spread = np.linspace(0, count - 1, min(count, _RECORDED))
                self._wanted[number] = {triple.place(role, round(each)) for each in spread}
            exercise()
        probes.clear()

    @contextmanager
    def _during(self, role: str) -> Iterator[None]:
        self._role, self._seen = role, Counter()
        try:
            yield
        finally:
            self._role = ""

    def _probe(
        self, number: int, dummy: int, start: int, size: int, shape: tuple[int, ...]
    ) -> bool:
        """Dummy 0 asks whether a call is wanted, and -1 ends it."""
        triple, role = self._probed[number - 1]
        entry = triple.program.entries[role]
        if dummy == 0 and role == self._role:
            self._seen[number] += 1
            triple.counts[role], self._values = self._seen[number], {}
            return self._seen[number] - 1 in self._wanted[number]
        if dummy < 0:
            held = {name: value for name, (value, _) in self.library.look(entry).items()}
            triple.calls.setdefault(role, {})[self._seen[number] - 1] = held | self._values
        elif dummy > 0:
            name = triple.scopes[role].dummies[dummy - 1]
            leaf = next((each for each in entry.leaves if each.name == name), None)
            data = ctypes.string_at(start, size) if leaf else b""
            if leaf and leaf.entity.base == "character":
                self._values[name] = np.asarray(data.decode("latin-1"))
            elif leaf:
                dtype = self.library.kinds(entry)[0][name]
                self._values[name] = np.frombuffer(data, dtype).reshape(shape, order="F")
            elif entry.tenures.get(name) == "fresh":
                self.library.adopt(entry.objects[name], start, shape)
                self._values[name] = np.empty(0)
        return False


def _prelude(number: int, scope: Scope) -> Iterator[str]:
    yield f"if (dg_wanted({number})) then"
    for place, name in enumerate(scope.dummies, 1):
        dummy = scope.entity(name)
        tests = [test for word, test in _PRESENCE.items() if word in dummy.attributes]
        if dummy.base != "procedure":
            yield from (f"if ({test}({name})) then" for test in tests)
            yield f"call dg_note({number}, {place}, transfer({name}, [' ']), shape({name}))"
            yield from ["end if"] * len(tests)
    yield from (f"call dg_note({number}, -1, [' '], [0])", "end if")
