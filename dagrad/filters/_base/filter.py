"""What `cycle` asks of a method."""

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from dagrad._core.checks import Fault, refuse
from dagrad._core.conversion import as_float
from dagrad._core.status import Status
from dagrad._core.tree import Scalar
from dagrad.errors import InputError
from dagrad.filters._base.estimate import Estimate
from dagrad.filters._base.schedule import Timeline
from dagrad.filters._base.state_space import System
from dagrad.filters._base.time_slot import Snapshot
from dagrad.problem import Problem


class Outcome(NamedTuple):
    """One analysis. A method leaves out what it does not define.

    Its `state` is a pytree with a method `estimate(layout)`. Checkpoints rely on its field names.
    """

    state: Any
    forecast: Estimate
    analysis: Estimate
    log_likelihood: Scalar | None = None
    chi_squared: Scalar | None = None  # dᵀ (H P Hᵀ + R)⁻¹ d
    inflation: Scalar | None = None
    effective_size: Scalar | None = None
    status: Any = Status.CONVERGED
    faults: Sequence[Fault] = ()
    spoiled: Any = False  # by rounding


class Steps(NamedTuple):
    """A method bound to a problem: three pure functions, for a loop that the caller owns."""

    begin: Callable[[Float[Array, "N n"] | None], Any]  # from given members, if any
    forecast: Callable[[Any, Int[Array, ""]], Any]  # one model step
    analyse: Callable[[Any, Snapshot], Outcome]


class Filter(eqx.Module):
    """A method's fields are its settings. Those that are arrays can be swept and fitted."""

    def __check_init__(self) -> None:
        refuse(self._faults())

    def _faults(self) -> Iterable[Fault]:
        return ()

    def _takes_laws(self) -> bool:
        return False

    def _failure(self, outcome: Int[Array, ""]) -> Int[Array, ""]:
        """The outcome of a run, or 0 if it is no reason to raise."""
        return outcome

    def _for_totals(self, span: int) -> "Filter":
        """The method for a state with running totals, over up to so many steps, beside it."""
        return self

    @abc.abstractmethod
    def _kind(self) -> str:
        """Its state, in words. Methods of one kind can continue each other's runs."""

    def _plan(self, problem: Problem, timeline: Timeline, previous: Any) -> Any:
        """Check sizes, and fix the shapes that depend on values, before compilation.

        `previous` is the plan of the run that this one continues, or None.
        """
        return None

    @abc.abstractmethod
    def _bind(self, system: System, plan: Any) -> Steps: ...


def setting(name: str) -> Callable[[Any], Any]:
    """A converter for a field that holds one number or None, so that new values do not compile."""

    def convert(value: Any) -> Any:
        if value is None:
            return None
        if (array := as_float(value, name)).ndim:
            raise InputError(f"{name} must be one number; sweep several with `jax.vmap`.")
        return array

    return convert
