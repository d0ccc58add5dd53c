"""The results of adjoint checks as JUnit XML, which CI systems display."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from dagrad._core.paths import replacing
from dagrad.adjoint.report import Report


def write_junit(path: Path, results: Mapping[str, tuple[Report | Exception, float]]) -> None:
    """One test case for each check, from its report, or its error, and the seconds it took."""
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", name="dagrad check-adjoint")
    for name, (result, seconds) in results.items():
        case = ElementTree.SubElement(
            suite, "testcase", classname="adjoints", name=_legal(name), time=f"{seconds:.2f}"
        )
        text = _legal(str(result))
        if not isinstance(result, Report):
            ElementTree.SubElement(case, "error", message=text.partition("\n")[0]).text = text
        elif not result.passed:
            ElementTree.SubElement(case, "failure", message=text.partition("\n")[0]).text = text
        else:
            ElementTree.SubElement(case, "system-out").text = text
    for key, tag in (("tests", "testcase"), ("failures", "*/failure"), ("errors", "*/error")):
        suite.set(key, str(len(suite.findall(tag))))
    ElementTree.indent(root)
    with replacing(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)


def _legal(text: str) -> str:
    """XML has no way to write most control characters."""
    return re.sub("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", "?", text)
