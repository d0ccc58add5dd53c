"""The manual's examples run and print what it says, and its links and citations lead somewhere."""

import ast
import inspect
import operator
import re
import shutil
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from cyclopts import CycloptsError
from matplotlib.figure import Figure

import dagrad as dg
from dagrad.cli import COMMANDS
from docs.tools import examples
from tests.api.surface import exported

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"

# A quarter of an hour each. tests/tables/test_weather.py holds them to the benchmark's code.
NOT_RUN = {"weather", "11_weather"}
QUICK_PAGES = {"docs/index.md"}
LONG_GUIDES = {
    "cycling",
    "ensembles",
    "extending",
    "learning",
    "methods",
    "outside-models",
    "reports",
    "states",
    "twins",
    "uncertainty",
}


def chaotic(found, expected):
    """Another processor rounds differently, and a long chaotic run then takes another path."""
    return found == pytest.approx(expected, rel=0.1)


def diverged(found, expected):
    """A filter that has lost a chaotic truth wanders freely, so its error varies more still."""
    return found == pytest.approx(expected, rel=0.15)


def iterations(found, expected):
    """Rounding decides when the residual of conjugate gradients first meets the tolerance."""
    return found == pytest.approx(expected, abs=3)


def rounded(found, expected):
    """An estimate that is printed as a whole number may fall to either side of a half."""
    return found == pytest.approx(expected, abs=1)


def rounding_error(found, expected):
    """The figure is itself rounding, so the compiler and the processor decide all but its size."""
    return expected < 1e-7 and found < 30 * expected


# The parts of the output whose numbers need not agree to their last digit, and why.
ITERATIONS = r"\d+ iterations( in place of \d+)?", iterations
ROUNDING = r"error \d\.\de-\d+, tolerance \S+", rounding_error
CHAOTIC_ERROR = r"^(\w+: RMS )?error [a-z ]*\d\.\d+", chaotic
VARYING = {
    "README.md": [ITERATIONS],
    "docs/tutorial.md": [ITERATIONS, CHAOTIC_ERROR],
    "docs/guides/adjoints.md": [ROUNDING],
    "docs/guides/analyses.md": [ITERATIONS],
    "docs/guides/ensembles.md": [CHAOTIC_ERROR, (r"\S+ diverged: True", diverged)],
    "docs/guides/fortran.md": [ROUNDING],
    "docs/guides/methods.md": [CHAOTIC_ERROR],
    "docs/guides/outside-models.md": [(r"\d\.\d+e-\d+", chaotic)],  # the ocean, after 5,000 steps
    "docs/guides/reports.md": [ITERATIONS],
    "docs/guides/uncertainty.md": [(r"^\[\d.* ± .*|^\d+ (degrees|of) .*", rounded)],
    "docs/guides/twins.md": [(r" \d\.\d+", chaotic)],
}

# What the text of each notebook claims.
LESSONS = {
    "1": lambda n: np.allclose(n.posterior, n.norm.pdf(n.x, n.mean, n.std), atol=1e-6),
    "2": lambda n: n.state["z"][26, 20] < 0 < n.state["z"][14, 20],
    "3": lambda n: np.std(n.starts["4D-Var"] - n.truth) < np.std(n.starts["3D-Var"] - n.truth),
    "4": lambda n: 0.7 < np.mean((n.fields["Actual"] / n.fields["Expected"]) ** 2) < 1.3,
    "5": lambda n: [bool(run.diverged) for run in n.runs.values()] == [False, True, False],
    "6": lambda n: n.report.passed and "x[15]" in str(n.faulty),
    "7": lambda n: (
        abs(n.jax.vmap(n.fit.problem.model.rhs.extra)(n.x / 5) - n.drag(n.x / 5)).max() < 0.6
    ),
    "8": lambda n: (
        n.errors["Analysis"]["v"][..., n.band].std()
        < n.errors["Background"]["v"][..., n.band].std() / 2
    ),
    "9": lambda n: n.run.settings()["eastward_drift_m_per_s"] > 0 and n.mean.min() < 980,
    "10": lambda n: np.mean(n.errors["Learned"] > 2) < np.mean(n.errors["4D-Var"] > 2),
}


def name_of(path):
    return str(path.relative_to(ROOT))


def text_of(path):
    """A page or a notebook, without its code."""
    if path.suffix == ".ipynb":
        cells = nbformat.read(path, 4).cells
        return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    return re.sub(r"```.*?```", "", path.read_text("utf-8"), flags=re.S)


def skip_without_its_needs(source):
    if re.search(r"\.f90|gfortran", source) and not shutil.which("gfortran"):
        pytest.skip("gfortran is absent")
    if "import torch" in source:
        pytest.importorskip("torch")


