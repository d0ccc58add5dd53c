"""`check_adjoint` and `check_gradient`."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import PyTree

from dagrad._core.conversion import is_numbers
from dagrad.adjoint._compiled.library import Library, stated_call
from dagrad.adjoint._compiled.routines import CompiledRoutine
from dagrad.adjoint.chain import ChainLink, Function, Routines, links_of
from dagrad.adjoint.operators import LinearOperator, as_routines
from dagrad.adjoint.plan import Case, CheckPlan, compiled_in
from dagrad.adjoint.report import Report
from dagrad.adjoint.routine import Routine
from dagrad.adjoint.waivers import Waiver
from dagrad.errors import InputError


def check_adjoint(
    forward: Routines | LinearOperator | None,
    *,
    at: PyTree = None,
    tangent: Routines | None = None,
    adjoint: Routines | None = None,
    reference: Routines | None = None,
    steps: int | None = None,
    input_weights: PyTree = None,
    output_weights: PyTree = None,
    accuracy: float | None = None,
    seed: int = 0,
    isolate: bool | None = None,
    timeout: float = 60.0,
    setup: Function | str | Sequence[Function | str] | None = None,
    also_at: Sequence[PyTree] = (),
    waivers: Sequence[Waiver] = (),
) -> Report:
    """Test hand-coded tangent-linear and adjoint code, and locate what is wrong with it.

    The routines may be NumPy, JAX or compiled, and may overwrite their arguments.

    Args:
        forward: `forward(x)` gives y. A list or a dict of routines is a chain, each feeding the
            next, and the others are then given likewise. The report names the first that fails.
            A linear operator with `matvec` and `rmatvec` needs no other argument. None asks for
            the transpose test alone, for a tangent that is simplified on purpose.
        at: a typical state x: an array or any pytree of them, real or complex.
        tangent: `tangent(x, dx)` gives dy = J dx.
        adjoint: `adjoint(x, dy)` gives dx = Jᴴ dy.
        reference: the forward function written in JAX, to compare with autodiff. A forward
            routine in JAX is its own reference.
        steps: check each of this many time steps along the trajectory from `at`. A routine
            that takes one more argument gets the step's index.
        input_weights, output_weights: for an adjoint under ⟨a, b⟩ = aᵀ W b. Positive numbers
            shaped like the variables, or a matrix.
        accuracy: the routines' relative accuracy, if it is worse than rounding, as with an
            iterative solver inside.
        seed: chooses the random perturbations.
        isolate: run in another process, so that a crash or a hang is reported. By default
            routines from a shared library do.
        timeout: when isolated, the seconds that one call may take.
        setup: what must be called before the routines: a function of no arguments, or for a
            library a call such as "configure(levels=30)". It runs here and, when isolated, in
            the other process too.
        also_at: further states, to reach branches that `at` does not.
        waivers: faults that are known and accepted.
    """
    routines, tangent, adjoint, at = as_routines(forward, tangent, adjoint, at)
    links = links_of(routines, tangent, adjoint, reference, steps)
    weights = input_weights, output_weights
    if len(links) > 1 and input_weights is not output_weights:
        raise InputError("A chain has one inner product: give the same object for both weights.")
    if not isinstance(also_at, list | tuple):
        raise InputError("also_at must be a list of states.")
    compiled, first = compiled_in(links), compiled_in(links[:1])
    cases = [Case(links, first[0].state(x) if first else x) for x in (at, *also_at)]
    plan = CheckPlan(cases, weights, accuracy, seed, _calls(setup, compiled), waivers, timeout)
    is_isolated = bool(compiled) if isolate is None else isolate
    return plan.elsewhere() if is_isolated else plan.here()


def _calls(setup: Any, compiled: list[CompiledRoutine]) -> list[Callable[[], PyTree]]:
    given = [] if setup is None else setup if isinstance(setup, list | tuple) else [setup]
    if all(map(callable, given)):
        return list(given)
    code = compiled[0].code if compiled else None
    if code is None or not all(isinstance(each, str) for each in given):
        raise InputError("setup must be functions, or for a shared library calls in text.")
    if code.description or code.library.setup:
        raise InputError("Give these set-up calls to `load`.")
    known = {name: each.value for name, each in code.declared.items() if each.value is not None}
    precision = np.finfo(code.declared[compiled[0].inputs[0]].dtype).dtype.name
    language = "fortran" if code.order == "F" else "c"
    calls = tuple(stated_call(text, known, language, precision) for text in given)
    return [Library(code.library.path, calls).prepare]


def check_gradient(
    function: Function,
    gradient: Function | None = None,
    *,
    at: PyTree,
    reference: Function | None = None,
    accuracy: float | None = None,
    seed: int = 0,
    isolate: bool = False,
    timeout: float = 60.0,
) -> Report:
    """Test the hand-coded gradient of a real scalar function.

    For complex x the gradient g is the direction of steepest ascent, df = Re⟨g, dx⟩, which is the
    conjugate of what `jax.grad` gives. The other arguments are those of `check_adjoint`.

    Args:
        function: `function(x)` gives one real number.
        gradient: `gradient(x)` gives its gradient, shaped like x. With none, JAX's own is tested.
    """
    if not callable(function):
        raise InputError(f"function must be a function, not {function!r:.60}.")

    @wraps(function, updated=())
    def scalar(x: PyTree) -> npt.ArrayLike:
        value = function(x)
        if isinstance(value, tuple | dict) or np.size(value) != 1 or np.iscomplexobj(value):
            raise InputError("it must return one real number. For more, use `check_adjoint`.")
        return value

    def adjoint(x: PyTree, dy: npt.ArrayLike) -> PyTree:
        factor = float(np.ravel(dy)[0])
        found = gradient(x)  # type: ignore
        return jax.tree.map(partial(_times, factor), found, is_leaf=is_numbers)

    adjoint.__name__ = getattr(gradient, "__name__", "gradient")
    if gradient is not None and not callable(gradient):
        raise InputError(f"gradient must be a function, not {gradient!r:.60}.")
    forward = Routine(scalar, "function")
    derivative = None if gradient is None else Routine(adjoint, "gradient")
    exact = None if reference is None else Routine(reference, "reference")
    link = ChainLink(None, forward, None, derivative, exact)
    plan = CheckPlan([Case([link], at)], accuracy=accuracy, seed=seed, timeout=timeout)
    return plan.elsewhere() if isolate else plan.here()


def _times(factor: float, leaf: npt.ArrayLike) -> np.ndarray:
    leaf = np.asarray(leaf)
    return leaf * factor if leaf.dtype.kind in "fc" else leaf
