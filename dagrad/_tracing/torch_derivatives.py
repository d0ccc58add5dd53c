"""The adjoint and the tangent of a function of tensors. A tangent is right, or it is refused."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np

from dagrad._tracing.products import Places
from dagrad.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

Tensors: TypeAlias = "list[Tensor]"
OnTensors: TypeAlias = Callable[[Tensors], Tensors]

# The most outputs of a module whose tangent is put together from its adjoint, a row at a time.
_MOST_ROWS = 4096
_ONCE = (
    "The module has an `autograd.Function` whose `backward` cannot be differentiated, so it has "
)
NO_SECOND = _ONCE + 'no second derivatives. Give the method `derivative="gauss-newton"`.'
_NO_TANGENT = _ONCE + "no tangent. Give that function a `jvp`, or use L-BFGS or an ensemble."


def _gradients(y: Tensors, x: Tensors, dy: Tensors) -> Tensors:
    """In JAX's convention for complex values, which is the plain transpose."""
    import torch

    live = [i for i, each in enumerate(y) if each.requires_grad]
    if not live:
        return [torch.zeros_like(each) for each in x]
    outputs, seeds = [y[i] for i in live], [dy[i].conj() for i in live]
    found = torch.autograd.grad(outputs, x, seeds, create_graph=True, materialize_grads=True)
    return [each.conj() for each in found]


def _watched(x: Tensors, places: Places) -> Tensors:
    fresh = {i for i in places if not x[i].requires_grad}
    return [a.detach().requires_grad_() if i in fresh else a for i, a in enumerate(x)]


def pulled(function: OnTensors, count: int, places: Places, tensors: Tensors) -> Tensors:
    import torch

    with torch.enable_grad():
        x = _watched(tensors[:count], places)
        return _gradients(function(x), [x[i] for i in places], tensors[count:])


def pushed(function: OnTensors, places: Places, tensors: Tensors) -> Tensors:
    """The first of the ways to a tangent that agrees with the adjoint."""
    import torch

    with torch.enable_grad():
        x, dx = _watched(tensors[: -len(places)], places), tensors[-len(places) :]
        found = _tangent(function, x, places, dx, (_by_transposing, _by_forward_mode, _by_rows))
    if found is None:
        raise InputError(_NO_TANGENT)
    return found


def _tangent(
    function: OnTensors, x: Tensors, places: Places, dx: Tensors, ways: Sequence[Callable]
) -> "Tensors | None":
    y, moving = function(x), [x[i] for i in places]
    for way in ways:
        with suppress(RuntimeError):  # which is how PyTorch says that it lacks a derivative
            dy = way(functools.partial(_with, function, x, places), moving, y, dx)
            if not _has_own_rules(y) or _is_transpose(moving, y, dx, dy):
                return dy
    return None


def _with(function: OnTensors, x: Tensors, places: Places, some: Tensors) -> Tensors:
    changed = dict(zip(places, some, strict=True))
    return function([changed.get(i, a) for i, a in enumerate(x)])


def _by_transposing(_: OnTensors, x: Tensors, y: Tensors, dx: Tensors) -> Tensors:
    """Many layers have no forward mode, but their adjoint can be differentiated."""
    import torch

    dy = [torch.zeros_like(each, requires_grad=True) for each in y]
    return _gradients(_gradients(y, x, dy), dy, dx)


def _by_forward_mode(function: OnTensors, x: Tensors, _: Tensors, dx: Tensors) -> Tensors:
    import torch
    from torch.autograd import forward_ad

    with forward_ad.dual_level():
        duals = map(forward_ad.unpack_dual, function(list(map(forward_ad.make_dual, x, dx))))
        return [torch.zeros_like(y) if dy is None else dy for y, dy in duals]


def _by_rows(_: OnTensors, x: Tensors, y: Tensors, dx: Tensors) -> Tensors:
    import torch

    if sum(each.numel() for each in y) > _MOST_ROWS:
        raise RuntimeError(_NO_TANGENT)
    found = [torch.zeros(each.numel(), dtype=each.dtype, device=each.device) for each in y]
    for each, column in zip(y, found, strict=True):
        for place in range(each.numel()):
            seed = (torch.arange(each.numel(), device=each.device) == place).to(each.dtype)
            column[place] = _dot(_gradients([each], x, [seed.view(each.shape)]), dx).detach()
    return [column.view(each.shape) for each, column in zip(y, found, strict=True)]


def _dot(first: Tensors, second: Tensors) -> Any:
    return sum((a * b.to(a.device)).sum() for a, b in zip(first, second, strict=True))


def _is_transpose(x: Tensors, y: Tensors, dx: Tensors, dy: Tensors) -> bool:
    import torch

    rng = np.random.default_rng(0)
    seeds = [torch.from_numpy(np.array(rng.uniform(-1, 1, a.shape))).to(a) for a in y]
    back = _gradients(y, x, seeds)
    size = (
        _dot(
            [(a * b).abs() ** 2 for a, b in zip(dy, seeds, strict=True)],
            list(map(torch.ones_like, dy)),
        )
        ** 0.5
    )
    size += _dot([a.abs() ** 2 for a in back], [a.abs() ** 2 for a in dx]) ** 0.5
    slack = max(torch.finfo(a.dtype).eps for a in x) ** 0.6 * size
    return not abs(_dot(dy, seeds) - _dot(back, dx)).real > slack.real


def _has_own_rules(y: Tensors) -> bool:
    """Whether an `autograd.Function` is among the operations that made these."""
    import torch

    nodes = [each.grad_fn for each in y if each.grad_fn]
    seen = set(nodes)
    for node in nodes:
        fresh = {each for each, _ in node.next_functions if each} - seen
        seen |= fresh
        nodes += fresh
    return any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in nodes)


def abilities(function: OnTensors, x: Tensors) -> tuple[bool, bool]:
    """Whether it can be differentiated twice, and whether it has a tangent."""
    import torch

    places = tuple(i for i, a in enumerate(x) if a.is_floating_point() or a.is_complex())
    with torch.enable_grad():
        x, dx = _watched(x, places), [x[i].abs().add(1).to(x[i]) for i in places]
        try:
            y = function(x)
        except RuntimeError:  # it leaves autograd, which matters only once a derivative is taken
            return True, True
        if not _has_own_rules(y) or _tangent(function, x, places, dx, [_by_transposing]):
            return True, True
        is_small = sum(each.numel() for each in y) <= _MOST_ROWS
        return False, is_small or bool(_tangent(function, x, places, dx, [_by_forward_mode]))


def no_tangent(*_: object) -> NoReturn:
    raise InputError(_NO_TANGENT)
