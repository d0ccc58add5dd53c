"""dagrad on the accelerator that JAX finds, beside plain JAX there or dagrad on the CPU.

Rows compile side by side, each in its own processes. They are then timed one by one, while nothing
else runs. Every wait has a deadline, so the command ends in time whatever a row does. It exits
with 1 if any row lacks a ratio.
"""

import argparse
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.speed.page import rounded, shown
from benchmarks.speed.processes import Reply, Worker, WorkerError

CPU = "the CPU"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
SECONDS = 460  # of eight minutes; the rest is for Python to start, and for processes to end
PREPARING = 3 / 4  # the most of that time that setting up and compiling may take
TURNS = 5
COLUMNS = "Work", "Precision", "Against", "dagrad", "Other", "Ratio", "Scores", "Compile (s)"


class Row(NamedTuple):
    """`call` is a function of `module` and its arguments.

    The sides are equally accurate if their scores are within the `absolute` tolerance or the
    `relative` one.
    """

    work: str
    against: str
    call: tuple
    absolute: float = 0.0
    relative: float = 0.0
    precision: str = "float64"
    module: str = "benchmarks.speed.device_work"


class Result(NamedTuple):
    line: str
    has_ratio: bool


def table(small: bool) -> list[Row]:
    """Those that take longest to run come last, and so get the time that the others leave."""
    states, field, side, batch = (10, 10**4, 50, 2) if small else (100, 10**7, 1000, 16)
    forms = [(states, "root", "default"), (4, "parallel", "parallel form")]
    rows = [
        Row(f"Kalman cycle, n = {n}, {label}", "plain JAX", ("kalman", n, form), absolute=1e-4)
        for n, form, label in forms
    ]
    # An accuracy of 0.1 leaves the cost up to 1% above its minimum.
    rows += [
        Row(f"4D-Var window, {name}", "optax", ("window", name, small), relative=0.01)
        for name in ("turbulence", "tracer", "shallow_water", "dinosaur")
    ]
    rows += [
        Row(f"Training step, {batch} windows", CPU, ("training", batch, 40), relative=1e-3),
        Row(f"LETKF analysis, n = {side**2:,}", CPU, ("letkf", side), absolute=1e-4),
        Row(f"3D-Var, n = {field:,}", CPU, ("var3d", field), absolute=1e-4),
    ]
    return [row._replace(precision=each) for row in rows for each in ("float32", "float64")]


