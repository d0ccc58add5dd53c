"""One check of `dagrad check-adjoint`, from the command line or from a suite."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import PyTree

from dagrad.adjoint import Report, Waiver, check, load
from dagrad.adjoint._compiled.isolation import isolated, running
from dagrad.adjoint._compiled.library import parse_call, resolved
from dagrad.adjoint._compiled.routines import Routines
from dagrad.adjoint._fortran.compiler import compiler_of
from dagrad.adjoint._source.built import Built
from dagrad.adjoint._source.program import Request
from dagrad.adjoint.chain import links_of
from dagrad.adjoint.loading import OWN_KINDS, built, is_source, paths_of
from dagrad.adjoint.operators import is_operator
from dagrad.adjoint.plan import Case, CheckPlan
from dagrad.cli.states import Given, as_state, constants_from, library_state, states_from
from dagrad.cli.user_code import defined_in, python_module
from dagrad.errors import InputError


@dataclass(frozen=True)
class Job:
    """The command's options, under their own names."""

    files: list[Path]
    forward: str | None = None
    tangent: str | None = None
    adjoint: str | None = None
    gradient: str | None = None
    reference: str | None = None
    at: list[str] = field(default_factory=list)
    steps: int | None = None
    language: str = "fortran"
    precision: str | None = None
    set: list[str] = field(default_factory=list)
    setup: list[str] = field(default_factory=list)
    argument: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    compiler: str | None = None
    transpose_only: bool = False
    accuracy: float | None = None
    timeout: float = 60.0
    seed: int = 0
    waivers: list[Waiver] = field(default_factory=list)

    def run(self) -> Report:
        """Build here, and let the user's code run only in another process."""
        paths = paths_of(self.files)
        suffix = paths[0].suffix.lower()
        if not is_source(paths):
            if len(paths) > 1:
                raise InputError("Give one Python file, one shared library, or Fortran files.")
            self._refuse("is for Fortran source files", "argument", "flags", "compiler")
        if suffix == ".py" and not paths[0].is_dir():
            self._refuse("is for compiled code; set it in the Python file", "set", "precision")
            return isolated(self._python, self.timeout)
        self._refuse("needs a Python file", "gradient", "reference")
        if not is_source(paths):
            return isolated(self._library, self.timeout)
        if self.forward is None and not (self.transpose_only and self.tangent and self.adjoint):
            raise InputError("Name the routines, as in --forward step --adjoint step_ad.")
        self._refuse(OWN_KINDS, "precision")
        states, constants = self._states(), constants_from(self.set)
        names = list({name: None for state in states for name in state if name is not None})
        options = self._stated(), self.setup, self.argument, constants, names
        request = Request(paths, compiler_of(self.compiler, self.flags), *options)
        return isolated(
            partial(self._source, built(request, self.language), states, constants), self.timeout
        )

    def _refuse(self, why: str, *options: str) -> None:
        for option in options:
            if getattr(self, option):
                raise InputError(f"--{option.replace('_', '-')} {why}.")

    def _stated(self) -> dict[str, str]:
        roles = "forward", "tangent", "adjoint"
        return {role: getattr(self, role) for role in roles if getattr(self, role)}

    def _python(self) -> Report:
        with running(f"loading of {self.files[0].name}"):
            module = python_module(self.files[0])
        for symbol, items in map(parse_call, self.setup):
            named = {key: resolved(value, vars(module)) for key, value in items if key}
            rest = [resolved(value, vars(module)) for key, value in items if not key]
            with running(f"set-up ({symbol})"):
                _called(partial(defined_in(module, symbol), *rest, **named), symbol)
        names = {role: getattr(self, role) for role in ("tangent", "adjoint", "gradient")}
        # A routine that is not named is looked for under the name of its role.
        if not any(names.values()):
            pair = [role for role in ("tangent", "adjoint") if hasattr(module, role)]
            names = {role: role for role in pair or ["gradient"] * hasattr(module, "gradient")}
        names |= {"reference": self.reference}
        routines = {role: defined_in(module, name) for role, name in names.items() if name}
        forward = getattr(module, self.forward or "forward", None)
        if not is_operator(forward):
            forward = None if self.transpose_only else defined_in(module, self.forward or "forward")
        first, *others = self._python_states(module, is_operator(forward))
        settings: dict[str, Any] = {"accuracy": self.accuracy, "seed": self.seed, **routines}
        if "gradient" in routines:
            if len(routines) > 1 + bool(self.reference) or others or self.waivers:
                raise InputError("--gradient takes one state, and no --tangent or --adjoint.")
            self._refuse("does not go with a gradient", "steps", "transpose_only")
            return check.check_gradient(forward, at=first, **settings)  # type: ignore
        settings |= {"steps": self.steps, "also_at": others, "waivers": self.waivers}
        return check.check_adjoint(forward, at=first, isolate=False, **settings)

    def _python_states(self, module: ModuleType, may_lack: bool) -> list[PyTree]:
        if not all(text.isidentifier() and not Path(text).exists() for text in self.at):
            return [as_state(each) for each in states_from(self.at)]
        if may_lack and not self.at and not hasattr(module, "at"):
            return [None]
        states = [defined_in(module, name, "state") for name in self.at or ["at"]]
        what = f"{self.files[0].name}: making the state"
        return [_called(state, what) if callable(state) else state for state in states]

    def _library(self) -> Report:
        file = self.files[0]
        if file.suffix.lower() == ".c":
            raise InputError(f"{file} is C source. Build it: cc -shared -fPIC {file} -o code.so")
        if self.forward is None:
            raise InputError('A library needs --forward, as in "step(n=40, x[n], out y[n])".')
        stated: Any = self._stated()
        stated |= {"language": self.language, "precision": self.precision or "float64"}
        routines = load(file, constants=constants_from(self.set), setup=self.setup, **stated)
        return self._checked([(routines, given) for given in self._states()])

    def _source(self, program: Built, states: list[Given], constants: dict[str, Any]) -> Report:
        loaded = []
        for given in states:
            with running("reading of the shapes"):
                code = program.code(given, np.random.default_rng([abs(self.seed), 1]))
            routines = code.routines()
            if not loaded:
                print(code.description, end="\n\n", file=sys.stderr)
            named = {code.aliases.get(key or ""): value for key, value in given.items()}
            named |= {code.aliases[key]: value for key, value in constants.items()}
            wanted = named.keys() & {None, *routines.forward.inputs}
            loaded.append((routines, {name: named[name] for name in wanted}))
        return self._checked(loaded)

    def _states(self) -> list[Given]:
        if not self.at:
            print("dagrad: no --at was given, so the state is random and near 1.", file=sys.stderr)
        return states_from(self.at or ["1"])

    def _checked(self, loaded: list[tuple[Routines, Given]]) -> Report:
        cases = []
        for index, ((forward, tangent, adjoint), given) in enumerate(loaded):
            judge = None if self.transpose_only else forward
            links = links_of(judge, tangent, adjoint, None, self.steps)
            cases.append(Case(links, library_state(given, forward, abs(self.seed) + index)))
        return CheckPlan(
            cases, (None, None), self.accuracy, self.seed, (), self.waivers, self.timeout
        ).here()


def _called(function: Callable[[], PyTree], what: str) -> PyTree:
    try:
        return function()
    except Exception as error:
        raise InputError(f"{what} raised {type(error).__name__}: {error}") from None
