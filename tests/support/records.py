"""Inputs that many tests share."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np


def base_input(seed=0, n=300):
    """Return (t, y, yerr) as arrays: an Ornstein-Uhlenbeck process at sorted uniform times on 0 to 1000.

    Its time scale is 20 and its variance 1; the white noise has a standard deviation of 0.1.
    """
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 1000, n))
    f = rng.standard_normal(n)
    for k, decay in enumerate(np.exp(-np.diff(t) / 20), start=1):
        f[k] = decay * f[k - 1] + np.sqrt(1 - decay**2) * f[k]
    return t, f + 0.1 * rng.standard_normal(n), np.full(n, 0.1)


@dataclass(frozen=True)
class HardCase:
    """A numerically hard zero-mean model, with data and its log-likelihood in 250-digit arithmetic."""

    name: str
    ar_roots: list
    ma_roots: list
    variance: float
    noise: float
    t: np.ndarray
    y: np.ndarray
    log_likelihood: float
    tolerance: float


def hard_cases():
    return [
        HardCase(
            case["name"],
            [complex(*root) for root in case["roots"]],
            [complex(*root) for root in case["ma_roots"]],
            case["variance"],
            case["noise_variance"],
            np.array(case["t"]),
            np.array(case["y"]),
            case["loglik"],
            1e-8 * max(1, abs(case["loglik"])) + 10 * case["sensitivity_y"],
        )
        for case in json.loads(Path(__file__).with_name("hard-cases.json").read_text())
    ]
