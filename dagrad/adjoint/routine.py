"""Calls to the user's code, which may overwrite its arguments or return the wrong thing."""

import inspect
import warnings
from collections.abc import Callable
from copy import copy

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dagrad.adjoint._compiled.isolation import running
from dagrad.adjoint._compiled.routines import CompiledRoutine, Derivative, ResultError
from dagrad.adjoint.layout import Flat, FlatLayout
from dagrad.errors import InputError


class Routine:
    """A function of the user's. It gets NumPy arrays, unless it only works on JAX ones."""

    def __init__(
        self, function: Callable[..., PyTree], role: str, stage: str | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"{role} must be a function, not {function!r:.60}.")
        self.function = function
        self.role = role
        label = getattr(function, "__name__", role)
        self.name = role + (f" ({label})" if label not in (role, "<lambda>") else "")
        self.name += f" of {stage}" if stage else ""
        # What the report calls a lone input and a lone output.
        self.symbols: tuple[str, str] = getattr(inspect.unwrap(function), "_symbols", ("x", "y"))
        self._wants_jax: bool | None = None

    def __call__(self, arguments: Callable[[], tuple[PyTree, ...]]) -> PyTree:
        """The result for the `arguments()`, which are made anew for each attempt."""
        try:
            result = self._attempt(arguments(), bool(self._wants_jax))
        except InputError as error:
            error.args = (f"{self.name}: {error}",)
            raise
        except Exception as error:
            failure = InputError(f"{self.name} raised {type(error).__name__}: {error}")
            if self._wants_jax is not None or not isinstance(error, AttributeError | TypeError):
                raise failure from error
            try:
                result = self._attempt(arguments(), True)
                self._wants_jax = True
            except Exception:
                raise failure from error
        self._wants_jax = bool(self._wants_jax)
        return result

    def bound(self, first: Callable[[], PyTree]) -> "Routine":
        """The same routine, with its first argument made by `first()`."""
        other = copy(self)
        other.function = lambda *rest: self(lambda: (first(), *jax.tree.map(np.copy, rest)))
        return other

    def remarks(self, x: PyTree) -> list[str]:
        """What compiled code shows of its habits at a state."""
        routine = inspect.unwrap(self.function)
        with running(self.name):
            return list(routine.remarks(x)) if isinstance(routine, CompiledRoutine) else []

    def duties(self, x: PyTree) -> list[tuple[str, str | None]]:
        """Each further test that compiled code is put to, and what is wrong if it fails."""
        routine = inspect.unwrap(self.function)
        with running(self.name):
            return list(routine.duties(x)) if isinstance(routine, Derivative) else []

    def _attempt(self, arguments: tuple[PyTree, ...], in_jax: bool) -> PyTree:
        if in_jax:
            arguments = jax.tree.map(_to_jax, arguments)
        # Steps that leave the function's domain are expected, and are dealt with by their NaNs.
        with running(self.name), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return self.function(*arguments)


def _to_jax(leaf: PyTree) -> PyTree:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def require_finite(vector: Flat, layout: FlatLayout, what: str) -> Flat:
    finite = np.isfinite(vector)
    if not finite.all():
        place = int(finite.argmin())
        count = np.count_nonzero(~finite)
        error = ResultError(
            f"{what} {'NaN' if np.isnan(vector[place]) else 'infinity'} in "
            f"{layout.holder(place).label(place)}"
            + (f", and {count - 1} more values that are not finite" if count > 1 else "")
            + ". Look for a value that is never set, or choose a state at which the code works."
        )
        error.role = what.partition(" ")[0]
        raise error
    return vector
