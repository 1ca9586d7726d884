"""A deep kernel beats a stationary model on a chirp.

    python -m examples.chirp [--figure docs/figures/chirp.png]

A learnt warp of time stands in front of an oscillator kernel, in a stock ExactGP with the stock marginal
likelihood. Its rival is the default fit of the package, which chooses among all stationary orders up to 8.
"""

import argparse
from dataclasses import dataclass

import gpytorch
import numpy as np
import torch
from matplotlib.figure import Figure

import gpytorch_sde as sde
from gpytorch_sde.nn import MonotoneWarp

DURATION, NOISE = 100.0, 0.2


class WarpedGP(gpytorch.models.ExactGP):
    def __init__(self, t, y):
        super().__init__(t, y, gpytorch.likelihoods.GaussianLikelihood())
        self.warp = MonotoneWarp(0.0, DURATION, knots=8)
        self.kernel = sde.OscillatorKernel(frequency=0.2, quality=1.0)

    def forward(self, t):
        return gpytorch.distributions.MultivariateNormal(0 * t[..., 0], self.kernel(self.warp(t)))


@dataclass(frozen=True)
class Result:
    t: np.ndarray
    y: np.ndarray
    held_out: np.ndarray
    model: WarpedGP
    fit: "sde.SDEFit"

    def predict(self, name, t):
        """The mean and the standard deviation of new observations."""
        if name == "stationary":
            mean, deviation = self.fit.predict(t)
            return mean, np.sqrt(deviation**2 + self.fit.noise_variance)
        with torch.no_grad():
            prediction = self.model.likelihood(self.model(torch.tensor(t)))
        return prediction.mean.numpy(), prediction.stddev.numpy()

    def score(self, name):
        """The held-out root-mean-square error, and log-density per point."""
        mean, deviation = self.predict(name, self.t[self.held_out])
        error = self.y[self.held_out] - mean
        return np.sqrt(np.mean(error**2)), -np.mean(
            (error / deviation) ** 2 + np.log(2 * np.pi * deviation**2)
        ) / 2


def frequency(t):
    return 0.05 * 10 ** (t / DURATION)


def chirp(t):
    return np.sin(2 * np.pi * frequency(t) * DURATION / np.log(10))


def run(seed=0, steps=400, **fit_options):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, DURATION, 400)
    y = chirp(t) + NOISE * rng.standard_normal(len(t))
    held_out = (t % 15 > 12) | (rng.uniform(size=len(t)) < 0.1)  # Six gaps, and scattered points.

    model = WarpedGP(torch.tensor(t[~held_out]), torch.tensor(y[~held_out])).double()
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (-objective(model(*model.train_inputs), model.train_targets)).backward()
        optimiser.step()
        schedule.step()
    fit = sde.SDEKernelFitter(mean="zero", **fit_options).fit(t[~held_out], y[~held_out])
    return Result(t, y, held_out, model.eval(), fit)


def draw(result, path):
    figure = Figure(figsize=(8, 6), layout="constrained")
    *panels, last = figure.subplots(3, sharex=True)
    grid, out = np.linspace(0, DURATION, 1500), result.held_out
    for axes, name in zip(panels, ("stationary", "warped"), strict=True):
        mean, deviation = result.predict(name, grid)
        axes.fill_between(grid, mean - 2 * deviation, mean + 2 * deviation, alpha=0.25, lw=0, label="2 sd")
        axes.plot(grid, mean, lw=1, label="prediction")
        axes.plot(result.t[~out], result.y[~out], ".", color="0.3", ms=3, label="training")
        axes.plot(result.t[out], result.y[out], ".", color="C3", ms=4, label="held out")
        axes.set(ylabel=f"y, {name} model", ylim=(-2.2, 2.2), xlim=(0, DURATION))
    panels[0].legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    with torch.no_grad():
        learnt = result.model.kernel.frequency * result.model.warp.speed(torch.tensor(grid))
    last.plot(grid, frequency(grid), "k--", lw=1, label="true")
    last.plot(grid, learnt, label="learnt: the kernel's frequency times the warp's speed")
    last.set(xlabel="time", ylabel="frequency")
    last.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--figure", help="draw the first series to this file")
    arguments = parser.parse_args()
    results = [run(seed) for seed in range(10)]
    for name in ("stationary", "warped"):
        errors, densities = np.transpose([result.score(name) for result in results])
        print(f"{name:>10}: error {errors.mean():.3f}, log-density {densities.mean():.3f} a point")
    wins = sum(result.score("warped")[1] > result.score("stationary")[1] for result in results)
    print(
        f"The warped model has the higher density on {wins} of {len(results)} series; the noise is {NOISE}."
    )
    if arguments.figure:
        draw(results[0], arguments.figure)


if __name__ == "__main__":
    main()
