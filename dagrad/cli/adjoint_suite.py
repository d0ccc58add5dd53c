"""A suite of adjoint checks in a TOML file."""

import glob
import tomllib
from pathlib import Path
from types import UnionType
from typing import Any

from dagrad.adjoint import Waiver
from dagrad.cli.adjoint_job import Job
from dagrad.errors import InputError

_TEXTS = (
    "forward",
    "tangent",
    "adjoint",
    "gradient",
    "reference",
    "language",
    "precision",
    "compiler",
    "name",
)
_TYPES: dict[str, type | UnionType] = {
    **dict.fromkeys(_TEXTS, str),
    **dict.fromkeys(("files", "setup", "argument", "flags"), str | list),
    **dict.fromkeys(("accuracy", "timeout"), int | float),
    **dict.fromkeys(("steps", "seed"), int),
    "at": str | int | float | list,
    "set": dict,
    "waive": list,
    "transpose_only": bool,
}


def read_suite(path: Path) -> dict[str, Job]:
    """Each check by name. Keys at the top hold for all, and paths are from the file's folder."""
    try:
        shared = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}") from None
    version = shared.pop("version", 1)
    if version != 1:
        raise InputError(f"{path} has version {version!r}; this dagrad reads version 1.")
    checks = shared.pop("check", None)
    if not (checks and isinstance(checks, list) and all(isinstance(c, dict) for c in checks)):
        raise InputError(f"{path} has no check. Begin each with the line [[check]].")
    jobs = {}
    shared = _checked(shared, str(path))
    for number, check in enumerate(checks, 1):
        where = f"{path}, check {number}"
        check = _checked(check, where)
        options = shared | check | {"set": shared.get("set", {}) | check.get("set", {})}
        options["waive"] = shared.get("waive", []) + check.get("waive", [])
        name = options.pop("name", None) or options.get("forward", f"check {number}")
        if name in jobs:
            raise InputError(f"{where}: the name {name} is taken; give each check its own `name`.")
        try:
            jobs[name] = _job(options, path.parent)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return jobs


def _checked(table: dict[str, Any], where: str) -> dict[str, Any]:
    table = {key.replace("-", "_"): value for key, value in table.items()}
    for key, value in table.items():
        if key not in _TYPES:
            raise InputError(f"{where}: there is no key {key}. The keys are {', '.join(_TYPES)}.")
        if not isinstance(value, _TYPES[key]):
            wanted = getattr(_TYPES[key], "__name__", _TYPES[key])
            raise InputError(f"{where}: {key} must be {wanted}, not {value!r:.40}.")
    return table


def _job(options: dict[str, Any], folder: Path) -> Job:
    for key in options.keys() & {"files", "at", "setup", "argument", "flags"}:
        given = options[key] if isinstance(options[key], list) else [options[key]]
        options[key] = [str(each) for each in given]
    files = []
    for pattern in options.pop("files", ()):
        found = sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
        if not found:
            raise InputError(f"no file matches {pattern}.")
        files += [folder.resolve() / each for each in found]
    if not files:
        raise InputError('give its code, as in files = ["src/*.F90"].')
    waivers = []
    for each in options.pop("waive"):
        if not isinstance(each, dict) or each.keys() - {"reason", "input", "output", "routine"}:
            raise InputError("a waiver has the keys reason, input, output and routine.")
        waivers.append(Waiver(**{"reason": ""} | each))
    options["set"] = [f"{name}={value}" for name, value in options["set"].items()]
    return Job(files, waivers=waivers, **options)
