"""An input keeps its meaning, or is refused."""

import functools
from collections import OrderedDict

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from jax.experimental.sparse import BCOO

import dagrad as dg
from dagrad import covariance as cov
from tests.reference import blue, close, spd
from tests.sets import slow, thorough


def model_with(argument):
    name = argument.split("=")[0]
    return eval(f"lambda x, {argument}: x + (100 if {name} is None else {name})")


@pytest.mark.parametrize("argument", ["step", "t", "step=0", "k=0", "t=0.0", "time=None", "step=1"])
def test_arguments_that_get_the_step(argument):
    assert dg.trajectory(model_with(argument), 0.0, 4) == 6


@pytest.mark.parametrize(
    ("argument", "total"),
    [
        ("dt=0.5", 2),
        ("F=8", 32),
        ("k=0.25", 1),
        ("forcing=0", 0),
        ("i=0", 0),
        ("count=0", 0),
        ("params=None", 400),
        ("step=0.5", 2),
    ],
)
def test_arguments_that_keep_their_default(argument, total):
    assert dg.trajectory(model_with(argument), 0.0, 4) == total


@pytest.mark.parametrize("argument", ["dt", "k=2"])
def test_an_unclear_argument_is_refused_if_it_matters(argument):
    with pytest.raises(dg.InputError, match="name it `step`"):
        dg.trajectory(model_with(argument), 0.0, 4)
    assert dg.trajectory(eval(f"lambda x, {argument}: x + 1"), 0.0, 4) == 4
    assert (
        dg.trajectory(
            functools.partial(model_with(argument), **{argument.split("=")[0]: 3}), 0.0, 4
        )
        == 12
    )


@pytest.mark.parametrize("partial", [functools.partial, eqx.Partial])
def test_a_partial_is_given_its_step(partial):
    model = partial(lambda rate, x, step=0: x + rate * step, 2.0)
    assert dg.trajectory(model, 0.0, 4) == 12


def test_a_count_of_substeps_is_the_models_own():
    assert dg.trajectory(lambda x, n=3: x + len(range(n)), 0.0, 2) == 6


def reads_t(x):
    return x["t"]


def still(x):
    return x


def temperature(state, **given):
    seen = dg.Observations(values=[282.0], operator=given.pop("operator", reads_t), error=1.0)
    problem = dg.Problem(background=state, observations=seen, **{"background_error": 4.0} | given)
    return float(dg.analyse(problem, dg.BLUE()).state["t"])


UNSORTED = {"t": 280.0, "q": 0.005}


@pytest.mark.parametrize(
    "given",
    [
        {"background_error": np.diag([4.0, 1e-6])},
        {"background_error": [4.0, 1e-6]},
        {"background_error": 2 * cov.Dense(np.diag([2.0, 1e-6]))},
        {"model_error": [1.0, 2.0], "model": lambda x: x},
        {"operator": [[1.0, 0.0]]},
    ],
)
def test_a_matrix_on_an_unsorted_dict_is_refused(given):
    with pytest.raises(dg.InputError, match=r"\(q, t\).*OrderedDict"):
        temperature(UNSORTED, **given)
    assert temperature(OrderedDict(UNSORTED), **given) == pytest.approx(281.6)


def test_matrices_whose_order_is_clear():
    assert temperature(
        {"q": 0.005, "t": 280.0}, background_error=np.diag([1e-6, 4.0])
    ) == pytest.approx(281.6)
    assert temperature(UNSORTED, background_error=4 * np.eye(2)) == pytest.approx(281.6)
    assert temperature(UNSORTED, operator=pd.DataFrame({"q": [0.0], "t": [1.0]})) == pytest.approx(
        281.6
    )
    with pytest.raises(dg.InputError, match="labels t, q"):
        temperature(UNSORTED, operator=pd.DataFrame({"t": [1.0], "q": [0.0]}))
    with pytest.raises(dg.InputError, match="OrderedDict"):
        members = {"t": np.arange(5.0), "q": np.ones(5)}
        dg.update(
            members, dg.Observations(values=[1.0], operator=[[1.0, 0.0]], error=1.0), dg.ETKF()
        )


