"""A whole check: each state and each link in turn, here or in another process, in one report."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from dagrad._core.checks import as_count, is_traced
from dagrad._core.devices import in_float64
from dagrad._tracing.matmuls import full_precision
from dagrad.adjoint._compiled.isolation import isolated, running
from dagrad.adjoint._compiled.routines import CompiledRoutine, Forward, ResultError, Routines
from dagrad.adjoint._source.inner import located
from dagrad.adjoint._source.review import Review, reviewed
from dagrad.adjoint.chain import ChainLink, links_of
from dagrad.adjoint.examination import Examination
from dagrad.adjoint.report import CheckResult, Finding, Report
from dagrad.adjoint.routine import Routine
from dagrad.adjoint.subject import Subject
from dagrad.adjoint.waivers import Waiver
from dagrad.errors import AnalysisError, InputError

_LOST = "If the code needs a set-up call, name it in `setup`, so that it is made there too."


class Case(NamedTuple):
    links: list[ChainLink]
    at: PyTree


@dataclass(frozen=True)
class CheckPlan:
    cases: Sequence[Case]
    weights: tuple[PyTree, PyTree] = None, None
    accuracy: float | None = None
    seed: int = 0
    setup: Sequence[Callable[[], PyTree]] = ()
    waivers: Sequence[Waiver] = ()
    timeout: float = 60.0

    def __post_init__(self) -> None:
        if is_traced([case.at for case in self.cases]):
            raise InputError("A check needs real values; call it outside `jit`, `vmap` and `grad`.")
        if self.accuracy is not None and not 0 < self.accuracy < 0.01:
            raise InputError(f"accuracy must be above 0 and below 0.01, not {self.accuracy!r}.")
        if not all(isinstance(each, Waiver) for each in self.waivers):
            raise InputError("waivers must be a list of `dagrad.adjoint.Waiver`.")
        as_count(self.seed, "seed", least=0)

    def here(self) -> Report:
        self._prepare()
        return self._report()

    def elsewhere(self) -> Report:
        """In another process, which must be shown to run the same code as this one."""
        try:
            result = isolated(self._with_answers, self.timeout)
        except ResultError as error:
            raise InputError(f"{error} It ran in another process. {_LOST}") from None
        if isinstance(result, Report):
            return replace(result, notes=(f"The check ran in another process. {_LOST}",))
        report, answers = result
        self._prepare()  # only now is the code known not to crash
        differing = list(self._differences(answers))
        if not differing:
            return report
        message = (
            f"The {differing[0]} answers differently here and in the process that checked it, so "
            "that check was of other code. State kept in a module, a COMMON block or a global "
            f"variable does not reach that process. {_LOST} Or use isolate=False."
        )
        finding = Finding("same answers", differing[0].partition(" ")[0], message)
        return Report("failed", (finding,), (CheckResult("same answers", "failed"),))

    def _prepare(self) -> None:
        for call in self.setup:
            with running("set-up"):
                call()

    def _with_answers(self) -> tuple[Report, list[tuple[str, np.ndarray, float]]]:
        report = self.here()
        # Code that does not repeat itself has failed already, and would differ anyway.
        is_sound = all(each.test not in ("repeatability", "result") for each in report.findings)
        return report, list(self._answers()) if is_sound else []

    def _answers(self) -> Iterator[tuple[str, np.ndarray, float]]:
        """What each routine gives on set probes, variable by variable, and its rounding."""
        with self._precision():
            for case in self.cases:
                for examination in self._examinations(case, np.random.default_rng(0)):
                    yield from examination.answers()

    def _differences(self, there: list[tuple[str, np.ndarray, float]]) -> Iterator[str]:
        try:
            for (name, theirs, slack), (_, ours, _) in zip(there, self._answers(), strict=False):
                if ours.shape != theirs.shape or abs(ours - theirs).max() > slack:
                    yield name
        except InputError:
            yield "code"

    def _precision(self) -> ExitStack:
        # JAX would round a float64 state to float32 without a word.
        leaves = jax.tree.leaves([case.at for case in self.cases])
        wide = any(np.asarray(leaf).dtype in (np.float64, np.complex128) for leaf in leaves)
        stack = ExitStack()
        stack.enter_context(np.errstate(all="ignore"))
        if wide:
            stack.enter_context(in_float64())
        stack.enter_context(full_precision())
        return stack

    def _examination(self, link: ChainLink, at: PyTree, rng: np.random.Generator) -> Examination:
        subject = Subject(link.forward or _frozen(link, at), at, self.accuracy, rng)
        subject.has_forward = link.forward is not None
        return Examination(subject, link, self.weights, self.waivers)

    def _examinations(self, case: Case, rng: np.random.Generator) -> Iterator[Examination]:
        """Each link, at the state that reaches it."""
        at = case.at
        for link, following in pairwise([*case.links, case.links[-1]]):
            examination = self._examination(link, at, rng)
            yield examination
            y = examination.subject.outputs.unpack(examination.subject.y)
            steps = [each for each in compiled_in([link, following]) if isinstance(each, Forward)]
            at = steps[0].next_state(at, y) if steps[1:] and steps[0] is steps[1] else y

    def _report(self) -> Report:
        rng = np.random.default_rng(self.seed)
        done = []
        with self._precision():
            reports = [self._follow(case, rng, done) for case in self.cases]
            reviews = [review for case in self.cases for review in _reviews(case.links)]
            exercise = partial(_exercise, done) if done else None
            report = reviewed(_merged(reports), reviews, exercise)
        used = {waiver for each in done for waiver in each.used_waivers}
        stale = [f"The waiver for {w} was not needed." for w in self.waivers if w not in used]
        return replace(report, notes=(*report.notes, *stale))

    def _follow(self, case: Case, rng: np.random.Generator, done: list[Examination]) -> Report:
        reports = []
        for examination in self._examinations(case, rng):
            try:
                report = examination.report()
                done.append(examination)
            except ResultError as error:
                # With arguments read from the source, no mistake of the user's can explain it.
                if not any(each.code.description for each in compiled_in(case.links)):
                    raise
                report = Report("failed", (Finding("result", error.role, str(error)),))
            reports.append(replace(report, stage=examination.link.name))
            if report.verdict == "failed":
                return self._located(examination, reports[-1])
        doubtful = [report for report in reports if not report.passed]
        if doubtful:
            return doubtful[0]
        notes = [f"At {r.stage}: {note}" if r.stage else note for r in reports for note in r.notes]
        if len(reports) > 1:
            notes = [f"All {len(reports)} stages passed. The figures are for the last.", *notes[:5]]
        waived = tuple(f for r in reports for f in _placed(r.findings, r.stage))
        return replace(reports[-1], stage=None, notes=tuple(notes), findings=waived)

    def _located(self, examination: Examination, report: Report) -> Report:
        """With the inner routine at fault. The search may crash, so it has its own process."""
        reviews = [review for review in _reviews([examination.link]) if review.has_inner]
        if not reviews:
            return report
        x = examination.subject.inputs.unpack(examination.subject.x)
        check = partial(_check_alone, self.accuracy, self.seed)
        work = partial(located, reviews[0], examination.link, x, report.findings, check)
        try:
            found = isolated(work, self.timeout)
        except (InputError, AnalysisError) as error:
            found = Report("failed", (Finding("inner", "", str(error)),))
        if isinstance(found, Report):
            found = (), [f"The inner routines could not be checked: {found.findings[0].message}"]
        return replace(report, inside=found[0], notes=(*report.notes, *found[1]))


def _check_alone(
    accuracy: float | None, seed: int, routines: Routines, at: PyTree, has_forward: bool
) -> Report:
    forward, tangent, adjoint = routines
    links = links_of(forward if has_forward else None, tangent, adjoint, None, None)
    return CheckPlan([Case(links, at)], accuracy=accuracy, seed=seed).here()


def _reviews(links: Sequence[ChainLink]) -> list[Review]:
    return list(dict.fromkeys(each.code.review for each in compiled_in(links) if each.code.review))


def _exercise(done: list[Examination]) -> None:
    for examination in done:
        examination.exercise()


def compiled_in(links: Sequence[ChainLink]) -> list[CompiledRoutine]:
    functions = (inspect.unwrap(r.function) for link in links for r in link[1:] if r)  # type: ignore
    return [each for each in functions if isinstance(each, CompiledRoutine)]


def _frozen(link: ChainLink, at: PyTree) -> Routine:
    """With no forward routine, the tangent at the state stands in, to give shapes and scales."""
    assert link.tangent
    return link.tangent.bound(partial(jax.tree.map, np.copy, at))


def _placed(findings: Sequence[Finding], place: str | None) -> list[Finding]:
    return [replace(f, message=f"At {place}: {f.message}") if place else f for f in findings]


def _merged(reports: list[Report]) -> Report:
    """The findings and notes of all states, with the figures of the worst."""
    if len(reports) == 1:
        return reports[0]
    order = "failed", "inconclusive", "passed"
    worst = min(range(len(reports)), key=lambda i: order.index(reports[i].verdict))
    findings = [
        replace(finding, state=index)
        for index, report in enumerate(reports)
        for finding in _placed(report.findings, f"state {index}")
    ]
    verdicts = ", ".join(f"state {i} {report.verdict}" for i, report in enumerate(reports))
    notes = [f"{verdicts.capitalize()}. The figures are for state {worst}."]
    for note in dict.fromkeys(note for report in reports for note in report.notes):
        states = [str(i) for i, report in enumerate(reports) if note in report.notes]
        notes.append(note if len(states) == len(reports) else f"State {', '.join(states)}: {note}")
    return replace(reports[worst], findings=tuple(findings), notes=tuple(notes))
