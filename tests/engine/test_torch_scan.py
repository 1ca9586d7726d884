"""The plain-torch primitives, called directly: on the CPU the engine hardly uses them."""

import math
import warnings

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.engine import dense, torch_scan
from gpytorch_sde.errors import InputError, PrecisionWarning
from tests.support.precise import Precise
from tests.support.processes import PROCESSES, carma, learnable, pair
from tests.support.records import hard_cases


def close(actual, expected):
    assert_close(actual, expected, rtol=1e-9, atol=1e-10)


def sample(rng, n):
    t = torch.tensor(rng.uniform(0, n, n)).sort().values
    return t, torch.tensor(rng.normal(size=n)), torch.tensor(rng.uniform(0.02, 0.3, n))


def log_likelihood(process, t, y, noise):
    return -(sum(torch_scan.inv_quad_logdet(process, t, y, noise, None)) + len(t) * math.log(2 * math.pi)) / 2


@pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES.keys())
def test_every_primitive_equals_dense_algebra(process, rng):
    t, z, noise = sample(rng, 21)
    t[8] = t[7]
    seen = torch.arange(21) % 3 != 1
    prior = dense.covariance(process, t, t)
    inverse, cross = (prior + noise.diag())[seen][:, seen].inverse(), prior[~seen][:, seen]
    y, tilts = z[seen], z[~seen]
    close(torch_scan.inv_quad_logdet(process, t, z * seen, noise, seen), (y @ inverse @ y, -inverse.logdet()))
    solution = inverse @ (y - cross.T @ tilts)
    smoothed, spread = (
        torch_scan.smooth(process, t, z, noise, seen),
        torch_scan.smoothed_variance(process, t, noise, seen),
    )
    close((smoothed[seen], smoothed[~seen]), (solution, cross @ solution + prior[~seen][:, ~seen] @ tilts))
    close(spread[seen], inverse.diagonal())
    close(spread[~seen], prior.diagonal()[~seen] - (cross @ inverse @ cross.T).diagonal())
    draw = torch_scan.colour(process, t, z, noise)
    close(draw, torch.linalg.cholesky(prior + noise.diag()) @ z)
    mean, variance = torch_scan.innovations(process, t, draw, noise, None)
    close((draw - mean) / (variance + noise).sqrt(), z)
    close(torch_scan.autocovariance(process, t - t[0]), prior[0])


def test_a_probe_in_a_batch(rng):
    t, z, noise = sample(rng, 10)
    seen, probe = torch.arange(10) % 2 == 0, Probe((1,), 1)
    process = PROCESSES["sum"].scaled(t.new_tensor([[1.0], [2.0]]))
    t = torch.stack([t, 2 * t, 3 * t])
    mean, covariance = dense.posterior(process, t[:, seen], z[seen], noise[seen], t[:, ~seen], probe)
    close(torch_scan.smooth(process, t, z * seen, noise, seen, probe)[..., ~seen], mean)
    close(
        torch_scan.smoothed_variance(process, t, noise, seen, probe)[..., ~seen],
        covariance.diagonal(0, -2, -1),
    )


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 9])
def test_every_length_of_scan(n, rng):
    data = PROCESSES["ringing"], *sample(rng, n)
    close(log_likelihood(*data), dense.log_likelihood(*data))


def test_the_number_of_operations_grows_with_the_logarithm_of_the_length(rng):
    class Counter(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **(kwargs or {}))

    counts = []
    for n in (64, 4096):
        data = sample(rng, n)
        with Counter() as counter:
            torch_scan.smooth(PROCESSES["ringing"], *data, None)
        counts.append(counter.calls)
    assert counts[1] < 2.5 * counts[0]


@pytest.mark.parametrize("name", ["triple", "coefficients"])
def test_derivatives_to_the_third_order(name, rng):
    process = learnable(PROCESSES[name])
    inputs = process.parameters, *(tensor.requires_grad_() for tensor in sample(rng, 5))

    def gradient(parameters, *data):
        value = log_likelihood(Process(process.structure, parameters), *data)
        return torch.autograd.grad(value, parameters, create_graph=True)[0]

    close(gradient(*inputs), torch.autograd.grad(dense.log_likelihood(process, *inputs[1:]), inputs[0])[0])
    assert gradcheck(gradient, inputs, fast_mode=True)
    assert gradgradcheck(gradient, inputs, fast_mode=True)


def test_an_unstable_model_has_no_evidence_and_no_posterior(rng):
    t, y, noise = sample(rng, 5)
    process = learnable(carma([-1.0, *pair(-0.1, 2.0)], coefficients=True))
    quad, logdet = torch_scan.inv_quad_logdet(process, t, y, noise, None)
    assert (quad, logdet) == (0, math.inf)
    assert not torch.autograd.grad(quad + logdet, process.parameters)[0].any()
    with pytest.raises(InputError, match="unstable"):
        torch_scan.smooth(process, t, y, noise, None)


def test_noise_free_ties_are_coloured_alike_and_dense_draws_stay_finite(rng):
    t, z, noise = sample(rng, 2000)
    draw = torch_scan.colour(PROCESSES["triple"], t.new_tensor([0, 1, 1, 1, 2]), z[:5], 0 * noise[:5])
    close(draw[2:4], draw[1].expand(2))
    with pytest.warns(PrecisionWarning, match="white noise of .* was added"):
        draw = torch_scan.colour(PROCESSES["triple"], t / 2000, z, 0 * noise)
    assert draw.diff().abs().max() < 0.02


def test_a_hard_case_is_either_right_or_warned_about():
    silent = 0
    for case in hard_cases():
        t, order = torch.tensor(case.t).sort()
        data = t, torch.tensor(case.y)[order], torch.full_like(t, case.noise)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = log_likelihood(carma(case.ar_roots, case.ma_roots, case.variance), *data)
        if not any(warning.category is PrecisionWarning for warning in caught):
            silent += 1
            assert abs(value - case.log_likelihood) < case.tolerance, case.name
    assert silent >= 25


def test_the_high_precision_oracle_reproduces_the_hard_cases():
    for case in hard_cases():
        precise = Precise.from_roots(case.ar_roots, case.ma_roots, case.variance)
        assert precise.log_likelihood(case.t, case.y, case.noise) == pytest.approx(case.log_likelihood, 1e-14)


@pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES.keys())
def test_the_two_oracles_agree(process, rng):
    data, precise = sample(rng, 15), Precise.from_parameters(process.structure, process.parameters)
    assert dense.log_likelihood(process, *data).item() == pytest.approx(precise.log_likelihood(*data), 1e-11)
    lags = data[0] - 5
    close(dense.autocovariance(process, lags, Probe(None, 1)).numpy(), precise.autocovariance(lags, 1))
