"""The manual's code and the notebooks run."""

import ast
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import jupytext
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]
OUTSIDE = ROOT / "docs" / "outside-models.md"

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
}


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


def test_each_outside_model_connects_in_five_lines_of_public_names():
    blocks = code_of(OUTSIDE)
    counts = [count for block in blocks if (count := block.count("# connect"))]
    assert len(counts) == 4 and max(counts) <= 5
    assert not re.search(r"[. ]_\w", "".join(blocks))


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page == OUTSIDE)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_code_blocks_run_and_give_a_result(page, tmp_path, monkeypatch, capsys):
    if page.name == "fortran.md":
        if not shutil.which("gfortran"):
            pytest.skip("gfortran is absent")
        shutil.copytree(ROOT / "docs" / "examples", tmp_path, dirs_exist_ok=True)
    if page.name == "pytorch.md":
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_of(page)), {})
    printed = capsys.readouterr().out
    assert "nan" not in printed and (printed or list(tmp_path.iterdir()))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.py")), ids=lambda path: path.name)
def test_a_notebook_runs_and_draws(path):
    if "gfortran" in path.read_text("utf-8") and not shutil.which("gfortran"):
        pytest.skip("gfortran is absent")
    matplotlib.use("agg")
    names, shown = {"__name__": "notebook"}, []
    with matplotlib.rc_context():
        for cell in jupytext.read(path).cells:
            if cell.cell_type == "code":
                *body, last = ast.parse(cell.source).body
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
    assert len(figures) >= 2 and LESSONS[path.name[0]](SimpleNamespace(**names))


def test_the_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
