"""Which variable of a derivative is the trajectory, and which the perturbation, of what."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from dagrad.adjoint._fortran.scopes import Entity
from dagrad.adjoint._source.entries import Entry, root_of, within
from dagrad.adjoint._source.overrides import Meaning, Overrides

# The usual names of a perturbation: Tapenade's, TAF's, and those of hand-written code.
PERTURBED = {
    "tangent": [
        "*_tl",
        "*d",
        "*d0",
        "*_d",
        "g_*",
        "tl_*",
        "*tl",
        "*_tlm",
        "*_dot",
        "d_*",
        "d*",
        "*_pert",
    ],
    "adjoint": [
        "*_ad",
        "*b",
        "*b0",
        "*_b",
        "a_*",
        "ad_*",
        "*ad",
        "ad*",
        "*_adj",
        "*_bar",
        "d_*",
        "d*",
        "*_pert",
    ],
}

# The name of the trajectory, where the plain name is the perturbation, as in the IFS.
TRAJECTORY = ["*5", "*_traj", "*_nl"]


def forms_of(name: str, plain: str) -> Iterator[str]:
    """The patterns, such as tl_*, that make one name of another."""
    for found in re.finditer(f"(?={re.escape(plain)})", name if name != plain else ""):
        yield f"{name[: found.start()]}*{name[found.start() + len(plain) :]}"
    # The mark may stand inside, as in q_traj_north.
    for mark in name.split("_")[1:-1]:
        yield from [f"*_{mark}"] * (name.replace(f"_{mark}_", "_", 1) == plain)


def meaning_of(path: str, meanings: Mapping[str, Meaning]) -> Meaning | None:
    """That of the path itself, or else the same component of what its variable stands for."""
    outer = max((name for name in meanings if within(path, name)), key=len, default=None)
    return outer and meanings[outer]._replace(name=meanings[outer].name + path[len(outer) :])  # type: ignore


class Pairing:
    """`meanings` has, for each derivative, what its variables stand for.

    Args:
        given: the names that have values, which are therefore no perturbations.
        held: those of them that are constants.
    """

    def __init__(
        self,
        entries: Mapping[str, Entry],
        said: Overrides,
        given: Collection[str],
        held: Collection[str],
    ) -> None:
        self.entries, self.said, self.given, self.held = entries, said, given, held
        self.forward = entries["forward"]
        self.originals = self._used(self.forward)
        self.inferred: dict[str, bool] = {}
        self.meanings: dict[str, dict[str, Meaning]] = {}
        # The adjoint comes first, since it writes its perturbations and little else.
        for role in filter(entries.__contains__, ("adjoint", "tangent")):
            self.meanings[role] = self._pair(role)

    def _used(self, entry: Entry) -> dict[str, Entity]:
        passed = {dummy.name for dummy in entry.dummies}
        return {n: e for n, e in entry.nodes().items() if n in passed or entry.use(n)}

    def _pair(self, role: str) -> dict[str, Meaning]:
        entry, found = self.entries[role], dict(self.said.meanings[role])
        if self.forward.is_function and entry.is_function and entry.name != self.forward.name:
            found.setdefault(entry.name, Meaning(self.forward.name, True))
        usual = dict.fromkeys(PERTURBED[role], True) | dict.fromkeys(TRAJECTORY, False)
        known = usual | self.inferred | self.said.patterns
        matches = self._matches(entry)

        def precedence(form: str) -> tuple[bool, int, int]:
            place = list(known).index(form) if form in known else len(known) + len(form)
            return form not in self.said.patterns, -len(matches[form]), place

        for form in sorted(matches, key=precedence):
            fresh = {n: of for n, of in matches[form].items() if meaning_of(n, found) is None}
            marks = known[form] if form in known else self._marks(entry, fresh, found)
            for name, of in fresh.items() if marks is not None else ():
                meaning = Meaning(of, bool(marks))
                if meaning not in found.values() and not (marks and self._is_coefficient(name)):
                    found[name] = meaning
                    self.inferred |= {} if form in known else {form: meaning.derivative}
        result = Meaning(self.forward.name, True)
        if self.forward.is_function and result not in found.values():
            reals = [each.name for each in entry.dummies if each.base in ("real", "complex")]
            left = [name for name in reals if name not in (*found, *self.originals, *self.given)]
            found |= {left[0]: result} if len(left) == 1 else {}
        return self._with_plain_names(role, found)

    def _matches(self, entry: Entry) -> dict[str, dict[str, str]]:
        """For each form, the names that have it, and the forward routine's name within each."""
        siblings = defaultdict(list)
        for path, entity in self.originals.items():
            if entity.base in ("real", "complex", "type"):
                siblings[path.rpartition("%")[0]].append(path)
        matches = defaultdict(dict)
        for path, entity in self._used(entry).items():
            parent, _, name = path.rpartition("%")
            is_new = path not in self.originals and path not in self.held
            for other in siblings[parent] if is_new else ():
                original = self.originals[other]
                if (entity.base, bool(entity.bounds)) == (original.base, bool(original.bounds)):
                    plain = other.rpartition("%")[2].rpartition(":")[2]
                    for form in forms_of(name.rpartition(":")[2], plain):
                        matches[form][path] = other
        return matches

    def _marks(
        self, entry: Entry, pairs: Mapping[str, str], found: Mapping[str, Meaning]
    ) -> bool | None:
        """Whether an unusual form marks perturbations or trajectories, by which are written."""
        if len(pairs) + entry.is_function < 2 or not pairs.keys().isdisjoint(self.given):
            return None
        # A derivative may compute an output's trajectory again, but leaves an input's alone.
        score = sum(
            (2 - self.forward.writes(of)) * (entry.writes(name) - entry.writes(of))
            for name, of in pairs.items()
        )
        if score or any(map(entry.writes, pairs)):
            return score >= 0
        return None if any(each.derivative for each in found.values()) else False

    def _is_coefficient(self, path: str) -> bool:
        """Whether both derivatives only read it, where it is not an argument."""
        both = [self.entries.get(role) for role in ("tangent", "adjoint")]
        is_passed = any(path == dummy.name for each in both if each for dummy in each.dummies)
        return not is_passed and all(each and each.use(path) == "in" for each in both)

    def _with_plain_names(self, role: str, found: dict[str, Meaning]) -> dict[str, Meaning]:
        """A name of the forward routine's own is its trajectory, unless nothing else is left."""
        entry, nodes = self.entries[role], self.forward.nodes()
        is_marked = any(
            m.derivative and name != m.name for name, m in found.items() if name != entry.name
        )
        taken = set(found.values())
        for name in entry.nodes().keys() & nodes.keys():
            if "%" not in name and name not in found:
                is_left = Meaning(name, False) in taken and Meaning(name, True) not in taken
                found[name] = Meaning(name, is_left)
        # Code may mark its inputs, and leave the plain name to an output's perturbation.
        has_output = any(each.derivative and self.forward.writes(each.name) for each in taken)
        outputs = [e for e in entry.leaves if e.is_argument and self.forward.writes(e.name)]
        for leaf in (
            entry.leaves if not is_marked else () if has_output or self.said.elements else outputs
        ):
            is_free = not any(within(leaf.name, each.name) for each in taken)
            is_plain = meaning_of(leaf.name, found) == (leaf.name, False)
            if leaf.is_real and is_free and is_plain and self._varies(role, leaf.name):
                found[leaf.name] = Meaning(leaf.name, True)
        return found

    def _varies(self, role: str, path: str) -> bool:
        """For code that marks no names, whether a variable stands for its perturbation."""
        entry, forward = self.entries[role], self.forward
        if role == "tangent" and "adjoint" in self.meanings:
            known = self.meanings["adjoint"].values()
            return any(each.derivative and within(path, each.name) for each in known)
        leaf = next(each for each in entry.leaves if each.name == path)
        tangent = self.entries.get("tangent")
        if forward.writes(path) and tangent and tangent.use(path) == "in":
            return False  # the forward routine saves it for them
        if role == "tangent":
            is_passed = leaf.rank and not leaf.home and root_of(path) not in self.held
            return bool(
                entry.writes(path) or (is_passed and entry.use(path) and path not in self.held)
            )
        if leaf.is_argument:
            return forward.writes(path) or entry.writes(path)
        has_arguments = any(each.is_real and each.is_argument for each in entry.leaves)
        if leaf.home and has_arguments and forward.use(path) == entry.use(path):
            return False  # such as a timer, or room to work in
        is_input = forward.reads(path) and entry.writes(path)
        return is_input or (forward.writes(path) and entry.reads(path))
