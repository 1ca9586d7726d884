"""Deep kernel learning: a network maps the inputs to a time axis, and trains through the Kalman filter.

The target depends on a curved coordinate of two inputs. The network's outputs are unsorted, and tied
wherever an input is repeated. Run: python examples/deep_kernel.py [--size N] [--steps S]
"""

import argparse

import gpytorch
import torch

import gpytorch_sde as sde

NOISE = 0.1


class DeepKernelModel(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood):
        super().__init__(x, y, likelihood)
        self.network = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
        self.mean_module = gpytorch.means.ConstantMean()
        matern = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5))
        self.covar_module = sde.StateSpaceKernel(matern)

    def forward(self, x):
        time = self.network(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(time), self.covar_module(time))


def target(x):
    coordinate = x[:, 0] + 0.5 * x[:, 1] ** 2
    return coordinate + 0.5 * torch.sin(6 * coordinate)


def error(model, x):
    """Return the root mean square error of the posterior mean."""
    with torch.no_grad():
        return (model.eval()(x).mean - target(x)).square().mean().sqrt().item()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20_000, help="training points")
    parser.add_argument("--steps", type=int, default=300, help="steps of Adam")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    x = (2 * torch.rand(options.size, 2, dtype=torch.float64) - 1).round(decimals=2)
    y = target(x) + NOISE * torch.randn(options.size, dtype=torch.float64)
    x_new = 2 * torch.rand(2000, 2, dtype=torch.float64) - 1

    model = DeepKernelModel(x, y, gpytorch.likelihoods.GaussianLikelihood()).double()
    before = error(model, x_new)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    optimiser = torch.optim.Adam(model.parameters(), lr=0.04)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
    for _ in range(options.steps):
        optimiser.zero_grad()
        (-objective(model(x), y)).backward()
        optimiser.step()
        schedule.step()
    after = error(model, x_new)
    print(f"test error: {before:.3f} before training, {after:.3f} after (noise of the data: {NOISE})")
    return {"before": before, "after": after}


if __name__ == "__main__":
    main()
