"""The part that each value of the forward routine plays in a check."""

from collections.abc import Collection

from dagrad.adjoint._source.entries import Leaf, root_of
from dagrad.adjoint._source.overrides import covers
from dagrad.adjoint._source.program import Program
from dagrad.errors import InputError

ACTIVE = "in", "out", "inout"


class Roles:
    """`kinds` has the kind of each leaf's `Declaration`, for the names that were given values."""

    def __init__(self, program: Program, state: Collection[str], held: Collection[str]) -> None:
        self.program, self.forward, self.said = program, program.entries["forward"], program.said
        self.state, self.held, self.given = state, held, {*state, *held}
        self._partners: dict[tuple[str, str, bool], Leaf] = {
            (role, meanings[leaf.name].name, meanings[leaf.name].derivative): leaf
            for role, meanings in program.meanings.items()
            for leaf in program.entries[role].leaves
            if leaf.name in meanings
        }
        self.kinds = {leaf.name: self._kind(leaf) for leaf in self.forward.leaves}
        if not {"in", "inout"} & {*self.kinds.values()}:  # such as u(1) = 0; u(2:) = 2 * u(2:)
            updated = (
                e.name for e in self.forward.leaves if e.root.intent != "out" and self.is_reused(e)
            )
            self.kinds |= {name: "inout" for name in updated if self.kinds[name] == "out"}
        kinds = {*self.kinds.values(), *["out"] * len(self.said.elements)}
        for what, wanted in (("input", {"in", "inout"}), ("output", {"out", "inout"})):
            if not wanted & kinds:
                names = ", ".join(each.name for each in self.forward.dummies)
                raise InputError(
                    f"No {what} with a perturbation was found among {names}. Say what an argument "
                    "of a derivative stands for, as in --argument xp=d_x or --argument '*p=d_*', "
                    "or state an intent, as in --argument 'out y'."
                )

    def partners(self, leaf: Leaf, derivative: bool) -> dict[str, Leaf]:
        """The leaf of each derivative that is its perturbation, or its trajectory."""
        keys = {role: (role, leaf.name, derivative) for role in self.program.meanings}
        return {role: self._partners[key] for role, key in keys.items() if key in self._partners}

    def uses(self, leaf: Leaf, derivative: bool) -> dict[str, str | None]:
        partners = self.partners(leaf, derivative).items()
        return {role: self.program.entries[role].use(each.name) for role, each in partners}

    def is_read_later(self, leaf: Leaf) -> bool:
        return bool({"in", "inout"} & set(self.uses(leaf, False).values()))

    def is_reused(self, leaf: Leaf) -> bool:
        """Whether the forward routine reads what it has written there, as in work space."""
        return self.forward.use(leaf.name) == "out" and "read" in self.forward.modes(leaf.name)

    def is_restored(self, leaf: Leaf) -> bool:
        """Whether the forward routine updates it behind a pointer, which copies share."""
        has_pointer = any("pointer" in part.attributes for part in leaf.parts)
        return has_pointer and not leaf.home and self.forward.use(leaf.name) == "inout"

    def is_named(self, leaf: Leaf) -> bool:
        """Whether a routine reads it by its own name, and not just as a part of a whole."""
        readers = {"forward": leaf} | self.partners(leaf, False)
        return any(
            (each.name, "read") in self.program.entries[role].effects.get(root_of(each.name), ())
            for role, each in readers.items()
        )

    def is_fetched(self, leaf: Leaf) -> bool:
        """Whether Python must carry a saved value to a derivative, or to the tests."""
        is_split = any(whole == leaf.name for whole, _ in self.said.elements.values())
        return is_split or any(
            e.storage != leaf.storage for e in self.partners(leaf, False).values()
        )

    def is_preset(self, leaf: Leaf) -> bool:
        """Whether the source or the set-up gives it a value."""
        has_initial = any(part.has_initial for part in leaf.parts) and not leaf.entity.is_deferred
        is_there = not leaf.home or self.has_room(leaf)
        return (has_initial and is_there) or leaf.storage in self.program.written

    def has_room(self, leaf: Leaf) -> bool:
        set_up = self.program.allocated | self.program.written
        return bool(leaf.storage) and (not leaf.needs_room or leaf.storage in set_up)

    def _kind(self, leaf: Leaf) -> str:
        intent, is_given = self._intent(leaf), leaf.name in self.given
        if leaf.storage and leaf.name in self.program.skipped:
            return "absent"
        if leaf.is_optional and intent != "out" and not self._is_present(leaf):
            return "absent"
        if intent and self._is_active(leaf, intent):
            return intent
        if intent is None and not is_given and not self.is_read_later(leaf):
            return "saved" if self.has_room(leaf) and self.partners(leaf, True) else "absent"
        if intent == "out":
            is_wanted = self.is_read_later(leaf) or not leaf.is_argument
            return "absent" if leaf.is_optional and not is_wanted else "saved"
        if leaf.name == "step" and leaf.entity.base == "integer" and leaf.is_argument:
            return "constant" if is_given else "step"
        # A derivative that only reads it wants it as the forward routine left it.
        only_read = set(self.uses(leaf, False).values()) <= {"in", None}
        return "saved" if intent == "inout" and (not is_given or only_read) else "constant"

    def _is_present(self, leaf: Leaf) -> bool:
        root = root_of(leaf.name)
        siblings = (each for each in self.forward.leaves if root_of(each.name) == root)
        return any(e.name in self.given or e.storage in self.program.written for e in siblings)

    def _intent(self, leaf: Leaf) -> str | None:
        stated, used = self.said.intents, self.forward.use(leaf.name)
        if leaf.name in stated or (root_of(leaf.name) in stated and used):
            return stated.get(leaf.name) or stated[root_of(leaf.name)]
        if leaf.root.intent == "out" or (leaf.root.intent == "in" and leaf.is_argument):
            return self.forward.intent(leaf)
        twins = self.uses(leaf, True)
        # Code often declares inout for an input, or for an output whose halo is to be kept.
        if used is None:
            return "in" if leaf.is_argument or twins.get("tangent") == "in" else None
        if used == "out" and leaf.name in self.given and twins.get("adjoint") in ("out", "inout"):
            return "inout"
        return used

    def _is_active(self, leaf: Leaf, intent: str) -> bool:
        twins, uses = self.partners(leaf, True), self.uses(leaf, True)
        is_held = intent == "in" and leaf.name in self.held
        if not leaf.is_real or is_held or covers(self.said.passive, leaf.name):
            return False
        is_known = leaf.name in self.given or leaf.name in self.said.shapes or self.has_room(leaf)
        if leaf.home and intent != "out" and not is_known:
            return False  # nothing allocates it, so the lines that use it had better not run
        lacking = [role for role in self.program.meanings if role not in twins]
        if not twins:
            return not lacking
        # Code may touch a global or a sibling of the trajectory, or may not: nothing is passed.
        is_near = all(
            e.home or (leaf.storage and root_of(e.storage) == root_of(leaf.storage))
            for e in twins.values()
        )
        if is_near and intent == "out":
            tangent = self.program.entries.get("tangent")
            is_result = (
                tangent
                and "tangent" in twins
                and "read" not in tangent.modes(twins["tangent"].name)
            )
            return bool(is_result) or (not lacking and uses.get("adjoint", "in") in ("in", "inout"))
        if lacking and not is_near:
            raise InputError(
                f"The {next(iter(twins))} has a perturbation of {leaf.name}, but none was found in "
                f"the {lacking[0]}. Name it with --argument NAME=d_{leaf.name}, or write "
                f"'passive {leaf.name}'."
            )
        if leaf.is_argument or any(uses.values()):
            return True
        # Both derivatives pass over this component. That is a fault, unless the forward routine
        # saves it for them, or it is a setting that the state leaves as it is.
        if intent == "in":
            return leaf.name in self.state or not self.is_preset(leaf)
        return intent == "inout" or not self.is_read_later(leaf)