def final(method=None, dtype=float, **changes):
    given = {"values": [[3.0], [3.0]], "steps": [1, 3], "operator": [[1.0]], "error": 1.0} | changes
    problem = dg.Problem(
        background=np.zeros(1, dtype), background_error=1.0, observations=dg.Observations(**given),
        model=still,
    )  # fmt: skip
    if method is None:
        return float(dg.cycle(problem, dg.KalmanFilter()).mean[-1, 0])
    analysis = dg.analyse(problem, method)
    assert analysis.residuals.shape == np.shape(given["values"])
    return float(analysis.state[0])


FORMS = [
    {
        "values": np.full((2, 1), 3, ">i2"),
        "error": np.ones(1, ">f8"),
        "steps": np.array([1, 3], ">i4"),
    },
    {"values": pd.Series([3.0, 3.0]), "error": [2.0, 2 / 3], "steps": pd.Index([1, 3])},
    {"values": xr.DataArray([3.0, 3.0]), "operator": [1.0], "error": np.ones((2, 1, 1))},
    {
        "values": pd.DataFrame([[3], [None], [3]], dtype="Int64"),
        "steps": np.array([0.1, 0.2, 0.3], "f4") / 0.1,
    },
    {
        "values": [3.0, None, 3.0],
        "steps": (0, 1, 2),
        "operator": scipy.sparse.csc_array([[1.0]]),
    },
    {
        "values": [[3.0], [np.ma.masked], [3.0]],
        "steps": [0, 1, 2],
        "operator": BCOO.fromdense(np.eye(1)),
    },
    {
        "values": [3.0, 3.0],
        "steps": 2,
        "operator": ((1.0,), (1.0,)),
        "error": scipy.sparse.eye(2),
    },
]


@pytest.mark.parametrize("change", FORMS)
def test_everyday_forms_of_one_problem(change):
    assert final(**change) == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("change", FORMS)
def test_an_analysis_gives_residuals_in_the_form_of_the_values(change):
    assert final(dg.BLUE(), **change) == pytest.approx(2)


def test_masks_survive():
    rows = [np.ma.masked_equal([row], -999) for row in (3, -999, 3)]
    assert final(values=rows, steps=[0, 1, 2]) == pytest.approx(2)
    where = np.ma.masked_equal([[0], [-999], [0]], -999)
    select = {"steps": [0, 1, 2], "operator": dg.observations.Select(), "where": where}
    assert final(values=rows, **select) == pytest.approx(2)
    for change in {"values": np.ones((3, 1)), **select}, {"steps": np.ma.masked_equal([1, 9], 9)}:
        with pytest.raises(dg.InputError, match="masked"):
            final(**change)


@pytest.mark.parametrize("times", [1.7e9 + np.array([0.0, 10]), 2460000.5 + np.array([0, 1 / 24])])
def test_times_that_float32_would_blur_are_refused(times):
    timed = {"where": times, "operator": lambda x, t: x * (1 + (t - times[0]) / np.ptp(times))}
    assert final(**timed) == pytest.approx(9 / 6)
    with pytest.raises(dg.InputError, match="Subtract an origin"):
        final(dtype="f4", **timed)
    with pytest.raises(dg.InputError, match="seconds since"):
        final(where=np.array(["2020-01-01", "2020-01-02"], "M8[s]"))


@pytest.mark.parametrize(
    "method",
    [
        dg.KalmanFilter(),
        *slow(dg.Var4D()),
        *thorough(dg.ETKF(members=6), dg.BLUE("gain"), dg.Cycled(dg.BLUE(), window=2)),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_matrix_of_errors_for_each_time(method):
    rng = np.random.default_rng(0)
    R, y, H = (
        np.array([spd(rng, 3) for _ in range(3)]),
        rng.normal(size=(3, 3)),
        rng.normal(size=(3, 2)),
    )
    y[1, 0] = R[1, 0, 0] = np.nan
    seen = dg.Observations(values=y, steps=range(3), operator=scipy.sparse.csr_array(H), error=R)
    problem = dg.Problem(
        background=np.zeros(2), background_error=1.0, observations=seen, model=still
    )
    expected = blue(
        np.zeros(2), np.eye(2), y.ravel(), np.vstack([H] * 3), scipy.linalg.block_diag(*R)
    )[0]
    if isinstance(method, dg.BLUE | dg.Var4D):
        close(dg.analyse(problem, method).state, expected, 1e-6)
    else:
        close(dg.cycle(problem, method, key=jnp.zeros(2, "uint32")).mean[-1], expected, 1e-8)
