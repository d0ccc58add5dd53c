"""All the tests on one routine, in order, and the verdict."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from dagrad.adjoint._diagnosis.blame import blame
from dagrad.adjoint._diagnosis.mismatch import Mismatch
from dagrad.adjoint._diagnosis.values import pattern_of_values
from dagrad.adjoint._tests.autodiff import differentiate
from dagrad.adjoint._tests.consistency import accumulation, linearity, repeatability
from dagrad.adjoint._tests.dot_product import dot_products
from dagrad.adjoint._tests.taylor import Taylor, taylor
from dagrad.adjoint.chain import ChainLink
from dagrad.adjoint.layout import Flat
from dagrad.adjoint.report import (
    CheckResult,
    Finding,
    Pair,
    Report,
    Verdict,
    outcome_of,
    verdict_of,
)
from dagrad.adjoint.routine import Routine
from dagrad.adjoint.subject import MARGIN, Jacobian, Subject, norm
from dagrad.adjoint.waivers import Waiver
from dagrad.errors import InputError

# One slip often spoils many pairs. Past this many, only each input's first is searched in depth.
_IN_DEPTH = 12


class Examination:
    def __init__(
        self,
        subject: Subject,
        link: ChainLink,
        weights: tuple[PyTree, PyTree],
        waivers: Sequence[Waiver],
    ) -> None:
        tangent, adjoint = link.tangent, link.adjoint
        self.subject, self.reference, self.link = subject, link.reference, link
        self._waivers, self.used_waivers = waivers, set()
        self.tangent = subject.linear(tangent, False) if tangent else None
        self.adjoint = subject.linear(adjoint, True, weights) if adjoint else None
        onto = getattr(adjoint.function, "adding_onto", None) if adjoint else None
        self.onto = subject.linear(Routine(onto, "adjoint"), True, weights) if onto else None
        self.given = [each for each in (self.tangent, self.adjoint) if each]
        self.tests: list[CheckResult] = []
        self.findings: list[Finding] = []
        self.notes: list[str] = []
        self._blamed: dict[tuple[str, str], str] = {}

    def report(self) -> Report:
        if not self.given:  # JAX's own derivatives, which may rest on the user's custom rules
            if not self.subject.is_jax and not self.reference:
                raise InputError("There is nothing to check: give a tangent, an adjoint or both.")
            self.given = list(differentiate(self.subject, self.reference or self.subject.routine))
            self.tangent, self.adjoint = self.given
        if not self._is_consistent():
            self.notes.append("The other tests mean nothing until this is mended, and did not run.")
            return Report("failed", tuple(self.findings), tuple(self.tests), tuple(self.notes))
        products = self._dot_product()
        if self.subject.has_forward:
            pairs, differences = self._against_forward(products)
        else:
            pairs, differences = products, Taylor()
            self.tests.append(CheckResult("Taylor", "skipped", "there is no forward routine"))
            self.notes.append(
                "Only the transpose was tested. Whether the tangent is the derivative of the "
                "forward code was not tested, so a fault that both routines share would pass."
            )
        self._duties()
        verdict = self._verdict(pairs, products, differences.negligible)
        for routine in filter(None, self.link[1:4]):
            self.notes += routine.remarks(self.subject.inputs.unpack(self.subject.x))  # type: ignore
        results = self.findings, self.tests, self.notes, differences.curves
        return Report(verdict, *map(tuple, results))  # type: ignore

    def answers(self) -> Iterator[tuple[str, Flat, float]]:
        """Each routine's results on probes that depend on no result, and their rounding."""
        subject = self.subject
        found = [(subject.routine.name, subject.y, subject.outputs)]
        for linear in self.given:
            scale = np.ones(subject.y.size) if linear.transposed else subject.scale
            value = linear.apply(subject.x, subject.probe(slice(None), scale))
            found.append((linear.role, value, (subject.outputs, subject.inputs)[linear.transposed]))
        for name, value, layout in found:
            for part in (value[variable.span] for variable in layout.variables):
                yield name, part, MARGIN * subject.eps * value.size**0.5 * abs(part).max()

    def exercise(self) -> None:
        """Call each derivative once, at the state itself."""
        subject = self.subject
        for linear in self.given:
            scale = subject.importance() if linear.transposed else subject.scale
            linear.apply(subject.x, subject.probe(slice(None), scale))

    def _against_forward(self, products: list[Pair]) -> tuple[list[Pair], Taylor]:
        subject, differences = self._taylor()
        exact = self._autodiff(subject)
        taylor_failed = any(each.test == "Taylor" for each in self.findings)
        if taylor_failed and verdict_of(products) == "passed":
            self.notes.append(
                "The adjoint is the transpose of the tangent, so the fault is in the tangent's "
                "linearisation. If that is simplified on purpose, ask for the transpose test "
                "alone, with --transpose-only or with None for the forward routine."
            )
        # A pair that finite differences cannot see may still be vouched for by autodiff.
        vouched = {_key(pair) for pair in exact if pair.verdict == "passed"}
        vouched -= {_key(pair) for pair in exact if pair.verdict != "passed"}
        pairs = [p for p in differences.pairs if p.verdict == "failed" or _key(p) not in vouched]
        return pairs + [pair for pair in exact if pair.verdict != "inconclusive"], differences

    def _verdict(self, pairs: list[Pair], products: list[Pair], negligible: set) -> Verdict:
        self.findings = [
            replace(each, waiver=self._waiver(each.input, each.output, each.routine))
            for each in self.findings
        ]
        if not all(each.waiver for each in self.findings):
            return "failed"
        names = {part.name: part.variable.name for part in self.subject.parts}
        doubtful = [pair for pair in pairs + products if pair.verdict == "inconclusive"]
        if any(pair.verdict == "passed" for pair in pairs):
            faint = [pair for pair in doubtful if _key(pair) in negligible]
            if faint:
                self.notes.append(
                    f"Below the rounding of the output, and so not confirmed: {_listed(faint)}."
                )
            doubtful = [pair for pair in doubtful if pair not in faint]
        for pair in list(doubtful):
            reason = self._waiver(names.get(pair.input, pair.input), pair.output, None)
            if reason:
                self.notes.append(f"{_listed([pair])} is inconclusive. Waived: {reason}")
                doubtful.remove(pair)
        if doubtful or not pairs:
            self._explain(doubtful)
            return "inconclusive"
        self._mention_untested({pair.input for pair in pairs})
        return "passed"

    def _waiver(self, input: str | None, output: str | None, routine: str | None) -> str | None:
        fitting = [each for each in self._waivers if each.covers(input, output, routine)]
        self.used_waivers.update(fitting)
        return fitting[0].reason if fitting else None

    def _is_consistent(self) -> bool:
        subject = self.subject
        linears = [linear for linear in self.given if linear.role != "gradient"]

        def linear_faults() -> Iterable[Finding]:
            for linear in linears:
                yield from linearity(subject, linear)
            if self.adjoint and self.onto:
                yield from accumulation(subject, self.adjoint, self.onto)

        tests = {"repeatability": repeatability(subject, self.given)}
        for name, faults in (tests | {"linearity": linear_faults()} if linears else tests).items():
            self.findings += faults
            self.tests.append(CheckResult(name, "failed" if self.findings else "passed"))
            if self.findings:
                return False
        return True

    def _duties(self) -> None:
        adjoint = self.link.adjoint
        for test, problem in (
            adjoint.duties(self.subject.inputs.unpack(self.subject.x)) if adjoint else ()
        ):
            self.tests.append(CheckResult(test, "failed" if problem else "passed"))
            self.findings += (
                [Finding(test, "adjoint", f"The adjoint {problem}.")] if problem else []
            )

    def _locate(self, test: str, mismatches: list[Mismatch], also: str | None = None) -> None:
        for mismatch in mismatches:
            key = mismatch.part.name, mismatch.output.name
            known = self._blamed.get(key, "")
            roles = {mismatch.first.role, mismatch.second.role}
            settled = " or " not in known and roles & set(known.split())
            if not settled:
                is_first = all(each.input != mismatch.part.variable.name for each in self.findings)
                in_depth = is_first or len(self.findings) < _IN_DEPTH
                finding = blame(mismatch, test, None if known else also, in_depth)
                self.findings.append(finding)
                self._blamed[key] = f"{known.replace(' or ', '/')} {finding.routine}"

    def _dot_product(self) -> list[Pair]:
        if not (self.tangent and self.adjoint):
            return []
        pairs, mismatches = dot_products(self.subject, self.tangent, self.adjoint)
        self.tests.append(outcome_of("dot product", pairs))
        self._locate("dot product", mismatches)
        return pairs

    def _taylor(self) -> tuple[Subject, Taylor]:
        """The result, and the state that it is for, which moves if it is on a kink."""
        subject, linear = self.subject, self.given[0]
        result = taylor(subject, linear, self.adjoint, smooth=False)
        if result.kink:
            beside = subject.beside()
            self.notes.append(
                f"The forward code is not differentiable at this state: it has a kink, a jump or "
                f"an edge in {result.kink}. That is no fault of the {linear.role}"
                + (", which was tested at a state close by instead." if beside else ".")
            )
            subject = beside or subject
            result = taylor(subject, linear, self.adjoint, smooth=True)
        sharp = [p for p in result.pairs if p.verdict == "passed" and p.tolerance < 0.1]
        count = len(subject.parts) * len(subject.outputs.variables)
        wide = subject.widened() if len(sharp) < count else None
        if wide:
            result = taylor(wide, linear, self.adjoint, smooth=True)
        orders = [curve.order for curve in result.curves if curve.order is not None]
        lead = f"order {min(orders):.2f}, " if orders else "remainder at rounding, "
        self.tests.append(outcome_of("Taylor", result.pairs, lead))
        both = len(self.given) == 2 and linear.role != "autodiff"
        self._locate("Taylor", result.mismatches, "adjoint" if both else None)
        return subject, result

    def _autodiff(self, subject: Subject) -> list[Pair]:
        if self.given[0].role == "autodiff" or not (self.reference or subject.is_jax):
            return []
        if self.reference:
            self._check_reference(self.reference)
        push, pull = differentiate(subject, self.reference or subject.routine)
        pairs, mismatches = [], []
        try:
            for linear in self.given:
                duo: tuple[Jacobian, Jacobian] = (
                    (push, linear) if linear.transposed else (linear, pull)
                )
                more = dot_products(subject, *duo)
                pairs, mismatches = pairs + more[0], mismatches + more[1]
        except InputError as error:
            if self.reference or "JAX" not in str(error):
                raise
            self.tests.append(CheckResult("autodiff", "skipped", str(error)[:200]))
            return []
        self.tests.append(outcome_of("autodiff", pairs))
        self._locate("autodiff", mismatches)
        return pairs

    def _check_reference(self, reference: Routine) -> None:
        subject = self.subject
        value = reference(lambda: (subject.inputs.unpack(subject.x),))
        theirs = subject.outputs.pack(value, reference.name)
        error = (theirs - subject.y) * subject.importance()
        for output in subject.outputs.variables:
            if not norm(error[output.span]) <= (subject.eps * error[output.span].size) ** 0.5:
                misses = np.nan_to_num(abs(error), nan=np.inf)
                place = output.span.start + int(misses[output.span].argmax())
                pattern = pattern_of_values(output, theirs, subject.y, misses > subject.eps**0.5)
                raise InputError(
                    f"{reference.name} and {subject.routine.name} are different functions. In "
                    f"{output.label(place)} they give {theirs[place]:.12g} and "
                    f"{subject.y[place]:.12g}. Pattern: {pattern}. Mend that, or leave the "
                    "reference out."
                )

    def _explain(self, doubtful: list[Pair]) -> None:
        self.notes.append(
            f"The check is inconclusive for {_listed(doubtful)}: there is too little signal "
            "above rounding. Try a shorter window, float64, another state, or a JAX `reference`."
            if doubtful
            else "The check is inconclusive: no output responds to any input at this state, so "
            "wrong code would pass too. Choose a state at which the routine does its work."
        )

    def _mention_untested(self, tested: set[str]) -> None:
        idle = [part.name for part in self.subject.parts if part.name not in tested]
        if idle:
            self.notes.append(f"No output responds to {', '.join(idle)} at this state.")
        constants = self.subject.inputs.constants
        if constants:
            self.notes.append(f"Held constant, as not floating-point: {', '.join(constants)}.")


def _listed(pairs: list[Pair]) -> str:
    return ", ".join(dict.fromkeys(f"{pair.input} -> {pair.output}" for pair in pairs))


def _key(pair: Pair) -> tuple[str, str]:
    return pair.input, pair.output
