"""What a check found, for people and for programs."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from textwrap import fill
from typing import Any, Literal, TypeAlias

Verdict: TypeAlias = Literal["passed", "failed", "inconclusive", "skipped"]


@dataclass(frozen=True)
class Finding:
    """One fault.

    Attributes:
        test: the test that met it.
        routine: "forward", "tangent", "adjoint", "gradient" or "autodiff"; two joined by "and"
            if both are wrong, or by "or" if finite differences could not tell which is.
        message: all of it, in words.
        input, output: the variables of the forward routine that it concerns.
        input_index, output_index: where in them, counted from 0.
        found, expected: the value there. With both indices, it is an entry of the Jacobian.
        pattern: what the wrong values have in common, if anything.
        waiver: the reason for which it was waived, if it was.
        state: with several states, the one at which it showed, counted from 0.
    """

    test: str
    routine: str
    message: str
    input: str | None = None
    output: str | None = None
    input_index: tuple[int, ...] | None = None
    output_index: tuple[int, ...] | None = None
    found: float | None = None
    expected: float | None = None
    pattern: str | None = None
    waiver: str | None = None
    state: int | None = None


@dataclass(frozen=True)
class Unrun:
    """The lines of a routine, in a file, that no state ran. A fault in them cannot show."""

    file: str
    routine: str
    lines: tuple[int, ...]

    def __str__(self) -> str:
        starts = [n for n in self.lines if n - 1 not in self.lines]
        ends = [n for n in self.lines if n + 1 not in self.lines]
        runs = (str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True))
        return f"{Path(self.file).name} ({self.routine}): {', '.join(runs)}"


@dataclass(frozen=True)
class Pair:
    """One test on one input and one output. Its figures are relative to that pair's signal."""

    input: str
    output: str
    verdict: Verdict
    error: float
    tolerance: float


@dataclass(frozen=True)
class CheckResult:
    """One test. Pairs in which the output does not depend on the input are left out."""

    name: str
    verdict: Verdict
    detail: str = ""
    pairs: tuple[Pair, ...] = ()


@dataclass(frozen=True)
class TaylorCurve:
    """|f(x + h dx) − f(x) − h J dx| against h. Its order is None if it never leaves rounding."""

    input: str
    steps: tuple[float, ...]
    remainders: tuple[float, ...]
    order: float | None


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `check_adjoint` or `check_gradient`. Print it.

    Attributes:
        verdict: "passed", "failed" or "inconclusive".
        stage: in a chain, the first routine or step that did not pass; the rest of the
            report is about that one.
        findings: one for each pair of input and output that fails, waived or not.
        unrun: after a build from source, the lines of the derivatives that no state ran.
        inside: after a build from source, a fault for each inner routine that fails alone. Its
            `routine` is the name in the source.
    """

    verdict: Verdict
    findings: tuple[Finding, ...] = ()
    tests: tuple[CheckResult, ...] = ()
    notes: tuple[str, ...] = ()
    taylor: tuple[TaylorCurve, ...] = ()
    stage: str | None = None
    unrun: tuple[Unrun, ...] = ()
    inside: tuple[Finding, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether the verdict is "passed"."""
        return self.verdict == "passed"

    def __bool__(self) -> bool:
        return self.passed

    def assert_passed(self) -> None:
        """For pytest: fail with the whole report, unless the check passed."""
        __tracebackhide__ = True
        if not self.passed:
            raise AssertionError(str(self))

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return _plain({"format_version": 1, "passed": self.passed, **asdict(self)})

    def __repr__(self) -> str:
        culprits = ", ".join(dict.fromkeys(f.routine for f in self.findings if not f.waiver))
        headline = self.verdict.upper() + (f" at {self.stage}" if self.stage else "")
        headline += ", with waivers" if any(each.waiver for each in self.findings) else ""
        culprits += "".join(f", in {each.routine}" for each in self.inside)
        headline += f": look at the {culprits}." if culprits else "."
        # One slip often spoils many pairs. The table has them all, so a long account has one of
        # each kind for each input.
        kinds = {(f.input, f.routine, f.waiver): f for f in reversed(self.findings)}
        told = [f for f in self.findings if len(self.findings) <= 6 or f in kinds.values()]
        paragraphs = [
            _wrapped(f"{number}. ", each.message + f"\nWaived: {each.waiver}" * bool(each.waiver))
            for number, each in enumerate(told, 1)
        ]
        paragraphs += [_wrapped("", each.message) for each in self.inside]
        rows = [f"{t.name:<15}{t.verdict:<14}{t.detail}".rstrip() for t in self.tests]
        notes = [_wrapped("Note: ", note) for note in self.notes]
        if self.unrun:
            lead = "No state ran these lines, so a fault in them cannot show:"
            notes.append("\n".join([lead, *(_wrapped("  ", str(each)) for each in self.unrun)]))
        parts = headline, _pairs(self.findings), *paragraphs, "\n".join(rows), *notes
        return "\n\n".join(filter(None, parts))


def _pairs(findings: Sequence[Finding]) -> str:
    rows = [
        (
            f"{each.input}" + f" (state {each.state})" * (each.state is not None),
            each.output,
            each.routine + " (waived)" * bool(each.waiver),
            each.test,
            (each.pattern or "").rpartition("; ")[2],
        )
        for each in findings
        if each.input and each.output
    ]
    return table([("input", "output", "wrong", "test", "pattern"), *rows]) if rows else ""


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def verdict_of(pairs: list[Pair]) -> Verdict:
    verdicts = {pair.verdict for pair in pairs}
    if "failed" in verdicts:
        return "failed"
    return "passed" if verdicts == {"passed"} else "inconclusive"


def outcome_of(name: str, pairs: list[Pair], lead: str = "") -> CheckResult:
    """A test's verdict, with the figures of its worst pair."""
    if not pairs:
        return CheckResult(name, "inconclusive", "no signal: every derivative is zero here")
    verdict = verdict_of(pairs)
    worst = max((p for p in pairs if p.verdict == verdict), key=lambda p: (p.error, p.tolerance))
    detail = f"{lead}error {worst.error:.1e}, tolerance {worst.tolerance:.1e}"
    if len(pairs) > 1:
        detail += f" ({worst.input} -> {worst.output}, the worst of {len(pairs)})"
    return CheckResult(name, verdict, detail, tuple(pairs))


def _wrapped(lead: str, text: str) -> str:
    indent = " " * len(lead)
    lines = [
        fill(line, 100, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False)
        for line in text.splitlines()
    ]
    return lead + "\n".join(lines).lstrip()


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
