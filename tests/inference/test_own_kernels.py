"""The package's own kernels inside a stock model, against the dense oracle."""

import math

import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

import gpytorch_sde as sde
from gpytorch_sde.engine import dense
from tests.support.gp import Model, assert_close, data, matern, moments, objective

X, Y, X_NEW = data(40, 6)

KERNELS = {
    "CARMA(3, 1)": lambda: sde.CARMAKernel(3, 1),
    "coefficients": lambda: sde.CARMAKernel(2, parameterization="coefficients"),
    "white": lambda: sde.CARMAKernel(0),
    "batch": lambda: sde.CARMAKernel(2, batch_shape=[2], variance=torch.tensor([1.0, 3.0])),
    "mixed": lambda: sde.OscillatorKernel(0.15, 4.0) * matern(0.5, 30.0) + sde.SDEKernel(1),
}


@pytest.mark.filterwarnings("ignore:Negative variance")  # GPyTorch on the zero variance of order 0.
@pytest.mark.parametrize("name", KERNELS)
def test_training_and_prediction(name):
    kernel = KERNELS[name]()
    model = Model(X, Y, GaussianLikelihood(), kernel).double()
    t, noise = X[:, 0], model.likelihood.noise
    value = ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y)
    assert_close(40 * value, dense.log_likelihood(kernel.process(), t, Y, noise))
    mean, covariance = dense.posterior(kernel.process(), t, Y, noise, X_NEW[:, 0])
    expected = torch.stack([mean, covariance.diagonal(dim1=-2, dim2=-1)])
    assert_close(moments(model, X_NEW), expected)


def test_an_unstable_model_has_no_likelihood():
    kernel = sde.CARMAKernel(3, parameterization="coefficients", dtype=torch.float64)
    kernel.raw_ar_coefficients.data = torch.tensor([5.0, 0.0, 0.0], dtype=torch.float64)
    model = Model(X, Y, GaussianLikelihood(), kernel).double()
    for kind in (ExactMarginalLogLikelihood, sde.StateSpaceMarginalLogLikelihood):
        value, *gradient = objective(model, kind).tolist()
        assert value == -math.inf
        assert all(map(math.isfinite, gradient))


def test_draws_of_some_parameters_become_a_batch_of_models():
    def make():
        kernel = sde.CARMAKernel(2, variance_prior=LogNormalPrior(0.0, 1.0)) + matern(0.5)
        return Model(X, Y, GaussianLikelihood(), ScaleKernel(kernel)).double()

    draws = torch.tensor([0.5, 2.0, 3.0], dtype=torch.float64)
    batch, single = make(), make()
    batch.pyro_load_from_samples({"covar_module.base_kernel.kernels.0.variance_prior": draws})
    single.covar_module.base_kernel.kernels[0].variance = 2.0
    assert_close(moments(batch, X_NEW)[:, 1], moments(single, X_NEW))


def test_bands_with_missing_values_and_their_components():
    x = torch.cat([X, torch.arange(40)[:, None] % 2], 1)
    x_new = torch.cat([X_NEW, torch.ones(6, 1)], 1)
    y = Y.clone()
    y[::5] = torch.nan
    keep = ~y.isnan()
    kernel = sde.MultibandKernel(sde.CARMAKernel(1) + sde.CARMAKernel(2), 2, lags=True)
    kernel.amplitude, kernel.lag = [1.7], [0.4]
    holed, dropped = (
        Model(*rows, GaussianLikelihood(), kernel).double() for rows in ((x, y), (x[keep], y[keep]))
    )
    for kind in (sde.StateSpaceMarginalLogLikelihood, sde.StateSpaceLeaveOneOut):
        assert_close(40 * objective(holed, kind), 32 * objective(dropped, kind))
    total = moments(holed, x_new)
    assert_close(total, moments(dropped, x_new))
    assert_close(sum(sde.predict_component(holed, x_new, i)[0] for i in range(2)), total[0])


def test_posterior_draws_of_a_smooth_process_at_crowded_times():
    kernel = sde.CARMAKernel.from_roots([-0.5, -1.0, -0.2 + 1j, -0.2 - 1j])
    model = Model(X, Y, GaussianLikelihood(), kernel).double().eval()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        t = 10 + torch.rand(5000, dtype=torch.float64)
        t[:100] = t[100:200]
        draws = model(t).sample(torch.Size([2]))
    assert_close(draws[:, :100], draws[:, 100:200], 1e-13)
    # Three derivatives exist, so the path has no visible roughness at steps of about 1e-4.
    assert 0 < draws[:, t.argsort()].diff().abs().max() < 0.01
