import math

import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import LogNormalPrior

import gpytorch_sde as sde
from gpytorch_sde.errors import InputError, PrecisionWarning
from gpytorch_sde.kernels.base import ProcessProduct, ProcessSum
from tests.support.gp import assert_close, data, matern

X = data(9)[0]
THREE = torch.Size([3])


def wrapped(*args, **options):
    return sde.StateSpaceKernel(matern(*args, **options))


def test_chains_of_operators_are_flat():
    a, b, c = wrapped(0.5), wrapped(1.5), matern(2.5)
    total, product = a + b + c, a * (b * c)
    assert (type(total), type(product)) == (ProcessSum, ProcessProduct)
    assert list(total.kernels) == list(product.kernels) == [a, b, c]
    dense = [kernel(X).to_dense() for kernel in (a, b, c)]
    assert_close(((a + b) * c)(X).to_dense(), (dense[0] + dense[1]) * dense[2])


def test_a_number_is_no_operand():
    with pytest.raises(InputError, match="ScaleKernel"):
        wrapped() * 2.0


def test_spectrum_and_autocovariance_take_any_shape():
    kernel = wrapped(0.5, [[[1.0]], [[2.0]], [[4.0]]], batch_shape=THREE)
    scale = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)[:, None, None]
    x = torch.tensor([[0.0, 0.1], [0.5, 2.0]], dtype=torch.float64)
    assert_close(kernel.psd(x.tolist()), 4 * scale / (1 + (2 * math.pi * x * scale) ** 2))
    assert_close(kernel.autocovariance(-x.numpy()), torch.exp(-x / scale))
    assert kernel.psd(0.1).shape == (3,)
    assert kernel.autocovariance(x.float()).dtype == torch.float32
    with pytest.raises(InputError, match="does not exist"):
        kernel.autocovariance(x, derivative=1)


def test_the_diagonal_has_the_batch_shape():
    stock = matern(1.5, [[[1.0]], [[2.0]], [[4.0]]], batch_shape=THREE)
    kernel = sde.StateSpaceKernel(stock)
    assert_close(kernel(X, diag=True), torch.ones(3, 9, dtype=torch.float64))
    assert_close(kernel(X, X.flip(0), diag=True), stock(X, X.flip(0), diag=True))


def test_indexing_and_expanding_a_tree():
    x = data(9, columns=2)[0]
    batched = wrapped(1.5, [[[1.0]], [[2.0]], [[4.0]]], batch_shape=THREE, active_dims=[1])
    kernel = (batched + ScaleKernel(matern(2.5, active_dims=[1]))).double()
    full = kernel(x).to_dense()
    assert_close(kernel[1](x).to_dense(), full[1])
    assert_close(kernel[1:](x).to_dense(), full[1:])
    assert kernel[1].state_dict().keys() == kernel.state_dict().keys()
    assert_close(kernel.expand_batch(torch.Size([2, 3]))(x).to_dense(), full.expand(2, 3, 9, 9))
    assert_close(kernel[0].expand_batch(torch.Size([2]))(x).to_dense(), full[0].expand(2, 9, 9))
    (gradient,) = torch.autograd.grad(kernel(x)[2].to_dense().sum(), batched.base_kernel.raw_lengthscale)
    assert gradient.flatten().ne(0).tolist() == [False, False, True]


@pytest.mark.parametrize("outer", [lambda kernel: kernel, ScaleKernel])
def test_inputs_of_several_dimensions_are_refused(outer):
    with pytest.raises(InputError, match=r"active_dims=\[i\], or project"):
        outer(wrapped())(torch.rand(5, 3)).to_dense()


@pytest.mark.parametrize("outer", [lambda kernel: kernel, ScaleKernel])
def test_julian_dates_in_float32_warn(outer):
    t = 25 * data(300)[0]
    kernel = outer(wrapped(0.5, 20.0))
    with pytest.warns(PrecisionWarning, match="steps of 0.25"):
        kernel((t + 2459000).float()).evaluate_kernel()
    for harmless in (t + 2459000, t.float(), torch.arange(1e6), torch.arange(300) + 2459000):
        kernel(harmless).evaluate_kernel()


def test_pyro_samples_reach_the_children_of_a_sum():
    prior = {"lengthscale_prior": LogNormalPrior(0.0, 1.0)}
    kernel = (wrapped(**prior) + sde.StateSpaceKernel(matern(**prior) * matern(0.5))).to_random_module()
    values = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    for (_, module, _, _, setter), value in zip(kernel.named_priors(), values, strict=True):
        setter(module, value)
    (gradient,) = torch.autograd.grad(kernel(X).to_dense().sum(), values)
    assert (gradient > 0).all()
