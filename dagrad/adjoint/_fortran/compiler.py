"""The user's compiler and flags."""

import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from dagrad.errors import InputError


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    version: str
    flags: tuple[str, ...]

    @property
    def is_gnu(self) -> bool:
        return self.version.startswith("GNU Fortran")

    @property
    def folders(self) -> list[Path]:
        return [Path(flag[2:]) for flag in self.flags if flag.startswith("-I")]

    @property
    def macros(self) -> list[str]:
        return [flag for flag in self.flags if flag.startswith(("-D", "-U"))]

    def preprocessed(self, path: Path, folders: Sequence[Path]) -> str:
        gnu = [*self.command, "-E", "-cpp", "-fdollar-ok", *self.flags, "-x", "f95-cpp-input"]
        command = gnu if self.is_gnu else ["cpp", "-traditional", "-undef", *self.macros]
        includes = [f"-I{folder}" for folder in folders]
        return run([*command, *includes, path], path.parent, f"{path.name} cannot be preprocessed")

    @cache  # noqa: B019
    def accepts(self, statement: str) -> bool:
        """Whether a program of this one statement compiles, as a `use` of a built module does."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "probe.f90").write_text(f"      {statement}\n      end\n")
            check = "-fsyntax-only" if self.is_gnu else "-c"
            command = [*self.command, check, *self.flags, "probe.f90"]
            return not subprocess.run(command, cwd=folder, capture_output=True).returncode


def compiler_of(name: str | None, texts: Sequence[str]) -> Compiler:
    """The compiler that is named, or else that of the variable FC, or else gfortran."""
    choices = [name] if name else [os.environ.get("FC", ""), "gfortran"]
    commands = [words for words in map(shlex.split, choices) if words and shutil.which(words[0])]
    if not commands:
        raise InputError(
            f"Fortran source needs a compiler, and {name or 'gfortran'} is not installed. Name "
            "another with --compiler, or give a shared library."
        )
    first, *words = commands[0]
    command = str(Path(shutil.which(first) or first).absolute()), *words
    flags: list[str] = []
    for flag in (word for text in texts for word in shlex.split(text)):
        if flags[-1:] in (["-I"], ["-L"], ["-D"]):
            flag = flags.pop() + flag
        # The build runs elsewhere, so folders must be given in full.
        is_folder = flag[:2] in ("-I", "-L") and flag[2:]
        flags.append(flag[:2] + str(Path(flag[2:]).resolve()) if is_folder else flag)
    # Alone, the first makes DOUBLE PRECISION twice as wide as any array that Python can pass.
    if "-fdefault-real-8" in flags:
        flags.append("-fdefault-double-8")
    version = run([*command, "--version"], Path.cwd(), f"{first} does not run")
    return Compiler(command, version.strip(), tuple(flags))


def run(command: Sequence[str | Path], folder: Path, what: str) -> str:
    """What a tool prints. Its complaints reach the user unchanged, and in English."""
    options = {"cwd": folder, "env": os.environ | {"LC_ALL": "C"}, "stdin": subprocess.DEVNULL}
    try:
        done = subprocess.run(command, capture_output=True, **options)
    except OSError as error:
        raise InputError(f"{what}: {error}") from None
    if done.returncode:
        raise InputError(f"{what}:\n{done.stderr.decode(errors='replace').rstrip()}")
    return done.stdout.decode("latin-1")
