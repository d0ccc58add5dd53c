"""How two accounts of an output differ, such as Fortran's and that of its port to JAX."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from dagrad.adjoint._diagnosis.patterns import regions_around
from dagrad.adjoint.layout import Flat, Variable


def pattern_of_values(
    variable: Variable, found: Flat, expected: Flat, wrong: Bool[np.ndarray, " n"]
) -> str:
    ours, theirs, cells = map(variable.view, (found, expected, wrong))
    for words, moved in () if _agree(ours, theirs) else _rearranged(variable, ours):
        if _agree(moved, theirs):
            return words
    first = tuple(np.argwhere(cells)[0][:-1].tolist())
    regions = regions_around(variable, first, "element")
    holding = (words for words, region in regions if cells[region].sum() == cells.sum())
    count = f"{cells.any(-1).sum()} of the {cells[..., 0].size} values differ"
    where = next(holding, count).replace(" of the Jacobian", "")
    ours, theirs = ours[cells], theirs[cells]
    factor, offset = np.median(ours / theirs), np.median(ours - theirs)
    if ours.size > 1 and _agree(ours - theirs, (factor - 1) * theirs):
        return f"{where}; a constant factor of {factor:.9g}"
    if ours.size > 1 and _agree(ours - theirs, np.full(ours.shape, offset)):
        return f"{where}; a constant offset of {offset:.9g}"
    return where + "; as little as a constant in single precision would cause" * _agree(
        ours, theirs
    )


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    slack = 1e-9 * abs(second).max()
    return first.shape == second.shape and np.allclose(first, second, 1e-5, slack)


def _rearranged(variable: Variable, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The last axis of the values has the parts of a complex number, and stays where it is."""
    name, rank = variable.name, len(variable.shape)
    opposite = *reversed(range(rank)), rank
    yield f"the axes of {name} are in the opposite order", values.transpose(opposite)
    layout = f"{name} is laid out by rows in one and by columns in the other"
    yield layout, values.transpose(opposite).reshape(values.shape)
    yield layout, values.reshape(*variable.shape[::-1], -1).transpose(opposite)
    for axis in range(rank):
        yield f"index {axis} of {name} runs the other way", np.flip(values, axis)
        for shift in (1, -1):
            yield f"index {axis} of {name} is off by one", np.roll(values, shift, axis)
