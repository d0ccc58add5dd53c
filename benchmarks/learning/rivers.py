"""One-day forecasts of four rivers, by a runoff model and a network trained through a filter.

    python -m benchmarks.learning.rivers DATA_FOLDER

It trains on 2000 and 2001, of which every fourth month only decides when to stop, and scores 2002.
All forecasts but persistence are given the day's observed weather.
"""

import sys
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import dagrad as dg

DAYS, TRAINED = 1096, 731
START = np.log([1.0, 150.0, 1.0, 3.0, 30.0])  # snow, soil, two quick stores and a slow one, in mm


def read(folder: Path) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Names, weather (rain, temperature, day length) and flow in mm a day, for each basin."""
    names, weather, flows = [], [], []
    for path in sorted(folder.glob("*_forcing.txt"))[:4]:
        area = float(path.read_text().split()[2])
        table = pd.read_csv(path, sep=r"\s+", skiprows=3)[:DAYS]
        warmth = (table["tmax(C)"] + table["tmin(C)"]) / 2
        weather.append(np.column_stack([table["prcp(mm/day)"], warmth, table["dayl(s)"] / 43200]))
        gauge = pd.read_csv(str(path).replace("forcing", "streamflow"), sep=r"\s+", header=None)
        flows.append(gauge[4][:DAYS].where(lambda q: q > 0) * 0.3048**3 * 86400e3 / area)
        names.append(path.name[:8])
    return names, np.array(weather), np.array(flows)


class Basins(eqx.Module):
    """What is learned. Each row of `tuning` multiplies one basin's textbook values, as a log."""

    tuning: jax.Array
    network: eqx.nn.MLP

    @classmethod
    def untrained(cls, count: int) -> "Basins":
        network = eqx.nn.MLP(10, 4, 16, 1, jnp.tanh, key=jax.random.key(0))
        last = network.layers[-1]
        silent = eqx.tree_at(lambda n: n.layers[-1], network, jax.tree.map(jnp.zeros_like, last))
        return cls(jnp.zeros((count, 15)), silent)

    def problem(self, basin: Any, weather: jax.Array, flow: jax.Array) -> dg.Problem:
        usual = jnp.array([3, 250, 2, 1, 1, 1, 0.4, 0.03, 1, 0.01, 1e-3, 0.2, 0.02, 1e-3, 0.005])
        values = usual * jnp.exp(self.tuning[basin])
        (melting, capacity, shape, drying, freezing), rates = values[:5], values[5:9]
        onward, quick, slow, share = rates / (1 + rates)

        def step(logs: jax.Array, day: jax.Array) -> jax.Array:
            """The state is the logarithm of each store, so no update can make one negative."""
            (snow, soil, upper, lower, ground), (rain, warmth, light) = (
                jnp.exp(logs),
                weather[day + 1],
            )
            frozen = rain * jax.nn.sigmoid(2 * jnp.log(freezing) - warmth)
            melt = (snow + frozen) * jnp.tanh(
                melting * jax.nn.softplus(warmth) / (snow + frozen + 1)
            )
            water, wetness = rain - frozen + melt, soil / capacity
            runoff = water * jax.nn.sigmoid(shape * 3 * jnp.log(wetness) + 1)
            demand = drying * 0.12 * light * jax.nn.softplus(warmth + 5)
            soil = (soil + water - runoff) * jnp.exp(-demand / capacity)
            upper = upper + share * runoff
            stores = [
                snow + frozen - melt,
                soil,
                (1 - onward) * upper,
                (1 - quick) * lower + onward * upper,
                (1 - slow) * ground + (1 - share) * runoff,
            ]
            after = jnp.log(jnp.stack(stores) + 0.01)
            wet = jnp.log1p(jnp.stack([water, weather[day, 0], runoff])) / 2
            seen = jnp.concatenate([(after - START) / 3, wet, jnp.stack([warmth / 15, light - 1])])
            return after.at[1:].add(
                0.3 * jnp.tanh(self.network(seen)) * jnp.array([0.1, 1, 1, 0.3])
            )

        def gauge(logs: jax.Array) -> jax.Array:
            return jnp.log(quick * jnp.exp(logs[3]) + slow * jnp.exp(logs[4]))

        observations = dg.Observations(
            values=jnp.log(flow), operator=gauge, error=values[14], steps=range(len(flow))
        )
        return dg.Problem(
            background=START,
            background_error=1.0,
            observations=observations,
            model=step,
            model_error=values[9:14],
        )

    def forecast(
        self, basin: Any, weather: jax.Array, flow: jax.Array, filtered: bool
    ) -> jax.Array:
        problem = self.problem(basin, weather, flow)
        if filtered:
            method = dg.ExtendedKalmanFilter(form="covariance")
            states = dg.cycle(problem, method, keep="forecast_mean", throw=False).forecast_mean
        else:
            states = dg.trajectory(problem.model, START, range(len(flow)), throw=False)
        return jnp.exp(jax.vmap(problem.instruments[0].operator)(states))


def efficiency(forecast: Any, flow: Any, counted: Any) -> Any:
    """Nash and Sutcliffe's: 1 is perfect, and 0 is no better than the mean flow."""
    counted = counted & jnp.isfinite(flow)
    flow = jnp.where(counted, flow, 0)
    return 1 - jnp.mean((forecast - flow) ** 2, where=counted) / jnp.var(flow, where=counted)


def learn(weather: np.ndarray, flows: np.ndarray, filtered: bool, epochs: int) -> Any:
    def loss(basins: Basins, case: Any) -> jax.Array:
        basin, weather, flow, counted = case
        found = basins.forecast(basin, weather, flow, filtered)
        # Square roots keep a few floods from deciding everything.
        both = efficiency(found, flow, counted) + efficiency(found**0.5, flow**0.5, counted)
        return 1 - both / 2

    days = np.tile(np.arange(TRAINED), (len(flows), 1))
    known = np.arange(len(flows)), weather[:, :TRAINED], flows[:, :TRAINED]
    held = days // 30 % 4 == 3
    return dg.learning.train(
        Basins.untrained(len(flows)),
        (*known, (days >= 30) & ~held),
        validation=(*known, held),
        loss=loss,
        optimiser=optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(0.02, weight_decay=0.1)),
        epochs=epochs,
        patience=100,
        key=jax.random.key(0),
    )


def scores(folder: Path, epochs: int = 400) -> pd.DataFrame:
    names, weather, flows = read(folder / "rivers")
    trained, alone = (learn(weather, flows, filtered, epochs).learned for filtered in (True, False))

    def forecasts(basins: Basins, filtered: bool) -> jax.Array:
        each = jax.vmap(lambda *case: basins.forecast(*case, filtered))
        return jax.jit(each)(np.arange(len(names)), weather, flows)

    rows = {
        "Persistence": np.roll(flows, 1, axis=1),
        "The trained model, with no assimilation": forecasts(trained, False),
        "A model trained and run with no assimilation": forecasts(alone, False),
        "The filter, with nothing learned": forecasts(Basins.untrained(len(names)), True),
        "The filter, trained": forecasts(trained, True),
    }
    score = jax.vmap(efficiency, (0, 0, None))
    table = {name: score(row, flows, np.arange(DAYS) >= TRAINED) for name, row in rows.items()}
    return pd.DataFrame({name: np.asarray(row) for name, row in table.items()}, names).T


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(scores(Path(sys.argv[1])).round(3).to_string())
