import celerite2.terms
import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import gpytorch_sde as sde
from tests.support.records import base_input


@pytest.mark.parametrize("quality", [0.1, 0.7, 30.0])
def test_equals_the_oscillator_of_celerite2(quality):
    kernel = sde.OscillatorKernel(0.2, quality, 3.0, dtype=torch.float64)
    term = celerite2.terms.SHOTerm(sigma=3**0.5, rho=5.0, Q=quality)
    x = np.array([0.0, 0.2, 1.0, 7.0])
    assert_allclose(kernel.autocovariance(x).detach(), term.get_value(x), rtol=1e-11)
    assert_allclose(kernel.psd(x).detach(), 2 * np.sqrt(2 * np.pi) * term.get_psd(2 * np.pi * x), rtol=1e-12)


def test_critical_damping_is_matern_with_the_right_slope_in_quality():
    t, y, yerr = base_input()
    matern = gpytorch.kernels.MaternKernel(1.5).double()
    matern.lengthscale = torch.tensor(3**0.5 / (2 * np.pi * 0.02), dtype=torch.float64)
    quality = torch.tensor([-1e-5, 0, 1e-5], dtype=torch.float64).exp() / 2
    kernel = sde.OscillatorKernel(0.02, quality, batch_shape=[3], dtype=torch.float64)
    values = sde.log_likelihood(kernel, t, y, yerr**2)
    assert_close(values[1], sde.log_likelihood(matern, t, y, yerr**2), rtol=1e-11, atol=0)
    values[1].backward()
    assert_close(kernel.raw_quality.grad[1, 0], (values[2] - values[0]) / 2e-5, rtol=1e-6, atol=0)