class Comparison:
    """A row, and the processes that run its two sides."""

    def __init__(self, row: Row) -> None:
        self.row = row
        self.workers: list[Worker] = []
        self.first: list[Reply] = []
        self.fault = ""

    def prepare(self, deadline: float) -> None:
        """Set up, compile and run once."""
        begun = time.monotonic()
        if begun >= deadline:
            self.fault = "overran: no time was left to start it"
            return
        # Many processes share the accelerator, so none may take its memory in advance.
        self._start(XLA_PYTHON_CLIENT_PREALLOCATE="false")
        if self.row.against == CPU:
            self._start(JAX_PLATFORMS="cpu")
        self.first = self._turn(deadline, "compiling")
        seconds, name = time.monotonic() - begun, f"{self.row.work}, {self.row.precision}"
        print(f"{name}: {self.fault or 'ready'} ({seconds:.0f} s)", file=sys.stderr, flush=True)

    def measure(self, seconds: float, deadline: float) -> Result:
        """As many turns as fit in these seconds, and at least one."""
        begun, turns = time.monotonic(), []
        while not self.fault and len(turns) < TURNS:
            turns.append(self._turn(deadline, "running"))
            if (time.monotonic() - begun) * (1 + 1 / len(turns)) > seconds:
                break
        self.stop()
        cells = [self.row.work, self.row.precision, self.row.against]
        if self.fault:
            return Result(_line([*cells, "", "", self.fault, "", ""]), False)
        times = np.array([[each.seconds / each.units for each in turn] for turn in turns])
        is_equal = all(self._equally_accurate(*turn) for turn in turns)
        ratio = f"{rounded(np.median(times[:, 1] / times[:, 0]), 2)} ({len(turns)})"
        cells += [*map(shown, np.median(times, axis=0)), ratio if is_equal else "unequal accuracy"]
        cells.append(", ".join(f"{each.score:.7g}" for each in turns[-1]))
        cells.append(", ".join(f"{each.compiling:.1f}" for each in self.first))
        return Result(_line(cells), is_equal)

    def stop(self) -> None:
        while self.workers:
            self.workers.pop().kill()

    def _start(self, **variables: str) -> None:
        variables["JAX_ENABLE_X64"] = str(self.row.precision == "float64")
        variables["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        # XLA takes every core in any case. The threads of BLAS would spin, and slow other rows.
        self.workers.append(Worker(self.row.module, self.row.call, 1, **variables))

    def _turn(self, deadline: float, doing: str) -> list[Reply]:
        """One run of each side. A fault ends the processes, so that they slow no other row."""
        ours, other = self.workers[0], self.workers[-1]
        replies: list[Reply] = []
        try:
            replies.append(ours.run(0, deadline))
            replies.append(other.run(1 if other is ours else 0, deadline))
        except TimeoutError:
            self.fault = f"overran: {self.row.against if replies else 'dagrad'} was still {doing}"
        except WorkerError as error:
            reason = " ".join(str(error).replace("|", " ").split())[:200]
            self.fault = f"failed: {reason}"
        if self.fault:
            self.stop()
        return replies

    def _equally_accurate(self, ours: Reply, other: Reply) -> bool:
        tolerances = {"abs_tol": self.row.absolute, "rel_tol": self.row.relative}
        return math.isfinite(ours.score) and math.isclose(ours.score, other.score, **tolerances)


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _group(rows: list[Row], end: float) -> Iterator[Result]:
    comparisons, begun = [Comparison(row) for row in rows], time.monotonic()
    ready_by = begun + PREPARING * (end - begun)
    try:
        with ThreadPoolExecutor(CORES) as pool:
            # The last rows are the heavy ones, so they start first.
            list(pool.map(lambda each: each.prepare(ready_by), comparisons[::-1]))
        for index, each in enumerate(comparisons):
            now = time.monotonic()
            # A row aims at half of an even share, which leaves more for the heavy ones to come.
            share = (end - now) / (len(rows) - index)
            yield each.measure(share / 2, min(end, now + 3 * share))
    finally:
        for each in comparisons:
            each.stop()


def results(rows: list[Row], together: int, end: float) -> Iterator[Result]:
    """One for each row, and all by the time that `time.monotonic` reaches `end`."""
    for start in range(0, len(rows), together):
        group, now = rows[start : start + together], time.monotonic()
        yield from _group(group, now + (end - now) * len(group) / (len(rows) - start))


def device(patience: float) -> str:
    """JAX falls back on the CPU without a word, so the table says what it found."""
    code = "import jax; print(jax.devices()[0].device_kind, 'with JAX', jax.__version__)"
    try:
        done = subprocess.run(
            [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, timeout=patience
        )
    except subprocess.TimeoutExpired:
        return "unknown"
    return done.stdout.strip() or "unknown"


def main(arguments: Sequence[str]) -> int:
    begun = time.monotonic()
    parser = argparse.ArgumentParser("python -m benchmarks.speed.devices", description=__doc__)
    parser.add_argument("words", nargs="*", help="pick the rows whose work has any of these")
    parser.add_argument("--precision", choices=["float32", "float64"], help="by default, both")
    parser.add_argument("--output", type=Path, help="a file that gets each row too")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit for the whole")
    parser.add_argument("--together", type=int, default=2 * CORES, help="rows alive at once")
    parser.add_argument("--small", action="store_true", help="toy sizes, to try every row")
    options = parser.parse_args(arguments)
    if options.together < 1 or not 0 < options.seconds < math.inf:
        parser.error("--together and --seconds must be positive")
    rows = [row for row in table(options.small) if options.precision in (None, row.precision)]
    for word in options.words:
        if not any(word in row.work for row in rows):
            parser.error(f"no row has {word!r}: {'; '.join(dict.fromkeys(r.work for r in rows))}")
    rows = [row for row in rows if any(word in row.work for word in options.words or [""])]

    with ExitStack() as stack:
        files = [sys.stdout]
        if options.output:
            files.append(stack.enter_context(options.output.open("w", encoding="utf-8")))

        def write(text: str) -> None:
            for file in files:
                print(text, file=file, flush=True)

        sizes = "toy sizes" if options.small else "full sizes"
        write(f"Device: {device(options.seconds / 10)}, beside {CORES} CPU cores, at {sizes}.\n")
        write(f"{_line(COLUMNS)}\n{'|---' * len(COLUMNS)}|")
        is_whole = True
        for result in results(rows, options.together, begun + options.seconds):
            write(result.line)
            is_whole &= result.has_ratio
    return 0 if is_whole else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
