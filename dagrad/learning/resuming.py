"""The file from which training resumes.

It is a NumPy .npz archive. `dagrad_training` holds JSON: the format version, marks of the data and
the settings, and the progress. The arrays `0`, `1`, … are the leaves of the weights, the best
weights and the optimiser's state.
"""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dagrad._core import tree
from dagrad._core.archives import reading_archive, write_archive
from dagrad.errors import InputError

FORMAT_VERSION = 1
_HEADER = "dagrad_training"


def save_training(
    path: Path, marks: dict[str, Any], progress: dict[str, Any], arrays: PyTree
) -> None:
    header = {"version": FORMAT_VERSION, "marks": marks, "progress": progress}
    leaves = map(np.asarray, jax.tree.leaves(tree.without_keys(arrays)))
    stored: Any = {
        str(i): a if a.dtype.kind in "biufc" else a.astype(np.float32) for i, a in enumerate(leaves)
    }
    write_archive(path, stored | {_HEADER: json.dumps(header)})


def load_training(path: Path, marks: dict[str, Any], like: PyTree) -> tuple[dict[str, Any], PyTree]:
    damaged = f"{path} is not a checkpoint of training, or is damaged."
    with reading_archive(path, damaged) as archive:
        header = json.loads(str(archive[_HEADER]))
        stored = [archive[str(i)] for i in range(len(archive) - 1)]
    if header["version"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later dagrad; upgrade to read it.")
    leaves, layout = jax.tree.flatten(tree.without_keys(like))
    differing = [name for name, mark in marks.items() if not _same(mark, header["marks"].get(name))]
    if differing or [a.shape for a in stored] != [a.shape for a in leaves]:
        raise InputError(
            f"{path} is from a training with other {(differing or ['weights'])[0]}. Give another "
            "file, or delete it to start again."
        )
    arrays = layout.unflatten(jnp.asarray(a, b.dtype) for a, b in zip(stored, leaves, strict=True))
    return header["progress"], tree.with_keys(arrays, like)


def _same(mark: Any, stored: Any) -> bool:
    """Computed marks may round differently on another machine."""
    if isinstance(mark, float) and isinstance(stored, float):
        return bool(np.isclose(mark, stored, 1e-3, 0, equal_nan=True))
    return mark == stored
