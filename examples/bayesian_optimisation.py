"""BoTorch on a state-space kernel: find the maximum of a function of one variable from a long, noisy log.

`import botorch` makes GPyTorch's own marginal likelihood dense, so the model is fitted with
StateSpaceMarginalLogLikelihood. Needs botorch. Run: python examples/bayesian_optimisation.py [--size N]
"""

import argparse

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_sde as sde

NOISE = 0.1


def objective(x):
    return torch.sin(14 * x) * torch.exp(-8 * (x - 0.6) ** 2)


def measure(x):
    return objective(x) + NOISE * torch.randn_like(x)


def fit(x, y):
    model = SingleTaskGP(x, y, covar_module=sde.StateSpaceKernel(ScaleKernel(MaternKernel(nu=1.5))))
    fit_gpytorch_mll(sde.StateSpaceMarginalLogLikelihood(model.likelihood, model))
    return model


def best_so_far(model, x):
    """Return the measured input with the highest posterior mean, and that mean."""
    with torch.no_grad():
        mean = model.posterior(x).mean
    return x[mean.argmax()], mean.max()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20_000, help="measurements in the log")
    parser.add_argument("--rounds", type=int, default=5, help="new measurements")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    # The log has a gap, and the maximum is in it.
    x = 0.8 * torch.rand(options.size, 1, dtype=torch.float64)
    x = torch.where(x > 0.47, x + 0.2, x)
    y = measure(x)

    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    for _ in range(options.rounds):
        model = fit(x, y)
        acquisition = LogExpectedImprovement(model, best_f=best_so_far(model, x)[1])
        candidate, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=128)
        x, y = torch.cat([x, candidate]), torch.cat([y, measure(candidate)])
        print(f"measured at {candidate.item():.3f}: {y[-1].item():.3f}")

    found = best_so_far(fit(x, y), x)[0]
    highest = objective(torch.linspace(0, 1, 10_001)).max().item()
    regret = highest - objective(found).item()
    print(f"best input {found.item():.3f}; its true value is {regret:.3f} below the maximum of {highest:.3f}")
    return {"regret": regret}


if __name__ == "__main__":
    main()
