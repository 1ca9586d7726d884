"""Fully Bayesian regression: Pyro's NUTS samples a kernel through its GPyTorch priors.

Needs the extra "sampling". Run: python examples/pyro_nuts.py [--size N] [--draws D]
"""

import argparse

import gpytorch
import pyro
import torch
from gpytorch.priors import LogNormalPrior
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median

import gpytorch_sde as sde

TRUTH = {"variance": 1.5, "ar_rate": 0.1, "noise": 0.09}


class Model(gpytorch.models.ExactGP):
    def __init__(self, t, y):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=LogNormalPrior(-2.0, 1.0), noise_constraint=gpytorch.constraints.Positive()
        )
        super().__init__(t, y, likelihood)
        self.mean_module = gpytorch.means.ZeroMean()
        self.covar_module = sde.CARMAKernel(
            p=1, variance_prior=LogNormalPrior(0.0, 1.0), ar_rate_prior=LogNormalPrior(-1.5, 1.5)
        )

    def forward(self, t):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(t), self.covar_module(t))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=5000, help="observations")
    parser.add_argument("--draws", type=int, default=200, help="draws, after as many of warm-up")
    options = parser.parse_args(arguments)
    pyro.set_rng_seed(0)
    t = options.size * torch.rand(options.size, dtype=torch.float64)
    with torch.no_grad():
        true_kernel = sde.CARMAKernel.from_roots([-TRUTH["ar_rate"]], variance=TRUTH["variance"])
        y = sde.simulate(true_kernel, t, noise=TRUTH["noise"], seed=0)
    model = Model(t, y).double()

    def generative_model():
        sampled = model.pyro_sample_from_prior()
        pyro.sample("y", sampled.likelihood(sampled(t)), obs=y)

    # Many points make a narrow posterior, from which Pyro's first step of 1 would leap to absurd values.
    step = options.size**-0.5
    sampler = NUTS(generative_model, step_size=step, max_tree_depth=4, init_strategy=init_to_median)
    chain = MCMC(sampler, options.draws, warmup_steps=options.draws, disable_progbar=True)
    chain.run()
    samples = chain.get_samples()

    results = {}
    for site, draws in samples.items():
        name = site.rsplit(".", 1)[-1].removesuffix("_prior")
        results[name] = draws.mean().item(), draws.std().item()
        print(f"{name:9}{results[name][0]:7.3f} +- {results[name][1]:.3f}   (true: {TRUTH[name]})")

    # The draws become a batch of models, which predict together.
    model.pyro_load_from_samples(samples)
    with torch.no_grad():
        posterior = model.eval()(t.max() + torch.tensor([1.0, 10.0, 100.0]))
        spread = (posterior.variance.mean(0) + posterior.mean.var(0)).sqrt()
    print("forecast 1, 10 and 100 units ahead:", posterior.mean.mean(0).numpy(), "+-", spread.numpy())
    return {"parameters": results, "spread": spread.tolist()}


if __name__ == "__main__":
    main()
