"""The LETKF by tiles and by vectors, against each point's own analysis in NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dagrad as dg
from dagrad.filters._base import nodes
from dagrad.grids.tiles import tiled
from dagrad.linalg.lanczos import root_and_solve
from tests.reference import close
from tests.sets import slow, thorough

ROOT = jax.jit(root_and_solve)


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 2.5), (np.float64, 6)])
@given(seed=st.integers(0, 1000), rank=st.integers(0, 30), is_flat=st.booleans())
def test_the_root_of_a_vector_at_any_rank_and_scale(dtype, decades, seed, rank, is_flat):
    rng = np.random.default_rng(seed)
    V = np.linalg.qr(rng.normal(size=(6, 20, 20)))[0]
    values = 10 ** rng.uniform(-3, decades, (6, 1 if is_flat else 20)) * (np.arange(20) < rank)
    x = rng.normal(size=(6, 20)) * np.array([0, 1e-25, 1, 1, 1, 1e25])[:, None]
    x[2] = V[2, :, 0]
    found = ROOT((V * values[:, None] @ V.mT).astype(dtype), x.astype(dtype))
    allowed = (1e-12 + 10 * np.finfo(dtype).eps * (1 + values.max(1))) * np.linalg.norm(x, axis=1)
    for result, power in zip(found, (0.5, 1), strict=True):
        expected = (V / (1 + values[:, None]) ** power @ V.mT @ x[..., None])[..., 0]
        assert (abs(result - expected).max(1) <= allowed).all()


@given(count=st.integers(1, 3000), parts=st.integers(1, 4))
def test_tiles_hold_every_point(count, parts):
    tiles = tiled(np.random.default_rng(count).normal(size=(count, 2)), parts, 64)
    assert set(tiles.ravel()) == set(range(count))
    assert len(tiles) % parts == 0 and tiles.shape[1] <= 64 and tiles.size < 1.04 * count + parts


def case(fields=1, N=16, error=0.5, shape=(21, 26)):
    rng, size = np.random.default_rng(0), np.prod(shape)
    members, places = rng.normal(size=(N, fields, size)), rng.choice(size, 200, replace=False)
    values = np.where(rng.random(200) < 0.1, np.nan, rng.normal(size=200))
    grid = dg.grids.Regular(shape, periodic=(False, True))

    def analysed(members, error=error):
        state = {str(i): members[:, i].reshape(N, *shape) for i in range(fields)}
        operator = dg.observations.Select(places, field="0")
        seen = dg.Observations(values=values, operator=operator, error=error)
        after = dg.update(state, seen, dg.LETKF(half_width=2.0, inflation=1.0), grid=grid).ensemble
        return jax.numpy.stack(list(after.values()), 1).reshape(members.shape)

    def by_points(error=error):
        X, after = members - members.mean(0), np.empty_like(members)
        Y, d = X[:, 0, places], np.nan_to_num(values - members[:, 0, places].mean(0))
        lags = abs(np.indices(shape).reshape(2, -1, 1) - np.unravel_index(places[None], shape))
        distances = np.hypot(lags[0], np.minimum(lags[1], shape[1] - lags[1]))
        tapers = np.asarray(dg.covariance.GaspariCohn(1.0).profile(distances / 2))
        for i, rho in enumerate(tapers * ~np.isnan(values) / error):
            V, s, rows = np.linalg.svd(Y * rho**0.5, full_matrices=False)
            w = V @ (s / (N - 1 + s**2) * (rows @ (rho**0.5 * d)))
            W = V * np.sqrt((N - 1) / (N - 1 + s**2)) @ V.T + w
            after[..., i] = members[..., i].mean(0) + W @ X[..., i]
        return after

    return members, analysed, by_points


@pytest.mark.parametrize(
    ("settings", "dtype"),
    [
        *slow(({}, np.float64), ({"fields": 3}, np.float32)),
        *thorough(({"fields": 2}, np.float32), ({"N": 5}, float), ({"error": 1e-10}, float)),
    ],
)
def test_tiles_give_each_point_its_own_analysis(settings, dtype):
    members, analysed, by_points = case(**settings)
    close(analysed(members.astype(dtype)), by_points(), 1e-9 if dtype != np.float32 else 1e-4, 1)


@pytest.mark.thorough
def test_the_slope_through_tiles():
    members, analysed, by_points = case()
    slope = jax.grad(lambda error: (analysed(members, error) ** 2).sum())(0.5)
    close(slope, ((by_points(0.5001) ** 2).sum() - (by_points(0.4999) ** 2).sum()) / 2e-4, 1e-6)


@pytest.mark.slow
def test_the_tables_are_made_again_only_for_another_grid(monkeypatch):
    made, tables = [], nodes._tables
    monkeypatch.setattr(nodes, "_tables", lambda *given: made.append(1) or tables(*given))
    nodes._latest.clear()
    for shape in (21, 26), (21, 26), (26, 21):
        members, analysed, by_points = case(shape=shape)
        close(analysed(members), by_points(), 1e-9, 1)
    assert len(made) == 2
