"""For a check with no forward routine: the one that a tangent and an adjoint imply."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from dagrad.adjoint._source.entries import Entry, root_of
from dagrad.adjoint._source.pairing import PERTURBED, TRAJECTORY, forms_of


def implied_forward(tangent: Entry, adjoint: Entry, patterns: Mapping[str, bool]) -> Entry:
    """It does nothing, and has the variables of the tangent under their plain names."""
    perturbations, trajectories = _stems(tangent, adjoint, patterns)
    renamed = perturbations | trajectories
    # The trajectory gives the declaration, and the perturbation says what is done to it.
    declarers = {stem: name for name, stem in renamed.items()}
    doers = declarers | {stem: name for name, stem in perturbations.items()}

    def plain(text: str) -> str:
        return re.sub(r"(?<![%\w])[a-z]\w*(?:::\w+)?", lambda n: renamed.get(n[0], n[0]), text)

    passed, dummies = {dummy.name: dummy for dummy in tangent.dummies}, {}
    for stem, name in declarers.items():
        if name in passed:
            dummy, doer = passed[name], passed.get(doers[stem], passed[name])
            words = {word for word in dummy.attributes if not word.startswith("intent")}
            words |= {word for word in doer.attributes if word.startswith("intent")}
            bounds = tuple((plain(lower), plain(upper)) for lower, upper in dummy.bounds)
            dummies[name] = replace(dummy, name=stem, bounds=bounds, attributes=frozenset(words))
    replaced = {*renamed, *declarers} - {*declarers.values()}
    leaves = [
        leaf._replace(
            name=plain(leaf.name),
            parts=(dummies.get(root_of(leaf.name), leaf.root), *leaf.parts[1:]),
            speaks=tuple(frozenset(map(plain, axis)) for axis in leaf.speaks),
        )
        for leaf in tangent.leaves
        if root_of(leaf.name) not in replaced
    ]
    effects = {
        stem: [(plain(each[0]), each[1]) for each in tangent.effects.get(name, ())]
        for stem, name in doers.items()
    }
    symbol = tangent.symbol.replace("tangent", "forward")
    return Entry(symbol, "", tuple(dummies.values()), False, leaves, effects)  # type: ignore


def _stems(
    tangent: Entry, adjoint: Entry, patterns: Mapping[str, bool]
) -> tuple[dict[str, str], dict[str, str]]:
    """The plain name of each of the tangent's marked perturbations, and of all the rest."""
    names, others, nodes = _variables(tangent), _variables(adjoint), tangent.nodes()
    reals = [n for n in names if n in nodes and nodes[n].base in ("real", "complex", "type")]
    sure = [*_shared_forms(reals, others), *patterns]
    forms = dict.fromkeys([*sure, *PERTURBED["tangent"]], True)
    forms |= dict.fromkeys(TRAJECTORY, False) | dict(patterns)
    perturbations, trajectories = {}, {}
    for name in names:
        is_coefficient = adjoint.use(name) == tangent.use(name) == "in"
        stems = {form: _stem(name, form) for form in forms if name in reals}
        fits = [
            (form not in patterns, stem not in names, len(stem), form)
            for form, stem in stems.items()
            if stem and (stem in names or name not in others or "_" in form or form in sure)
            if not (is_coefficient and forms[form])
        ]
        form = min(fits)[-1] if fits else ""
        (perturbations if forms.get(form) else trajectories)[name] = stems.get(form, name)
    for name, stem in list(trajectories.items()):
        if name != stem and stem in trajectories:  # beside x5, the plain x is the perturbation
            perturbations[stem] = trajectories.pop(stem)
    return perturbations, trajectories


def _variables(entry: Entry) -> list[str]:
    return list(dict.fromkeys([*(dummy.name for dummy in entry.dummies), *entry.effects]))


def _stem(name: str, form: str) -> str:
    found = re.fullmatch(form.replace("*", r"([a-z]\w*)"), name)
    return found[1] if found else ""


def _shared_forms(names: list[str], others: list[str]) -> list[str]:
    """Forms that make several of the tangent's names from others, or that all its own have."""
    counts = Counter(form for name in names for plain in names for form in forms_of(name, plain))
    found = [form for form, count in counts.most_common(1) if count > 1]
    own = [name.split("_") for name in names if name not in others]
    for affixes in ({f"{words[0]}_*" for words in own}, {f"*_{words[-1]}" for words in own}):
        found += affixes if len(own) > len(affixes) == 1 else ()
    return found
