"""The pieces of `benchmarks.weather`, whose whole run is too long for a test."""

import inspect
from pathlib import Path

import equinox as eqx
import jax
import nbformat
import numpy as np
import pytest

import dagrad as dg
from docs.tools import examples

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_guide_and_the_notebook_show_the_benchmark_in_100_lines():
    from benchmarks.weather import assimilation

    blocks = examples.blocks_of(ROOT / "docs/guides/weather.md")
    blocks = [each for each in blocks if each.language == "python"]
    code = "".join(each.code for each in blocks)
    assert code.count("\n") <= 100 and "._" not in code
    parts = inspect.getsource(assimilation).partition("\n\n")[2].split("\n\n\n")
    assert len(parts) == 6 and all(part.strip() in code for part in parts)
    printed = {
        cell.source: "".join(each.get("text", "") for each in cell.get("outputs", ()))
        for cell in nbformat.read(ROOT / "notebooks/11_weather.ipynb", 4).cells
    }
    assert all(printed[each.code.strip()] == each.output for each in blocks)


@pytest.mark.thorough
def test_no_withheld_station_is_used_and_kriging_has_its_published_score(data):
    from benchmarks.weather import assimilation, ensembles, scores

    folder = data / "global-1989"
    withheld, files = (folder / "withheld.txt").read_text().split(), sorted(folder.glob("prep*"))
    seen = assimilation.observations(files[:2], assimilation.START, withheld)
    for each in seen + ensembles.observations(folder, withheld):
        assert len(each.values) > 5000 and not np.isin(each.rows.labels["station"], withheld).any()
    found = scores.errors(scores.targets(folder, set(withheld), set()), ["kriging", "persistence"])
    expected = [[26.5, 2.23, 5.64, 4.73], [54.5, 2.97, 7.72, 7.84]]
    assert found.to_numpy() == pytest.approx(np.array(expected), rel=0.02)


@pytest.mark.thorough
def test_the_background_error_is_geostrophic_in_both_hemispheres():
    from benchmarks.weather import assimilation, model

    flat = dg.observations.Atmosphere(model.GLOBE, model.SIGMA)
    B = assimilation.background_error(0.1, peak=8)
    rotational = np.arange(B.unbalanced.spectra.shape[1]) < len(model.SIGMA)
    spectra = B.unbalanced.spectra * np.outer(rotational, rotational)
    error = eqx.tree_at(lambda B: B.unbalanced.spectra, B, spectra).sample(jax.random.key(0))
    rest = {"temperature": 288.0, "surface_pressure": 1013.0}
    found = flat.maps({name: a + rest.get(name, 0) for name, a in error.items()}, [300.0])
    lat = np.deg2rad(model.LAT)
    slope = np.gradient(found["height"][0], 6.371e6 * lat, axis=1)
    geostrophic = -9.81 * slope / (1.458e-4 * np.sin(lat))
    for band in (abs(model.LAT - 45) < 15, abs(model.LAT + 45) < 15):
        u, expected = np.ravel(found["u"][0][:, band]), geostrophic[:, band].ravel()
        assert np.corrcoef(u, expected)[0, 1] > 0.9 and 0.8 < expected.std() / u.std() < 1.25
