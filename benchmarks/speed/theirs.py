"""The peers' side of each comparison. Each imports its library only when it is asked for."""

import ctypes
import itertools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed import cases
from benchmarks.speed.cases import WINDOW, Side


def fortran(n: int) -> Side:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("gradient.f90"), f"{folder}/gradient.so"
        subprocess.run(["gfortran", "-O3", "-shared", "-fPIC", source, "-o", library], check=True)
        routine = ctypes.CDLL(library).gradient_
    (xb, y), g, calls = cases.window(n), np.zeros(n), 2000 if n < 1000 else 5
    arrays = np.array(n, np.int32), np.array(calls, np.int32), xb, y, g
    return Side(
        lambda: routine(*(a.ctypes for a in arrays)), lambda _: float(np.linalg.norm(g)), calls
    )


def scipy_4dvar() -> Side:
    from scipy.optimize import minimize

    (xb, y), lead, share = (
        cases.window(40),
        [0, 0.025, 0.025, 0.05, 0],
        np.array([1, 2, 2, 1]) * 0.05 / 6,
    )

    def both(start: np.ndarray) -> tuple[float, np.ndarray]:
        x, stages, misses = start, [], {}
        for t in range(1, 9):
            k, old = 0, x
            for s in range(4):
                stages.append(old + lead[s] * k)
                k = cases.tendency96(stages[-1])
                x = x + share[s] * k
            if t in WINDOW:
                misses[t] = x - y[WINDOW.index(t)]
        g = np.zeros(40)
        for t in range(8, 0, -1):
            g = back = g + misses.get(t, 0)
            k = 0
            for s in range(3, -1, -1):
                a, h = (
                    np.concatenate([v[-2:], v, v[:2]])
                    for v in (share[s] * back + lead[s + 1] * k, stages.pop())
                )
                k = a[1:-3] * h[:-4] - a[4:] * h[3:-1] + a[3:-1] * (h[4:] - h[1:-3]) - a[2:-2]
                g = g + k
        return sum(d @ d for d in [start - xb, *misses.values()]) / 2, g + start - xb

    return cases.windows(lambda: minimize(both, xb, jac=True, method="L-BFGS-B").x)


def optax_4dvar() -> Side:
    """The loop that a JAX user would write, compiled whole, with dagrad's default tolerance."""
    import jax
    import jax.numpy as jnp
    import optax

    jax.config.update("jax_enable_x64", True)
    solver = optax.lbfgs()

    def tendency(x: Any) -> Any:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    @jax.jit
    def solve(xb: Any, y: Any) -> Any:
        def cost(x: Any) -> Any:
            path = jax.lax.scan(lambda x, _: (cases.step(x, tendency),) * 2, x, length=8)[1]
            return (((x - xb) ** 2).sum() + ((path[1::2] - y) ** 2).sum()) / 2

        def iterate(both: Any) -> Any:
            x, state = both
            value, gradient = optax.value_and_grad_from_state(cost)(x, state=state)
            change, state = solver.update(
                gradient, state, x, value=value, grad=gradient, value_fn=cost
            )
            return x + change, state

        def unfinished(both: Any) -> Any:
            count, gradient = (optax.tree.get(both[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < 1000) & (jnp.linalg.norm(gradient) > target))

        target = 1e-7 * jnp.linalg.norm(jax.grad(cost)(xb))
        return jax.lax.while_loop(unfinished, iterate, (xb, solver.init(xb)))[0]

    xb, y = map(jnp.asarray, cases.window(40))
    return cases.windows(lambda: np.asarray(solve(xb, y)))


def adao() -> Side:
    from adao import adaoBuilder

    xb, y = cases.window(40)

    def run() -> np.ndarray:
        case = adaoBuilder.New()
        case.setAlgorithmParameters(
            Algorithm="4DVAR", Parameters={"MaximumNumberOfIterations": 200}
        )
        case.setBackground(Vector=xb)
        case.setBackgroundError(ScalarSparseMatrix=1.0)
        case.setObservation(VectorSerie=[np.zeros(40), *y])  # it skips the first
        case.setObservationError(ScalarSparseMatrix=1.0)
        case.setObservationOperator(Matrix=np.eye(40))
        case.setEvolutionModel(
            OneFunction=lambda x: cases.step(cases.step(np.ravel(x))),
            Parameters={"DifferentialIncrement": 1e-7},
        )
        case.setEvolutionError(ScalarSparseMatrix=1.0)
        case.execute()
        return np.ravel(case.get("Analysis")[-1])

    return Side(run, cases.cost)


def numpy_filter(name: str) -> Side:
    (truth, y), local = cases.twin(name), name == "letkf"
    N, inflation = (7, 1.04) if local else (24, 1.02)
    first = truth[0] + 0.001**0.5 * np.random.default_rng(1).normal(size=(N, 40))
    r = np.minimum(abs((np.arange(40)[:, None] - np.arange(40) + 20) % 40 - 20) / 7.3, 2)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    taper = np.where(r < 1, near, (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1)))

    def run() -> np.ndarray:
        E, means = first, np.empty_like(y)
        for t, values in enumerate(y):
            mean = (E := cases.step(E)).mean(0)
            X = E - mean
            weighted = taper[:, None] * X if local else X
            eigenvalues, V = np.linalg.eigh(weighted @ X.T)
            scaled = V / (eigenvalues[..., None, :] + N - 1)
            w = scaled @ (V.mT @ (weighted @ (values - mean))[..., None])
            T = inflation * (N - 1) ** 0.5 * (V / np.sqrt(eigenvalues[..., None, :] + N - 1)) @ V.mT
            E = mean + (np.einsum("ik,ikj->ji", X.T, T + w) if local else (T + w).T @ X)
            means[t] = E.mean(0)
        return means

    return Side(run, cases.rmse_against(truth), len(y))


