"""A classifier of irregular series, with the smoothing layer and with linear interpolation.

    python -m examples.classifier [--figure docs/figures/classifier.png]

Each series holds one event of random start, length and height: flat, rising or falling. It is seen with noise
at 10 to 40 random times. Both front ends feed two channels on a grid to the same convolutional network: the
posterior mean and standard deviation, or the interpolated value and the distance to the nearest observation.
"""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

from gpytorch_sde.nn import SDESmoother

CLASSES, LONGEST, GRID = ("flat", "rising", "falling"), 40, torch.linspace(0, 1, 32)
FRONT_ENDS = ("smoother", "interpolation")


def make_series(count, noise, rng):
    """Return times, values, mask and labels."""
    mask = np.arange(LONGEST) < rng.integers(10, LONGEST + 1, (count, 1))
    t, labels = np.sort(np.where(mask, rng.uniform(size=mask.shape), 1.0)), rng.integers(3, size=count)
    phase = (t - rng.uniform(0.05, 0.25, (count, 1))) / rng.uniform(0.4, 0.7, (count, 1))
    shape = np.choose(labels[:, None], [np.ones_like(phase), phase, 1 - phase]) * ((phase > 0) & (phase < 1))
    y = rng.uniform(1.5, 2.5, (count, 1)) * shape + noise * rng.standard_normal(mask.shape)
    return torch.tensor(t).float(), torch.tensor(y * mask).float(), torch.tensor(mask), torch.tensor(labels)


def interpolate(t, y, mask):
    """Return straight lines between the observations, and the distance to the nearest in tenths."""
    after = torch.searchsorted(t, GRID.repeat(len(t), 1))
    left, right = (after - 1).clamp_min(0), after.minimum(mask.sum(-1, keepdim=True) - 1)
    back, forth = (GRID - t.gather(1, left)).abs(), (t.gather(1, right) - GRID).abs()
    weight = back / (back + forth).clamp_min(1e-9)
    return y.gather(1, left).lerp(y.gather(1, right), weight), 10 * back.minimum(forth)


class Classifier(nn.Module):
    def __init__(self, front_end):
        super().__init__()
        self.smoother = SDESmoother(timescale=0.15, noise=0.3) if front_end == "smoother" else None
        self.network = nn.Sequential(
            nn.Conv1d(2, 16, 5, padding=2),
            nn.SiLU(),
            nn.Conv1d(16, 16, 5, stride=2, padding=2),
            nn.SiLU(),
            nn.Conv1d(16, 16, 5, stride=2, padding=2),
            nn.SiLU(),
            nn.Flatten(),
            nn.Linear(4 * len(GRID), len(CLASSES)),
        )

    def channels(self, t, y, mask):
        if self.smoother is None:
            return interpolate(t, y, mask)
        mean, variance = self.smoother(t, y[..., None], mask, GRID)
        return mean[..., 0], variance[..., 0].sqrt()

    def forward(self, t, y, mask):
        return self.network(torch.stack(self.channels(t, y, mask), 1))


def run(seed=0, noise=0.7, steps=600):
    """Return each front end's trained model and its accuracy on 3,000 new series."""
    rng = np.random.default_rng(seed)
    training, (*new, labels) = make_series(1000, noise, rng), make_series(3000, noise, rng)
    batches, results = rng.integers(1000, size=(steps, 64)), {}
    for name in FRONT_ENDS:
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            model = Classifier(name)
        optimiser = torch.optim.Adam(model.parameters(), lr=5e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for rows in batches:
            *batch, targets = (tensor[rows] for tensor in training)
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(*batch), targets).backward()
            optimiser.step()
            schedule.step()
        with torch.no_grad():
            results[name] = model, (model(*new).argmax(-1) == labels).float().mean().item()
    return results


def draw(model, noise, path):
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    t, y, mask, labels = make_series(30, noise, np.random.default_rng(100))
    with torch.no_grad():
        (mean, deviation), lines = model.channels(t, y, mask), interpolate(t, y, mask)[0]
    for label, axes in enumerate(figure.subplots(1, 3, sharey=True)):
        k = labels.tolist().index(label)
        axes.fill_between(GRID, mean[k] - deviation[k], mean[k] + deviation[k], alpha=0.25, lw=0)
        axes.plot(GRID, mean[k], label="smoother, with 1 sd")
        axes.plot(GRID, lines[k], lw=1, label="interpolation")
        axes.plot(t[k, mask[k]], y[k, mask[k]], ".", color="0.2", label="observations")
        axes.set(title=CLASSES[label], xlabel="time")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--figure", help="draw what the network sees to this file")
    arguments = parser.parse_args()
    for noise in (0.2, 0.7):
        runs = [run(seed, noise) for seed in range(5)]
        smoother, lines = (np.array([100 * each[name][1] for each in runs]) for name in FRONT_ENDS)
        gain = smoother - lines
        print(
            f"noise {noise}: smoother {smoother.mean():.1f}%, interpolation {lines.mean():.1f}%, "
            f"difference {gain.mean():.1f} +- {gain.std(ddof=1) / len(gain) ** 0.5:.1f}"
        )
    if arguments.figure:
        draw(runs[0]["smoother"][0], noise, arguments.figure)


if __name__ == "__main__":
    main()
