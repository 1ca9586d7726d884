"""The numerically hard models, through the public routes other than `log_likelihood`."""

import gpytorch
import pytest
import torch

import gpytorch_sde as sde
from tests.support.records import hard_cases


def model_of(kernel, t, y, noise):
    return sde.StateSpaceGP(t, y, sde.exact_likelihood(white_variance=noise), kernel)


def stock_objective(kernel, t, y, noise):
    likelihood = sde.exact_likelihood(white_variance=noise)
    prior = gpytorch.distributions.MultivariateNormal(torch.zeros_like(y), kernel(t))
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model_of(kernel, t, y, noise))
    return objective(prior, y) * len(t)


def sum_of_halves(kernel, t, y, noise):
    kernel.variance = kernel.variance / 2
    return sde.log_likelihood(kernel + kernel, t, y, noise)


def two_bands(kernel, t, y, noise):
    x = torch.stack([t, torch.arange(len(t)) % 2], -1)
    return sde.log_likelihood(sde.MultibandKernel(kernel, 2), x, y, noise)


def stream(kernel, t, y, noise):
    follower = sde.StreamingFilter(kernel, noise)
    for rows in t.argsort().chunk(5):
        follower.update(t[rows], y[rows])
    return follower.log_likelihood


def leave_one_out(kernel, t, y, noise):
    model, middle = model_of(kernel, t, y, noise), torch.arange(len(t)) == len(t) // 2
    mean, variance = sde.StateSpaceLeaveOneOut(model.likelihood, model).predictions(model(t), y)
    own = torch.distributions.Normal(mean[middle], variance[middle].sqrt()).log_prob(y[middle])
    return sde.log_likelihood(kernel, t[~middle], y[~middle], noise) + own


def prediction(kernel, t, y, noise):
    middle = torch.arange(len(t)) == len(t) // 2
    model = model_of(kernel, t[~middle], y[~middle], noise).eval()
    own = model.likelihood(model(t[middle])).log_prob(y[middle])
    return sde.log_likelihood(kernel, t[~middle], y[~middle], noise) + own


@pytest.mark.parametrize(
    "route", [stock_objective, sum_of_halves, two_bands, stream, leave_one_out, prediction]
)
@torch.no_grad()
def test_each_route_gives_the_precise_log_likelihood(route):
    for case in hard_cases():
        kernel = sde.CARMAKernel.from_roots(case.ar_roots, case.ma_roots, case.variance)
        value = float(route(kernel, torch.tensor(case.t), torch.tensor(case.y), case.noise))
        assert abs(value - case.log_likelihood) <= case.tolerance, case.name
