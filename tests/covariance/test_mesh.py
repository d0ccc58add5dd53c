"""Interpolation on triangles, and the Matérn field of a mesh, against closed forms."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.special import k1

import dagrad as dg
from tests.reference import close
from tests.sets import slow


def square(side, hole=0.0, dtype=float):
    """The unit square with shaken nodes, less a round hole in its middle."""
    nodes = np.mgrid[:side, :side].reshape(2, -1).T / (side - 1)
    inner = ((nodes > 0) & (nodes < 1)).all(1, keepdims=True)
    nodes += inner * np.random.default_rng(0).uniform(-0.2, 0.2, nodes.shape) / side
    triangles = Delaunay(nodes).simplices
    triangles = triangles[np.linalg.norm(nodes[triangles].mean(1) - 0.5, axis=1) >= hole]
    used, triangles = np.unique(triangles, return_inverse=True)
    return dg.grids.Mesh(nodes[used].astype(dtype), triangles.reshape(-1, 3))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_plane_is_interpolated_exactly_and_a_hole_is_outside(dtype):
    mesh = square(30, hole=0.2, dtype=dtype)
    points = np.vstack([np.random.default_rng(1).uniform(-0.1, 1.1, (2000, 2)), mesh.positions])
    read = dg.observations.Interpolate(mesh)
    found = np.asarray(
        eqx.filter_jit(read)(mesh.positions @ np.array([2, -3.0]), points.astype(dtype))
    )
    radius, within = np.linalg.norm(points - 0.5, axis=1), (abs(points - 0.5) <= 0.5).all(1)
    close(found[within & (radius > 0.24)], points[within & (radius > 0.24)] @ [2, -3], 1e-5)
    assert np.isnan(found[~within | (radius < 0.16)]).all() and np.isfinite(found[2000:]).all()


def test_a_mesh_far_from_the_origin_keeps_its_edge():
    corner, mesh = np.array([5e5, 5.2e6], "f4"), square(2)
    far = dg.grids.Mesh((corner + 5 * mesh.positions).astype("f4"), mesh.triangles)
    assert far.stencil(corner + np.array([[5, 5], [2, 7]], "f4")).inside.tolist() == [True, False]


@pytest.mark.parametrize("dtype", ["f8", *slow("f4")])
def test_the_covariance_is_materns(dtype):
    mesh, length = square(70, dtype=dtype), np.array(0.1, dtype)
    B = dg.covariance.MeshMatern(mesh, length, std=np.array(2, dtype))
    r = np.linalg.norm(mesh.positions - mesh.positions[35 * 71], axis=1) * 2**0.5 / length + 1e-9
    product = eqx.filter_jit(B.apply)
    close(product((r < 1e-6).astype(dtype)), 4 * r * k1(r), 0.05, 4.0)
    edge = (np.arange(mesh.size) == 35).astype(dtype)
    assert product(edge)[35] == pytest.approx(4, rel=0.15)


@pytest.mark.slow
def test_an_analysis_on_a_mesh_and_its_gradient_in_the_length_match_dense_algebra():
    mesh, rng = square(20, hole=0.2), np.random.default_rng(0)
    H = dg.observations.Interpolate(mesh, rng.uniform(0, 0.3, (9, 2)))
    seen = dg.Observations(values=rng.normal(size=9), operator=H, error=0.1)
    matrix = jax.jacobian(H)(np.zeros(mesh.size))

    def analysed(length):
        B = dg.covariance.MeshMatern(mesh, length)
        problem = dg.Problem(background=np.zeros(mesh.size), background_error=B, observations=seen)
        return dg.analyse(problem, dg.Var3D()).state.sum()

    def exact(length):
        inverse = jax.vmap(dg.covariance.MeshMatern(mesh, length).solve)(np.eye(mesh.size))
        return np.linalg.solve(
            inverse + matrix.T @ matrix / 0.1, matrix.T @ seen.values / 0.1
        ).sum()

    slope = (exact(0.2001) - exact(0.1999)) / 2e-4
    close(np.array(jax.value_and_grad(analysed)(0.2)), np.array([exact(0.2), slope]), 1e-5)


@pytest.mark.parametrize(
    ("triangles", "cause"),
    [([[1, 2, 3], [2, 3, 4]], "from 0 to 3"), ([[0, 1, 2], [0, 1, 3]], "Triangle 1 has no area")],
)
def test_a_faulty_mesh_is_refused(triangles, cause):
    with pytest.raises(dg.InputError, match=cause):
        dg.grids.Mesh([[0, 0], [1, 0], [0, 1], [2, 0]], triangles)
