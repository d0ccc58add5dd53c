import numpy as np
import pytest

import dagrad as dg


@pytest.fixture
def fortran(tmp_path):
    """Write files into a folder, and load f, f_tl and f_ad from it."""

    def load(files, *edits, **options):
        files = dict(files) if isinstance(files, dict) else {"code.f90": files}
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert sum(text.count(old) for text in files.values()) == 1
            files = {name: text.replace(old, new) for name, text in files.items()}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        names = {"forward": "f", "tangent": "f_tl", "adjoint": "f_ad"}
        return dg.adjoint.load(options.pop("path", tmp_path), **names | options)

    return load


@pytest.fixture
def checked(fortran):
    def check(files, *edits, at=None, transposed=False, **options):
        at = np.linspace(1, 2, 4) if at is None else at
        forward, tangent, adjoint = fortran(files, *edits, at=at, **options)
        judge = None if transposed else forward
        return dg.check_adjoint(judge, at=at, tangent=tangent, adjoint=adjoint, isolate=False)

    return check
