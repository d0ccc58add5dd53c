"""One inner triple, checked alone at the values of its recorded calls."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from os.path import relpath
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from dagrad.adjoint._compiled.isolation import running
from dagrad.adjoint._compiled.routines import Arrays, ResultError, Routines
from dagrad.adjoint._source.binding import Binding
from dagrad.adjoint._source.library import SourceLibrary
from dagrad.adjoint._source.passing import code_of
from dagrad.adjoint._source.recording import Triple
from dagrad.adjoint.report import Finding, Report
from dagrad.errors import InputError

# Takes routines, a state, and whether the forward routine is to judge.
Check: TypeAlias = Callable[[Routines, PyTree, bool], Report]

# By each of two rough measures, this many of the recorded calls are checked in full.
_CHECKED = 3


class Trial:
    def __init__(self, triple: Triple, library: SourceLibrary, has_forward: bool) -> None:
        self.triple, self.has_forward = triple, has_forward and "forward" in triple.scopes
        self.library = replace(library, entries=triple.program.entries)
        self.numbers = sorted(triple.calls[triple.lead])

    def fault(self, check: Check, culprits: set[str]) -> Finding | None:
        """A fault of one of these roles."""
        suspects = self.numbers
        if len(suspects) > _CHECKED:
            misses = np.array([self._misses(number) for number in suspects])
            worst = np.argsort(-misses, axis=0, kind="stable")[:_CHECKED]
            suspects = [self.numbers[place] for place in dict.fromkeys(worst.ravel())]
        for number in suspects:
            try:
                findings = check(*self._bound(number), self.has_forward).findings
            except ResultError as error:
                findings = (Finding("result", error.role, str(error)),)
            for finding in findings:
                if culprits & set(finding.routine.split()):
                    return self._placed(finding, number)
        return None

    def lost_sum(self) -> Finding | None:
        """A result that held something when the adjoint was called, and that it overwrites."""
        triple, program = self.triple, self.triple.program
        for number in self.numbers if "adjoint" in triple.calls else ():
            (_, _, adjoint), x = self._bound(number)
            overwritten = adjoint.habits(x)[1] if adjoint else []
            values = triple.calls["adjoint"].get(triple.place("adjoint", number), {})
            for leaf in program.entries["adjoint"].leaves:
                name, derivative = program.meanings["adjoint"].get(leaf.name, ("", False))
                held = values.get(leaf.name, np.zeros(0))
                is_lost = derivative and name in overwritten and leaf.root.intent != "out"
                if is_lost and np.isfinite(held).all() and held.any():
                    message = f"The adjoint overwrites {leaf.name}, which held a sum: = for +=?"
                    return self._placed(Finding("linearity", "adjoint", message, name), number)
        return None

    def _placed(self, finding: Finding, number: int) -> Finding:
        scopes, words = self.triple.scopes, finding.routine.split()
        routine = " ".join(scopes[word].name if word in scopes else word for word in words)
        header, count = scopes[words[0]].header.statement, self.triple.counts[self.triple.lead]
        lead = f"In {routine} ({relpath(header.file)}:{header.first})"
        lead += f", at call {number + 1} of {count}"
        return replace(finding, routine=routine, message=f"{lead}: {finding.message}")

    def _values(self, number: int) -> tuple[Arrays, Arrays]:
        """By the forward routine's names, and those that only a derivative has."""
        triple, values, others = self.triple, {}, {}
        for role in filter(triple.calls.__contains__, ("adjoint", "tangent", "forward")):
            calls, meanings = triple.calls[role], triple.program.meanings.get(role, {})
            for name, value in calls.get(triple.place(role, number), calls[min(calls)]).items():
                meaning = (name, False) if role == "forward" else meanings.get(name)
                if meaning is None:
                    others[name] = _finite(value)
                elif meaning[1]:  # where no trajectory is passed, any will do
                    values.setdefault(meaning[0], np.ones_like(value))
                else:
                    values[meaning[0]] = _finite(value)
        return values, others

    def _bound(self, number: int) -> tuple[Routines, PyTree]:
        program, lead = self.triple.program, self.triple.lead
        forward, present = program.entries["forward"], self.triple.calls[lead][number]
        values, constants = self._values(number)
        varied = {
            meaning.name
            for role, meanings in program.meanings.items()
            for name, meaning in meanings.items()
            if meaning.derivative and (program.entries[role].use(name) or "%" not in name)
        }
        state, shapes = {}, {}
        for leaf in (each for each in forward.leaves if each.name in values):
            value = values[leaf.name]
            if leaf.is_optional and lead == "forward" and leaf.root.name not in present:
                continue
            if "out" not in (forward.intent(leaf), forward.use(leaf.name)):
                (state if leaf.name in varied else constants)[leaf.name] = value
            elif value.ndim:
                shapes[leaf.name] = ",".join(map(str, value.shape))
        # The objects are copies of real ones, so they need nothing more.
        written = {leaf.storage for entry in program.entries.values() for leaf in entry.leaves}
        written -= {"", *(leaf.storage for leaf in forward.leaves if leaf.name not in values)}
        said, skipped = replace(program.said, shapes=shapes), frozenset(forward.effects)
        program = replace(program, said=said, written=frozenset(written), skipped=skipped)
        with running("reading of the shapes"):
            routines = code_of(Binding(program, self.library, state, constants))[0].routines()
        inputs = state.keys() & routines.forward.inputs
        return routines, routines.forward.state({name: state[name] for name in inputs})

    def _misses(self, number: int) -> tuple[float, float]:
        """Roughly, how far one dot product and one finite difference are from right."""
        (forward, tangent, adjoint), x = self._bound(number)
        rng, each = np.random.default_rng(number), jax.tree.map
        dx = perturbation_of(x, rng)
        step = max(np.finfo(a.dtype).eps for a in jax.tree.leaves(x)) ** (1 / 3)
        with running("screening of an inner call"), np.errstate(all="ignore"), suppress(InputError):
            slope = response = tangent(x, dx) if tangent else None
            if self.has_forward:
                up = forward(each(lambda a, b: a + step * b, x, dx))
                down = forward(each(lambda a, b: a - step * b, x, dx))
                slope = each(lambda a, b: (a - b) / (2 * step), up, down)
            response = slope if response is None else response
            dy = each(
                lambda a: rng.uniform(0.5, 1, a.shape) / (abs(a).max(initial=0) or 1), response
            )
            terms = _products(response, dy)
            pulled = _products(adjoint(x, dy), dx) if adjoint else terms
            misses = [terms.sum() - pulled.sum(), abs(terms - _products(slope, dy)).sum()]
            size = abs(terms).sum() + abs(pulled).sum() + 1e-300
            return tuple(np.nan_to_num(np.abs(misses) / size, nan=1))
        return 1.0, 1.0


def perturbation_of(x: PyTree, rng: np.random.Generator) -> PyTree:
    """A random one, on the scale of each element."""
    sizes = jax.tree.map(lambda a: np.where(a == 0, abs(a).max(initial=0), abs(a)), x)
    return jax.tree.map(lambda a: a * rng.uniform(-1, 1, a.shape), sizes)


def _products(first: PyTree, second: PyTree) -> np.ndarray:
    products = jax.tree.leaves(jax.tree.map(np.multiply, first, second))
    return np.concatenate([np.real(np.ravel(each)) for each in products])


def _finite(value: np.ndarray) -> np.ndarray:
    """Cells that the caller never set, such as a halo, get a typical value."""
    if value.dtype.kind not in "fc":
        return value
    is_set = np.isfinite(value)
    typical = np.median(value[is_set]) if is_set.any() else 1
    return np.where(is_set, value, typical).astype(value.dtype)