def dapper(name: str) -> Side:
    import dapper as dpr
    import dapper.da_methods as da
    import dapper.mods as modelling
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    (truth, y), particle = cases.twin(name), name in cases.SMALL
    if particle:
        from dapper.mods.Lorenz63.sakov2012 import HMM
    else:
        from dapper.mods.Lorenz96.sakov2008 import HMM
    HMM.tseq.Ko = len(y) - 1
    HMM.X0 = modelling.GaussRV(mu=truth[0], C=2 if particle else 0.001)
    every = cases.path(truth[0], 25 * len(y), cases.tendency63, 0.01) if particle else truth

    if name == "lnetf":  # it passes its localiser a time, which that no longer takes
        near = HMM.Obs(0).localizer
        HMM.Obs(0).localizer = lambda radius, direction, _, tag: near(radius, direction, tag)
    seeds = itertools.count(3000)

    def run() -> Any:
        dpr.set_seed(next(seeds))
        method = {
            "etkf": lambda: da.EnKF("Sqrt", N=24, infl=1.02),
            "letkf": lambda: da.LETKF(N=7, infl=1.04, loc_rad=4),
            "particle": lambda: da.PartFilt(N=800, reg=0.9, NER=0.2),
            "denkf": lambda: da.EnKF("DEnKF", N=40, infl=1.02),
            "enkf-n": lambda: da.EnKF_N(N=24),
            "smoother": lambda: da.EnKS("Sqrt", N=24, Lag=10, infl=1.02),
            "rhf": lambda: da.RHF(N=50),
            "rotated": lambda: da.RHF(N=50, rot=True),
            "lnetf": lambda: da.LNETF(N=80, infl=1.08, rot=True, loc_rad=4 / 1.82),
        }[name]()
        method.assimilate(HMM, every, y, liveplots=False)
        return method.stats.mu.s if name == "smoother" else method.stats.mu.a

    return Side(run, cases.rmse_against(truth), len(y))


def iterative_ensemble_smoother() -> Side:
    import iterative_ensemble_smoother as ies

    X, Y, y = cases.history()
    X, Y = X.T.copy(), Y.T.copy()  # its members are columns

    def run() -> np.ndarray:
        method = ies.ESMDA(np.ones(len(y)), y, alpha=4, seed=0)
        method.prepare_assimilation(Y=Y)
        return method.assimilate_batch(X=X).T

    return Side(run, lambda members: cases.misfit(members, y))


def dynamax(n: int) -> Side:
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    M, H, y = map(jax.numpy.asarray, cases.linear(n))
    identity, program = jax.numpy.eye, jax.jit(lgssm_filter)
    parameters = make_lgssm_params(0 * M[0], identity(n), M, 0.1 * identity(n), H, identity(n // 2))
    return Side(lambda: float(program(parameters, y).marginal_loglik), float, len(y))


def cuthbert(n: int, parallel: bool) -> Side:
    import os

    import jax

    if parallel:  # with few threads, its batched LAPACK calls wait for one another for ever
        os.environ["PJRT_NPROC"] = str(max(8, os.cpu_count() or 1))
    jax.config.update("jax_enable_x64", True)
    import cuthbert
    from cuthbert.gaussian import kalman

    M, H, y = map(jax.numpy.asarray, cases.linear(n))
    identity, zero = jax.numpy.eye, 0 * M[0]
    # It takes a step before the first observation. With an orthogonal M, this start then has B = I.
    method = kalman.build_filter(
        zero,
        0.9**0.5 / 0.95 * identity(n),
        lambda _: (M, zero, 0.1**0.5 * identity(n)),
        lambda values: (H, 0 * values, identity(n // 2), values),
    )
    program = jax.jit(
        lambda y: cuthbert.filter(method, y, method.init_prepare(), parallel=parallel)
    )
    return Side(lambda: float(program(y).log_normalizing_constant[-1]), float, len(y))


def gridpp() -> Side:
    import os

    import gridpp

    gridpp.set_omp_threads(int(os.environ["OMP_NUM_THREADS"]))
    lat, lon, values = cases.stations()
    grid, points = (
        gridpp.Grid(*np.meshgrid(cases.LAT, cases.LON, indexing="ij")),
        gridpp.Points(lat, lon),
    )
    zeros, structure = np.zeros((260, 590)), gridpp.BarnesStructure(cases.LENGTH)
    arguments = grid, zeros, points, values, np.full(603, cases.RATIO), 0 * values, structure, 20
    return Side(lambda: gridpp.optimal_interpolation(*arguments), cases.map_error)
