import pytest
import torch
from gpytorch.kernels import ConstantKernel, CosineKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood

import gpytorch_sde as sde
from gpytorch_sde.errors import InputError
from tests.support.gp import Model, assert_close, data, matern

X, Y, X_NEW = data(50, 8)


@pytest.fixture
def parts():
    return [matern(2.5, 9.0), (matern(1.5, 5.0) * (CosineKernel() + ConstantKernel())).double(), matern(0.5)]


@pytest.fixture
def model(parts):
    kernel = ScaleKernel(sde.StateSpaceKernel(parts[0] + parts[1] + parts[2]))
    model = Model(X, Y, GaussianLikelihood(), kernel).double().eval()
    model.mean_module.constant = 0.3
    return model


def dense_part(model, parts, chosen, x):
    scale = model.covar_module.outputscale
    covariance = scale * sum(part(X).to_dense() for part in parts) + model.likelihood.noise * torch.eye(50)
    cross, prior = (scale * sum(parts[i](x, other).to_dense() for i in chosen) for other in (X, x))
    weights = torch.linalg.solve(covariance, cross.T).T
    return weights @ (Y - model.mean_module.constant), prior - weights @ cross.T


@pytest.mark.parametrize(
    ("component", "chosen"), [(0, [0]), (1, [1]), (-1, [2]), ([0, 2], [0, 2]), (None, [0, 1, 2])]
)
def test_each_component_equals_dense(model, parts, component, chosen):
    mean, covariance = dense_part(model, parts, chosen, X_NEW)
    assert_close(sde.predict_component(model, X_NEW, component), (mean, covariance.diagonal()), 1e-6)


def test_the_derivative_equals_a_difference_of_dense_predictions(model, parts):
    step = 1e-2
    mean, covariance = dense_part(model, parts, [0], torch.cat([X_NEW + step, X_NEW - step]))
    difference = torch.cat([torch.eye(8), -torch.eye(8)], 1).double() / (2 * step)
    expected = difference @ mean, (difference @ covariance @ difference.T).diagonal()
    assert_close(sde.predict_component(model, X_NEW, 0, derivative=1), expected, 1e-6)


def test_what_does_not_exist_is_refused(model):
    with pytest.raises(InputError, match="Derivative 1 does not exist"):
        sde.predict_component(model, X_NEW, derivative=1)
    with pytest.raises(InputError, match="sum of 3 components"):
        sde.predict_component(model, X_NEW, 3)
    with pytest.raises(InputError, match=r"model.eval\(\)"):
        sde.predict_component(model.train(), X_NEW)
    with pytest.raises(InputError, match="StateSpaceKernel"):
        sde.predict_component(Model(X, Y, GaussianLikelihood(), matern()).double().eval(), X_NEW)
