"""What a check found, for people and for programs."""

import math
from dataclasses import asdict, dataclass, field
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


@dataclass(frozen=True)
class Pair:
    """One test on one input and one output. Its figures are relative to that pair's signal."""

    input: str
    output: str
    verdict: Verdict
    error: float
    tolerance: float


@dataclass(frozen=True)
class Outcome:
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
    """

    verdict: Verdict
    findings: tuple[Finding, ...] = ()
    tests: tuple[Outcome, ...] = ()
    notes: tuple[str, ...] = ()
    taylor: tuple[TaylorCurve, ...] = field(default=())
    stage: str | None = None

    @property
    def passed(self) -> bool:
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
        culprits = ", ".join(dict.fromkeys(each.routine for each in self.findings))
        headline = self.verdict.upper() + (f" at {self.stage}" if self.stage else "")
        headline += f": look at the {culprits}." if culprits else "."
        paragraphs = [
            _wrapped(f"{number}. ", each.message) for number, each in enumerate(self.findings, 1)
        ]
        rows = [f"{t.name:<15}{t.verdict:<14}{t.detail}".rstrip() for t in self.tests]
        notes = [_wrapped("Note: ", note) for note in self.notes]
        return "\n\n".join(filter(None, [headline, *paragraphs, "\n".join(rows), *notes]))


def verdict_of(pairs: list[Pair]) -> Verdict:
    verdicts = {pair.verdict for pair in pairs}
    return (
        "failed" if "failed" in verdicts else "passed" if verdicts == {"passed"} else "inconclusive"
    )


def outcome_of(name: str, pairs: list[Pair], lead: str = "") -> Outcome:
    """A test's verdict, with the figures of its worst pair."""
    if not pairs:
        return Outcome(name, "inconclusive", "no signal: every derivative is zero here")
    verdict = verdict_of(pairs)
    worst = max((p for p in pairs if p.verdict == verdict), key=lambda p: (p.error, p.tolerance))
    detail = f"{lead}error {worst.error:.1e}, tolerance {worst.tolerance:.1e}"
    if len(pairs) > 1:
        detail += f" ({worst.input} -> {worst.output}, the worst of {len(pairs)})"
    return Outcome(name, verdict, detail, tuple(pairs))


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
