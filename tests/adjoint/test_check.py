"""`check_adjoint` and `check_gradient` on Python routines, whose Jacobians are known."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dagrad as dg

X = np.random.default_rng(0).uniform(0.5, 2, 12)


def square(x):
    return x * x


def twice(x, v):
    return 2 * x * v


def thrice(x, v):
    return 3 * x * v


def linear(A, T=None, B=None):
    """y = A x, with the tangent's matrix T and the adjoint's B."""
    T, B = (A if each is None else each for each in (T, B))
    return {
        "forward": lambda x: A @ x,
        "tangent": lambda x, dx: T @ dx,
        "adjoint": lambda x, dy: B.conj().T @ dy,
    }


def verdicts(report):
    return {test.name: test.verdict for test in report.tests}


@pytest.mark.parametrize("roles", [["tangent"], ["adjoint"], ["tangent", "adjoint"]])
def test_either_routine_may_be_left_out(roles):
    right = dg.check_adjoint(square, at=X, **dict.fromkeys(roles, twice))
    assert right.passed and right.taylor[0].order == pytest.approx(2, abs=0.02)
    right.assert_passed()
    wrong = dg.check_adjoint(square, at=X, **dict.fromkeys(roles, thrice))
    assert wrong.findings[0].routine == " and ".join(roles)
    assert wrong.findings[0].pattern == "a constant factor of 1.5"
    assert wrong.taylor[0].order == pytest.approx(1, abs=0.02)
    with pytest.raises(AssertionError, match="constant factor"):
        wrong.assert_passed()


@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    role=st.sampled_from(["tangent", "adjoint"]),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 1000),
)
def test_one_wrong_entry_is_found_with_its_value(shape, role, dtype, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=shape).astype(dtype), rng.uniform(1, 2, shape[1]).astype(dtype)
    row, column = (int(rng.integers(count)) for count in shape)
    wrong = A.copy()
    wrong[row, column] += 0.7
    assert dg.check_adjoint(at=x, seed=seed, **linear(A)).passed
    code = linear(A, **{"T" if role == "tangent" else "B": wrong})
    (finding,) = dg.check_adjoint(at=x, seed=seed, **code).findings
    assert (finding.routine, finding.output_index, finding.input_index) == (role, (row,), (column,))
    values = wrong[row, column], A[row, column]
    assert (finding.found, finding.expected) == pytest.approx(values, abs=1e-5)


def test_locating_takes_about_log_n_calls():
    def calls(n):
        count = [0]

        def adjoint(x, dy):
            count[0] += 1
            return 2 * x * dy * np.where(np.arange(n) == n // 3, 2, 1)

        report = dg.check_adjoint(square, at=np.linspace(1, 2, n), tangent=twice, adjoint=adjoint)
        assert report.findings[0].input_index == (n // 3,)
        return count[0]

    assert calls(2**16) - calls(2**6) <= 4 * 10


def test_a_small_variable_is_not_hidden_behind_a_large_one():
    at = {"p": 1e5 * X, "q": 1e-6 * X, "levels": 12}

    def adjoint(x, dy, factor=1.0):
        return {"p": 2 * x["p"] * dy["p"], "q": factor * 2 * x["q"] * dy["q"]}

    def forward(x):
        return {"p": x["p"] ** 2, "q": x["q"] ** 2}

    assert dg.check_adjoint(forward, at=at, tangent=adjoint, adjoint=adjoint).passed
    report = dg.check_adjoint(
        forward, at=at, tangent=adjoint, adjoint=lambda x, dy: adjoint(x, dy, 1.0001)
    )
    assert [(f.routine, f.input, f.output) for f in report.findings] == [("adjoint", "q", "q")]


def test_the_last_row_of_a_field_is_named():
    def adjoint(x, dy):
        return 2 * x * dy * np.array([1, 1, 0])[:, None]

    report = dg.check_adjoint(square, at=X.reshape(3, 4), tangent=twice, adjoint=adjoint)
    assert "only the last row" in str(report) and "the term is missing" in str(report)


def test_a_missing_conjugate():
    rng = np.random.default_rng(1)
    A, z = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((5, 7), (7,)))
    assert dg.check_adjoint(at=z, **linear(A)).passed
    (finding,) = dg.check_adjoint(at=z, **linear(A, B=A.conj())).findings
    assert finding.routine == "adjoint" and "conjugate" in finding.pattern


def test_routines_may_overwrite_their_arguments():
    def forward(x):
        x *= x
        return x

    def derivative(x, v):
        v *= 2 * x
        x[:] = 0
        return v

    at = X.copy()
    assert dg.check_adjoint(forward, at=at, tangent=derivative, adjoint=derivative).passed
    assert (at == X).all()


@pytest.mark.parametrize("dense", [False, True])
def test_weighted_inner_products(dense):
    rng = np.random.default_rng(2)
    A, Wx, Wy = rng.normal(size=(5, 12)), np.diag(X), np.diag(X[:5] ** 2) + 0.1 * dense
    code = linear(A, B=np.linalg.solve(Wx, A.T @ Wy).T)
    weights = {"input_weights": X, "output_weights": Wy if dense else np.diag(Wy)}
    assert dg.check_adjoint(at=X, **code, **weights).passed
    assert not dg.check_adjoint(at=X, **code).passed
    assert not dg.check_adjoint(at=X, **linear(A), **weights).passed


def test_state_left_between_calls():
    saved = np.zeros(12)

    def adjoint(x, dy):
        saved[:] += 2 * x * dy
        return saved.copy()

    report = dg.check_adjoint(square, at=X, tangent=twice, adjoint=adjoint)
    assert (report.findings[0].test, report.findings[0].routine) == ("repeatability", "adjoint")


@pytest.mark.parametrize("slip", [lambda v: v + 1e-3, abs, lambda v: v + 1e-3 * v**3])
def test_a_tangent_that_is_not_linear(slip):
    report = dg.check_adjoint(square, at=X, tangent=lambda x, dx: 2 * x * slip(dx))
    assert verdicts(report)["linearity"] == "failed"


def test_no_signal_is_inconclusive():
    def zero(x, v):
        return 0 * v

    flat = dg.check_adjoint(lambda x: 0 * x + 1, at=X, tangent=zero, adjoint=zero)
    assert flat.verdict == "inconclusive" and not flat.passed and "inconclusive" in str(flat)

    def faint(x):
        return (1e4 + 1e-6 * np.sin(x)).astype(np.float32)

    def wrong(x, v):
        return 3e-6 * np.cos(x) * v

    lost = dg.check_adjoint(faint, at=X.astype(np.float32), tangent=wrong, adjoint=wrong)
    assert lost.verdict == "inconclusive"


def test_a_kink_is_told_from_a_wrong_tangent():
    def ramp(x):
        return np.maximum(x, 0) + x

    at = np.append(X - 1, 0.0)
    right = dg.check_adjoint(ramp, at=at, tangent=lambda x, dx: (1 + (x > 0)) * dx)
    assert right.passed and "kink" in str(right) and "y[12]" in str(right)
    wrong = dg.check_adjoint(ramp, at=at, tangent=lambda x, dx: 2 * dx)
    assert wrong.verdict == "failed" and wrong.findings[0].expected == pytest.approx(1)


def test_autodiff_sees_what_finite_differences_cannot():
    def slightly_off(x, v):
        return np.cos(x) * v * (1 + 1e-12)

    code = {"at": X, "tangent": slightly_off, "adjoint": slightly_off}
    assert dg.check_adjoint(np.sin, **code).passed
    for report in (
        dg.check_adjoint(jnp.sin, **code),
        dg.check_adjoint(np.sin, reference=jnp.sin, **code),
    ):
        assert verdicts(report)["autodiff"] == "failed"
    with pytest.raises(dg.InputError, match="different functions"):
        dg.check_adjoint(np.sin, reference=jnp.cos, **code)


@pytest.mark.parametrize("factor", [2.0, 2.5])
def test_a_custom_rule_in_jax(factor):
    function = jax.custom_vjp(lambda x: jnp.asarray(x).at[0].add(0.0) ** 2)
    function.defvjp(lambda x: (x * x, x), lambda x, dy: (factor * x * dy,))
    assert dg.check_adjoint(function, at=jnp.asarray(X)).passed == (factor == 2)


def test_a_chain_names_its_first_bad_routine():
    forward = {"dynamics": square, "physics": np.sin, "radiation": square}
    tangent = {"dynamics": twice, "physics": lambda x, v: np.cos(x) * v, "radiation": twice}
    assert dg.check_adjoint(forward, at=X, tangent=tangent, adjoint=tangent).passed
    adjoint = tangent | {"physics": thrice, "radiation": thrice}
    assert dg.check_adjoint(forward, at=X, tangent=tangent, adjoint=adjoint).stage == "physics"
    listed = dg.check_adjoint([square, square], at=X, adjoint=[twice, thrice])
    assert listed.stage == "routine 1 (square)"


def test_time_steps_name_the_first_bad_one():
    def adjoint(x, dy, step):
        return (1 + 0.1 * min(step, 2) * np.cos(x)) * dy

    def check(steps):
        return dg.check_adjoint(
            lambda x, step: x + 0.1 * step * np.sin(x), at=X, adjoint=adjoint, steps=steps
        )

    assert check(3).passed and check(6).stage == "step 3"


def test_gradients():
    def cost(x):
        return np.sum(x["a"] ** 3) * x["b"]

    def gradient(x, slip=1.0):
        return {"a": 3 * x["a"] ** 2 * x["b"], "b": slip * np.sum(x["a"] ** 3)}

    at = {"a": X, "b": 1e-6}
    assert dg.check_gradient(cost, gradient, at=at).passed
    (finding,) = dg.check_gradient(cost, lambda x: gradient(x, -1), at=at).findings
    assert (finding.routine, finding.input) == ("gradient", "b")
    assert finding.expected == pytest.approx(np.sum(X**3))
    assert dg.check_gradient(lambda z: np.sum(abs(z) ** 2), lambda z: 2 * z, at=X + 1j).passed
    assert dg.check_gradient(lambda x: jnp.sum(jnp.sin(x)), at=[0.1, 0.2]).passed
    with pytest.raises(dg.InputError, match="one real number"):
        dg.check_gradient(square, square, at=X)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda v: v[1:], r"shape \(11,\).*\(12,\)"),
        (lambda v: v.astype(np.float32), "dtype float32"),
        (lambda v: v.astype(int), "dtype int"),
        (lambda v: np.where(np.arange(12) == 4, np.nan, v), r"NaN in .\[4\]"),
        (lambda v: None, "nothing"),
        (lambda v: v.missing, "raised AttributeError"),
    ],
)
@pytest.mark.parametrize("role", ["tangent", "adjoint"])
def test_a_bad_result_is_an_error_that_names_the_routine(role, result, message):
    def mine(x, v):
        return result(v)

    with pytest.raises(dg.InputError, match=rf"{role} \(mine\).*{message}"):
        dg.check_adjoint(square, at=X, **{"tangent": twice, "adjoint": twice, role: mine})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tangent": None}, "nothing to check"),
        ({"at": np.append(X, np.nan)}, "at holds NaN"),
        ({"at": "state"}, "at must hold"),
        ({"forward": lambda x: np.log(x - 1)}, "forward returned NaN"),
        ({"forward": [square, square]}, "one entry for each"),
        ({"input_weights": -X, "adjoint": twice}, "positive"),
        ({"accuracy": 1.0}, "accuracy"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(dg.InputError, match=message):
        dg.check_adjoint(**{"forward": square, "at": X, "tangent": twice} | change)


def test_the_report_is_plain_json_with_a_version():
    report = dg.check_adjoint(square, at=X, tangent=twice, adjoint=thrice)
    plain = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert (plain["format_version"], plain["passed"]) == (1, False)
    assert plain["findings"][0]["found"] == pytest.approx(1.5 * plain["findings"][0]["expected"])


def test_every_failing_pair_is_in_the_table():
    def forward(x):
        return {f"y{k}": k * sum(x.values()) for k in range(1, 8)}

    def adjoint(x, dy):
        return dict.fromkeys(x, 2 * sum(k * dy[f"y{k}"] for k in range(1, 8)))

    code = {"at": dict.fromkeys("abc", X), "tangent": lambda x, dx: forward(dx), "adjoint": adjoint}
    report = dg.check_adjoint(forward, **code)
    rows = [row.split()[:3] for row in str(report).split("\n\n")[1].splitlines()[1:]]
    assert rows == [[name, f"y{k}", "adjoint"] for name in "abc" for k in range(1, 8)]


def test_a_waiver_excuses_only_what_it_names():
    def forward(x):
        return sum(x.values())

    def adjoint(x, dy):
        return dict.fromkeys(x, 2 * dy)

    code = {"at": dict.fromkeys("abc", X), "tangent": lambda x, dx: forward(dx), "adjoint": adjoint}
    waivers = [dg.adjoint.Waiver(input=name, reason="Scaled by the caller.") for name in "abcd"]
    assert not dg.check_adjoint(forward, waivers=waivers[:2], **code).passed
    report = dg.check_adjoint(forward, waivers=waivers, **code)
    assert report.passed and len(report.findings) == 3
    assert "Waived: Scaled by" in str(report) and "d -> any output was not needed" in str(report)
    other = [dg.adjoint.Waiver(input=name, routine="tangent", reason="No.") for name in "abc"]
    assert not dg.check_adjoint(forward, waivers=other, **code).passed
    with pytest.raises(dg.InputError, match="needs a reason"):
        dg.adjoint.Waiver(input="a", reason=" ")


@pytest.mark.parametrize(
    ("factor", "pattern"),
    [
        (3600, "3,600 times too large (a constant factor of 3600)"),
        (-0.01, "100 times too small, with the wrong sign (a constant factor of -0.01)"),
        (np.where(np.arange(12) < 3, 1.5, 1), "only within y[0:3]; only within x[0:3]; a const"),
    ],
)
def test_a_pattern_is_never_the_jacobians_own_sparsity(factor, pattern):
    cold = np.arange(12) < 7
    report = dg.check_adjoint(
        lambda x: cold * x**2, at=X, adjoint=lambda x, dy: factor * cold * twice(x, dy)
    )
    assert report.findings[0].pattern.startswith(pattern)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_pair_below_rounding_is_noted(dtype):
    def forward(x):
        return {"rain": x["q"] + 1e-19 * np.exp(-(x["u"] ** 2)), "cloud": x["u"] * x["q"]}

    def tangent(x, d):
        weak = -2e-19 * x["u"] * np.exp(-(x["u"] ** 2)) * d["u"]
        return {"rain": d["q"] + weak, "cloud": x["u"] * d["q"] + x["q"] * d["u"]}

    report = dg.check_adjoint(forward, at=dict.fromkeys("qu", X.astype(dtype)), tangent=tangent)
    assert report.passed and "not confirmed: u -> rain" in str(report)


@given(dtype=st.sampled_from([np.float32, np.float64]), seed=st.integers(0, 1000))
def test_the_transpose_test_alone(dtype, seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 6, 9)
    A, x = (rng.normal(size=(5, 9)) / units).astype(dtype), (X[:9] * units).astype(dtype)
    report = dg.check_adjoint(**linear(A) | {"forward": None}, at=x)
    assert report.passed and verdicts(report)["Taylor"] == "skipped"
    B = A.copy()
    B[3, 4] *= 1.5
    (finding,) = dg.check_adjoint(**linear(A, B=B) | {"forward": None}, at=x).findings
    assert (finding.routine, finding.input_index) == ("tangent or adjoint", (4,))


def test_linear_operators_as_they_are():
    A = np.random.default_rng(4).normal(size=(5, 12, 2)) @ [1, 1j]
    for operator in (
        aslinearoperator(A),
        aslinearoperator(A.real.astype(np.float32)),
        LinearOperator(A.shape, lambda x: A @ x, lambda y: (A.conj().T @ y).real, dtype=complex),
        [aslinearoperator(np.eye(12)[[1, 4, 7]]), aslinearoperator(A.real[:, :3])],
    ):
        dg.check_adjoint(operator).assert_passed()
    wrong = LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y, dtype=complex)
    assert "conjugate" in dg.check_adjoint(wrong).findings[0].pattern
    operator = dg.adjoint.as_operator(aslinearoperator(A.real))
    np.testing.assert_allclose(jax.jacrev(operator)(X), A.real)
    with pytest.raises(dg.InputError, match="no rmatvec"):
        dg.check_adjoint(LinearOperator((3, 3), lambda x: x))


@pytest.mark.thorough
def test_the_operators_of_pylops():
    import pylops

    for operator in (
        pylops.FirstDerivative((4, 6), axis=1),
        pylops.signalprocessing.FFT(16, real=True),
        [pylops.Restriction(12, np.array([1, 4, 7])), pylops.Diagonal(X[:3])],
    ):
        dg.check_adjoint(operator).assert_passed()


@pytest.mark.parametrize(
    ("port", "pattern"),
    [
        (lambda x: 1.02 * x**2, "12 of the 12 values differ; a constant factor of 1.02"),
        (
            lambda x: (x**2).at[-1].add(0.5),
            r"only the last row, y\[2, :\]; a constant offset of 0.5",
        ),
        (lambda x: jnp.roll(x**2, 1, 1), "index 1 of y is off by one"),
        (lambda x: (x**2).T.reshape(3, 4), "by rows in one and by columns in the other"),
    ],
)
def test_a_port_that_disagrees_is_told_where_and_how(port, pattern):
    x = np.arange(1.0, 13).reshape(3, 4)
    with pytest.raises(dg.InputError, match=pattern) as error:
        dg.check_adjoint(np.square, at=x, tangent=lambda x, dx: 2 * x * dx, reference=port)
    i, j, ours, theirs = re.search(
        r"y\[(\d), (\d)\] they give (\S+) and (\S+)\. ", str(error.value)
    ).groups()
    place = int(i), int(j)
    np.testing.assert_allclose(
        [float(ours), float(theirs)], [port(jnp.asarray(x))[place], x[place] ** 2]
    )
