"""Fit CARMA(p, p - 2) models to exp(-u²/2), and print the table in gpytorch_sde/algebra/gaussian.py.

    python examples/gaussian_table.py

Each is a least-squares fit, whose errors Lawson's reweighting then levels.
"""

import numpy as np
from scipy.optimize import least_squares

from gpytorch_sde.algebra.polynomials import roots_from_factors
from gpytorch_sde.algebra.residues import residues

LAGS = np.linspace(0, 12, 361)
FINE = np.linspace(0, 40, 40_001)


def errors(logs: np.ndarray, p: int, lags: np.ndarray = LAGS) -> np.ndarray:
    ar, ma = (roots_from_factors(np.exp(part)[None]) for part in np.split(logs, [p]))
    weights = residues(ar, ma)[0]
    return (np.exp(lags[:, None] * ar) @ weights).real / weights.sum().real - np.exp(-0.5 * lags**2)


def start(p: int) -> np.ndarray:
    """Return poles evenly along a vertical line, and zeros where the Gaussian spectrum has died away."""
    poles = -0.85 * np.sqrt(p) + 2.6j / np.sqrt(p) * (np.arange(p // 2) + 0.5)
    zeros = 2.1 * np.sqrt(p) * np.geomspace(1, 2, p // 2)[:-1]
    return np.log(np.r_[np.abs(poles), -poles.real / np.abs(poles), zeros, np.full(len(zeros), 0.1)])


def fit(p: int) -> np.ndarray:
    logs = start(p)
    weights, found = np.ones(len(LAGS)), []
    for _ in range(12):
        scale = np.sqrt(weights) / np.abs(errors(logs, p)).max()
        logs = least_squares(
            lambda x, w=scale: w * errors(x, p), logs, bounds=(-7, 4), max_nfev=400, x_scale="jac"
        ).x
        found.append((np.abs(errors(logs, p)).max(), logs))
        weights *= np.abs(errors(logs, p)) ** 0.7
        weights = weights / weights.mean() + 1e-3
    return min(found, key=lambda each: each[0])[1]


if __name__ == "__main__":
    for p in range(2, 11, 2):
        factors = np.array([float(f"{x:.12g}") for x in np.exp(fit(p))])
        print(
            f"{1.05 * np.abs(errors(np.log(factors), p, FINE)).max():.1e}: {tuple(factors.tolist())},",
            flush=True,
        )
