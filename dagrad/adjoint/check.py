"""`check_adjoint` and `check_gradient`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from dagrad._core.checks import as_count, is_traced
from dagrad._core.conversion import is_numbers
from dagrad.adjoint._compiled.isolation import isolated
from dagrad.adjoint._compiled.library import CompiledRoutine
from dagrad.adjoint.chain import Link, links_of
from dagrad.adjoint.examination import Examination
from dagrad.adjoint.report import Report
from dagrad.adjoint.routine import Routine
from dagrad.adjoint.subject import Subject
from dagrad.errors import InputError

Function: TypeAlias = Callable[..., Any]
Routines: TypeAlias = Function | Sequence[Function | None] | Mapping[str, Function | None]


def check_adjoint(
    forward: Routines,
    *,
    at: PyTree,
    tangent: Routines | None = None,
    adjoint: Routines | None = None,
    reference: Routines | None = None,
    steps: int | None = None,
    input_weights: Any = None,
    output_weights: Any = None,
    accuracy: float | None = None,
    seed: int = 0,
    isolate: bool | None = None,
    timeout: float = 60.0,
) -> Report:
    """Test hand-coded tangent-linear and adjoint code, and locate what is wrong with it.

    The routines may be NumPy, JAX or compiled, and may overwrite their arguments.

    Args:
        forward: `forward(x)` gives y. A list or a dict of routines is a chain, each feeding the
            next, and the others are then given likewise. The report names the first that fails.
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
    """
    links = links_of(forward, tangent, adjoint, reference, steps)
    weights = input_weights, output_weights
    if len(links) > 1 and input_weights is not output_weights:
        raise InputError("A chain has one inner product: give the same object for both weights.")
    if isolate is None:
        given = jax.tree.leaves([forward, tangent, adjoint])
        isolate = any(isinstance(each, CompiledRoutine) for each in given)
    return _run(links, at, weights, accuracy, seed, timeout if isolate else None)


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
    """Test `gradient(x)`, the gradient of a real scalar `function(x)`, as `check_adjoint` does.

    For complex x the gradient g is the direction of steepest ascent, df = Re⟨g, dx⟩, which is
    the conjugate of what `jax.grad` gives. With no gradient, JAX's own is tested.
    """
    if not callable(function):
        raise InputError(f"function must be a function, not {function!r:.60}.")

    @wraps(function, updated=())
    def scalar(x: PyTree) -> Any:
        value = function(x)
        if isinstance(value, tuple | dict) or np.size(value) != 1 or np.iscomplexobj(value):
            raise InputError("it must return one real number. For more, use `check_adjoint`.")
        return value

    def adjoint(x: PyTree, dy: Any) -> PyTree:
        factor = float(np.ravel(dy)[0])
        found = gradient(x)  # type: ignore
        return jax.tree.map(partial(_times, factor), found, is_leaf=is_numbers)

    adjoint.__name__ = getattr(gradient, "__name__", "gradient")
    if gradient is not None and not callable(gradient):
        raise InputError(f"gradient must be a function, not {gradient!r:.60}.")
    routines = {"function": scalar, "gradient": gradient and adjoint, "reference": reference}
    main, derivative, exact = (f and Routine(f, role) for role, f in routines.items())
    link = Link(None, main, None, derivative, exact)  # type: ignore
    return _run([link], at, (None, None), accuracy, seed, timeout if isolate else None)


def _times(factor: float, leaf: Any) -> np.ndarray:
    leaf = np.asarray(leaf)
    return leaf * factor if leaf.dtype.kind in "fc" else leaf


def _run(
    links: list[Link],
    at: PyTree,
    weights: tuple[Any, Any],
    accuracy: float | None,
    seed: int,
    timeout: float | None,
) -> Report:
    if is_traced(at):
        raise InputError("A check needs real values; call it outside `jit`, `vmap` and `grad`.")
    if accuracy is not None and not 0 < accuracy < 0.01:
        raise InputError(f"accuracy must be above 0 and below 0.01, not {accuracy!r}.")
    work = partial(_follow, links, at, weights, accuracy, as_count(seed, "seed", least=0))
    return work() if timeout is None else isolated(work, timeout)


def _follow(
    links: list[Link], at: PyTree, weights: tuple[Any, Any], accuracy: float | None, seed: int
) -> Report:
    """Check each link at the state that reaches it."""
    rng, reports = np.random.default_rng(seed), []
    # JAX would round a float64 state to float32 without a word.
    leaves = jax.tree.leaves(at)
    wide = any(np.asarray(leaf).dtype in (np.float64, np.complex128) for leaf in leaves)
    with np.errstate(all="ignore"), jax.enable_x64(wide or jax.config.read("jax_enable_x64")):
        for link in links:
            subject = Subject(link.forward, at, accuracy, rng)
            examination = Examination(subject, link.tangent, link.adjoint, link.reference, weights)
            reports.append(replace(examination.report(), stage=link.name))
            if reports[-1].verdict == "failed":
                return reports[-1]
            at = subject.outputs.unpack(subject.y)
    if doubtful := [report for report in reports if not report.passed]:
        return doubtful[0]
    notes = [f"At {r.stage}: {note}" if r.stage else note for r in reports for note in r.notes]
    if len(links) > 1:
        notes = [f"All {len(links)} stages passed. The figures are for the last.", *notes[:5]]
    return replace(reports[-1], stage=None, notes=tuple(notes))
