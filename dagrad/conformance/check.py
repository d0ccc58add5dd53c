"""Choose the checks that suit an instance, and run them."""

import warnings
from collections.abc import Iterable

import numpy as np

from dagrad._core import tree
from dagrad._core.checks import check_choice
from dagrad._core.devices import in_float64
from dagrad._tracing.matmuls import full_precision
from dagrad.analysis._base.method import Method
from dagrad.conformance import ingredients, methods
from dagrad.covariance.base import Covariance
from dagrad.covariance.kernels import Kernel
from dagrad.errors import FilterWarning, InputError
from dagrad.filters._base.filter import Filter
from dagrad.grids.base import Grid
from dagrad.observations.laws import Law

_SUITES = {
    Covariance: ingredients.covariance_checks,
    Kernel: ingredients.kernel_checks,
    Grid: ingredients.grid_checks,
    Law: methods.law_checks,
    Method: methods.method_checks,
    Filter: methods.filter_checks,
}


def check_conformance(
    instance: Covariance | Kernel | Grid | Law | Method | Filter, *, skip: Iterable[str] = ()
) -> list[str]:
    """Test a small instance of your own covariance, kernel, grid, law, method or filter.

    It is compared with dense algebra, and run in both precisions under `jit`, `vmap` and `grad`.
    The result lists the checks that passed. If any fails, an `AssertionError` names each one.

    Args:
        skip: the names of checks that do not apply, such as "grad" for a method that sorts.
    """
    suite = next((each for base, each in _SUITES.items() if isinstance(instance, base)), None)
    if suite is None:
        bases = ", ".join(base.__name__ for base in _SUITES)
        raise InputError(f"Give an instance of one of {bases}, not {instance!r:.60}.")
    skip, failures = {skip} if isinstance(skip, str) else set(skip), []
    quiet = warnings.catch_warnings(action="ignore", category=FilterWarning)
    with in_float64(), full_precision(), quiet:
        checks = suite(tree.cast(instance, np.dtype("float64")))
        for name in skip:
            check_choice(name, "skip", checks)
        names = [name for name in checks if name not in skip]
        for name in names:
            try:
                checks[name]()
            except Exception as error:  # whatever the user's code raises is a finding
                failures.append(f"{name}: {type(error).__name__}: {error!s:.400}")
    if failures:
        raise AssertionError(
            "\n  ".join([f"{type(instance).__name__} does not conform.", *failures])
        )
    return names
