"""The lines of the derivatives that never ran, by gcov, on a second build that counts them."""

import json
import os
import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dagrad.adjoint._compiled.symbols import find
from dagrad.adjoint._fortran.compiler import run
from dagrad.adjoint._fortran.effects import STACK
from dagrad.adjoint._fortran.syntax import flat
from dagrad.adjoint._source.library import detour
from dagrad.adjoint._source.sources import Sources
from dagrad.adjoint.report import Unrun

# gcov's own routines are hidden inside the library, so the library must offer them.
_HOOKS = "".join(
    f"""subroutine dagrad_{word}() bind(c)
interface
subroutine hook() bind(c, name="__gcov_{word}")
end subroutine
end interface
call hook()
end subroutine
"""
    for word in ("reset", "dump")
)


class Action(NamedTuple):
    """A statement that the derivatives reach. It `is_shared` if the forward routine does too."""

    file: str
    first: int
    last: int
    routine: str
    is_guarded: bool
    is_shared: bool


@dataclass(frozen=True, eq=False)
class Coverage:
    gcov: str
    path: Path
    objects: list[Path]
    actions: list[Action]

    def measure(
        self, library: Path, exercise: Callable[[], None]
    ) -> tuple[list[Action], list[Unrun]]:
        """The statements that `exercise` leaves out, and those of them that are worth listing."""
        with tempfile.TemporaryDirectory() as folder:
            with detour(library, self.path, partial(self._counting, folder)):
                exercise()
            notes = [shutil.copy(each.with_suffix(".gcno"), folder) for each in self.objects]
            text = run(
                [self.gcov, "--json-format", "--stdout", *notes], Path(folder), "gcov failed"
            )
        lines = defaultdict(list)
        for unit in map(json.loads, text.encode("latin-1").splitlines()):
            for file in unit["files"]:
                for line in file["lines"]:
                    lines[file["file"], line["line_number"]].append(line)
        ran, missed, found, last = set(), [], defaultdict(set), None
        for action in self.actions:
            counts = lines.get((action.file, action.first), ())
            was_run = any(line["count"] for line in counts)
            # In `if (wet) q = 0` the test may have run without the assignment.
            in_part = action.is_guarded and any(line["unexecuted_block"] for line in counts)
            key = action.file, action.routine
            if counts and (in_part or not was_run):
                missed.append(action)
                first = last.last if last and (last.file, last.routine) == key else action.first
                found[key].update(range(min(first, action.first), action.last + 1))
            if was_run or not action.is_shared:
                ran.add(key)
            last = (None if was_run else action) if counts else last
        return missed, [
            Unrun(key[0], key[1], tuple(sorted(found[key]))) for key in found if key in ran
        ]

    @contextmanager
    def _counting(self, folder: str, role: str) -> Iterator[None]:
        reset, dump = (find(self.path, f"dagrad_{word}", "gcov") for word in ("reset", "dump"))
        reset()
        try:
            yield
        finally:
            if role == "forward":
                reset()
            before = dict(os.environ)
            os.environ.update(GCOV_PREFIX=folder, GCOV_PREFIX_STRIP="1000")
            dump()  # which also keeps gcov from writing at exit
            del os.environ["GCOV_PREFIX"], os.environ["GCOV_PREFIX_STRIP"]
            os.environ.update({key: before[key] for key in before.keys() - os.environ.keys()})


def coverage_of(sources: Sources) -> Coverage | None:
    """None without gfortran and its gcov."""
    compiler = sources.request.compiler
    tool = Path(compiler.command[0])
    beside = tool.with_name(tool.name.replace("gfortran", "gcov"))
    gcov = shutil.which(beside if beside != tool else "gcov") or shutil.which("gcov")
    scopes = dict.fromkeys(sources.reached("tangent") + sources.reached("adjoint"))
    if not (compiler.is_gnu and gcov and scopes):
        return None
    shared = sources.reached("forward")[1:]
    actions = []
    for scope in (each for each in scopes if not STACK.match(each.name)):
        lines = [line for _, line in scope.body("action")]
        for index, line in enumerate(lines):
            file, first, last = line.statement[2:5]
            # gcov counts all of a WHERE construct on its first line.
            is_mask = bool(re.fullmatch(r"where\s*\( *\)", flat(line.action)))
            ends = (e.statement.last for e in lines[index:] if re.match(r"end\s*where", e.action))
            last = next(ends, last) if is_mask else last
            actions.append(
                Action(file, first, last, scope.name, bool(line.guard) or is_mask, scope in shared)
            )
    return Coverage(gcov, *sources.build(["--coverage"], _HOOKS), actions)
