"""One-line faults seeded by rule into the adjoint of ECMWF's CLOUDSC2.

    python -m benchmarks.adjoints.cloudsc2 ../shared/fortran/cloudsc2 [COUNT]

The lines are evenly spaced among the adjoint's one-line assignments, and the kinds of fault take
turns. The truth is a comparison of the faulty adjoint's results with the corrected one's.
"""

import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import dagrad as dg

ADJOINT = "cloudsc2ad.F90"
CONSTANTS = {"kidia": 1, "kfdia": 4, "ktdia": 1, "ldrain1d": False, "ptsphy": 3600}

_ASSIGNMENT = re.compile(r"(\s*\w+\s*(?:\([^=]*\))?\s*=)([^!&]*)(!.*)?")


def corrected(original: Path, folder: Path) -> Path:
    """A scratch copy, without the time step that multiplies the adjoint of psupsat."""
    shutil.copytree(original, copy := folder / "cloudsc2", copy_function=shutil.copyfile)
    lines = (copy / ADJOINT).read_text().split("\n")
    lines[1732] = lines[1732].replace("PTSPHY*", "")
    (copy / ADJOINT).write_text("\n".join(lines))
    return copy


def load(folder: Path, regularised: bool = False, **constants: Any) -> tuple[Any, dict]:
    state = dict(np.load(folder / "state.npz"))
    routines = dg.adjoint.load(
        sorted(folder.glob("*.F90")),
        forward="cloudsc2",
        tangent="cloudsc2tl",
        adjoint="cloudsc2ad",
        setup=f"configure(klev=30, regularised={regularised})",
        constants=CONSTANTS | constants,
        at=state,
    )
    return routines, state


def faults(lines: list[str], count: int) -> Iterator[tuple[int, str, str]]:
    """The number of a line, the kind of fault, and the new line."""
    start = next(i for i, line in enumerate(lines) if line.startswith("ASSOCIATE"))
    whole = [i for i in range(start, len(lines)) if not lines[i - 1].rstrip().endswith("&")]
    found = [(i, m) for i in whole if (m := _ASSIGNMENT.fullmatch(lines[i]))]
    found = [(i, m) for i, m in found if m[1].lstrip()[0] in "ZP"]  # real, by the IFS's rules
    for turn, place in enumerate(np.linspace(0, len(found) - 1, count).round().astype(int)):
        index, (left, right) = found[place][0], found[place][1].group(1, 2)
        kinds = {
            "deleted": "",
            "sign": f"{left} -({right})",
            "1% too large": f"{left} 1.01_JPRB*({right})",
            "added to itself": f"{left} {left[:-1]} + ({right})",
        }
        yield index + 1, *list(kinds.items())[turn % len(kinds)]


def seeded(original: Path, count: int) -> Iterator[tuple[int, str, float, Any, bool]]:
    """Each fault's line and kind, how much it changes, its report, and if its line is unrun."""
    with tempfile.TemporaryDirectory() as name:
        folder = corrected(original, Path(name))
        lines = (folder / ADJOINT).read_text().split("\n")
        (forward, _, right), state = load(folder)
        rng = np.random.default_rng(0)
        y = forward(state)
        dy = {k: rng.normal(size=v.shape) / (abs(v).max() or 1) for k, v in y.items()}
        truth = right(state, dy)
        for number, kind, text in faults(lines, count):
            (folder / ADJOINT).write_text("\n".join([*lines[: number - 1], text, *lines[number:]]))
            (forward, tangent, adjoint), _ = load(folder)
            found = adjoint(state, dy)
            change = np.max([abs(found[k] - v).max() / abs(v).max() for k, v in truth.items()])
            report = dg.check_adjoint(
                forward, at=state, tangent=tangent, adjoint=adjoint, isolate=False
            )
            unrun = [each.lines for each in report.unrun if each.file.endswith(ADJOINT)]
            yield number, kind, float(change), report, any(number in each for each in unrun)


def main(original: str, count: str = "100") -> None:
    counts = Counter()
    for number, kind, change, report, is_unrun in seeded(Path(original), int(count)):
        blamed = {finding.routine for finding in report.findings}
        print(
            number, kind, f"{change:.1e}", report.verdict, *blamed, "unrun" * is_unrun, flush=True
        )
        effect = "changes the result" if change else "in unrun code" if is_unrun else "no effect"
        counts[effect, report.verdict] += 1
    for (effect, verdict), total in sorted(counts.items()):
        print(f"{effect}: {total} {verdict}")


if __name__ == "__main__":
    main(*sys.argv[1:])
