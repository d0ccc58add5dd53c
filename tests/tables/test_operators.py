"""The operators of an atmosphere and an ocean, against closed forms."""

import equinox as eqx
import jax
import numpy as np
import pytest

import dagrad as dg
from dagrad.observations import Atmosphere, Ocean, Speed
from tests.reference import close

GRID = dg.grids.LatLon([0.0, 10.0], [0.0, 10.0, 20.0])
R, G, LAPSE = 287.05, 9.80665, 0.0065


def pressure(height):
    """Of the standard atmosphere's troposphere, in hPa."""
    return 1013.25 * (1 - LAPSE * height / 288.15) ** (G / (R * LAPSE))


def at(levels):
    return np.column_stack(np.broadcast_arrays(np.asarray(levels, float), 3.0, 14.0))


def standard(order=1, dtype="f8"):
    """On hybrid levels, over ground that is 1,000 m high."""
    eta = np.linspace(0.3, 0.98, 40)[::order]
    sigma, offset = eta**2, 900 * (eta - eta**2)
    t = 288.15 * ((offset + sigma * pressure(1000)) / 1013.25) ** (R * LAPSE / G)
    state = {
        "temperature": t[:, None, None] + np.zeros(GRID.shape),
        "surface_pressure": np.full(GRID.shape, pressure(1000)),
    }
    air = Atmosphere(GRID, sigma, offset=offset, orography=1000.0)
    return air, jax.tree.map(lambda a: a.astype(dtype), state)


@pytest.mark.parametrize(("order", "dtype"), [(1, "f8"), (-1, "f4")])
def test_the_standard_atmosphere_above_the_ground_and_below_it(order, dtype):
    air, state = standard(order, dtype)
    z = np.array([600.0, 1000.0, 1050.0, 3000.0, 5574.0, 9000.0])

    @jax.jit
    def reports(state, p, z):
        temperatures = (
            air.at_pressure("temperature")(state, p),
            air.at_height("temperature")(state, z),
        )
        return air.height()(state, p), air.station_pressure()(state, z), *temperatures

    height, station, *temperatures = reports(
        state, *(at(a).astype(dtype) for a in (pressure(z), z))
    )
    close(height, z, 0.1, 1.0)
    close(station, pressure(z), 0.01, 1.0)
    close(np.array(temperatures), np.tile(288.15 - LAPSE * z, (2, 1)), 0.01, 1.0)


def test_moist_air_is_thicker_and_what_the_levels_do_not_reach_is_outside():
    fields = {"temperature": 250.0, "q": 0.01}
    state = {name: np.full((3, *GRID.shape), a) for name, a in fields.items()}
    state["surface_pressure"] = np.full(GRID.shape, 1e5)
    height = Atmosphere(GRID, [0.1, 0.5, 1.0], humidity="q", units="Pa").height()
    found = eqx.filter_jit(height)(state, at([2e4, 5e3, 1.1e5]))
    close(found[0], R / G * 250 * (1 + 0.006078) * np.log(5), 1e-5)
    assert np.isnan(found[1:]).all()


def test_a_column_goes_through_its_averaging_kernel():
    air, state = standard()
    rng, z = np.random.default_rng(0), np.array([[1500.0, 4000.0, 8000.0]])
    where = {name: rng.uniform(size=(1, 3)) for name in ("weights", "kernel", "prior")}
    seen = where["prior"] + where["kernel"] * (288.15 - LAPSE * z - where["prior"])
    found = eqx.filter_jit(air.column("temperature"))(
        state, where | {"place": at([0])[:, 1:], "pressure": pressure(z)}
    )
    close(found, (where["weights"] * seen).sum(1), 1e-4)


def test_an_ocean_that_is_linear_in_depth_over_a_sloping_floor():
    floor, sigma = np.array([100.0, 200.0, 400.0]) + np.zeros((2, 1)), np.array([-0.9, -0.4, -0.1])
    state = {"salt": 35 - 0.01 * sigma[:, None, None] * floor}
    found = eqx.filter_jit(Ocean(GRID, sigma, depth=floor).at_depth("salt"))(
        state, at([50, 200, 5, 300])
    )
    close(found[:3], 35 + 0.01 * np.array([50, 200, 28]), 1e-6)
    assert np.isnan(found[3])


def test_a_speed_has_a_derivative_in_a_calm():
    speed = Speed(*(dg.observations.Select([0], field=name) for name in "uv"))
    slope = jax.grad(lambda u, v: speed({"u": u * np.ones(1), "v": v * np.ones(1)})[0])
    assert (speed({"u": np.array([3.0]), "v": np.array([4.0])}), slope(0.0, 0.0)) == (5, 0)
    close(slope(3.0, 4.0), 0.6, 1e-6)


@pytest.mark.slow
def test_one_barometer_on_a_hill_corrects_the_pressure_at_the_ground():
    air, state = standard()
    seen = dg.Observations.from_table(
        values=[pressure(1300) + 1], where=at([1300]), operator=air.station_pressure(), error=1e-6
    )
    uniform = dg.covariance.Dense(np.ones((6, 6)))
    B = {"temperature": 0.0, "surface_pressure": uniform}
    analysis = dg.analyse(dg.Problem(background=state, background_error=B, observations=seen))
    close(analysis.increment["surface_pressure"][0, 0], pressure(1000) / pressure(1300), 1e-3)
    assert list(dg.io.to_dataframe(analysis).loc[0, ["elevation", "lat", "lon"]]) == [1300, 3, 14]


def test_maps_on_pressure_levels_go_on_under_the_ground():
    air, state = standard()
    heights = np.array([0.0, 3000.0, 8000.0])
    found = air.maps(state, pressure(heights))
    assert set(found) == {"height", "temperature"} and found["height"].shape == (3, *GRID.shape)
    close(found["height"][:, 1, 2], heights, 0.5, 1.0)
    close(found["temperature"][:, 0, 0], 288.15 - LAPSE * heights, 0.01, 1.0)


def test_reports_are_converted_to_the_units_of_the_operator():
    air, state = standard()
    place = {"lat": [3.0], "lon": [14.0], "level": [pressure(3000)], "level_units": "hPa"}
    celsius = dg.experiments.Reports(values=[-4.5], error=[2.0], units="degC", **place)
    seen = dg.Observations.from_table(celsius, operator=air.at_pressure("temperature"))
    close(seen.values, seen.operator(state, seen.where), 0.01, 1.0)
    with pytest.raises(dg.InputError, match="gives K, not degC"):
        dg.Observations.from_table(celsius, operator=air.at_pressure("temperature"), units="degC")
    pascals = dg.experiments.Reports(values=[9e4], error=[100.0], units="Pa", **place)
    seen = dg.Observations.from_table(pascals, operator=lambda x, at: at[:, 0], units="hPa")
    close(np.r_[seen.values, seen.error.diagonal()], np.array([900.0, 1.0]), 1e-9)


def test_the_pressure_at_a_station_has_the_derivatives_of_the_closed_form():
    air, state = standard()

    def at_station(elevation):
        return air.station_pressure()(state, jax.numpy.array([[elevation, 3.0, 14.0]]))[0]

    for derive in (jax.grad, lambda f: jax.jacfwd(jax.grad(f))):
        close(derive(at_station)(700.0), derive(pressure)(700.0), 1e-3)


def test_a_field_of_whole_numbers_is_interpolated():
    air, state = standard()
    state["u"] = np.full(state["temperature"].shape, 20)
    close(air.at_pressure("u")(state, at([500])), np.array([20.0]), 1e-12)
