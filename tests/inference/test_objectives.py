import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from gpytorch.priors import GammaPrior

import gpytorch_sde as sde
from gpytorch_sde.errors import FallbackWarning, InputError
from tests.support.gp import assert_close, data, matern, objective, pair

X, Y, _ = data(60)


def build(leaf):
    return ScaleKernel(leaf(matern(lengthscale_prior=GammaPrior(2.0, 1.0))))


def fixed():
    return FixedNoiseGaussianLikelihood(torch.linspace(0.05, 0.2, 60), learn_additional_noise=True)


@pytest.mark.parametrize("options", [{}, {"likelihood": fixed}])
def test_both_are_drop_ins(options):
    ours, stock = pair(build, X, Y, **options)
    assert_close(objective(ours, sde.StateSpaceMarginalLogLikelihood), objective(stock))
    assert_close(objective(ours, sde.StateSpaceLeaveOneOut), objective(stock, LeaveOneOutPseudoLikelihood))


def test_the_plain_log_likelihood_has_no_prior_and_no_divisor():
    ours, stock = pair(build, X, Y)
    value = sde.StateSpaceMarginalLogLikelihood(ours.likelihood, ours).log_likelihood(ours(X), Y)
    assert_close(value, stock.likelihood(stock(X)).log_prob(Y))


@pytest.mark.parametrize("kind", [sde.StateSpaceMarginalLogLikelihood, sde.StateSpaceLeaveOneOut])
def test_nan_targets_equal_dropped_rows(kind):
    y = Y.clone()
    y[::7] = torch.nan
    keep = ~y.isnan()
    assert_close(
        60 * objective(pair(build, X, y)[0], kind),
        keep.sum() * objective(pair(build, X[keep], y[keep])[0], kind),
    )


def test_an_outlier_ranks_first_and_residuals_equal_deletion():
    y = Y.clone()
    y[17] += 5
    y[30] = torch.nan
    ours, stock = pair(build, X, y)
    loo = sde.StateSpaceLeaveOneOut(ours.likelihood, ours)
    with torch.no_grad():
        residuals = loo.residuals(ours(X), y)
        mean, variance = loo.predictions(ours(X), y)
        covariance = stock.likelihood(stock(X)).covariance_matrix
    assert residuals.nan_to_num().abs().argmax() == 17
    assert torch.stack([residuals, mean, variance])[:, 30].isnan().all()
    for i in set(range(60)) - {30}:
        rest = [j for j in range(60) if j not in (i, 30)]
        weights = torch.linalg.solve(covariance[rest][:, rest], covariance[rest, i])
        expected = weights @ y[rest], covariance[i, i] - weights @ covariance[rest, i]
        assert_close((mean[i], variance[i]), expected)
        assert_close(residuals[i], (y[i] - expected[0]) / expected[1].sqrt())


def test_another_kernel_falls_back_on_the_stock_method():
    model = pair(lambda leaf: RBFKernel(), X, Y)[0]
    assert_close(objective(model, sde.StateSpaceMarginalLogLikelihood), objective(model))
    with pytest.raises(InputError, match="StateSpaceKernel"):
        sde.StateSpaceLeaveOneOut(model.likelihood, model).residuals(model(X), Y)
    with pytest.raises(FallbackWarning, match="StateSpaceKernel"):
        objective(pair(lambda leaf: matern(), *data()[:2])[0], sde.StateSpaceMarginalLogLikelihood)


def test_targets_as_a_column_are_refused():
    model = pair(build, X, Y)[0]
    with pytest.raises(InputError, match=r"shape \(60, 1\).*60 points"):
        sde.StateSpaceMarginalLogLikelihood(model.likelihood, model)(model(X), Y[:, None])
