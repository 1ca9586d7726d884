import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.autograd import gradcheck, gradgradcheck

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.spectrum import psd
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.engine.torch_scan import autocovariance
from tests.support.precise import Precise
from tests.support.processes import PROCESSES, carma, pair

HARD = {
    "twelvefold root": ([-0.7] * 12, [-2.0] * 3),
    "fourfold pair": (pair(0.01, 1.0) * 4, []),
    "six decades": (-np.logspace(-3, 3, 8), -np.logspace(-2.5, 2.5, 7)),
    "slow zeros": ([-1e-3, -1e-3, -1e3, -1e3, -1.0], [-1e-4] * 4),
    "quality of a million": (pair(5e-7, 1.0) + pair(1e-6, 2.0) + [-0.1], [-0.5]),
    "order 16": ([r for k in range(8) for r in pair(0.1, 1.0 + k)], -np.arange(1.0, 16)),
}


def assert_precise(process, f, rtol):
    precise = Precise.from_parameters(process.structure, process.parameters)
    assert_allclose(psd(process, f), precise.psd(f), rtol=rtol)
    error = autocovariance(process, 1 / f).numpy() - precise.autocovariance(1 / f)
    assert np.abs(error).max() < rtol * process.variance


@pytest.mark.parametrize(("ar", "ma"), HARD.values(), ids=HARD.keys())
@pytest.mark.parametrize("unit", [1.0, 1 / 86400e9], ids=["days", "nanoseconds"])
def test_hard_models_in_any_unit_of_time(ar, ma, unit):
    process = carma(unit * np.array(ar), unit * np.array(ma), 2.0)
    assert_precise(process, unit * torch.logspace(-4, 3, 8, dtype=torch.float64), 1e-9)


def test_random_models_over_six_decades(rng):
    def factors(degree):
        return 10 ** np.concatenate([rng.uniform(-3, 3, (degree + 1) // 2), rng.uniform(-4, 3, degree // 2)])

    for p in [*range(1, 11), 13, 16]:
        q = int(rng.integers(p))
        process = Process(Structure.carma(p, q), torch.tensor([1.5, *factors(p), *factors(q)]))
        assert_precise(process, torch.logspace(-2, 4, 5, dtype=torch.float64), 1e-8)


@pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES.keys())
def test_sums_products_and_coefficients_far_into_the_tail(process):
    assert_precise(process, torch.logspace(-2, 3, 6, dtype=torch.float64), 1e-10)


def test_the_integral_over_positive_frequencies_is_the_variance():
    process = PROCESSES["triple"] * PROCESSES["ringing"] + PROCESSES["carma54"]
    f = torch.logspace(-10, 10, 3000, dtype=torch.float64)
    assert torch.trapezoid(f * psd(process, f), f.log()).item() == pytest.approx(3.5, rel=1e-8)


@pytest.mark.parametrize("process", [carma([-0.8] * 4, [-0.3] * 2), PROCESSES["triple"] * PROCESSES["ou"]])
def test_derivatives_at_repeated_roots(process):
    inputs = process.parameters.clone().requires_grad_(), torch.tensor([0.0, 0.2]).double().requires_grad_()

    def density(parameters, f):
        return psd(Process(process.structure, parameters), f)

    assert gradcheck(density, inputs)
    assert gradgradcheck(density, inputs, fast_mode=True)
