"""The manual's code and the notebooks run."""

import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_give_a_result(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)), {})
    printed = capsys.readouterr().out
    assert "nan" not in printed and (printed or list(tmp_path.iterdir()))


def test_the_notebook_shows_4dvar_ahead():
    matplotlib.use("agg")
    names = runpy.run_path(str(ROOT / "notebooks" / "lorenz96_4dvar.py"))
    one, four = (np.linalg.norm(a.state - names["truth"]) for a in names["analyses"].values())
    assert four < one
