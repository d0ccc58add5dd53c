"""Run in a process of its own: problems with a `sharding`, against those on one device.

python -m tests.sharding.whole DEVICES SIDE SOLVER,... [ADDRESS PROCESS]
"""

import json
import re
import sys
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import dagrad as dg
from tests.sharding.cases import start_devices


def model(x):
    return x + 0.1 * x * (jnp.roll(x, 1, 0) - jnp.roll(x, -1, 1))


def posed(side, sharding):
    """Two instruments, whose values come in no order."""
    rng, count = np.random.default_rng(0), side**2 // 16
    grid = dg.grids.Regular((side, side), periodic=True)
    operators = [
        dg.observations.Select(rng.choice(side**2, count, replace=False)),
        dg.observations.Interpolate(grid, rng.uniform(0, side, (count, 2))),
    ]
    values = np.where(rng.random((2, 2, count)) < 0.1, np.nan, rng.normal(size=(2, 2, count)))
    return dg.Problem(
        background=0.1 * rng.normal(size=grid.shape),
        background_error=0.5,
        observations=[
            dg.Observations(values=y, steps=[1, 2], operator=H, error=rng.uniform(1, 2, count))
            for y, H in zip(values, operators, strict=True)
        ],
        model=model,
        sharding=sharding,
    )


def filtered(problem, **settings):
    method = dg.LETKF(members=4, **settings)
    return dg.cycle(problem, method, key=jax.random.key(0), keep="mean").mean


@eqx.filter_jit
def slope(problem):
    def score(background):
        changed = eqx.tree_at(lambda p: p.background, problem, background)
        return (filtered(changed, half_width=2.0, max_observations=8) ** 2).sum()

    return jax.grad(score)(problem.background)


SOLVERS = {
    "4dvar": lambda problem: dg.analyse(problem, dg.Var4D(tolerance=1e-10)).state,
    "letkf": lambda problem: filtered(problem, half_width=2.0),
    "slope": slope,
    "stride": lambda problem: filtered(problem, half_width=[2.0, 3.0], stride=2),
}


def measured(solve, problem):
    """The result; and of all its programs, the most bytes and the longest array on one device."""
    programs, compile_ = [], jax._src.compiler.compile_or_get_cached

    def noting(*arguments, **keywords):
        programs.append(compile_(*arguments, **keywords))
        return programs[-1]

    with mock.patch("jax._src.compiler.compile_or_get_cached", noting):
        found = jax.block_until_ready(solve(problem))
    sizes = [
        each.argument_size_in_bytes + each.temp_size_in_bytes + each.output_size_in_bytes
        for each in (program.get_compiled_memory_stats() for program in programs)
    ]
    text = "".join(program.hlo_modules()[0].to_string() for program in programs)
    shapes = [list(map(int, each.split(","))) for each in set(re.findall(r"\d\[([\d,]+)\]", text))]
    return found, max(sizes), shapes


def main(devices, side, names, address=None, process=None):
    start_devices(devices, address, process)
    side, results = int(side), {}
    sharding = NamedSharding(jax.make_mesh((jax.device_count(),), ("x",)), PartitionSpec("x"))
    for name in names.split(","):
        solve = SOLVERS[name]
        found, size, shapes = measured(solve, posed(side, sharding))
        expected, wholes = np.asarray(solve(posed(side, None))), (side**2, side**2 // 8)
        parts = found.addressable_shards
        results[name] = {
            "error": max(float(abs(s.data - expected[s.index]).max()) for s in parts),
            "bytes": size,
            "whole": [s for s in shapes if s[-2:] == [side, side] or {*s} & {*wholes}],
        }
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