def agree(printed, shown, varying=()):
    """The same words, and the same numbers but for the rounding of their last digits."""
    printed, shown = printed.splitlines(), shown.splitlines()
    return len(printed) == len(shown) and all(
        lines_agree(*pair, varying) for pair in zip(printed, shown, strict=True)
    )


def lines_agree(printed, shown, varying):
    if words_of(printed) != words_of(shown):
        return False
    loose = [(part, bound) for pattern, bound in varying for part in re.finditer(pattern, shown)]
    for found, match in zip(re.findall(NUMBER, printed), re.finditer(NUMBER, shown), strict=True):
        bounds = [bound for part, bound in loose if part.start() <= match.start() < part.end()]
        is_excused = any(bound(float(found), float(match[0])) for bound in bounds)
        if not is_excused and not rounds_alike(found, match[0], in_array="[" in shown):
            return False
    return True


def words_of(line):
    return re.sub(r"\s", "", re.sub(NUMBER, "#", line))


def rounds_alike(found, expected, in_array):
    if not re.search(r"\.\d", f"{found} {expected}"):
        return Decimal(found) == Decimal(expected)  # a count
    last_digit = min(Decimal(each).as_tuple().exponent for each in (found, expected))
    if in_array:  # NumPy is asked for two decimals, and drops the zeros that end them
        last_digit = min(last_digit, -2)
    return abs(Decimal(found) - Decimal(expected)) <= Decimal(10) ** last_digit


@pytest.mark.parametrize(
    ("shown", "same", "different"),
    [
        ("error 0.20", ["error  0.21", "error 0.19"], ["error 0.22", "error nan", "0.20", ""]),
        ("error 0.20", [], ["error -0.20", "spread 0.20", "error 0.20\nerror 0.20"]),
        ("scale 265.6", ["scale 265.5"], ["scale 265.8", "scale 266"]),
        ("79 used", ["79 used"], ["80 used", "79 80 used"]),
        ("[0.  1.1  1.13]", ["[-0.01 1.09 1.13]"], ["[0. 1.2 1.13]", "[1. 1.1 1.13]"]),
        ("[1.]", ["[0.99]"], ["[2.]", "[0.98]", "[1.1]"]),
        ("2.52e-06", ["2.53e-06"], ["2.60e-06", "2.52e-07"]),
    ],
)
def test_an_output_must_agree_to_its_last_digit(shown, same, different):
    assert all(agree(each, shown) for each in same)
    assert not any(agree(each, shown) for each in different)


@pytest.mark.parametrize(
    ("kind", "form", "shown", "same", "different"),
    [
        (
            CHAOTIC_ERROR,
            "error {}, spread {}",
            "4.34 4.34",
            "4.20 4.34",
            ["3.50 4.34", "4.34 4.20"],
        ),
        (ITERATIONS, "day {}, {} iterations", "10 43", "10 45", ["10 50", "11 43"]),
        (
            ROUNDING,
            "{} error {}, tolerance 5.9e-15",
            "2.00 1.6e-16",
            "2.00 0.0e+00",
            ["1.90 1.6e-16", "2.00 1.6e-12"],
        ),
    ],
)
def test_only_what_is_known_to_vary_may_do_so(kind, form, shown, same, different):
    shown, same, *different = (form.format(*each.split()) for each in (shown, same, *different))
    assert agree(same, shown, [kind]) and not agree(same, shown)
    assert not any(agree(each, shown, [kind]) for each in different)


def test_each_looser_bound_has_its_output():
    for name, patterns in VARYING.items():
        outputs = "".join(block.output for block in examples.blocks_of(ROOT / name))
        assert all(re.search(pattern, outputs, re.M) for pattern, _ in patterns), name


def marks_of(page):
    if name_of(page) in QUICK_PAGES:
        return []
    return pytest.mark.thorough if page.stem in LONG_GUIDES else pytest.mark.slow


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=marks_of(page))
        for page in PAGES
        if page.stem not in NOT_RUN
        and any(block.output or block.language == "python" for block in examples.blocks_of(page))
    ],
    ids=name_of,
)
def test_each_example_prints_what_its_page_shows(page, tmp_path, request):
    if page.stem == "cycling":
        request.getfixturevalue("optimised")
    blocks, varying = examples.blocks_of(page), VARYING.get(name_of(page), ())
    skip_without_its_needs("".join(block.code for block in blocks))
    for block, printed in zip(blocks, examples.outputs_of(page, tmp_path), strict=True):
        assert agree(printed, block.output, varying), f"{block.code}\nprints\n{printed}"


@pytest.mark.slow
def test_the_first_outside_model_prints_what_its_page_shows(tmp_path):
    page = ROOT / "docs/guides/outside-models.md"
    shown = examples.blocks_of(page)[1].output
    assert shown and agree(examples.outputs_of(page, tmp_path, count=2)[1], shown)


