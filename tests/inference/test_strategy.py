import copy
import pickle
from collections import Counter

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood

import gpytorch_sde as sde
from gpytorch_sde import engine
from tests.support.gp import Model, assert_close, data, linear, matern, moments, pair

X, Y, X_NEW = data(60, 12)


def build(leaf):
    return ScaleKernel(leaf(matern()))


def models():
    return pair(
        build,
        X.clone(),
        Y.clone(),
        mean=lambda: gpytorch.means.LinearMean(1),
        warp=lambda: torch.nn.Linear(1, 1),
    )


@pytest.fixture
def passes(monkeypatch):
    """Counts the calls that run the smoother, and keeps the shapes of their times."""
    calls = Counter()

    def spy(name, function):
        def counted(process, t, *args, **kwargs):
            calls[name] += 1
            calls["largest"] = max(calls["largest"], t.numel())
            return function(process, t, *args, **kwargs)

        return counted

    for name in ("posterior_mean", "posterior_variance", "posterior_matmul", "solve", "inv_quad_logdet"):
        monkeypatch.setattr(engine, name, spy(name, getattr(engine, name)))
    return calls


def test_the_mean_alone_costs_no_variance(passes):
    model = pair(build, X, Y)[0].eval()
    assert model.likelihood(model(X_NEW)).mean.shape == (12,)
    assert passes == {"posterior_mean": 1, "largest": 60}


@pytest.mark.parametrize("missing", [False, True])
def test_predicting_twice_runs_the_filter_once(passes, missing):
    y = Y.clone()
    if missing:
        y[5] = torch.nan
    model = pair(build, X, y)[0].eval()
    first = model(X_NEW)
    expected = first.mean.clone(), first.variance.clone()
    first.mean.detach().zero_()
    first.variance.zero_()
    second = model(X_NEW.clone())
    assert_close((second.mean, second.variance), expected, 0)
    assert passes == {"posterior_mean": 1, "posterior_variance": 1, "largest": 60}


def test_a_batch_of_candidates_shares_one_pass(passes):
    ours, stock = pair(build, X, Y)
    assert_close(moments(ours, X_NEW.reshape(2, 3, 2, 1)), moments(stock, X_NEW.reshape(2, 3, 2, 1)))
    assert passes == {"posterior_mean": 1, "posterior_variance": 1, "largest": 60}


def change_parameter(fragment):
    def change(model):
        (parameter,) = (value for name, value in model.named_parameters() if fragment in name)
        parameter.data.add_(0.4)

    return change


