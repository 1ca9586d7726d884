"""Time the neural loss with its backward pass beside batched dense GPyTorch, and print the ratio.

    python examples/benchmarks/neural.py [--quick]

There are 256 series of 500 points, each with its own model of order 4, on one thread. The dense side gets the
same covariance as two damped cosines from stock kernels, and Cholesky factors, in chunks that fit in memory.
"""

import argparse
import math
import time

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import CosineKernel, MaternKernel, ScaleKernel

from gpytorch_sde import CARMAKernel
from gpytorch_sde.nn import SDELoss

CHUNK = 16


def dense_model(count):
    """The sum of two damped cosines, with white noise, for each series."""
    batch = {"batch_shape": torch.Size([count])}
    terms = [ScaleKernel(MaternKernel(0.5, **batch) * CosineKernel(**batch), **batch) for _ in range(2)]
    return (terms[0] + terms[1]).double(), gpytorch.likelihoods.GaussianLikelihood(**batch).double()


def dense_step(models, t, y):
    total = 0.0
    with gpytorch.settings.fast_computations(False, False, False):
        for (kernel, likelihood), times, values in zip(models, t.split(CHUNK), y.split(CHUNK), strict=True):
            prior = gpytorch.distributions.MultivariateNormal(0 * values, kernel(times.unsqueeze(-1)))
            loss = -likelihood(prior).log_prob(values).sum() / y.numel()
            loss.backward()
            total += loss.item()
    return total


def same_model(loss, model, decay, frequency, variance, noise):
    """Set a dense model to these two terms, and return the outputs for the same CARMA(4, 3) process."""
    kernel, likelihood = model
    likelihood.noise = noise
    for k, term in enumerate(kernel.kernels):
        matern, cosine = term.base_kernel.kernels
        term.outputscale, matern.lengthscale = variance[:, k], 1 / decay[:, k, None, None]
        cosine.period_length = math.pi / frequency[:, k, None, None]
    default, white = loss.decode(torch.zeros(loss.num_outputs))
    origin = torch.cat([default.process().parameters.detach(), white[None]])
    rows = []
    for c, d, a, white in zip(decay.numpy(), frequency.numpy(), variance.numpy(), noise, strict=True):
        # Each spectrum is a c (w^2 + r^2) / ((w^2 - r^2)^2 + 4 c^2 w^2); the sum's zeros give the MA roots.
        r2 = c**2 + d**2
        above = [a[k] * c[k] * np.array([1, r2[k]]) for k in range(2)]
        below = [[1, 4 * c[k] ** 2 - 2 * r2[k], r2[k] ** 2] for k in range(2)]
        squares = np.roots(np.convolve(above[0], below[1]) + np.convolve(above[1], below[0])).astype(complex)
        carma = CARMAKernel.from_roots([*(-c + 1j * d), *(-c - 1j * d)], -np.sqrt(-squares), a.sum())
        rows.append((torch.cat([carma.process().parameters.detach(), white]) / origin).log())
    return torch.stack(rows)


def best_time(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return min(times), value


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="16 series of 100 points, to check the script")
    count, length = (CHUNK, 100) if parser.parse_args().quick else (256, 500)
    torch.set_num_threads(1)
    generator = torch.Generator().manual_seed(0)

    def uniform(low, high, *shape):
        return low + (high - low) * torch.rand(shape, generator=generator, dtype=torch.float64)

    t, y = uniform(0, 2, count, length).cumsum(-1), uniform(-2, 2, count, length)
    loss, models = SDELoss(4, 3), [dense_model(CHUNK) for _ in range(count // CHUNK)]
    outputs = torch.cat(
        [
            same_model(
                loss,
                model,
                decay=uniform(0.05, 0.5, CHUNK, 2),
                frequency=uniform(0.3, 0.9, CHUNK, 2) + torch.tensor([0.0, 1.2]),
                variance=uniform(0.3, 1, CHUNK, 2),
                noise=uniform(0.05, 0.3, CHUNK, 1),
            )
            for model in models
        ]
    ).requires_grad_()

    def step():
        value = loss(outputs, t, y)
        value.backward()
        return value.item()

    ours, value = best_time(step, 20)
    theirs, expected = best_time(lambda: dense_step(models, t, y), 2)
    if not math.isclose(value, expected, rel_tol=1e-7):
        raise SystemExit(f"The losses differ: {value} against {expected}.")
    print(f"{count} series of {length} points, p = 4, loss and backward pass")
    print(f"SDELoss {1e3 * ours:.1f} ms, dense GPyTorch {1e3 * theirs:.0f} ms: ratio {theirs / ours:.0f}")


if __name__ == "__main__":
    main()
