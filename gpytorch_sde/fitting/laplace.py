"""The uncertainty of one maximum-likelihood model, at its own order."""

from collections.abc import Callable

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.bayes.bounds import Bounds
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.compiled.carma import Profile, profile

_DRAWS = 512
_CORRECTIONS = 40
# Points times corrections: a long record needs few, because its likelihood is nearly Gaussian.
_CORRECTION_BUDGET = 50_000
# The standard deviation, in the logarithm of a parameter, that holds directions which the data leave free.
_FREE_SPREAD = 2.0
_DIFFERENCE = 1e-4
# Over such a range of the logarithms, the likelihood of a long record is Gaussian.
_SMALL = 0.3


def laplace_ensemble(model: Model, bounds: Bounds, rng: np.random.Generator) -> Ensemble:
    """Draw models from a Laplace approximation in the logarithms of the parameters.

    The likelihood of a high order has curved ridges, which a Gaussian leaves. Metropolis steps with the
    same covariance bring the draws back to the true likelihood, times a wide Gaussian about the maximum.

    Args:
        model: A maximum of the likelihood, in standard units.
        bounds: The series and the limits of the fit.
        rng: The source of the draws.
    """
    p, q = model.order
    centre = model.batch.logs()[0]
    free = np.array([p > 0] * (1 + p + q) + [(bounds.options.noise or not p) and model.white_variance > 0])
    lower, upper = (np.ravel(limit).copy() for limit in bounds.box(model.order, centre[None]))
    lower[[0, -1]], upper[[0, -1]] = -np.inf, np.inf
    # The spare roots of a fixed order lie beyond the limits, and the data say nothing about them.
    free &= (centre >= lower - 1e-6) & (centre <= upper + 1e-6)
    lower, upper = np.minimum(lower, centre)[free], np.maximum(upper, centre)[free]

    def candidates(offsets: np.ndarray) -> ModelBatch:
        values = np.tile([*model.parameters, model.white_variance], (len(offsets), 1))
        values[:, free] *= np.exp(offsets)
        return ModelBatch(
            np.tile(model.order, (len(offsets), 1)), values[:, :-1].copy(), values[:, -1].copy()
        )

    def log_density(offsets: np.ndarray) -> np.ndarray:
        x = centre[free] + offsets
        value = profile(candidates(offsets), bounds.series.observations, tolerance=1e-6).log_likelihood
        value = value - 0.5 * np.square(offsets / _FREE_SPREAD).sum(axis=1)
        return np.where(((x >= lower) & (x <= upper)).all(axis=1), value, -np.inf)

    def slopes(offsets: np.ndarray) -> np.ndarray:
        at = candidates(offsets)
        return _log_gradient(at, profile(at, bounds.series.observations, gradient=True))[:, free]

    size = int(free.sum())
    offsets = np.zeros((_DRAWS, size))
    if size:
        factor = _covariance_factor(slopes, size)
        offsets = _corrected_draws(log_density, factor, len(bounds.series.rows), rng)
    draws = candidates(offsets)
    return Ensemble(draws.orders, draws.parameters, draws.white_variance, np.ones(_DRAWS))


def _log_gradient(at: ModelBatch, result: Profile) -> np.ndarray:
    gradient = np.column_stack(
        [result.gradient.parameters * at.parameters, result.gradient.white * at.white_variance]
    )
    return np.nan_to_num(gradient, nan=0.0, posinf=0.0, neginf=0.0)


def _covariance_factor(slopes: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Return a square root of the inverse curvature, from central differences of the gradient."""
    steps = np.full(size, _DIFFERENCE)
    for _ in range(3):
        ahead, behind = np.split(slopes(np.vstack([np.diag(steps), -np.diag(steps)])), 2)
        curvature = (behind - ahead) / (2 * steps[:, None])
        # The frequency of a sharp line is known far better than the first step assumes.
        scale = 1 / np.sqrt(np.abs(np.diag(curvature)) + _FREE_SPREAD**-2)
        steps = np.minimum(_DIFFERENCE, 0.03 * scale)
    values, vectors = np.linalg.eigh(0.5 * (curvature + curvature.T) * np.outer(scale, scale))
    precision = (vectors * np.maximum(values, 0.0)) @ vectors.T + np.diag((scale / _FREE_SPREAD) ** 2)
    values, vectors = np.linalg.eigh(precision)
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-12))


def _corrected_draws(
    log_density: Callable[[np.ndarray], np.ndarray], factor: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    size = len(factor)
    offsets = rng.standard_normal((_DRAWS, size)) @ factor.T
    if count > _CORRECTION_BUDGET and np.abs(offsets).max() < _SMALL:
        return offsets
    peak = log_density(np.zeros((1, size)))[0]
    density = log_density(offsets)
    # A Gaussian falls by a chi-square over 2. Draws far below that have left the ridge: pull them in.
    for _ in range(12):
        lost = ~(density > peak - 0.5 * size - 3 * np.sqrt(size) - 3)
        if not lost.any():
            break
        offsets[lost] *= 0.5
        density[lost] = log_density(offsets[lost])
    offsets[~np.isfinite(density)], density[~np.isfinite(density)] = 0.0, peak
    stride = 2.0 / np.sqrt(size)
    for _ in range(min(_CORRECTIONS, _CORRECTION_BUDGET // count)):
        proposed = offsets + stride * rng.standard_normal(offsets.shape) @ factor.T
        value = log_density(proposed)
        accept = value > density - rng.exponential(size=_DRAWS)
        offsets[accept], density[accept] = proposed[accept], value[accept]
        stride *= np.exp(2 * (accept.mean() - 0.3))
    return offsets
