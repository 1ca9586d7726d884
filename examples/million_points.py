"""Gaussian process regression on a million irregular points, with a stock model and a stock objective.

Only the kernel comes from gpytorch_sde. Run: python examples/million_points.py [--size N]
"""

import argparse
import math

import gpytorch
import torch

import gpytorch_sde as sde

PERIOD, QUALITY, NOISE = 25.0, 8.0, 0.3


class Model(gpytorch.models.ExactGP):
    def __init__(self, t, y, likelihood):
        super().__init__(t, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = sde.CARMAKernel(p=2, timescale=3.0)

    def forward(self, t):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(t), self.covar_module(t))


def draw(size):
    """Return noisy training data, and noise-free values of the same oscillation at as many other times."""
    omega, damping = 2 * math.pi / PERIOD, 1 / (2 * QUALITY)
    root = omega * complex(-damping, math.sqrt(1 - damping**2))
    t = torch.empty(2 * size, dtype=torch.float64).exponential_(2.0).cumsum(0)
    with torch.no_grad():
        f = sde.simulate(sde.CARMAKernel.from_roots([root, root.conjugate()]), t, seed=0)
    return t[::2], f[::2] + NOISE * torch.randn_like(f[::2]), t[1::2], f[1::2]


def train(model, t, y):
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=50, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = -objective(model(t), y)
        loss.backward()
        return loss

    optimiser.step(closure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1_000_000, help="training points, and test points")
    size = parser.parse_args(arguments).size
    torch.manual_seed(0)
    t, y, t_new, truth = draw(size)

    model = Model(t, y, gpytorch.likelihoods.GaussianLikelihood()).double()
    train(model, t, y)
    with torch.no_grad():
        posterior = model.eval()(t_new)
        inside = (posterior.mean - truth).abs() < 1.96 * posterior.stddev
        results = {
            "period": 2 * math.pi / model.covar_module.ar_rate.item(),
            "quality": 1 / (2 * model.covar_module.ar_damping.item()),
            "noise": model.likelihood.noise.sqrt().item(),
            "coverage": inside.double().mean().item(),
        }
    for (name, value), expected in zip(results.items(), (PERIOD, QUALITY, NOISE, 0.95), strict=True):
        print(f"{name:9}{value:8.3f}   (true: {expected})")
    return results


if __name__ == "__main__":
    main()
