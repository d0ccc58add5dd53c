"""Where a window's whole Jacobian can be formed, and where that pays."""

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import PyTree

from dagrad._core import tree
from dagrad._core.limits import check_memory
from dagrad._minimise.wide import KeptJacobian, no_jacobian
from dagrad._tracing.products import written_out
from dagrad.analysis._base.window import Window, widest
from dagrad.errors import InputError
from dagrad.system import has_laws

LARGEST = 2**24  # entries, beyond which it is not formed unasked


def control_of(window: Window) -> PyTree:
    if window.B is None:
        raise InputError('precondition="jacobian" needs a background_error.')
    return window.B.control_structure


def rows_of(window: Window) -> int:
    p, n = tree.size(window.R.control_structure), tree.size(control_of(window))
    needed = 3 * p * (p + n) * window.dtype.itemsize
    check_memory(needed, f"A Jacobian of {p:,} × {n:,}", "Leave out `precondition`.")
    return p


def suits(kept: KeptJacobian, window: Window) -> bool:
    like = tree.structure(control_of(window), tree.size(window.R.control_structure))
    return tree.same_shapes(kept.inverse.vectors, like) and tree.dtype(kept.inverse) == window.dtype


def fits(window: Window) -> bool:
    """Whether it is small, and a batch of adjoints would use room that is idle now."""
    system = window.problem
    if window.B is None or has_laws(system) or not system.last_step:
        return False
    if (
        tree.size(window.values) * widest(window) > LARGEST
        or system.is_batched
        or system.sharding is not None
    ):
        return False
    return not _calls_host(jax.make_jaxpr(window.observe)(window.background).jaxpr)


def thrifty(window: Window, count: int) -> KeptJacobian | None:
    """For a cycle of so many windows on a CPU, where it costs about p / 2 gradients.

    It waits for a solve so long that this is a quarter of what the cycle would take. If it then
    proves stale, the next is put off until it is an eighth of the work.
    """
    p = tree.size(window.values)
    after = max(2 * p // count, 64)
    if after > 128 or window.problem.may_be_batched or not fits(window):
        return None
    return no_jacobian(control_of(window), rows_of(window), after, gap=4 * p)


def _calls_host(jaxpr: Jaxpr) -> bool:
    """Such a model would run once for each row."""
    for each in jaxpr.eqns:
        product = written_out(each)
        inner = jaxprs_in_params(each.params) if product is None else [product.jaxpr]
        if "callback" in each.primitive.name or any(map(_calls_host, inner)):
            return True
    return False
