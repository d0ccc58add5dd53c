"""The table in docs/speed.md, and the picture of it."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[2] / "docs"


def rounded(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}'):g}"


def shown(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{rounded(seconds / size, 3)} {unit}"


def record(line: str, names: list[str]) -> None:
    """Put in one row. `names` has the first two cells of every row, in their order."""
    text = (DOCS / "speed.md").read_text("utf-8")
    start, end = re.search(r"\| Work \| Against .*\n.*\n((?:\|.*\n)*)", text).span(1)
    known = [*text[start:end].splitlines(), line]
    rows = {name: row for name in names for row in known if row.startswith(name)}.values()
    table = "".join(f"{row}\n" for row in rows)
    (DOCS / "speed.md").write_text(text[:start] + table + text[end:], "utf-8")
    draw([row.split(" | ") for row in rows])


def draw(rows: list[list[str]]) -> None:
    names = [f"{cells[0].removeprefix('| ')} / {cells[1]}" for cells in rows]
    ratio, low, high = np.array([re.findall(r"[\d.]+", cells[4]) for cells in rows], float).T
    figure = Figure(figsize=(9, 0.24 * len(names) + 1), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(names))
    axes.hlines(places, low, high, label="Range")
    axes.plot(ratio, places, "o", label="Median")
    axes.axvline(1, color="grey", linewidth=0.5)
    axes.set(xscale="log", xlabel="The other side's time over dagrad's", ylim=(len(names), -1))
    axes.set_yticks(places, names)
    axes.grid(axis="y", linewidth=0.3)
    axes.legend(loc="lower right")
    figure.savefig(DOCS / "pictures" / "speed.png", dpi=130)
