"""What a check of source leaves untested. No value that a routine uses goes unmentioned."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dagrad.adjoint._source.binding import Binding
from dagrad.adjoint._source.coverage import Coverage
from dagrad.adjoint._source.entries import Leaf, root_of
from dagrad.adjoint._source.overrides import covers
from dagrad.adjoint._source.program import Request
from dagrad.adjoint.report import Report

Places = frozenset[tuple[str, int]]


@dataclass(frozen=True, eq=False)
class Review:
    """What is known of a build, for the end of a check.

    Attributes:
        fingerprint: the objects of the build, whose names change with the source.
        has_inner: whether the derivatives call derivatives of their own.
        unset: the lines that read each global variable that nothing gives a value.
        doubts: the same for values whose being 0 may hide a term of the derivatives.
    """

    request: Request
    library: Path
    fingerprint: list[Path]
    has_inner: bool
    coverage: Coverage | None
    notes: tuple[str, ...] = ()
    unset: tuple[tuple[str, Places], ...] = ()
    doubts: tuple[tuple[str, Places], ...] = ()

    def of(self, binding: Binding) -> "Review":
        """For the routines as they are bound."""
        roles, program = binding.roles, binding.program
        unset, doubts = [], []
        for leaf in binding.forward.leaves:
            is_stated = leaf.name in binding.given or leaf.name in binding.remarks
            is_waived = covers(program.skipped | program.said.passive, leaf.name)
            is_passive = roles.kinds[leaf.name] in ("constant", "saved")
            if leaf.storage and is_passive and not (is_stated or is_waived):
                places = program.places.get(leaf.name, frozenset())
                if _may_hide_a_term(binding, leaf):
                    doubts.append((leaf.name, places))
                elif (
                    leaf.home and roles.kinds[leaf.name] == "constant" and not roles.is_preset(leaf)
                ):
                    unset.append((leaf.name, places))
        notes = *self.notes, *_notes(binding, {name for name, _ in unset + doubts})
        return replace(self, notes=notes, unset=tuple(unset), doubts=tuple(doubts))


def reviewed(
    report: Report, reviews: Sequence[Review], exercise: Callable[[], None] | None
) -> Report:
    """With the lines that never ran, and the values that were not tested."""
    notes, unrun, verdict = [], [], report.verdict
    for library in dict.fromkeys(review.library for review in reviews):
        same = [review for review in reviews if review.library == library]
        coverage, missed, ran = same[0].coverage, set(), None
        notes += [note for review in same for note in review.notes]
        if coverage and exercise:
            actions, lines = coverage.measure(library, exercise)
            missed = {action[:2] for action in actions if not action.is_guarded}
            ran = {action[:2] for action in coverage.actions} - missed
            notes += [] if lines else ["Every line of the derivatives ran."]
            unrun += lines
        elif exercise:
            notes.append("Coverage is unknown, since it needs gfortran and gcov.")
        unset = [name for each in same for name, places in each.unset if places - missed]
        doubts = [
            name
            for each in same
            for name, places in each.doubts
            if ran is None or not places or places & ran
        ]
        if unset:
            notes.append(f"Read but never set, and so 0, false or NaN: {_listed(unset)}.")
        if doubts:
            verdict = "inconclusive" if verdict == "passed" else verdict
            notes.append(
                f"The derivatives read {_listed(doubts)}, which nothing gives a value, so terms of "
                "theirs went untested. If it is the perturbation of x, write --argument NAME=d_x. "
                "Otherwise give it with --set NAME=VALUE, or call what sets it with --setup."
            )
    return replace(
        report, verdict=verdict, notes=(*report.notes, *dict.fromkeys(notes)), unrun=tuple(unrun)
    )


def _may_hide_a_term(binding: Binding, leaf: Leaf) -> bool:
    """Whether it is a perturbation that was not paired, or a coefficient that was not set."""
    roles, forward = binding.roles, binding.forward
    uses = roles.uses(leaf, False)
    if not (leaf.is_real and roles.is_read_later(leaf)) or forward.writes(leaf.name):
        return False
    is_zero = leaf.name not in binding.own or not np.nan_to_num(binding.own[leaf.name][0]).any()
    if not roles.is_preset(leaf):
        return is_zero
    is_coefficient = forward.reads(leaf.name) or list(uses.values()) == ["in", "in"]
    return not is_coefficient and (is_zero or uses.get("adjoint") == "inout")


def _notes(binding: Binding, named: set[str]) -> Iterator[str]:
    roles, program, forward = binding.roles, binding.program, binding.forward
    held, carried, passive, absent, others = [], [], [], [], []
    for leaf in (each for each in forward.leaves if each.name not in named):
        kind, use = roles.kinds[leaf.name], forward.use(leaf.name)
        if (
            kind == "out"
            and roles.is_reused(leaf)
            and roles.uses(leaf, True).get("adjoint") == "out"
        ):
            yield (
                f"The adjoint overwrites d_{leaf.name} before it reads it. If {leaf.name} is work "
                f'space, write --argument "passive {leaf.name}".'
            )
        elif any(whole == leaf.name for whole, _ in program.said.elements.values()):
            passive.append(f"the rest of {leaf.name}")
        elif kind == "absent" and leaf.is_optional:
            absent.append(root_of(leaf.name))
        elif kind == "saved" and use and leaf.storage and roles.is_read_later(leaf):
            carried.append(leaf.name)
        elif leaf.is_real and kind == "saved" and use:
            passive.append(leaf.name)
        elif leaf.is_real and kind == "constant" and use:
            held.append(leaf.name)
        elif (
            leaf.is_real
            and kind in ("constant", "saved", "absent")
            and any(roles.uses(leaf, False).values())
        ):
            others.append(leaf.name)
    for role, meanings in program.meanings.items():
        for leaf in program.entries[role].leaves:
            if leaf.name not in meanings and leaf.is_real and program.entries[role].use(leaf.name):
                (absent if leaf.is_optional and leaf.name not in binding.given else others).append(
                    leaf.name
                )
    lists = {
        "Held constant, so their derivatives are not tested": held,
        "Passive outputs, whose derivatives are not tested": passive,
        "Carried from the forward routine to the derivatives": _brief(carried),
        "Used by the derivatives alone, and not tested": others,
        "Absent": absent,
        "Left out on request": sorted(program.skipped),
    }
    yield from (f"{lead}: {_listed(names)}." for lead, names in lists.items() if names)


def _brief(names: Sequence[str]) -> list[str]:
    """Many components of one variable go by its name."""
    counts = Counter(map(root_of, names))
    return [f"parts of {root_of(name)}" if counts[root_of(name)] > 6 else name for name in names]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(dict.fromkeys(names))
