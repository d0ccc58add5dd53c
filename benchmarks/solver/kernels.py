"""The kernels and the bytes of one iteration, counted in the text of a compiled program."""

import math
import re
from typing import NamedTuple

import numpy as np

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_PARTIAL = {"dynamic-slice", "slice", "gather"}
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(.*)")


class Operation(NamedTuple):
    kind: str
    size: int  # of its result, in bytes
    operands: list[str]
    settings: str


Computation = dict[str, Operation]


def parsed(text: str) -> dict[str, Computation]:
    program: dict[str, Computation] = {}
    for line in text.splitlines():
        if head := re.match(r"(?:ENTRY )?%(\S+) \(", line):
            operations = program[head[1]] = {}
        elif found := _LINE.match(line):
            name, shape, kind, operands, settings = found.groups()
            arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
            bits = (int(b or 8) * math.prod(map(int, re.findall(r"\d+", n))) for b, n in arrays)
            operands = re.findall(r"%([^\s,]+)", operands)
            operations[name] = Operation(kind, sum(bits) // 8, operands, settings)
    return program


def _moved(fused: Computation) -> int:
    """A table that is sliced, or updated in place, counts by the slice."""
    *_, root = fused.values()
    updates = [each for each in fused.values() if each.kind == "dynamic-update-slice"]
    total = fused[updates[-1].operands[1]].size if updates else root.size
    for name, given in fused.items():
        if given.kind == "parameter":
            uses = [each for each in fused.values() if name in each.operands]
            uses = [each for each in uses if each not in updates or each.operands[0] != name]
            read = (each.size if each.kind in _PARTIAL else given.size for each in uses)
            total += min(given.size, sum(read))
    return total


def work(program: dict[str, Computation], name: str) -> np.ndarray:
    """Kernels and bytes. A loop of unknown length counts once, and a branch by its dearer side."""
    total, operations = np.zeros(2), program[name]
    for each in operations.values():
        called = [n for n in re.findall(r"%([^\s,}]+)", each.settings) if n in program]
        if each.kind in ("while", "call"):
            trips = re.search(r'known_trip_count":{"n":"(\d+)', each.settings)
            total += int(trips[1] if trips else 1) * sum(work(program, n) for n in called)
        elif each.kind == "conditional":
            total += np.max([work(program, n) for n in called], axis=0)
        elif each.kind == "fusion":
            total += 1, _moved(program[called[0]])
        elif each.kind not in _FREE:
            total += 1, each.size + sum(operations[n].size for n in each.operands)
    return total


def of_an_iteration(text: str) -> np.ndarray:
    """The body of the solver's loop is the dearest of those whose length is unknown."""
    program = parsed(text)
    loops = [each for part in program.values() for each in part.values() if each.kind == "while"]
    open_ended = [each.settings for each in loops if "known_trip_count" not in each.settings]
    bodies = [re.findall(r"body=%([^\s,]+)", each)[0] for each in open_ended]
    return max((work(program, body) for body in bodies), key=lambda found: found[0])


def of_a_call(text: str) -> np.ndarray:
    return work(parsed(text), re.findall(r"ENTRY %(\S+)", text)[0])