def test_every_command_and_block_is_well_formed():
    for page in PAGES:
        for block in examples.blocks_of(page):
            examples.check(block)
        for command in re.findall(r"`(python -m [^`]*)`", text_of(page)):
            examples.check(examples.Block("sh", command, ""))
    with pytest.raises(CycloptsError):
        examples.check(examples.Block("sh", "dagrad twin ks --no-such-option", ""))


def test_each_outside_model_connects_in_five_lines_of_public_names():
    blocks = [each.code for each in examples.blocks_of(ROOT / "docs/guides/outside-models.md")]
    counts = [count for block in blocks if (count := block.count("# connect"))]
    assert len(counts) == 4 and max(counts) <= 5
    assert not re.search(r"[. ]_\w", "".join(blocks))


def test_the_calls_that_stand_for_other_libraries_exist():
    rows = re.findall(r"^\| .* \| (.*) \|$", text_of(ROOT / "docs/coming-from.md"), re.M)
    calls = re.findall(r"`([a-zA-Z][\w.]*)\((.*?)\)`", " ".join(rows))
    assert len(calls) > 15
    for name, arguments in calls:
        keywords = dict.fromkeys(re.findall(r"(\w+)=", arguments))
        inspect.signature(operator.attrgetter(name)(dg)).bind_partial(**keywords)


def test_every_public_module_has_a_page_of_the_reference():
    shown = [name for page in PAGES for name in re.findall(r"^::: (.*)", text_of(page), re.M)]
    assert sorted(shown) == sorted(module.__name__ for module, _ in exported())


def anchors_of(page):
    """Those of its headings, and of the names and commands that the site's build adds."""
    text = text_of(page)
    titles = re.findall(r"^#+ (.*)", text, re.M)
    if "<!-- commands -->" in text:
        titles += [f"dagrad {command.__name__.replace('_', '-')}" for command in COMMANDS]
    anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles]
    for module, names in exported():
        if f"::: {module.__name__}\n" in text:
            anchors += [f"{module.__name__}.{name}" for name in names]
    return anchors


def test_every_link_leads_somewhere():
    for page in PAGES + NOTEBOOKS:
        for link in re.findall(r"(?<!\\)\]\((?!https:)([^)]*)\)", text_of(page)):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists(), (page.name, link)
            assert not anchor or anchor in anchors_of(target), (page.name, link)


def citations(text):
    """The first author and the year of each, in any of the forms that the manual uses."""
    name = r"(?:Le |da |van |O')?[A-ZŚ][\w-]+"
    others = rf"(?:(?:, {name})* and (?:{name}|others)| et al\.)?"
    year = r"(19[4-9]\d|20[0-2]\d)"
    words = " ".join(re.sub(r"\n *#", " ", text).split())
    return set(re.findall(rf"({name}){others} \(?{year}[);]", words))


def test_every_source_is_in_the_bibliography():
    texts = {name_of(page): text_of(page) for page in PAGES + NOTEBOOKS}
    listed = re.findall(r"^- ([^,]+),[^(]*\((\d{4})\)", texts.pop("docs/bibliography.md"), re.M)
    code = [*ROOT.glob("dagrad/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]
    texts |= {name_of(path): path.read_text("utf-8") for path in code}
    cited = {each: name for name, text in texts.items() for each in citations(text)}
    assert len(cited) > 70
    assert not {each: name for each, name in cited.items() if each not in listed}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_a_notebook_is_stored_with_its_pictures(path):
    nbformat.validate(notebook := nbformat.read(path, 4))
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2
    assert not any(each.output_type == "error" or each.get("name") == "stderr" for each in outputs)


@pytest.mark.thorough
@pytest.mark.parametrize("path", [a for a in NOTEBOOKS if a.stem not in NOT_RUN], ids=name_of)
def test_a_notebook_runs_and_draws(path, request, monkeypatch):
    cells = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    skip_without_its_needs(source := "".join(cells))
    if "shared/data" in source:
        request.getfixturevalue("data")
    number = path.name.partition("_")[0]
    if number in ("8", "9", "10"):
        request.getfixturevalue("optimised")
    monkeypatch.chdir(path.parent)
    matplotlib.use("agg")
    names, shown = {"__name__": "notebook"}, []
    with matplotlib.rc_context(), jax.enable_x64("jax_enable_x64" in source):
        for cell in cells:
            *body, last = ast.parse(cell).body
            if isinstance(last, ast.Expr):  # whose value a notebook shows
                last = ast.parse(f"_ = {ast.unparse(last)}").body[0]
            exec(compile(ast.Module([*body, last], []), path.name, "exec"), names)
            shown.append(names.pop("_", None))
    figures = [each for each in shown if isinstance(each, Figure)]
    figures += map(plt.figure, plt.get_fignums())
    for figure in figures:
        figure.draw_without_rendering()
        assert any(axes.get_xlabel() for axes in figure.axes)
    plt.close("all")
    assert len(figures) >= 2 and LESSONS[number](SimpleNamespace(**names))
