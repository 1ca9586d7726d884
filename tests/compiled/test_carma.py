"""The NumPy interface of the fitter, against dense algebra, SciPy's optimiser and mpmath."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.compiled import stream
from gpytorch_sde.compiled.carma import (
    Observations,
    autocovariance,
    innovations,
    maximise,
    profile,
    spectrum,
)
from gpytorch_sde.engine import dense
from tests.support.precise import Precise
from tests.support.records import base_input

ORDERS = np.array([(0, 0), (1, 0), (2, 1), (3, 0), (5, 4), (4, 0), (8, 3), (2, 0), (1, 0), (4, 0)])


@pytest.fixture
def candidates(rng):
    parameters = np.exp(rng.normal(-1, 0.7, (len(ORDERS), 12)))
    parameters[5, [2, 4]] = parameters[5, [1, 3]]
    parameters[np.arange(12) > ORDERS.sum(axis=1, keepdims=True)] = np.nan
    return ModelBatch(ORDERS, parameters, rng.uniform(0.05, 0.3, len(ORDERS)))


def record_of(n=60, noise=0.01):
    t, y, _ = base_input(n=n)
    return Observations(t, np.stack([y + 2 + t / 500, np.ones(n), t / 1000]), np.full(n, noise))


def process_of(candidates, row):
    structure = Structure.carma(*candidates.orders[row])
    return Process(structure, torch.tensor(candidates.parameters[row, : structure.size], requires_grad=True))


@pytest.mark.parametrize("tolerance", [1e-9, -1.0], ids=["automatic", "exact"])
@pytest.mark.parametrize("rescale", [False, True])
def test_profile_is_generalised_least_squares(candidates, rescale, tolerance):
    record = record_of(noise=0.0 if rescale else 0.01)
    found = profile(candidates, record, rescale=rescale, gradient=True, tolerance=tolerance)
    t, (y, *regressors) = torch.tensor(record.t), torch.tensor(record.columns)
    design = torch.stack(regressors, dim=1)
    for row in range(len(ORDERS)):
        process, white = (
            process_of(candidates, row),
            torch.tensor(candidates.white_variance[row], requires_grad=True),
        )
        covariance = dense.noisy_covariance(process, t, white + torch.tensor(record.error_variance))
        weighted = torch.linalg.solve(covariance, design)
        coefficients = torch.linalg.solve(design.T @ weighted, weighted.T @ y)
        residual = y - design @ coefficients
        scale = residual @ torch.linalg.solve(covariance, residual) / len(y) if rescale else torch.ones(())
        value = torch.distributions.MultivariateNormal(0 * y, scale * covariance).log_prob(residual)
        slopes = torch.autograd.grad(value, (process.parameters, white), materialize_grads=True)
        assert_allclose(found.log_likelihood[row], value.item(), rtol=1e-10)
        assert_allclose(found.coefficients[row], coefficients.detach(), rtol=1e-8)
        assert_allclose(found.scale[row], scale.item(), rtol=1e-9)
        assert_allclose(
            found.gradient.parameters[row, : process.structure.size], slopes[0], rtol=1e-6, atol=1e-8
        )
        assert_allclose(found.gradient.white[row], slopes[1], rtol=1e-7, atol=1e-9)


def test_spectra_and_autocovariances(candidates):
    points = np.array([0.0, 0.01, 0.1, 0.7, 30.0])
    spectra, covariances = spectrum(candidates, points), autocovariance(candidates, -points)
    for row in range(len(ORDERS)):
        process = process_of(candidates, row)
        precise = Precise.from_parameters(process.structure, process.parameters)
        assert_allclose(spectra[row], precise.psd(points), rtol=1e-10)
        assert_allclose(covariances[row], precise.autocovariance(points), atol=1e-12)


@pytest.mark.parametrize(("n", "coefficients"), [(150, False), (150, True), (1100, False)])
def test_maximise_reaches_what_scipy_reaches_within_the_bounds(n, coefficients, rng):
    record, order = record_of(n), np.array([[2, 0]])
    lower, upper = np.array([-5, -4, -4, -12.0]), np.array([3, 1, 0.5, 0.0])
    starts = rng.uniform(-2, 0, (11, 4))

    def objective(x):
        found = profile(
            ModelBatch(order, np.exp(x[:3]), np.exp(x[3:])), record, gradient=True, coefficients=coefficients
        )
        return -found.log_likelihood[0], -np.append(found.gradient.parameters, found.gradient.white) * np.exp(
            x
        )

    maxima = maximise((2, 0), starts, record, lower=lower, upper=upper, coefficients=coefficients)
    bounds = list(zip(lower, upper, strict=True))
    best = min(minimize(objective, start, jac=True, bounds=bounds).fun for start in starts[:3])
    assert maxima.converged.all()
    assert ((lower <= maxima.x) & (maxima.x <= upper)).all()
    assert maxima.log_likelihood.max() >= -best - 1e-5
    assert_allclose(maxima.log_likelihood, [-objective(x)[0] for x in maxima.x], rtol=1e-9)


def test_a_search_goes_on_through_models_that_need_the_exact_path():
    record = record_of(100)
    repeated = np.array([[0.0, -1, -1, 0, 0, -np.inf], [0.0, -2, 0, -1, -1, -np.inf]])
    limits = np.append(np.full(5, 4.0), -np.inf)
    maxima = maximise((4, 0), repeated, record, lower=np.minimum(-2 * limits, limits), upper=limits)
    start = profile(ModelBatch(np.array([[4, 0]]), np.exp(repeated[:, :5]), np.zeros(2)), record)
    assert maxima.converged.all()
    assert (maxima.log_likelihood > start.log_likelihood + 1).all()


def test_a_stream_resumes_where_it_stopped(candidates):
    record, row = record_of(), 4
    model, y = (Structure.carma(5, 4), candidates.parameters[row, :10]), record.columns[0]
    noise = 0.01 + candidates.white_variance[row]
    *first, state = stream.advance(*model, None, record.t[:35], y[:35], noise)
    *second, _ = stream.advance(*model, state, record.t[35:], y[35:], noise)
    mean, variance = innovations(candidates, record)
    assert_allclose(np.hstack([first, second]), [mean[row], variance[row] - noise], atol=1e-11)
