"""Quantiles of equally weighted mixtures of Gaussians: the posteriors of predictions and coefficients."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

_TOLERANCE = 1e-9
_MOST_STEPS = 80


def mixture_quantiles(means: np.ndarray, deviations: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return quantiles [len(levels), M] of M mixtures, with components along the first axis of [S, M]."""
    return np.array([_quantile(means, deviations, level) for level in levels])


def _quantile(means: np.ndarray, deviations: np.ndarray, level: float) -> np.ndarray:
    """Solve by Newton's method, which gives way to bisection wherever it leaves the bracket."""
    own = means + ndtri(level) * deviations
    lower, upper, x = own.min(axis=0), own.max(axis=0), own.mean(axis=0)
    tolerance = _TOLERANCE * (upper - lower + deviations.mean(axis=0)) + 4 * np.spacing(np.abs(x))
    deviations = np.maximum(deviations, 1e-3 * tolerance + np.finfo(float).tiny ** 0.25)
    rows = np.flatnonzero(upper - lower > tolerance)
    for _ in range(_MOST_STEPS):
        if not rows.size:
            break
        now, scale = x[rows], deviations[:, rows]
        z = (now - means[:, rows]) / scale
        excess = ndtr(z).mean(axis=0) - level
        density = (np.exp(-0.5 * np.minimum(z * z, 1000.0)) / scale).mean(axis=0) / np.sqrt(2 * np.pi)
        lower[rows], upper[rows] = (
            np.where(excess < 0, now, lower[rows]),
            np.where(excess < 0, upper[rows], now),
        )
        with np.errstate(all="ignore"):
            newton = now - excess / density
        inside = (newton >= lower[rows]) & (newton <= upper[rows])
        x[rows] = np.where(inside, newton, 0.5 * (lower[rows] + upper[rows]))
        rows = rows[np.abs(x[rows] - now) > tolerance[rows]]
    return x