CHANGES = {
    **{
        name: change_parameter(name)
        for name in ("lengthscale", "outputscale", "noise", "mean_module.weights", "warp.weight")
    },
    "targets in place": lambda model: model.train_targets.mul_(2.0),
    "inputs in place": lambda model: model.train_inputs[0].mul_(0.9),
    "set_train_data": lambda model: model.set_train_data(X[:40], Y[:40], strict=False),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_in_eval_mode_gives_a_fresh_answer(name):
    ours, stock = models()
    before = moments(ours, X_NEW)
    CHANGES[name](ours)
    CHANGES[name](stock)
    after = moments(ours, X_NEW)
    assert not torch.allclose(after, before)
    assert_close(after, moments(stock, X_NEW))


def test_a_mean_that_is_not_pointwise_is_used_as_gpytorch_uses_it():
    class Centred(gpytorch.means.Mean):
        def forward(self, x):
            return x[..., 0] - x.mean()

    assert_close(*(moments(model, X_NEW) for model in pair(build, X, Y, mean=Centred)))


def test_backward_through_two_predictions():
    model = models()[0].eval()
    gradients = []
    for _ in range(2):
        x = X_NEW.clone().requires_grad_()
        model(x).mean.sum().backward()
        gradients.append(x.grad)
    assert_close(*gradients, 0)


def test_inference_mode():
    ours, stock = models()
    with torch.inference_mode():
        actual = moments(ours, X_NEW)
    assert_close(actual, moments(stock, X_NEW))


def test_skipping_the_variances(passes):
    with settings.skip_posterior_variances():
        posterior = models()[0].eval()(X_NEW)
    assert not posterior.lazy_covariance_matrix.diagonal().any()
    assert "posterior_variance" not in passes


def test_each_batch_member_has_its_own_missing_points_unless_masked():
    y = torch.stack([Y, -Y])
    y[0, 3] = y[1, 8] = torch.nan
    model = pair(build, X.expand(2, -1, -1), y)[0]

    def without(member, *rows):
        keep = [i for i in range(60) if i not in rows]
        return moments(pair(build, X[keep], y[member, keep])[1], X_NEW)

    assert_close(moments(model, X_NEW), torch.stack([without(0, 3), without(1, 8)], 1))
    with settings.observation_nan_policy("mask"):
        assert_close(moments(model, X_NEW), torch.stack([without(0, 3, 8), without(1, 3, 8)], 1))


def test_posterior_draws_have_the_posterior_moments():
    y = Y.clone()
    y[::3] = torch.nan
    ours = pair(build, X, y)[0].eval()
    stock = pair(build, X[~y.isnan()], y[~y.isnan()])[1].eval()
    x = torch.cat([X_NEW[:4] / 8, X_NEW[:1] / 8])
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        draws = (ours(x) * 2.0).sample(torch.Size([3000])) / 2
        expected = stock(x)
    scale = expected.variance.max()
    assert_close(draws[:, 0], draws[:, -1], 1e-13)
    assert (draws.mean(0) - expected.mean).abs().max() < 0.08 * scale.sqrt()
    assert (draws.T.cov() - expected.covariance_matrix).abs().max() < 0.1 * scale


@pytest.mark.parametrize("inputs", [torch.float32, torch.float64])
@pytest.mark.parametrize("parameters", [torch.float32, torch.float64])
def test_outputs_keep_the_dtype_of_the_inputs(inputs, parameters):
    ours, stock = pair(lambda leaf: leaf(matern()), X, Y)
    ours.to(inputs).covar_module.to(parameters)
    value = sde.StateSpaceMarginalLogLikelihood(ours.likelihood, ours)(ours(X.to(inputs)), Y.to(inputs))
    posterior = ours.eval()(X_NEW.to(inputs))
    results = value, posterior.mean, posterior.variance, posterior.covariance_matrix, posterior.rsample()
    assert {result.dtype for result in results} == {inputs}
    assert_close(moments(ours, X_NEW.to(inputs)).double(), moments(stock, X_NEW), 1e-4)


def test_one_training_point_and_no_test_points():
    ours, stock = pair(build, X[:1], Y[:1])
    assert_close(moments(ours, X_NEW), moments(stock, X_NEW))
    assert moments(ours, X_NEW[:0]).shape == (2, 0)


def test_copies_predict_identically():
    model = models()[0]
    expected = moments(model, X_NEW)
    model(X_NEW)
    loaded = models()[0]
    for parameter in loaded.parameters():
        parameter.data.add_(1.0)
    moments(loaded, X_NEW)
    loaded.load_state_dict(model.state_dict())
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), loaded):
        assert torch.equal(moments(twin, X_NEW), expected)


def test_variances_at_100000_points_hold_a_few_vectors():
    n = 100_000
    x = torch.linspace(0, n, n, dtype=torch.float64)
    model = Model(x, x.sin(), GaussianLikelihood(), sde.StateSpaceKernel(matern(0.5))).double()
    with linear(limit=25 * 2 * n):
        variance = moments(model, x + 0.5)[1]
    near = Model(x[:60], x[:60].sin(), GaussianLikelihood(), matern(0.5)).double()
    assert_close(variance[n // 2], moments(near, x[29:31] + 0.5)[1, 0], 1e-6)
