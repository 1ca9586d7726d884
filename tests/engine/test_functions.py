"""Each public function of the engine against dense linear algebra."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from gpytorch_sde import engine
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Probe, Structure
from gpytorch_sde.engine import backend, dense, torch_scan
from tests.support.processes import PROCESSES, carma, learnable

each_process = pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES.keys())


def close(actual, expected):
    assert_close(actual, expected, rtol=1e-9, atol=1e-10)


@pytest.fixture
def data(rng):
    """Unsorted times with a tie, values, noise, and new times of which one is an old one."""
    t, t_new = torch.tensor(rng.uniform(0, 20, 23)), torch.tensor(rng.uniform(-2, 22, 9))
    t[5], t_new[2] = t[11], t[3]
    return t, torch.tensor(rng.normal(size=23)), torch.tensor(rng.uniform(0.02, 0.3, 23)), t_new


@each_process
def test_likelihood_and_solves(process, data):
    t, y, noise, _ = data
    covariance = dense.noisy_covariance(process, t, noise)
    close(engine.log_likelihood(process, t, y, noise), dense.log_likelihood(process, t, y, noise))
    close(engine.inv_quad_logdet(process, t, y, noise), (y @ covariance.inverse() @ y, covariance.logdet()))
    close(engine.solve(process, t, y, noise), covariance.inverse() @ y)
    close(engine.precision_diagonal(process, t, noise), covariance.inverse().diagonal())


@each_process
def test_posterior(process, data):
    t, y, noise, t_new = data
    mean, covariance = dense.posterior(process, t, y, noise, t_new)
    close(engine.posterior_mean(process, t, y, noise, t_new), mean)
    close(engine.posterior_variance(process, t, noise, t_new), covariance.diagonal())
    close(engine.posterior_matmul(process, t, noise, t_new, y[:9]), covariance @ y[:9])


@each_process
def test_products_with_the_covariance(process, data):
    t, y, _, t_new = data
    close(engine.matmul(process, t_new, t, y), dense.covariance(process, t_new, t) @ y)
    close(engine.matmul(process, t, t, y), dense.covariance(process, t, t) @ y)
    close(engine.autocovariance(process, t - 10), dense.autocovariance(process, t - 10))


@each_process
def test_colour_and_innovations_are_the_cholesky_factor_in_time_order(process, data):
    t, y, noise, _ = data
    order = t.argsort(stable=True)
    factor = torch.linalg.cholesky(dense.noisy_covariance(process, t[order], noise[order]))
    draw = engine.colour(process, t, y, noise)
    close(draw[order], factor @ y[order])
    mean, variance = engine.innovations(process, t, draw, noise)
    close((draw - mean) / (variance + noise).sqrt(), y)


@pytest.mark.parametrize("probe", [Probe((1,)), Probe(None, 1), Probe((1,), 2)], ids=str)
def test_components_and_derivatives(probe, data):
    t, y, noise, t_new = data
    process = PROCESSES["sum"]
    mean, covariance = dense.posterior(process, t, y, noise, t_new, probe)
    close(engine.posterior_mean(process, t, y, noise, t_new, probe), mean)
    close(engine.posterior_variance(process, t, noise, t_new, probe=probe), covariance.diagonal())
    close(engine.autocovariance(process, t - 10, probe), dense.autocovariance(process, t - 10, probe))


def test_missing_values_equal_dropped_rows_whatever_their_noise(data):
    t, y, noise, t_new = data
    process, keep = learnable(PROCESSES["ringing"]), torch.arange(23) % 7 != 0
    gappy, noise_gappy = y.where(keep, torch.nan).requires_grad_(), noise.where(keep, torch.nan)
    kept = t[keep], y[keep], noise[keep]
    value, expected = (
        engine.log_likelihood(process, t, gappy, noise_gappy),
        dense.log_likelihood(process, *kept),
    )
    close(value, expected)
    in_parameters, in_values = torch.autograd.grad(value, [process.parameters, gappy])
    close(in_parameters, torch.autograd.grad(expected, process.parameters)[0])
    close(in_values, -engine.solve(process, t, gappy, noise_gappy))
    assert not in_values[~keep].any()
    mean, covariance = dense.posterior(process, *kept, t_new)
    close(engine.posterior_mean(process, t, gappy, noise_gappy, t_new), mean)
    close(engine.posterior_variance(process, t, noise_gappy, t_new, keep), covariance.diagonal())
    precision = engine.precision_diagonal(process, t, noise_gappy, keep)
    close(precision[keep], dense.noisy_covariance(process, t[keep], noise[keep]).inverse().diagonal())
    assert not precision[~keep].any()


CALLS = {
    "log_likelihood": lambda p, t, y, noise, new: engine.log_likelihood(p, t, y, noise),
    "solve": lambda p, t, y, noise, new: engine.solve(p, t, y, noise),
    "precision_diagonal": lambda p, t, y, noise, new: engine.precision_diagonal(p, t, noise),
    "posterior_mean": engine.posterior_mean,
    "posterior_variance": lambda p, t, y, noise, new: engine.posterior_variance(p, t, noise, new),
    "posterior_matmul": lambda p, t, y, noise, new: engine.posterior_matmul(p, t, noise, new, new.cos()),
    "matmul": lambda p, t, y, noise, new: engine.matmul(p, new, t, y),
    "colour": lambda p, t, y, noise, new: engine.colour(p, t, y, noise),
    "autocovariance": lambda p, t, y, noise, new: engine.autocovariance(p, new - 3),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS.keys())


@each_call
@pytest.mark.parametrize("batched", range(5), ids=["process", "t", "y", "noise", "t_new"])
def test_any_one_argument_may_carry_the_batch(call, batched, data):
    process = PROCESSES["ringing"]
    single = [process.parameters, *data]
    rows = [single[batched], 1.3 * single[batched].flip(-1)]

    def run(value):
        parameters, *tensors = *single[:batched], value, *single[batched + 1 :]
        return call(Process(process.structure, parameters), *tensors)

    expected = torch.stack([run(row) for row in rows])
    close(run(torch.stack(rows).unsqueeze(1)).expand_as(expected.unsqueeze(1)), expected.unsqueeze(1))


@each_call
@pytest.mark.parametrize("scalar_noise", [False, True])
def test_first_and_second_derivatives_in_every_tensor(call, scalar_noise, data):
    process = PROCESSES["overdamped"]
    t, y, noise, t_new = data
    tensors = process.parameters, t[:7] / 3, y[:7], noise[0] if scalar_noise else noise[:7], t_new[3:6] / 3
    inputs = [tensor.clone().requires_grad_() for tensor in tensors]

    def run(parameters, *rest):
        return call(Process(process.structure, parameters), *rest)

    assert gradcheck(run, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)
    assert gradgradcheck(run, inputs, atol=1e-6, rtol=1e-4, fast_mode=True)


@each_call
def test_float32_is_computed_in_float64_and_returned_as_float32(call, data):
    process = PROCESSES["triple"]
    parameters, *tensors = (tensor.float() for tensor in (process.parameters, *data))
    single = call(Process(process.structure, parameters), *tensors)
    double = call(Process(process.structure, parameters.double()), *(tensor.double() for tensor in tensors))
    assert double.dtype == torch.float64
    assert_close(single, double.float(), rtol=1e-6, atol=1e-7)


@each_call
@pytest.mark.parametrize("scalar_noise", [False, True])
def test_the_path_of_other_devices_gives_the_same(call, scalar_noise, data, monkeypatch):
    t, y, noise, t_new = data
    process = PROCESSES["product"].scaled(t.new_tensor([[1.0], [2.0]]))
    arguments = process, t, torch.stack([y, -y, y**2]), 0.1 if scalar_noise else noise, t_new
    expected = call(*arguments)
    monkeypatch.setattr(backend, "native", torch_scan)
    close(call(*arguments), expected)


@each_call
def test_no_new_times(call, data):
    t, y, noise, t_new = data
    full, empty = (call(PROCESSES["ou"], t, y, noise, new) for new in (t_new, t_new[:0]))
    assert empty.shape == ((0,) if full.shape == t_new.shape else full.shape)


@pytest.mark.parametrize("count", [0, 3])
def test_no_observations_leave_the_prior(count, data):
    process, (t, _, _, t_new) = PROCESSES["ou"], data
    t, y = t[:count], torch.full((count,), torch.nan, dtype=torch.float64)
    assert engine.log_likelihood(process, t, y, 0.1) == 0
    close(engine.solve(process, t, y, 0.1), torch.zeros_like(t))
    close(engine.posterior_mean(process, t, y, 0.1, t_new), torch.zeros_like(t_new))
    close(engine.posterior_variance(process, t, 0.1, t_new, ~y.isnan()), torch.full_like(t_new, 2.0))
    assert engine.colour(process, t, t, 0.1).shape == (count,)


def test_the_zero_process_is_white_noise(data):
    t, y, noise, t_new = data
    zero = Process(Structure.carma(0), t.new_zeros(0))
    close(
        engine.log_likelihood(zero, t, y, noise),
        torch.distributions.Normal(0, noise.sqrt()).log_prob(y).sum(),
    )
    close(engine.colour(zero, t, y, noise), y * noise.sqrt())
    close(engine.colour(zero, t, y, 0.0), torch.zeros_like(y))
    close(engine.posterior_variance(zero, t, noise, t_new), torch.zeros_like(t_new))
    close(engine.autocovariance(zero, t), torch.zeros_like(t))


def test_noise_free_data_are_interpolated(rng):
    t = torch.arange(12.0, dtype=torch.float64)
    y, process = torch.tensor(rng.normal(size=12)), PROCESSES["triple"]
    close(engine.posterior_mean(process, t, y, 0.0, t), y)
    close(engine.posterior_variance(process, t, 0.0, t), torch.zeros_like(t))


def test_a_noisy_value_may_share_its_time_with_a_noise_free_one():
    t, y, noise = torch.tensor([[0, 1, 1, 2], [0.3, 0.5, 0.7, 0.1], [0, 0.1, 0, 0]], dtype=torch.float64)
    process = PROCESSES["triple"]
    close(engine.log_likelihood(process, t, y, noise), dense.log_likelihood(process, t, y, noise))


def test_an_unstable_member_of_a_batch_gets_minus_infinity_and_spoils_no_gradient(data):
    t, y, noise, _ = data
    good = carma([-0.5, -1.0, -2.0], coefficients=True)
    parameters = torch.stack([good.parameters, t.new_tensor([1.0, 5.0, 1.0, 1.0])]).requires_grad_()
    y = y.clone().requires_grad_()
    values = engine.log_likelihood(Process(good.structure, parameters), t, y, noise)
    assert values[1] == -torch.inf
    close(values[0], dense.log_likelihood(good, t, y, noise))
    values.sum().backward()
    assert not parameters.grad[1].any()
    close(y.grad, -engine.solve(good, t, y.detach(), noise))
