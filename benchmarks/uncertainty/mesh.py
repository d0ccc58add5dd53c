"""The time of a product with `MeshMatern`, as one domain is meshed ever more finely.

python -m benchmarks.uncertainty.mesh
"""

import time

import equinox as eqx
import numpy as np
from scipy.spatial import Delaunay

import dagrad as dg

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for side in (80, 160, 320, 640):
        nodes = np.mgrid[:side, :side].reshape(2, -1).T / (side - 1)
        inner = ((nodes > 0) & (nodes < 1)).all(1, keepdims=True)
        nodes += inner * rng.uniform(-0.3, 0.3, nodes.shape) / side
        triangles, began = Delaunay(nodes).simplices, time.perf_counter()
        B = dg.covariance.MeshMatern(dg.grids.Mesh(nodes, triangles), 0.1)
        setting_up, x = time.perf_counter() - began, rng.normal(size=len(nodes)).astype("f4")
        product = eqx.filter_jit(lambda B, x: B.apply(x))
        assert np.isfinite(product(B, x)).all()
        began = time.perf_counter()
        product(B, x).block_until_ready()
        seconds = time.perf_counter() - began
        each = 1e6 * seconds / len(nodes)
        print(
            f"{len(nodes):,} nodes: {seconds:.3f} s, {each:.1f} µs each; made in {setting_up:.1f} s"
        )
