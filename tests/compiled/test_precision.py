"""The likelihood and its gradient against high-precision arithmetic, on both sides of the paths' border."""

import numpy as np
import pytest
import torch

import gpytorch_sde as sde
from gpytorch_sde import engine
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Structure
from tests.support.precise import Precise, log_likelihood_gradient
from tests.support.processes import carma, learnable, pair, random_roots
from tests.support.records import hard_cases


def test_hard_cases():
    cases = hard_cases()
    assert len(cases) == 44
    for case in cases:
        kernel = sde.CARMAKernel.from_roots(case.ar_roots, case.ma_roots, case.variance)
        value = sde.log_likelihood(kernel, case.t, case.y, case.noise).item()
        assert abs(value - case.log_likelihood) <= case.tolerance, case.name


def family(rng):
    """Return a function from a hardness in 0..1 to (process, t, y, noise), for a random way of being hard."""
    way, p = rng.choice(["close", "dense", "narrow", "spread"]), rng.integers(4, 8)
    q = rng.integers(0, p - 1) * rng.integers(2)
    base, steps, draws = (
        np.exp(rng.normal(-0.3, 0.5, 1 + p + q)),
        rng.exponential(size=30),
        rng.normal(size=30),
    )
    noise = rng.choice([0.0, 1e-8, 1e-4]) if way != "close" else 10 ** rng.uniform(-6, -1)
    if rng.random() < 0.3:
        steps[:] = 0.7

    def at(hardness):
        parameters, t, dampings = base.copy(), np.cumsum(steps), 1 + (p + 1) // 2
        if way == "close":
            parameters[[2, dampings + 1]] = parameters[[1, dampings]] * (1 + 10 ** (-7 * hardness))
        elif way == "dense":
            t *= 10 ** (0.5 - 3 * hardness)
        elif way == "narrow":
            parameters[dampings : 1 + p] *= 10 ** (-9 * hardness)
        else:
            parameters[1:dampings] *= np.logspace(-4 * hardness, 2 * hardness, dampings - 1)
        process, t = Process(Structure.carma(p, q), torch.tensor(parameters)), torch.tensor(t)
        return process, t, engine.colour(process, t, torch.tensor(draws), float(noise)), float(noise)

    return at


def border(at, routes):
    """Return the last case on the fast path and the first on the exact one; the ends if there is none."""
    easy, hard = 0.0, 1.0
    for _ in range(7):
        middle = (easy + hard) / 2
        engine.log_likelihood(*at(middle))
        easy, hard = (easy, middle) if routes[-1][0] else (middle, hard)
    return at(easy), at(hard)


@pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.PrecisionWarning")
def test_values_and_gradients_at_the_border(routes):
    rng, paths = np.random.default_rng(7), []
    for number in range(40):
        for process, t, y, noise in border(family(rng), routes):
            process, y = learnable(process), y.requires_grad_()
            value = engine.log_likelihood(process, t, y, noise)
            paths.append(routes[-1][0])
            value.backward()
            parameters, data = process.parameters.detach(), (t, y.detach(), noise)
            expected = Precise.from_parameters(process.structure, parameters).log_likelihood(*data)
            rounding = 2.0**-52 * (y.grad * y).abs().sum().item()
            assert abs(value.item() - expected) <= 1e-8 * max(1, abs(expected)) + rounding
            if number < 12:
                slopes = log_likelihood_gradient(process.structure, parameters, *data) * parameters.numpy()
                error = np.abs((process.parameters.grad * parameters).numpy() - slopes).max()
                assert error <= 1e-5 * max(1, np.abs(slopes).max()) + 100 * rounding
    assert 30 <= sum(paths) <= 50


def test_ordinary_models_stay_on_the_fast_path(routes, rng):
    t = torch.tensor(np.cumsum(rng.exponential(size=500)))
    lines = [root for k in range(4) for root in pair(0.1 + 0.05 * k, 0.5 + 0.8 * k)]
    named = [carma([-0.3] * 2), carma(pair(1e-4, 1.0)), carma(lines), carma([-1e-3]), carma([-1e-3, -3.0])]
    for process in named + [
        carma([*lines[: p - 1], -0.4], random_roots(rng, p - 1)) for p in (1, 3, 5, 7, 9)
    ]:
        y = engine.colour(process, t, torch.tensor(rng.normal(size=500)), 0.01)
        engine.log_likelihood(process, t, y, 0.01)
    assert not any(exact for exact, _ in routes)


@pytest.mark.parametrize(
    ("order", "parameters", "noise"),
    [
        # Sharp lines side by side, and a broad section that would only follow them.
        ((8, 0), [0.02, 0.9999995, 1.0000002, 1.00002, 2.2, 1.2e-5, 1.2e-5, 5e-4, 35.0], 2e-16),
        # Zeros that all but cancel one of two close double roots.
        ((4, 2), [1.0, 0.2000000000024, 0.199, 1.0, 0.99999, 0.2, 1.0], 0.01),
        # Two real roots of one factor, which the other factors weigh very differently.
        ((8, 0), [1.0, 0.68, 0.58, 1.77, 2.26, 0.38, 0.13, 1.21, 1.24], 1e-10),
    ],
)
def test_hidden_cancellations(order, parameters, noise, rng):
    structure, t = Structure.carma(*order), np.sort(rng.uniform(0, 60, 30))
    process = learnable(Process(structure, torch.tensor(parameters, dtype=torch.float64)))
    value = engine.log_likelihood(process, torch.tensor(t), torch.tensor(np.sin(t)), noise)
    value.backward()
    expected = Precise.from_parameters(structure, parameters).log_likelihood(t, np.sin(t), noise)
    slopes = log_likelihood_gradient(structure, parameters, t, np.sin(t), noise) * parameters
    assert value.item() == pytest.approx(expected, rel=1e-8)
    error = (process.parameters.grad * process.parameters).detach().numpy() - slopes
    assert np.abs(error).max() < 1e-6 * np.abs(slopes).max()
