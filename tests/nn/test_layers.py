import copy
import pickle

import gpytorch
import pytest
import torch
from torch.autograd import grad, gradcheck
from torch.testing import assert_close

import gpytorch_sde as sde
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.engine import dense
from gpytorch_sde.nn import MonotoneWarp, SDELoss, SDESmoother

LENGTHS = torch.tensor([12, 1, 7, 0])
MASK = torch.arange(12) < LENGTHS[:, None]


@pytest.fixture
def batch(rng):
    """Unsorted times [4, 12] and values [4, 12, 2], padded with NaN and infinity."""
    t, y = torch.tensor(rng.uniform(0, 8, (4, 12))), torch.tensor(rng.normal(size=(4, 12, 2)))
    return t.where(MASK, torch.nan).requires_grad_(), y.where(MASK[..., None], torch.inf).requires_grad_()


def test_the_loss_equals_dense_in_value_and_gradient(batch, rng):
    t, y = batch
    loss = SDELoss(3, 1, timescale=2.0)
    outputs = torch.tensor(rng.normal(0, 0.5, (4, loss.num_outputs)), requires_grad=True)
    noise = torch.tensor(rng.uniform(0, 0.1, (4, 12))).where(MASK, torch.nan).requires_grad_()
    kernel, white = loss.decode(torch.zeros(6))
    values = outputs.exp() * torch.cat([kernel.process().parameters.detach(), white[None]])
    expected = [
        -dense.log_likelihood(
            Process(Structure.carma(3, 1), v[:-1]), t[k, :n], y[k, :n, 0], v[-1] + noise[k, :n]
        )
        for k, (v, n) in enumerate(zip(values[:3], LENGTHS, strict=False))
    ]
    value, inputs = loss(outputs, t, y[..., 0], MASK, noise=noise), [outputs, t, y, noise]
    assert_close(value, sum(expected) / 20)
    assert_close(grad(value, inputs), grad(sum(expected) / 20, inputs))
    assert_close(loss(outputs, t, y[..., 0], MASK.float(), noise=noise), value)
    each = SDELoss(3, 1, timescale=2.0, reduction="none")(outputs, t, y[..., 0], lengths=LENGTHS, noise=noise)
    assert_close(each, torch.stack([*expected, 0 * value]))


def test_the_loss_with_one_model_shared_times_and_no_white_noise(rng):
    loss, outputs = SDELoss(2, white_noise=False, reduction="sum"), torch.tensor([0.1, -0.3, 0.2])
    t, y = torch.arange(9), torch.tensor(rng.normal(size=(3, 9)))
    y[1, 0] = torch.nan
    kernel, white = loss.decode(outputs)
    assert white == 0
    assert_close(loss(outputs, t, y), -sde.log_likelihood(kernel, t, y).sum())


def test_the_smoother_equals_dense_in_value_and_gradient(batch, rng):
    t, y = batch
    layer = SDESmoother(2).double()
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += torch.tensor(rng.normal(0, 0.3, parameter.shape))
    mask = MASK[..., None] & torch.tensor(rng.uniform(size=(4, 12, 2)) < 0.8)
    query = torch.tensor(rng.uniform(0, 8, (4, 5)), requires_grad=True)
    actual = torch.stack(layer(t, y, mask, query))
    expected, densities = torch.zeros_like(actual), torch.zeros(4, 2, dtype=torch.float64)
    process = layer.kernel.process()
    for k in range(4):
        for c in range(2):
            own, seen = Process(process.structure, process.parameters[c]), mask[k, :, c]
            mean, variance = 0.0, own.variance
            if seen.any():
                data = own, t[k, seen], y[k, seen, c] - layer.mean[c], layer.noise[c]
                mean, covariance = dense.posterior(*data, query[k])
                variance, densities[k, c] = covariance.diagonal(), dense.log_likelihood(*data)
            expected[0, k, :, c], expected[1, k, :, c] = mean + layer.mean[c], variance
    assert_close(actual, expected)
    assert_close(layer.log_likelihood(t, y, mask), densities)
    inputs, weights = [t, y, query, *layer.parameters()], torch.tensor(rng.normal(size=actual.shape))
    assert_close(grad(actual, inputs, weights), grad(expected, inputs, weights))
    assert_close(layer(t, y, MASK, query[0]), layer(t, y, None, query[0].expand(4, 5), lengths=LENGTHS))


def test_the_smoother_takes_a_shared_stock_kernel_and_one_series():
    layer = SDESmoother(2, gpytorch.kernels.MaternKernel(1.5), noise=1e-6)
    t, y = torch.tensor([0.0, 1.0, 3.0]), torch.tensor([[1.0, 2.0], [0.0, -1.0], [0.5, 0.5]])
    mean, variance = layer(t, y, None, t)
    assert_close(mean, y, atol=1e-5, rtol=0)
    assert_close(variance, torch.full_like(y, 1e-6), atol=1e-9, rtol=0)


