import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from torch.testing import assert_close

import gpytorch_sde as sde
from gpytorch_sde.engine import dense
from tests.support.processes import pair


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel
        self.means = torch.nn.Parameter(torch.tensor([0.1, -0.2, 0.3]))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.means[x[..., 1].long()], self.kernel(x))


@pytest.fixture
def kernel():
    kernel = sde.MultibandKernel(sde.CARMAKernel.from_roots([-0.3, *pair(0.1, 1.0)], [-0.5]), 3, lags=True)
    return kernel.initialize(amplitude=[0.5, 2.0], lag=[1.25, -0.5])


def inputs(rng, count):
    return torch.tensor(
        [rng.uniform(0, count / 2, count).tolist(), rng.integers(0, 3, count).tolist()], dtype=float
    ).T


def covariance(kernel, rows, columns):
    amplitude, lag = torch.cat([torch.ones(1), kernel.amplitude]), torch.cat([torch.zeros(1), kernel.lag])
    (t1, c1), (t2, c2) = ((x[:, 0] - lag[x[:, 1].long()], amplitude[x[:, 1].long()]) for x in (rows, columns))
    return c1[:, None] * dense.covariance(kernel.base_kernel.process(), t1, t2) * c2


def assert_same_with_gradients(actual, expected, module):
    assert_close(actual, expected)
    parameters = list(module.parameters())
    assert_close(torch.autograd.grad(actual, parameters), torch.autograd.grad(expected, parameters))


def test_log_likelihood_with_a_missing_value_equals_dense(kernel, rng):
    x, y, noise = inputs(rng, 30), torch.tensor(rng.normal(size=30)), torch.tensor(rng.uniform(0.1, 0.2, 30))
    y[0] = noise[0] = torch.nan
    exact = torch.distributions.MultivariateNormal(
        0 * y[1:], covariance(kernel, x[1:], x[1:]) + noise[1:].diag()
    )
    assert_same_with_gradients(sde.log_likelihood(kernel, x, y, noise), exact.log_prob(y[1:]), kernel)


def test_a_stock_model_trains_and_predicts_as_a_dense_one(kernel, rng):
    x, new, y = inputs(rng, 30), inputs(rng, 8), torch.tensor(rng.normal(size=30))
    model = Model(x, y, kernel).double()
    noisy = covariance(kernel, x, x) + model.likelihood.noise * torch.eye(30)
    residuals = y - model.means[x[:, 1].long()]
    cross = covariance(kernel, new, x)
    mean = model.means[new[:, 1].long()] + cross @ noisy.inverse() @ residuals
    variance = (covariance(kernel, new, new) - cross @ noisy.inverse() @ cross.T).diagonal()
    value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    exact = torch.distributions.MultivariateNormal(0 * y, noisy).log_prob(residuals) / 30
    assert_same_with_gradients(value, exact, model)
    posterior = model.eval()(new)
    assert_close((posterior.mean, posterior.variance), (mean, variance))


def test_a_large_stock_model_needs_no_fallback(kernel, rng):
    x = inputs(rng, 3000)
    y = sde.simulate(kernel, x, 0.1, seed=0).detach()
    model = Model(x, y, kernel).double().initialize(**{"likelihood.noise": 0.125, "means": 0.0})
    with gpytorch.settings.fast_computations(log_prob=True):
        value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    assert_close(3000 * value, sde.log_likelihood(kernel, x, y, 0.125))
    assert (model.eval()(inputs(rng, 3000)).variance > 0).all()


def test_a_band_repeats_the_reference_later_and_scaled(kernel):
    draw = sde.simulate(kernel, [[2.0, 0], [3.25, 1], [1.5, 2]], seed=0)
    assert_close(draw, draw[0] * draw.new_tensor([1.0, 0.5, 2.0]))


def test_a_batch_over_a_stock_base_kernel_with_bounded_lags(rng):
    base = gpytorch.kernels.MaternKernel(1.5, batch_shape=torch.Size([2])).double()
    kernel = sde.MultibandKernel(base, 3, lags=True, lag_constraint=Interval(-5.0, 5.0))
    kernel.lag = [[1.0, 2.0], [-1.0, 0.5]]
    x, y = inputs(rng, 20), torch.tensor(rng.normal(size=20))
    alone = torch.stack([sde.log_likelihood(kernel[member], x, y, 0.1) for member in range(2)])
    assert_close(sde.log_likelihood(kernel, x, y, 0.1), alone)
    assert alone[0] != alone[1]
    with pytest.raises(sde.InputError, match="within its constraint"):
        kernel.lag = [1.0, 7.0]


@pytest.mark.parametrize(
    "x", [[[0.0, 3]], [[0.0, -1]], [[0.0, 0.5]], [[0.0, float("nan")]], [0.0], [[0.0, 1, 1]]]
)
def test_inputs_must_be_a_time_and_a_band(kernel, x):
    with pytest.raises(sde.InputError, match="band"):
        sde.log_likelihood(kernel, x, [0.0], 0.1)


def test_a_lag_is_not_lost_in_float32_times(kernel, rng):
    x = inputs(rng, 40).round() + torch.tensor([2459000.0, 0.0])
    y = torch.tensor(rng.normal(size=40))
    kernel.lag = np.array([0.1, 0.3])[::-1]
    assert_close(sde.log_likelihood(kernel, x.float(), y, 0.1), sde.log_likelihood(kernel, x, y, 0.1))
    assert sde.simulate(kernel, x.float()).dtype is torch.float32
    with pytest.warns(sde.PrecisionWarning, match="float32"):
        kernel(x.float()).to_dense()
    with pytest.warns(sde.PrecisionWarning, match="float32"):
        sde.log_likelihood(kernel, (x + torch.tensor([0.3, 0.0])).float(), y, 0.1)
