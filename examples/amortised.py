"""A network learns to read off a series' model, from the likelihood alone.

    python -m examples.amortised [--figure docs/figures/amortised.png]

The series are noisy oscillators of random frequency, quality, variance and length, at random times. The
network never sees a true parameter. On new series it is compared with a maximum-likelihood fit of each.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

import gpytorch_sde as sde
from gpytorch_sde.errors import FitWarning
from gpytorch_sde.nn import SDELoss

LONGEST, NEIGHBOURS = 200, (1, 2, 4, 8)


@dataclass(frozen=True)
class Series:
    t: torch.Tensor
    y: torch.Tensor
    mask: torch.Tensor
    truth: sde.OscillatorKernel
    noise: torch.Tensor


def make_series(count, rng):
    def between(low, high):
        return torch.tensor(np.exp(rng.uniform(np.log(low), np.log(high), count)))

    truth = sde.OscillatorKernel(between(0.02, 0.3), between(0.5, 8), between(0.3, 3), batch_shape=[count])
    noise = between(0.02, 0.3)[:, None]
    t = torch.tensor(rng.exponential(size=(count, LONGEST)).cumsum(-1))
    mask = torch.arange(LONGEST) < torch.tensor(rng.integers(100, LONGEST + 1, (count, 1)))
    with torch.no_grad():
        y = sde.simulate(truth, t, noise, seed=int(rng.integers(2**31))).float()
    return Series(t, y * mask, mask, truth, noise)


class Reader(nn.Module):
    """Averages learnt functions of nearby pairs of points, and maps their logarithms to a model."""

    def __init__(self, outputs, width=32):
        super().__init__()
        self.lags = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Softmax(-1))
        nn.init.normal_(self.lags[0].weight, std=2.0)
        nn.init.normal_(self.lags[0].bias, std=2.0)
        self.head = nn.Sequential(
            nn.Linear(2 * width, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU(), nn.Linear(128, outputs)
        )

    def forward(self, t, y, mask):
        lags = torch.cat([t[:, k:] - t[:, :-k] for k in NEIGHBOURS], 1).float()
        real = torch.cat([mask[:, k:] for k in NEIGHBOURS], 1)
        squares = [torch.cat([(y[:, k:] + s * y[:, :-k]) ** 2 for k in NEIGHBOURS], 1) for s in (-1, 1)]
        weights = self.lags(lags.log1p()[..., None] - 1) * real[..., None]
        averages = torch.stack(squares, 1) @ weights / weights.sum(1, keepdim=True)
        return self.head(averages.log().flatten(1))


def train(loss, steps, rng):
    with torch.random.fork_rng():
        torch.manual_seed(int(rng.integers(2**31)))
        network = Reader(loss.num_outputs)
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    data = make_series(4096, rng)
    for _ in range(steps):
        rows = rng.choice(len(data.t), 32, replace=False)
        batch = data.t[rows], data.y[rows], data.mask[rows]
        optimiser.zero_grad()
        loss(network(*batch), *batch).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return network


def run(seed=0, steps=3000, held_out=200):
    """Return the log-likelihood per point, and the frequency, of each new series under three models."""
    rng, loss = np.random.default_rng(seed), SDELoss(p=2, timescale=2.0)
    network, new = train(loss, steps, rng), make_series(held_out, rng)
    y, counts = new.y.double().where(new.mask, torch.nan), new.mask.sum(-1).numpy()
    fitter = sde.SDEKernelFitter(order=(2, 0), selection="likelihood", mean="zero")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fits = [fitter.fit(*series) for series in zip(new.t, y, strict=True)]
    with torch.no_grad():
        kernel, noise = loss.decode(network(new.t, new.y, new.mask))
        scores = {
            "network": sde.log_likelihood(kernel, new.t, y, noise[:, None]).numpy() / counts,
            "maximum likelihood": np.array([fit.log_likelihood for fit in fits]) / counts,
            "true model": sde.log_likelihood(new.truth, new.t, y, new.noise).numpy() / counts,
        }
        frequencies = {
            "network": kernel.ar_rate[:, 0].numpy() / (2 * np.pi),
            "maximum likelihood": np.array([np.abs(fit.ar_roots).prod() ** 0.5 for fit in fits])
            / (2 * np.pi),
            "true model": new.truth.frequency.numpy(),
        }
    return scores, frequencies


def draw(scores, frequencies, path):
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.axline((0.1, 0.1), (0.2, 0.2), color="0.6", lw=1)
    for name, marker in (("network", "."), ("maximum likelihood", "+")):
        left.loglog(frequencies["true model"], frequencies[name], marker, ms=4, label=name)
    left.set(xlabel="true frequency", ylabel="estimated frequency", xlim=(0.01, 0.5), ylim=(0.01, 0.5))
    for axis in (left.xaxis, left.yaxis):
        axis.set_ticks([0.01, 0.03, 0.1, 0.3], ["0.01", "0.03", "0.1", "0.3"])
    left.minorticks_off()
    left.legend(frameon=False)
    gaps = [scores["maximum likelihood"] - scores[name] for name in ("network", "true model")]
    right.hist(gaps, 25, histtype="step", color=["C0", "0.4"], label=["network", "true model"])
    right.set(xlabel="nats a point below the series' own fit", ylabel="new series")
    right.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--figure", help="draw the result to this file")
    arguments = parser.parse_args()
    scores, frequencies = run()
    for name, values in scores.items():
        gap = scores["maximum likelihood"] - values
        print(f"{name:>18}: {values.mean():.4f} a point; gap {gap.mean():.4f}, at most {gap.max():.3f}")
    if arguments.figure:
        draw(scores, frequencies, arguments.figure)


if __name__ == "__main__":
    main()
