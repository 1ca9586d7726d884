"""Order (1, 0), the damped random walk, by the shortest route: surveys fit it millions of times."""

from functools import partial
from math import exp, inf, log

import numpy as np

from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.compiled.carma import maximise
from gpytorch_sde.maxima.bounds import Bounds

# All lanes wait for the slowest, so they stop early; only the leader goes on, if it has to.
_FIRST_ITERATIONS = 9
_TOLERANCE = 1e-8
# The white noise of each start as a share of the roughness. Those at zero stay there, since in a logarithm
# the way to a maximum at zero is endless.
_NOISE_SHARES = (0.3, 0.3, 0.003, 0.1, 0.0, 0.02, 0.5, 0.9)


def first_order_maximum(bounds: Bounds) -> Model:
    """Return the maximum-likelihood model. Without error bars its variance is 1, for `evaluate` to scale."""
    series, tolerance = bounds.series, bounds.options.tolerance or _TOLERANCE
    lower, upper = bounds.box((1, 0))
    starts, ceilings = _starts(bounds), upper
    if bounds.options.noise:
        ceilings = np.array([upper if share else (*upper[:-1], lower[-1]) for share in _NOISE_SHARES])
    run = partial(
        maximise, (1, 0), data=series.observations, lower=lower, rescale=series.profiled, tolerance=tolerance
    )
    maxima = run(starts, upper=ceilings, iterations=_FIRST_ITERATIONS)
    scores, ended = maxima.log_likelihood.tolist(), maxima.converged.tolist()
    best = scores.index(max(scores))
    converged = any(done and score > scores[best] - 1e-7 for done, score in zip(ended, scores, strict=True))
    if not converged:
        maxima = run(maxima.x[best], upper=upper, iterations=300)
        best, converged = 0, bool(maxima.converged[0])
    variance, rate, noise = map(exp, maxima.x[best].tolist())
    return Model((1, 0), np.array([variance, rate]), noise, float(maxima.log_likelihood[best]), converged)


def _starts(bounds: Bounds) -> np.ndarray:
    """Return eight starts: some near the estimate by moments, the rest from under a step to the duration."""
    series = bounds.series
    errors = float(series.observations.error_variance.sum()) / len(series.rows)
    variance, roughness = max(1 - errors, 0.05), series.roughness
    # Over exponential steps of mean 1, the process adds variance / (1 + time scale) to the roughness.
    guess = min(max(variance / max(roughness - errors, 0.02 * roughness) - 1, 0.5), series.duration)
    scales = (
        0.03,
        0.3,
        0.7 * guess,
        1.1 * guess,
        guess,
        guess,
        3 * guess,
        (4 * guess * series.duration) ** 0.5,
    )
    return np.array(
        [
            (log(variance), -log(scale), log(share * roughness) if share else -inf)
            for scale, share in zip(scales, _NOISE_SHARES, strict=True)
        ]
    )
