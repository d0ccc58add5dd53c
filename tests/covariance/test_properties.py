"""What every covariance must satisfy, and what the inhomogeneous ones are for."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dagrad as dg
from dagrad import covariance as cov
from dagrad._core import tree
from dagrad.covariance.nonlinear import Nonlinear
from dagrad.grids import LatLon, Layered, Points, Regular
from dagrad.grids.derivatives import gradient
from dagrad.linalg.maps import matrix_of, prepared
from tests.reference import close, close_covariance, spd
from tests.sets import slow, thorough

RING, PLANE = Regular(6, periodic=True), Regular((4, 5), spacing=(1.0, 2.0))
GLOBE = LatLon([90, 45, 0, -45, -90], np.arange(0, 360, 60))


def spatial(rng, grid, unit=1.0):
    return cov.Spatial(
        grid, cov.Matern32(unit * rng.uniform(0.5, 1)), std=rng.uniform(1, 2, grid.shape)
    )


def diffusion(rng, grid, unit):
    length, across, std = rng.uniform(0.5, 2, (3, *grid.shape))
    angle, mask = rng.uniform(0, 180, grid.shape), rng.random(grid.shape) < 0.8
    return cov.Diffusion(
        grid, unit * length, across=unit * across, angle=angle, std=std, mask=mask, longest=2 * unit
    )


EVERY = {
    "Diagonal": lambda rng: cov.Diagonal(rng.uniform(0, 2, 5)),
    "Dense": lambda rng: cov.Dense(spd(rng, 5, 3)),
    "LowRank": lambda rng: cov.LowRank(rng.normal(size=(5, 2))),
    "Block": lambda rng: cov.Block({"a": spatial(rng, RING), "b": rng.uniform(1, 2, 2)}),
    "Spatial, globe": lambda rng: spatial(rng, GLOBE, 3e6),
    "Spatial, points": lambda rng: spatial(rng, Points(rng.normal(size=(6, 2)))),
    "Spatial, levels": lambda rng: spatial(rng, Layered(RING, [3.0, 2.0, 0.5]).transposed()),
    "Spectral": lambda rng: cov.Spectral(
        LatLon([70, 30, -10, -60], np.arange(0, 360, 60)),
        np.stack([spd(rng, 3) for _ in range(3)]),
        {"t": None, "u": None, "v": None},
        winds=("u", "v"),
    ),
    "Ensemble": lambda rng: cov.Ensemble(rng.normal(size=(3, 5))),
    "Ensemble, hybrid": lambda rng: (
        0.3
        * cov.Ensemble(
            {"a": rng.normal(size=(3, 2, 6)), "b": rng.normal(size=(3, 6))}, spatial(rng, RING)
        )
        + cov.Diagonal(0.1)
    ),
    "Separable": lambda rng: cov.Separable(spd(rng, 3), spatial(rng, RING), {"t": 2, "ps": None}),
    "Geostrophic, globe": lambda rng: cov.Geostrophic(
        GLOBE,
        1e12 * spatial(rng, GLOBE, 3e6),
        unbalanced=100.0,
        divergent=1e11 * spatial(rng, GLOBE, 3e6),
    ),
    "Geostrophic, levels": lambda rng: cov.Separable(
        spd(rng, 2), cov.Geostrophic(PLANE, spatial(rng, PLANE), coriolis=1.0)
    ),
    "MeshMatern": lambda rng: cov.MeshMatern(
        dg.grids.Mesh([[0, 0], [1, 0], [0, 1], [1, 1.2]], [[0, 1, 2], [1, 2, 3]]),
        0.8,
        std=rng.uniform(1, 2, 4),
    ),
    "Diffusion, plane": lambda rng: diffusion(rng, PLANE, 1.0),
    "Diffusion, line": lambda rng: diffusion(rng, Regular(50, periodic=True), 1.0),
    "Diffusion, globe": lambda rng: diffusion(rng, GLOBE, 2e6),
}


def test_no_covariance_is_left_out():
    classes = [getattr(cov, name) for name in cov.__all__]
    linear = {
        c.__name__
        for c in classes
        if issubclass(c, cov.Covariance) and not issubclass(c, Nonlinear)
    }
    assert linear - {"Covariance"} == {name.partition(",")[0] for name in EVERY}


@eqx.filter_jit
def matrices(C):
    like, index = C.structure, jnp.arange(tree.size(C.structure))
    product = matrix_of(prepared(C.apply, like), like)
    root = matrix_of(prepared(C.root, C.control_structure), C.control_structure)
    samples = jax.vmap(tree.flatten)(C.sample(jax.random.key(0), 2000))
    return product, root, tree.flatten(C.diagonal()), C.entries()(index[:, None], index), samples


QUICK = ["Diagonal", "Dense", "LowRank", "Block", "Ensemble"]
VARIANTS = ["Spatial, points", "Geostrophic, levels", "Diffusion, line", "Diffusion, plane"]


@pytest.mark.parametrize(
    "name",
    QUICK + slow(*(name for name in EVERY if name not in QUICK + VARIANTS)) + thorough(*VARIANTS),
)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_the_properties_of_a_covariance(name, seed):
    C, U, diagonal, entries, samples = map(
        np.asarray, matrices(EVERY[name](np.random.default_rng(seed)))
    )
    # As correlations, so that every entry has a scale of 1.
    unit = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    C, UUt, entries, sample = (
        a / unit[:, None] / unit for a in (C, U @ U.T, entries, samples.T @ samples / 2000)
    )
    close(C, C.T, 1e-12, 1)
    assert np.linalg.eigvalsh(C).min() > -1e-12
    close(UUt, C, 1e-10, 1)
    close(entries, C, 1e-10, 1)
    close(np.diag(C), diagonal > 0, 1e-7, 1)
    close(sample, C, 5 * np.sqrt(2 / 2000), 1)


def column(C, point):
    return np.asarray(jax.jit(type(C).apply)(C, jnp.zeros(C.grid.shape).at[point].set(1)))


@pytest.mark.slow
def test_diffusion_gives_a_turned_gaussian():
    grid, (y, x), turn = Regular((32, 32), periodic=True), np.mgrid[-16:16, -16:16], np.deg2rad(30)
    along, across = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
    found = column(cov.Diffusion(grid, 5.0, across=3.5, angle=30.0, std=2.0), (16, 16))
    close(found, 4 * np.exp(-((along / 5) ** 2 + (across / 3.5) ** 2) / 2), 0.02, 4)


@pytest.mark.slow
def test_diffusion_has_its_local_length_and_stops_at_a_coast():
    length, wet = np.where(np.arange(200) < 100, 3.0, 6.0), np.arange(200) != 190
    C = cov.Diffusion(Regular(200), length, mask=wet)
    assert column(C, 50)[53] == pytest.approx(np.exp(-0.5), rel=0.05)
    assert column(C, 140)[146] == pytest.approx(np.exp(-0.5), rel=0.05)
    beside = column(C, 189)
    assert beside[189] == pytest.approx(1) and not beside[190:].any()


def test_the_separable_and_the_localised_match_dense_algebra():
    rng = np.random.default_rng(0)
    V, L, members = spd(rng, 3), spatial(rng, RING), rng.normal(size=(4, 6))
    dense = eqx.filter_jit(lambda C: C.dense())
    order = [2, 0, 1]  # a dict's entries are flattened in the order of their keys
    close_covariance(
        dense(cov.Separable(V, L, {"t": 2, "ps": None})),
        np.kron(V[order][:, order], dense(L)),
        1e-10,
    )
    close_covariance(dense(cov.Ensemble(members, L)), np.cov(members.T) * dense(L), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("lat", [45, -45])
def test_wind_turns_round_a_high_the_right_way(lat):
    grid = LatLon(np.arange(90, -91, -5), np.arange(0, 360, 10))
    B = cov.Geostrophic(grid, cov.Spatial(grid, cov.Matern52(1.5e6), std=1e7), gravity=9.81)
    operator = dg.observations.Interpolate(grid, [[lat, 100]], field="z")
    problem = dg.Problem(
        background=tree.zeros(B.structure),
        background_error=B,
        observations=dg.Observations(values=[100.0], operator=operator, error=100.0),
    )
    x, row, sign = dg.analyse(problem, dg.PSAS()).state, (90 - lat) // 5, np.sign(lat)
    assert sign * x["u"][row - 2, 10] > 3 and sign * x["u"][row + 2, 10] < -3
    assert sign * x["v"][row, 9] > 3 and sign * x["v"][row, 11] < -3
    f, dx = (
        2 * 7.292e-5 * np.sin(np.deg2rad(lat)),
        6.371e6 * np.cos(np.deg2rad(lat)) * np.deg2rad(20),
    )
    close(x["v"][row, 11], 9.81 / f * (x["z"][row, 12] - x["z"][row, 10]) / dx, 1e-10)


def test_the_gradient_holds_at_the_poles():
    grid = LatLon(np.arange(90, -91, -2), np.arange(0, 360, 2), radius=1.0)
    lat, lon = np.deg2rad(np.meshgrid(grid.lat, grid.lon, indexing="ij"))
    east, north = gradient(grid, jnp.cos(lat) * jnp.sin(lon + 1))
    close(east, np.cos(lon + 1), 1e-3, 1)
    close(north, -np.sin(lat) * np.sin(lon + 1), 1e-3, 1)
