"""Inner routines that belong together, told by their names and by who calls them."""

import re

from dagrad.adjoint._fortran.scopes import Scope
from dagrad.adjoint._source.sources import Sources

_ROLES = "forward", "tangent", "adjoint"
_FORWARD = re.compile(r"_(nl|nlm|fwd|traj)$")
_TANGENT = re.compile(r"^(g|tl)_|_?(tl|tlm|lin)$|_d$")

# The most letters that the name of a derivative adds to that of its forward routine.
_AFFIXES = 8


def triples_in(sources: Sources) -> list[dict[str, Scope]]:
    """Each by role, after the triples that it calls. One may lack a role, as the outer may."""
    reached = {role: list(filter(_can_call, sources.reached(role)[1:])) for role in _ROLES}
    triples = {_FORWARD.sub("", scope.name): {"forward": scope} for scope in reached["forward"]}
    for role, other in (("tangent", "adjoint"), ("adjoint", "tangent")):
        # A derivative may call the forward routines, or its own copies of them.
        plain = {scope.name for scope in reached["forward"] + reached[other]}
        # Of Tapenade's two halves of an adjoint, the one with more arguments has the perturbations.
        for scope in sorted(reached[role], key=lambda each: len(each.dummies)):
            if scope.name in plain:
                continue
            fits = [s for s in triples if s in scope.name and len(scope.name) - len(s) <= _AFFIXES]
            if fits:
                triples[max(fits, key=len)][role] = scope
            elif role == "tangent" and _TANGENT.search(scope.name):
                triples[_TANGENT.sub("", scope.name)] = {"tangent": scope}
    alone = [each["forward"] for each in triples.values() if list(each) == ["forward"]]
    for triple in triples.values():
        if "forward" not in triple:  # its name differs, but its arguments do not
            fits = [e for e in alone if {*e.dummies} <= {*triple["tangent"].dummies}]
            triple |= {"forward": fits[0]} if len(fits) == 1 else {}
        elif list(triple) == ["forward", "adjoint"] and triple["forward"] in reached["tangent"]:
            triple["tangent"] = triple["forward"]  # it is linear
    found = [
        {r: each[r] for r in _ROLES if r in each} for each in triples.values() if len(each) > 1
    ]
    return sorted(
        found, key=lambda each: max(len(sources.effects.reached(s)) for s in each.values())
    )


def _can_call(scope: Scope) -> bool:
    return bool(scope.host and scope.host.kind in ("file", "module"))
