"""The file from which a run resumes.

It is a NumPy .npz archive. `dagrad_checkpoint` holds JSON: the format version, the number of
observation times done, and a digest of each input. `carry…` holds the state of the method,
`records…` what was kept so far, and `probe` one output of the model and the operators.
"""

import dataclasses
import hashlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dagrad.errors import InputError
from dagrad.filters.loop import Carry, Job
from dagrad.filters.system import System
from dagrad.paths import check_writable, replacing

FORMAT_VERSION = 1
_HEADER = "dagrad_checkpoint"


class Saved(NamedTuple):
    done: int
    carry: Carry


class Checkpoint:
    def __init__(self, path: str | Path, job: Job) -> None:
        self.path = Path(path)
        check_writable(self.path)
        inputs = {name: getattr(job, name) for name in ("problem", "method", "members", "previous")}
        self.digests = dict(_digests(inputs | {"key": job.seed}, ""))
        self.probe = np.asarray(_probe(job))

    def save(self, saved: Saved, tables: Any) -> None:
        header = {"version": FORMAT_VERSION, "done": saved.done, "inputs": self.digests}
        arrays = {name: a[: saved.done] for name, a in _named("records", tables).items()}
        arrays |= _named("carry", saved.carry) | {"probe": self.probe, _HEADER: json.dumps(header)}
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)

    def load(self, like: Carry, tables: Any) -> Saved:
        """The saved state. The saved records are written into `tables`."""
        header, arrays = self._read()
        # Settings that a later release adds are absent from the file, and do not count.
        for name, digest in header["inputs"].items():
            if self.digests.get(name) != digest:
                raise self._foreign(f"{name} differs")
        probe, tolerance = arrays["probe"], 1000 * np.finfo(self.probe.dtype).eps
        if not np.allclose(
            probe, self.probe, tolerance, tolerance * np.nanmedian(abs(probe)), True
        ):
            raise self._foreign("the model or an operator differs")
        records, carry = _named("records", tables), _named("carry", like)
        stored = {name: a.shape[1:] for name, a in arrays.items() if name.startswith("records")}
        if stored != {name: a.shape[1:] for name, a in records.items()}:
            raise self._foreign("`keep` differs")
        for name, table in records.items():
            table[: header["done"]] = arrays[name]
        # A field that the file lacks is a later addition, and keeps its starting value.
        leaves = [jnp.asarray(arrays.get(name, fresh)) for name, fresh in carry.items()]
        return Saved(header["done"], jax.tree.unflatten(jax.tree.structure(like), leaves))

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                header, arrays = json.loads(str(archive[_HEADER])), dict(archive)
        except (KeyError, ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path} is not a checkpoint, or is damaged. Delete it, or use another name."
            ) from None
        if header["version"] > FORMAT_VERSION:
            raise InputError(f"{self.path} was written by a later dagrad; upgrade to resume it.")
        return header, arrays

    def _foreign(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} is the checkpoint of another run: {reason}. Choose another name, or "
            "delete it."
        )


def _named(prefix: str, value: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(value)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _digests(value: Any, name: str) -> Iterator[tuple[str, str]]:
    """A name and a short text for every array and setting. Functions have none."""
    if dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        names = [field.name for field in dataclasses.fields(value)]
        value = {each: getattr(value, each) for each in names if not each.startswith("_")}
    if isinstance(value, dict | list | tuple):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _digests(part, f"{name}.{key}".lstrip("."))
    elif eqx.is_array(value) and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        digest = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()[:16]
        yield name, f"{value.dtype}{value.shape} {digest}"
    elif value is None or isinstance(value, str | int | float):
        yield name, repr(value)


@eqx.filter_jit
def _probe(job: Job) -> Float[Array, " m"]:
    """A sample of what the functions compute, which shows a change that no array does."""
    system = System(job.problem, job.timeline, None, False)
    x = system.background + 0.001 * jnp.cos(jnp.arange(system.size, dtype=system.dtype))
    parts = [feed.predict(x, feed.place(0)) for feed in system.feeds]
    if job.problem.model is not None:
        parts.append(system.advance(x, jnp.int32(0)))
    return jnp.concatenate([part[:: -(-len(part) // 1000)] for part in parts])
