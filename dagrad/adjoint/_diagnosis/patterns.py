"""What the wrong entries of a Jacobian have in common.

Each pattern is a hypothesis, such as "all is well without the last row", which is tested by
changing the probes to suit it and seeing whether the mismatch goes away.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dagrad.adjoint._diagnosis.mismatch import Form, Mismatch, Miss
from dagrad.adjoint.layout import Flat, Indices, Variable

Probes = Callable[[Flat], tuple[Flat, Flat]]


def pattern_of(mismatch: Mismatch, found: Form, expected: Form, in_depth: bool) -> str | None:
    search = _PatternSearch(mismatch, found, expected)
    clear = mismatch.whole and mismatch.miss(mismatch.dx, mismatch.dy) > 10 * mismatch.tolerance
    if not clear:
        return None
    if not in_depth:
        return search.factor(mismatch.dx, mismatch.dy)
    repair = next(search.repairs(), None)
    if repair:
        return repair
    column, row = mismatch.entry
    dx, dy = mismatch.dx, mismatch.dy
    rows, kept_dy = search.extent(mismatch.output, dy, row, lambda v: (dx, v), "row")
    source = mismatch.part.variable
    columns, kept_dx = search.extent(source, dx, column, lambda v: (v, dy), "column")
    return "; ".join(filter(None, [rows, columns, search.factor(kept_dx, kept_dy)])) or None


class _PatternSearch:
    def __init__(self, mismatch: Mismatch, found: Form, expected: Form) -> None:
        self.mismatch, self.found, self.expected = mismatch, found, expected
        self.tolerance = mismatch.tolerance

    def _holds(self, repaired: Callable[[Flat, Flat], float], dx: Flat, dy: Flat) -> bool:
        """On two sets of probes, since one may agree by chance."""
        shuffled = (v * self.mismatch.subject.signs(v.size) for v in (dx, dy))
        return all(
            abs(repaired(u, v) - self.expected(u, v)) <= 2 * self.tolerance
            for u, v in ((dx, dy), tuple(shuffled))
        )

    def repairs(self) -> Iterator[str]:
        """Changes to the whole routine that would put it right."""
        mismatch, found = self.mismatch, self.found
        source, target = mismatch.part.variable, mismatch.output

        def works(on_dx: Callable[..., Flat] | None, on_dy: Callable[..., Flat] | None) -> bool:
            def repaired(dx: Flat, dy: Flat) -> float:
                return found(_changed(dx, source, on_dx), _changed(dy, target, on_dy))

            return self._holds(repaired, mismatch.dx, mismatch.dy)

        def conjugate(values: np.ndarray) -> np.ndarray:
            return values * [1, -1][: values.shape[-1]]

        if source.width == 2 or target.width == 2:
            for sides in ((conjugate, conjugate), (conjugate, None), (None, conjugate)):
                if works(*sides):
                    yield "a complex conjugate is missing, or is one too many"
        for variable, side in ((source, 0), (target, 1)):
            for axis in (axis for axis, count in enumerate(variable.shape) if count > 2):
                for shift in (1, -1):
                    sides = [None, None]
                    sides[side] = lambda a, shift=shift, axis=axis: np.roll(a, shift, axis)  # type: ignore
                    if works(*sides):
                        yield f"index {axis} of {variable.name} is off by one"
        if (source.shape, source.width) == (target.shape, target.width):

            def swapped(dx: Flat, dy: Flat) -> float:
                exchanged_dx = _changed(dx, source, lambda _: target.view(dy))
                exchanged_dy = _changed(dy, target, lambda _: source.view(dx))
                return found(exchanged_dx, exchanged_dy)

            if self._holds(swapped, mismatch.dx, mismatch.dy):
                yield "it is the transpose of what it should be"

            def shifted(sign: int, dx: Flat, dy: Flat) -> float:
                return found(dx, dy) + sign * float(np.sum(dx[source.span] * dy[target.span]))

            for sign, words in ((1, "too small: = for +=?"), (-1, "too large: += for =?")):
                if source.shape and self._holds(partial(shifted, sign), mismatch.dx, mismatch.dy):
                    yield f"the diagonal is 1 {words}"

    def extent(
        self, variable: Variable, probe: Flat, place: int, both: Probes, line: str
    ) -> tuple[str | None, Flat]:
        """The region of a variable that holds all the fault, and the probe on that region."""

        def miss(v: Flat) -> float:
            return self.mismatch.miss(*both(v))

        def is_clue(rest: Flat) -> bool:
            """Not if the Jacobian is zero outside, where wrong code is right at no cost."""
            outside, whole = (abs(self.expected(*both(v))) for v in (rest, probe))
            return outside > self.tolerance or whole <= self.tolerance

        if np.prod(variable.shape) == 1:
            return None, probe
        for words, region in regions_around(variable, variable.element(place), line):
            rest = probe.copy()
            variable.view(rest)[region] = 0
            if miss(rest) <= self.tolerance and is_clue(rest):
                return words, probe - rest
        for axis in range(len(variable.shape)):
            found = self._stretch(variable, axis, probe, miss)
            if found and is_clue(probe - found[1]):
                return found
        return None, probe

    def _stretch(
        self, variable: Variable, axis: int, probe: Flat, miss: Miss
    ) -> tuple[str, Flat] | None:
        """A range along one axis that holds all the fault, or one at each end."""
        count = variable.shape[axis]

        def kept(indices: Indices) -> Flat:
            result = np.zeros(probe.size)
            region = (*[slice(None)] * axis, indices)
            variable.view(result)[region] = variable.view(probe)[region]
            return result

        def clean_run(order: Indices) -> int:
            def spoilt(last: int) -> bool:
                return miss(kept(order[: last + 1])) > self.tolerance

            least = len(order) // 4
            return 0 if spoilt(least) else bisect_left(range(len(order)), True, least, key=spoilt)

        every, middle = np.arange(count), count // 2
        first = clean_run(every)
        last = count - clean_run(every[::-1])
        inner = kept(every[first:last])
        if 0 < last - first < count and not np.array_equal(inner, probe):
            return f"only within {_written(variable, axis, f'{first}:{last}')}", inner
        head, tail = middle - clean_run(every[:middle][::-1]), middle + clean_run(every[middle:])
        inner = kept(every[head:tail])
        if 0 < head < middle < tail < count and inner.any():
            ends = (_written(variable, axis, each) for each in (f":{head}", f"{tail}:"))
            return f"only at the two ends, {' and '.join(ends)}", probe - inner
        return None

    def factor(self, dx: Flat, dy: Flat) -> str | None:
        """How the values are wrong, if they are all wrong in one way."""
        found, expected = self.found(dx, dy), self.expected(dx, dy)
        if abs(expected) <= self.tolerance:
            spurious = self._holds(lambda *_: 0.0, dx, dy)
            return "there should be no such term" if spurious else None
        if found == 0:
            return "the term is missing"
        factor = found / expected
        if not self._holds(lambda u, v: self.found(u, v) / factor, dx, dy):
            return None
        if abs(factor + 1) < 1e-3:
            return "the wrong sign (a constant factor of -1)"
        digits = 4 + max(0, int(-np.log10(abs(factor - 1) + 1e-12)) - 1)
        is_round = any(np.isclose(f, float(f"{f:.0e}"), 1e-4, 0) for f in (factor, 1 / factor))
        several = bool(np.count_nonzero(dx) * np.count_nonzero(dy) > 1)
        times = max(abs(factor), 1 / abs(factor))
        is_whole = times > 1.5 and np.isclose(times, round(times), 1e-5, 0)
        if not (several or is_whole or (is_round and digits == 4)):
            return None
        words = f"a {'constant ' * several}factor of {factor:.{digits}g}"
        if not (is_whole or times >= 10):
            return words
        amount = f"{round(times):,}" if is_whole and times < 1e9 else f"{times:,.4g}"
        size = "large" if abs(factor) > 1 else "small"
        return f"{amount} times too {size}{', with the wrong sign' * (factor < 0)} ({words})"


def _changed(vector: Flat, variable: Variable, change: Callable[..., Flat] | None) -> Flat:
    if change is None:
        return vector
    result = vector.copy()
    variable.view(result)[...] = change(variable.view(vector))
    return result


def _written(variable: Variable, axis: int, index: str) -> str:
    slots = (index if each == axis else ":" for each in range(len(variable.shape)))
    return f"{variable.name}[{', '.join(slots)}]"


def regions_around(
    variable: Variable, index: tuple[int, ...], line: str
) -> Iterator[tuple[str, tuple]]:
    """Regions around an element, the smallest first, with their descriptions."""
    name, rank = variable.name, len(index)
    if rank > 1:
        yield f"only {name}{list(index)}", index
    for ends in (False, True):
        for axis, (i, count) in enumerate(zip(index, variable.shape, strict=True)):
            chosen = [0, count - 1] if ends else [i]
            if i not in chosen or count <= len(chosen):
                continue
            written = " and ".join(_written(variable, axis, str(each)) for each in chosen)
            kind = {1: f"{line} of the Jacobian", 2: ("row", "column")[axis % 2]}.get(rank, "slice")
            which = "first and last" if ends else {0: "first", count - 1: "last"}.get(i)
            words = f"only the {which} {kind}, {written}" if which else f"only {written}"
            yield words, (*[slice(None)] * axis, chosen)
