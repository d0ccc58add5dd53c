"""Routines built from source, which can then be bound to any state."""

from collections.abc import Mapping
from dataclasses import replace
from os.path import relpath

import numpy as np
import numpy.typing as npt

from dagrad.adjoint._compiled.routines import Code
from dagrad.adjoint._source.binding import Binding
from dagrad.adjoint._source.coverage import coverage_of
from dagrad.adjoint._source.library import SourceLibrary
from dagrad.adjoint._source.passing import code_of
from dagrad.adjoint._source.program import Request
from dagrad.adjoint._source.review import Review
from dagrad.adjoint._source.sources import Sources, deeply
from dagrad.adjoint._source.triples import triples_in
from dagrad.errors import InputError


class Built:
    @deeply()
    def __init__(self, request: Request) -> None:
        """Read and build the files. None of the user's code runs."""
        sources = Sources(request)
        self._program = sources.program(sources.scopes, request, "dagrad")
        path, objects = sources.build()
        self._library = SourceLibrary(path, entries=self._program.entries)
        notes = tuple(
            f"Several files define {scope.name}, and {relpath(file)} was taken."
            for scope, file in sources.project.choices.items()
            if scope in sources.reach.kept
        )
        has_inner = bool(triples_in(sources))
        self._review = Review(request, path, objects, has_inner, coverage_of(sources), notes)

    def code(
        self, at: Mapping[str | None, npt.ArrayLike], rng: np.random.Generator | None = None
    ) -> Code:
        """This runs the set-up. The arguments are those of `Binding`."""
        binding = Binding(self._program, self._library, at, self._review.request.constants, rng)
        code, idle = code_of(binding)
        if idle:
            raise InputError(f"{idle[0]} is given a value, but no routine reads it.")
        return replace(code, review=self._review.of(binding))
