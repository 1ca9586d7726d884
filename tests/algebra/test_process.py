import math

import pytest
import torch
from torch.testing import assert_close

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.realisation import realise
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.engine.dense import autocovariance
from gpytorch_sde.errors import InputError
from tests.support.processes import PROCESSES, carma, pair

LAGS = torch.tensor([0.0, 0.7, 3.0], dtype=torch.float64)


def test_sums_products_and_scaling_act_on_the_covariance():
    a, b, factor = PROCESSES["sum"], PROCESSES["product"], LAGS.new_tensor([0.5, 3.0])
    combined = a.scaled(factor) * b + b.scaled(0.1)
    expected = (factor[:, None] * autocovariance(a, LAGS) + 0.1) * autocovariance(b, LAGS)
    assert combined.batch_shape == (2,)
    assert_close(autocovariance(combined, LAGS), expected)
    assert_close(combined.variance, expected[:, 0])
    assert_close(autocovariance(a.select([0]) + a.select([1]), LAGS), autocovariance(a, LAGS))


def test_the_zero_process_is_neutral_in_sums_and_absorbs_products():
    zero, a = Process(Structure.carma(0), LAGS[:0]), PROCESSES["ringing"]
    assert (zero + a).structure == a.structure
    assert (zero * a).scaled(2.0).structure == zero.structure
    assert zero.variance == 0


def test_smoothness_is_that_of_the_roughest_damped_atom():
    names = ["ou", "ringing", "triple", "sum", "product"]
    assert [PROCESSES[name].smoothness for name in names] == [0, 0, 2, 1, 1]
    assert (carma(pair(0, 1)) + carma([0.0])).smoothness == math.inf


def test_too_many_states_and_wrong_shapes_are_refused():
    eight = carma([-1.0] * 8)
    with pytest.raises(InputError, match="257 states, and the limit is 256"):
        eight * eight * carma([-1.0] * 4) + PROCESSES["ou"]
    with pytest.raises(InputError, match="parameters of shape"):
        Process(eight.structure, LAGS)


@pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES.keys())
def test_the_stationary_covariance_of_a_realisation_is_the_identity(process):
    system = realise(process)
    assert_close(system.drift + system.drift.T, -system.diffusion @ system.diffusion.T)
    assert_close(system.readout.square().sum(), process.variance)


def test_coefficients_are_called_stable_exactly_when_their_roots_are(rng):
    coefficients = torch.tensor(rng.lognormal(0, 0.5, (300, 5))) * LAGS.new_tensor([1, 5, 10, 10, 5])
    companion = torch.diag(LAGS.new_ones(4), 1).repeat(300, 1, 1)
    companion[:, -1] = -coefficients
    expected = torch.linalg.eigvals(companion).real.amax(-1) < 0
    parameters = torch.cat([LAGS.new_ones(300, 1), coefficients], -1)
    assert 50 < expected.sum() < 250
    assert torch.equal(realise(Process(Structure.carma(5, 0, True), parameters)).stable, expected)
