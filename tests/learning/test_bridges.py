"""Ordinary habits of PyTorch, Flax and optax code."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dagrad as dg

SCALE = {"by": 2.0}


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="PyTorch is not installed")


@pytest.fixture
def nnx():
    return pytest.importorskip("flax.nnx", reason="Flax is not installed")


def observed_by(operator, size=2):
    seen = dg.Observations(values=np.ones(size), operator=operator, error=1.0)
    return dg.Problem(background=np.linspace(0, 1, size), background_error=1.0, observations=seen)


def test_a_function_with_only_a_backward_has_its_tangent(torch):
    class Twice(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return 2 * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, seed):
            return 2 * seed

    class Operator(torch.nn.Module):
        def forward(self, x):
            return Twice.apply(x)

    np.testing.assert_allclose(dg.analyse(observed_by(Operator()), dg.BLUE()).state, [0.4, 0.6])


def test_attention_has_its_tangent(torch):
    class Attention(torch.nn.Module):
        def forward(self, x):
            x = x.reshape(1, 1, 3, 2)
            return torch.nn.functional.scaled_dot_product_attention(x, x, x).ravel()

    def same(x):
        x = x.reshape(3, 2)
        return (jax.nn.softmax(x @ x.T / 2**0.5) @ x).ravel()

    found, right = (dg.analyse(observed_by(f, 6), dg.BLUE()).state for f in (Attention(), same))
    np.testing.assert_allclose(found, right, rtol=1e-10)


def test_a_random_module_is_told_by_what_it_does(torch):
    class NoDropout(torch.nn.Identity):
        pass

    observed_by(NoDropout())
    with pytest.raises(dg.InputError, match="eval"):
        observed_by(torch.nn.RReLU())


def test_gradients_accumulate_apart_without_jit(torch):
    a, b = (torch.ones(3, requires_grad=True) for _ in range(2))
    for _ in range(2):
        dg.learning.as_torch(lambda a, b: a + b, jit=False)(a, b).square().sum().backward()
    assert a.grad.tolist() == b.grad.tolist() == [8, 8, 8]


def test_a_layer_is_traced_again_when_what_it_reads_has_changed(torch, monkeypatch):
    layer, x = dg.learning.as_torch(lambda x: SCALE["by"] * x), torch.ones(1)
    assert layer(x).item() == layer(x).item() == 2
    monkeypatch.setitem(SCALE, "by", 3.0)
    assert layer(x).item() == 3


def test_a_layer_that_checks_its_input_compiles_once(torch, caplog):
    layer = dg.learning.as_torch(lambda H: dg.analyse(observed_by(H), dg.BLUE()).state)
    layer(torch.eye(2))
    with jax.log_compiles():
        layer(2 * torch.eye(2))
    assert "Compiling" not in caplog.text


def test_running_statistics_are_not_trained(nnx):
    norm = nnx.BatchNorm(2, use_running_average=True, rngs=nnx.Rngs(0))
    learned = dg.learning.train(
        norm,
        np.ones((4, 2)),
        loss=lambda f, x: jnp.sum((f(x[None]) - 3) ** 2),
        epochs=2,
        key=jax.random.key(0),
    ).learned
    assert learned.mean[...].tolist() == [0, 0] and learned.var[...].tolist() == [1, 1]
    assert (learned.bias[...] > 0).all()


def test_each_member_has_its_own_dropout(nnx):
    seen = dg.Observations(values=np.ones((1, 6)), steps=[1], operator=lambda x: x, error=1e4)
    model = nnx.Dropout(0.5, rngs=nnx.Rngs(0))
    problem = dg.Problem(
        background=np.ones(6), background_error=1e-4, observations=seen, model=model
    )
    run = dg.cycle(problem, dg.ETKF(50, inflation=1.0), key=jax.random.key(0))
    np.testing.assert_allclose(run.spread, 1, rtol=0.1)


def test_an_optimiser_may_need_the_loss():
    cases = np.arange(8.0).reshape(4, 2)
    training = dg.learning.train(
        jnp.zeros(2),
        cases,
        loss=lambda w, x: jnp.sum((w - x) ** 2),
        optimiser=optax.lbfgs(),
        epochs=5,
        key=jax.random.key(0),
    )
    np.testing.assert_allclose(training.learned, cases.mean(0), rtol=1e-6)


def test_a_layer_sees_changes_behind_wrappers_and_in_files(torch, monkeypatch, tmp_path):
    path = str(tmp_path / "scale.npy")
    hidden = jax.tree_util.Partial(functools.partial(lambda a, x: a * SCALE["by"] * x, 1))
    layers = [dg.learning.as_torch(f) for f in (lambda x: hidden(x), lambda x: np.load(path) * x)]
    for scale in 2.0, 3.0:
        monkeypatch.setitem(SCALE, "by", scale)
        np.save(path, scale)
        assert [layer(torch.ones(1)).item() for layer in layers] == [scale, scale]


def test_a_module_may_hold_a_sparse_matrix(torch):
    class Sparse(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("H", 2 * torch.eye(2).to_sparse())

        def forward(self, x):
            return torch.sparse.mm(self.H, x[:, None])[:, 0]

    np.testing.assert_allclose(dg.learning.from_torch(Sparse())(jnp.ones(2)), 2)
