"""Pairs of GPyTorch models that differ only in the kernel, and a structural check of linearity."""

from contextlib import contextmanager

import gpytorch
import torch
from gpytorch.kernels import MaternKernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpytorch_sde as sde
from gpytorch_sde.kernels.base import ProcessKernel

N, M = 900, 150  # Just past the size at which GPyTorch stops using Cholesky.


class Model(gpytorch.models.ExactGP):
    """The model of GPyTorch's first tutorial, with an optional network in front."""

    def __init__(self, x, y, likelihood, kernel, mean=None, warp=None):
        super().__init__(x, y, likelihood)
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.warp = warp or torch.nn.Identity()

    def forward(self, x):
        x = self.warp(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class ScaledPoints(ProcessKernel):
    """A kernel on (time, scale) inputs."""

    def __init__(self, base_kernel):
        super().__init__()
        self.base_kernel = sde.StateSpaceKernel(base_kernel)

    def process(self):
        return self.base_kernel.process()

    def coordinates(self, x):
        return x[..., 0], x[..., 1]


class DenseScaledPoints(gpytorch.kernels.Kernel):
    def __init__(self, base_kernel):
        super().__init__()
        self.base_kernel = base_kernel

    def forward(self, x1, x2, diag=False, **params):
        matrix = x1[..., 1:] * self.base_kernel(x1[..., :1], x2[..., :1]).to_dense() * x2[..., 1:].mT
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


def matern(nu=1.5, lengthscale=2.0, **options):
    kernel = MaternKernel(nu, **options).double()
    kernel.lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64)
    return kernel


def data(n=N, m=M, columns=1, seed=0):
    """Return unsorted inputs with a tie, targets and test inputs."""
    generator = torch.Generator().manual_seed(seed)
    x = 40 * torch.rand(n + m, columns, dtype=torch.float64, generator=generator)
    x[1] = x[0]
    y = x[:n, 0].sin() + 0.3 * torch.randn(n, dtype=torch.float64, generator=generator) + 0.5
    return x[:n], y, x[n:]


def pair(build, x, y, likelihood=gpytorch.likelihoods.GaussianLikelihood, **parts):
    """Return our model and its stock twin. ``build(leaf)`` passes each Matern through ``leaf``."""
    models = []
    for leaf in (sde.StateSpaceKernel, lambda kernel: kernel):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            made = {name: make() for name, make in parts.items()}
            models.append(Model(x, y, likelihood(), build(leaf), **made).double())
    return models


def dense():
    """Make stock GPyTorch exact."""
    return gpytorch.settings.max_cholesky_size(10**6)


class _Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.layout == torch.strided:
                self.entries = max(self.entries, tensor.untyped_storage().nbytes() // tensor.element_size())
        return result


@contextmanager
def linear(limit=N * M):
    """Fail if a tensor as large as a dense cross-covariance is made. Iterative solvers warn, so fail too."""
    with _Largest() as largest:
        yield
    assert 0 < largest.entries < limit, f"a tensor of {largest.entries} entries"


def objective(model, kind=gpytorch.mlls.ExactMarginalLogLikelihood):
    """Return the training objective and its gradient in every parameter, as one vector."""
    model.train()
    value = kind(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    gradients = torch.autograd.grad(value.sum(), list(model.parameters()))
    return torch.cat([x.detach().reshape(-1) for x in (value, *gradients)])


def moments(model, x):
    """Return the posterior mean and variance, stacked."""
    with torch.no_grad():
        posterior = model.eval()(x)
        return torch.stack([posterior.mean, posterior.variance])


def assert_close(actual, expected, tolerance=1e-8):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