def test_the_warp_starts_as_the_identity_and_stays_increasing_with_fixed_ends(rng):
    warp, t = MonotoneWarp(2459000.0, 2459010.0, knots=6), 2459000 + torch.linspace(-5, 15, 401).double()
    assert_close(warp(t), t, atol=1e-9, rtol=0)
    with torch.no_grad():
        warp.raw_speed += torch.tensor(rng.normal(0, 2, 6))
    t.requires_grad_()
    warped = warp(t)
    assert (warped.diff() > 0).all()
    assert_close(warp(t.new_tensor([2459000, 2459010])), t.new_tensor([2459000, 2459010]), atol=1e-9, rtol=0)
    assert_close(grad(warped.sum(), t)[0], warp.speed(t))
    assert_close(warped[1:] - warped[0], torch.cumulative_trapezoid(warp.speed(t), t), atol=1e-5, rtol=0)
    small = MonotoneWarp(0, 1, knots=4).double()
    assert gradcheck(
        lambda t, _: small(t), [t.new_tensor([-0.2, 0.4, 1.3]).requires_grad_(), small.raw_speed]
    )


class Network(torch.nn.Module):
    """All three layers, in float32."""

    def __init__(self, seed=0):
        super().__init__()
        self.warp, self.smoother, self.loss = MonotoneWarp(0, 8, 4), SDESmoother(2), SDELoss(2, 1)
        generator = torch.Generator().manual_seed(seed)
        self.weight = torch.nn.Parameter(torch.randn(12, self.loss.num_outputs, generator=generator) / 9)
        self.smoother.kernel.variance = 1.0 + seed

    def forward(self, t, y, mask):
        t = self.warp(t)
        features = torch.cat(self.smoother(t, y, mask, torch.tensor([1.0, 4.0, 7.0])), -1).flatten(1)
        return self.loss(features.tanh() @ self.weight, t, y[..., 0], mask)


@pytest.fixture
def single(batch):
    return batch[0].detach().float(), batch[1].detach().float(), MASK


def test_float32_state_dict_copies_and_casts(single):
    network, other = Network(), Network(seed=1)
    value = network(*single)
    assert value.dtype == torch.float32
    assert all(g.isfinite().all() and g.any() for g in grad(value, list(network.parameters())))
    assert other(*single) != value
    other.load_state_dict(network.state_dict())
    for clone in (other, copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        assert clone(*single) == value
    t, y, mask = single
    assert_close(network.to(torch.float64)(t.double(), y.double(), mask), value.double(), rtol=1e-5, atol=0)


def test_torch_compile_around_the_layers_and_the_functions(single):
    network, kernel, t = Network(), sde.CARMAKernel(2), torch.arange(5.0)

    def step(*data):
        return 2 * network(*data) - sde.log_likelihood(kernel, t.sqrt(), sde.simulate(kernel, t, seed=0), 0.1)

    parameters = [*network.parameters(), *kernel.parameters()]
    eager, compiled = step(*single), torch.compile(step, backend="aot_eager")(*single)
    assert_close(compiled, eager)
    assert_close(grad(compiled, parameters), grad(eager, parameters))


def test_the_layers_run_inside_dataloader_workers(single):
    network = Network().requires_grad_(False)
    expected = network(*single)  # Used first, so that the workers fork from a process that has run it.
    loader = torch.utils.data.DataLoader(
        [single] * 2, batch_size=None, num_workers=2, collate_fn=Scorer(network), timeout=120
    )
    assert list(loader) == [expected, expected]


class Scorer:
    def __init__(self, network):
        self.network = network

    def __call__(self, data):
        return self.network(*data)


ZEROS, OUTPUTS = torch.zeros(4, 12), torch.zeros(4, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SDELoss(0), "at least 1"),
        (lambda: SDELoss(2, reduction="max"), "reduction"),
        (lambda: SDELoss(2)(OUTPUTS[:, :3], ZEROS, ZEROS), r"shape \[..., 4\]"),
        (lambda: SDELoss(2)(OUTPUTS[:, None], ZEROS, ZEROS), "do not fit"),
        (lambda: SDELoss(2)(OUTPUTS / 0, ZEROS, ZEROS), "NaN"),
        (lambda: SDELoss(2)(OUTPUTS, ZEROS[..., None], ZEROS), "y must have shape"),
        (lambda: SDELoss(2)(OUTPUTS, ZEROS, ZEROS, LENGTHS), "mask must have shape"),
        (lambda: SDELoss(2)(OUTPUTS, ZEROS, ZEROS, ZEROS + 0.5), "True or 1"),
        (lambda: SDELoss(2)(OUTPUTS, ZEROS, ZEROS, lengths=LENGTHS + 1), "padded length"),
        (lambda: SDELoss(2)(OUTPUTS, ZEROS, ZEROS, noise=-0.01), "not negative"),
        (lambda: SDESmoother(2, sde.CARMAKernel(2, batch_shape=[3])), "batch shape"),
        (lambda: SDESmoother(1, gpytorch.kernels.RBFKernel()), "RBFKernel"),
        (lambda: SDESmoother(1)(ZEROS, ZEROS, None, ZEROS), "y must have shape"),
        (lambda: SDESmoother(1)(ZEROS, ZEROS[..., None], None, ZEROS[:2]), "Query times"),
        (lambda: MonotoneWarp(1, 1), "start first"),
        (lambda: MonotoneWarp(0, 1, knots=1), "knots"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(sde.InputError, match=message):
        call()
