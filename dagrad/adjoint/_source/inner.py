"""The routine at fault inside a chain of calls."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from dagrad.adjoint._fortran.scopes import Scope
from dagrad.adjoint._source.overrides import patterns_in
from dagrad.adjoint._source.recording import Recorder, Triple
from dagrad.adjoint._source.review import Review
from dagrad.adjoint._source.sources import Sources, deeply
from dagrad.adjoint._source.trial import Check, Trial, perturbation_of
from dagrad.adjoint._source.triples import triples_in
from dagrad.adjoint.chain import ChainLink
from dagrad.adjoint.report import Finding
from dagrad.errors import InputError


@deeply()
def located(
    review: Review, link: ChainLink, x: PyTree, findings: Sequence[Finding], check: Check
) -> tuple[tuple[Finding, ...], list[str]]:
    """After a failed check: the faults of the innermost routines that fail alone, and notes."""
    sources = Sources(review.request)
    sources.program(sources.scopes, review.request, "dagrad")
    if sources.build()[1] != review.fingerprint:
        raise InputError("the source has changed since it was loaded.")
    triples, notes = [], []
    for number, scopes in enumerate(triples_in(sources)):
        try:
            triples.append(_triple(sources, scopes, f"dagrad_{number}"))
        except InputError as error:
            notes.append(_unchecked(scopes, error))
    recorder = Recorder(sources, triples)
    recorder.record(review.library, partial(_exercise, link, x))
    culprits = {word for each in findings for word in each.routine.split()} - {"and", "or"}
    faults, lost, passed = [], [], []
    for triple in (each for each in triples if each.lead in each.calls):
        reached = {e.name for s in triple.scopes.values() for e in sources.effects.reached(s)}
        if any(reached & set(each.routine.split()) for each in faults):
            continue
        try:
            trial = Trial(triple, recorder.library, link.forward is not None)
            fault = trial.fault(check, culprits)
            lost += filter(None, [trial.lost_sum()] if "adjoint" in culprits and not fault else [])
        except InputError as error:
            notes.append(_unchecked(triple.scopes, error))
            continue
        if fault:  # an inner routine that overwrites a sum passes alone, and spoils its caller
            faults += [each for each in lost if each.routine in reached] + [fault]
        passed.append(_name(triple.scopes))
    if passed and not (faults or lost):
        outer = " or ".join(s.name for role, s in sources.scopes.items() if role in culprits)
        notes.append(
            f"The routines that it calls pass alone ({', '.join(passed)}), so look at {outer} "
            "itself, and at what it passes them."
        )
    return tuple(faults or lost), notes


def _triple(sources: Sources, scopes: dict[str, Scope], prefix: str) -> Triple:
    dummies = (scope.entity(name) for scope in scopes.values() for name in scope.dummies)
    if any(upper == "*" for dummy in dummies for _, upper in dummy.bounds):
        raise InputError("it has an array of assumed size")
    routines = {role: scope.name for role, scope in scopes.items()}
    patterns = [text for text in sources.request.arguments if patterns_in([text])]
    request = replace(sources.request, routines=routines, arguments=patterns)
    request = replace(request, setup=(), constants={}, state=())
    return Triple(scopes, sources.program(scopes, request, prefix))


def _name(scopes: dict[str, Scope]) -> str:
    return list(scopes.values())[-1].name


def _unchecked(scopes: dict[str, Scope], error: InputError) -> str:
    reason = str(error).partition(". ")[0].rstrip(".")
    return f"{_name(scopes)} could not be checked alone: {reason}."


def _exercise(link: ChainLink, x: PyTree) -> None:
    """One call of each outer routine, whatever comes of it."""
    rng, y = np.random.default_rng(0), None
    with suppress(InputError):
        y = link.forward(lambda: (x,)) if link.forward else None
    with suppress(InputError):
        y = link.tangent(lambda: (x, perturbation_of(x, rng))) if link.tangent else y
    with suppress(InputError):
        if link.adjoint and y is not None:
            link.adjoint(lambda: (x, jax.tree.map(lambda a: rng.uniform(0.5, 1, a.shape), y)))
