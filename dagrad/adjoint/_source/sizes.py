"""The values and shapes of one routine's arguments, and the sizes that follow from them."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import numpy.typing as npt

from dagrad.adjoint._compiled.signature import whole_number
from dagrad.adjoint._source.entries import Entry, Leaf, root_of, within
from dagrad.adjoint._source.library import SourceLibrary
from dagrad.adjoint._source.wrappers import extents_of
from dagrad.errors import InputError

Shape = tuple[int, ...]

# The most elements in one argument. More is taken for a wrong size.
MOST_ELEMENTS = 2**30


class Sizes:
    """`values` and `shapes` by leaf, which grow as more is worked out."""

    def __init__(self, library: SourceLibrary, entry: Entry) -> None:
        self.library, self.entry = library, entry
        self.routine = entry.name or "the tangent"
        self.leaves = {leaf.name: leaf for leaf in entry.leaves}
        self.dtypes, self._fixed = library.kinds(entry)
        self.values: dict[str, np.ndarray] = {}
        self.shapes: dict[str, Shape] = {}
        self.origins: dict[str, str] = {}
        self._partial: dict[
            str, Shape
        ] = {}  # with -1 for what is open, and also of arrays of types

    def give(self, name: str, value: npt.ArrayLike) -> None:
        entity, array = self.leaves[name].entity, np.asarray(value)
        kind = array.dtype.kind
        is_whole = kind in "biuf" and not (array % 1).any()
        fits = {
            "real": kind in "iuf",
            "complex": kind in "iufc",
            "integer": is_whole
            and kind != "b"
            and (array.astype(self.dtypes[name]) == array).all(),
            "logical": is_whole and np.isin(array, (0, 1)).all(),
            "character": kind == "U" and not array.ndim,
        }
        if not fits[entity.base]:
            raise InputError(
                f"{name} is {entity.type} in {self.routine}, so it cannot take the "
                f"value {value!r:.40}."
            )
        if entity.base == "character":
            length = max(map(int, re.findall(r"\d+", entity.type)), default=0)
            array = np.frombuffer(str(value).encode().ljust(length), np.uint8)
        self.values[name] = np.array(array, self.dtypes[name], order="F")
        if entity.base == "character" or (array.ndim and array.ndim == self.leaves[name].rank):
            self.shapes.setdefault(name, array.shape)

    def solve(self) -> None:
        """Find each integer that is the only unknown in a bound of an array with a known shape."""
        while any(self._solve_one(name) for name in list(self.shapes) if name in self.leaves):
            pass

    def _solve_one(self, name: str) -> bool:
        leaf = self.leaves[name]
        for axis, extent in enumerate(extents_of(leaf)):
            unknown = self._unknown(leaf, axis) if extent else []
            if len(unknown) != 1 or self.leaves[unknown[0]].entity.base != "integer":
                continue
            size = unknown[0]
            wanted = self.shapes[name][axis]
            low, high = (self._extents(leaf, {size: n})[axis] for n in (12, 24))
            guess = round(12 + 12 * (wanted - low) / ((high - low) or 1))
            if high != low and self._extents(leaf, {size: guess})[axis] == wanted:
                self.give(size, guess)
                self.origins[size] = name
                return True
        return False

    def _unknown(self, leaf: Leaf, axis: int) -> list[str]:
        spoken = sorted(self._spoken(leaf.speaks[axis]) - {leaf.name})
        return [n for n in spoken if n not in self.values and not self.shapes.get(n)]

    def _spoken(self, paths: frozenset[str]) -> set[str]:
        """For an array of derived types, as in size(x), one of its leaves stands in."""
        found = set()
        for path in paths:
            inside = [name for name in self.leaves if within(name, path)]
            found.update(
                sorted(inside, key=lambda n: (n not in self.values, n not in self.shapes))[:1]
            )
        return found

    def _extents(self, leaf: Leaf, trial: Mapping[str, int]) -> list[int]:
        known = {}
        for name in self._spoken(frozenset().union(*leaf.speaks)) - {leaf.name}:
            value = trial.get(name, self.values.get(name, 1))
            shape = self.shapes.get(name, [abs(n) for n in self._fixed[name]])
            known[name] = np.full(shape, value, self.dtypes[name], order="F")
        return self.library.extents(self.entry, leaf, known)

    def shape(self, name: str, guess: Shape | None = None) -> Shape | None:
        """As declared. Open axes come from a value, or else from `guess`; None if from neither."""
        leaf, given = self.leaves[name], self.shapes.get(name)
        if leaf.entity.base == "character":
            return self.shapes.setdefault(name, (256,))
        extents, found = extents_of(leaf), list(self._fixed[name])
        if extents and leaf.root.bounds[-1] == ("1", "1") and given:
            extents[-1] = None  # old code's way to write *
        axes = [axis for axis, extent in enumerate(extents) if extent]
        missing = sorted({n for axis in axes for n in self._unknown(leaf, axis)})
        if missing:
            raise InputError(
                f"The shape of {name} in {self.routine} needs {', '.join(missing)}, which the "
                f"state does not settle. Give each, as in --set {missing[0]}=40."
            )
        computed = self._extents(leaf, {}) if axes else []
        for axis in axes:
            found[axis] = max(computed[axis], 0)
        known = given or guess or self._around(leaf)
        shape = tuple(known[a] if n < 0 and a < len(known) else n for a, n in enumerate(found))
        self._partial[name] = shape
        if min(shape, default=0) < 0:
            return None
        if np.prod(shape, dtype=float) > MOST_ELEMENTS:
            raise InputError(
                f"{name} would have the shape {shape} in {self.routine}; check its sizes."
            )
        self.shapes[name] = shape
        if name in self.values:
            self.values[name] = self._fitted(name, shape)
        return shape

    def state(self, name: str, text: str, given: Mapping[str, npt.ArrayLike]) -> list[int]:
        """Take a shape as the user wrote it, and give its lower bounds."""
        arrays = {n: np.asarray(v) for n, v in {**given, **self.values}.items()}
        known = {n: int(a) for n, a in arrays.items() if not a.ndim and a.dtype.kind in "iu"}
        axes = [f"1:{axis}".split(":")[-2:] for axis in text.split(",")]
        bounds = [[whole_number(each, name, known) for each in axis] for axis in axes]
        shape = tuple(upper - lower + 1 for lower, upper in bounds)
        inside = [leaf for leaf in self.leaves.values() if within(leaf.name, name)]
        parts = inside[0].parts[: name.count("%") + 1] if inside else ()
        if len(axes) != sum(len(part.bounds) for part in parts):
            raise InputError(f"{name}[{text}] does not have the rank that the source declares.")
        (self.shapes if name in self.leaves else self._partial)[name] = shape
        self.solve()
        declared = self.shape(name) if name in self.leaves else shape
        if declared != shape:
            raise InputError(f"{name}[{text}] is {shape}, but the source declares {declared}.")
        return [lower for lower, _ in bounds]

    def borrowed(self, name: str, given: Collection[str]) -> tuple[Shape | None, str]:
        """An open shape, and the leaf that lends it: the most alike, if those agree on one."""
        leaf, rank, part = self.leaves[name], self.leaves[name].rank, name.partition("%")[2]
        outers = {self.outer_shape(each): root_of(each.name) for each in self.leaves.values()}
        if not any(outers):
            outers = {s: n for n, s in self.shapes.items() if self.leaves[n].is_argument}
        alike = [shape for shape in outers if shape and len(shape) == len(leaf.root.bounds)]
        if len(alike) == 1 and not (leaf.is_argument or leaf.home) and not self.outer_shape(leaf):
            self._partial[root_of(name)] = alike[0]
            if self.shape(name) is not None:
                return self.shapes[name], outers[alike[0]]
        peers = [other for other, shape in self.shapes.items() if len(shape) == rank]
        for is_likely in (
            lambda other: self.leaves[other].is_real,
            lambda other: part and other.partition("%")[2] == part,
            lambda other: not self.leaves[other].home,
            lambda other: other in given,
        ):
            if len({self.shapes[other] for other in peers}) != 1:
                peers = list(filter(is_likely, peers)) or peers
        if len({self.shapes[other] for other in peers}) != 1:
            return None, ""
        return self.shape(name, self.shapes[peers[0]]), peers[0]

    def unknown(self, name: str) -> InputError:
        example = ",".join(str(10 if n < 0 else n) for n in self._partial[name])
        return InputError(
            f"The source leaves the shape of {name} open. Give it in the state, or state it, as "
            f'in --argument "{name}[{example}]".'
        )

    def outer_shape(self, leaf: Leaf) -> Shape:
        """That of the dummy, if that is an array of derived types and its shape is known."""
        rank = 0 if leaf.home or leaf.is_argument else len(leaf.root.bounds)
        return self._around(leaf)[:rank]

    def _around(self, leaf: Leaf) -> Shape:
        """That of the arrays of derived types around a leaf, as far as anything shows it."""
        known, names = self._partial | self.shapes, leaf.name.split("%")
        for depth in range(len(names) - 1, 0, -1):
            path = "%".join(names[:depth])
            rank = sum(len(part.bounds) for part in leaf.parts[:depth])
            for shape in (s[:rank] for name, s in known.items() if rank and within(name, path)):
                if min(shape) >= 0:
                    return shape
        return ()

    def _fitted(self, name: str, shape: Shape) -> np.ndarray:
        value = self.values[name]
        if not value.ndim:
            return np.full(shape, value, order="F")
        if value.shape == shape or (value.ndim == 1 and value.size == np.prod(shape)):
            return value.reshape(shape, order="F")
        declared = [axis for part in self.leaves[name].parts for axis in part.bounds]
        bounds = ", ".join(f"{lo}:{hi}".removeprefix("1:") for lo, hi in declared)
        turned = " Its axes seem to be reversed." if value.shape == shape[::-1] else ""
        raise InputError(
            f"{name} has the shape {value.shape}, but {self.routine} declares "
            f"({bounds}), which is {shape}.{turned}"
        )
