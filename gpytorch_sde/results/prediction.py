"""Predictions at new rows in O(N + M): of the chosen model, and averaged over the posterior."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.algebra.exposures import layers
from gpytorch_sde.bayes.ensemble import central
from gpytorch_sde.compiled.carma import Observations, smooth
from gpytorch_sde.data.arrays import as_numbers
from gpytorch_sde.data.design import Points
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.errors import InputError
from gpytorch_sde.results.coefficients import weights_given
from gpytorch_sde.results.members import Share, thinned_shares
from gpytorch_sde.results.mixture import mixture_quantiles
from gpytorch_sde.results.points import fitted_mean
from gpytorch_sde.results.residuals import less_mean
from gpytorch_sde.results.values import FitValues, series_of, standard_model, typical_error_variances

# The draws behind an interval: fewer for a long record, whose posterior is narrow.
_FEWEST_DRAWS, _MOST_DRAWS, _POINTS_TIMES_DRAWS = 32, 256, 1 << 19
# New rows are taken at least so many at a time, and so many smoothed numbers are held at once.
_NEW_ROWS, _NUMBERS = 1 << 13, 1 << 21
_LANES = 8
# The draws differ by far more than this relative error.
_TOLERANCE = 1e-5


def predict(fit: FitValues, points: Points, derivative: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation [M] of the signal under the chosen model, taken as known."""
    p, q = fit.model.order
    if not isinstance(derivative, Integral) or derivative < 0:
        raise InputError(f"derivative must be a whole number from 0, not {derivative!r}.")
    if p and derivative > p - q - 1:
        raise InputError(
            f"CARMA({p}, {q}) is too rough to have derivative {derivative}: fit an order with "
            f"p - q > {derivative}, such as order=({q + derivative + 1}, {q})."
        )
    if derivative and points.width is not None and points.width.any():
        raise InputError("A derivative is taken at an instant: leave out exposure.")
    mean = fitted_mean(fit, points, derivative)
    if not p or not mean.size:
        return mean, np.zeros(mean.size)
    series, (model, alignment) = less_mean(fit), standard_model(fit)
    shift, variance = np.empty((2, 1, 1, mean.size))
    for rows in _passes(points):
        found = _smoothed(
            series, model.batch, alignment.take(None), points.take(rows), derivative=int(derivative)
        )
        shift[..., rows], variance[..., rows] = found
    unit = series.units.values[series.observation.band_of[points.channel]] / series.units.time**derivative
    return mean + unit * shift[0, 0], unit * np.sqrt(variance[0, 0])


def predict_interval(
    fit: FitValues, points: Points, level: float, error_variance: np.ndarray | None
) -> np.ndarray:
    """Return the ends [2, M] of a central interval, over the draws of the models and over all coefficients.

    Args:
        fit: The fit.
        points: The new rows.
        level: The probability within the interval.
        error_variance: None for the signal alone. For a measurement, its squared error bar [M], which each
            draw scales, and to which it adds its white noise.
    """
    tails, count = central(level), int(np.clip(_POINTS_TIMES_DRAWS // fit.n, _FEWEST_DRAWS, _MOST_DRAWS))
    shares = thinned_shares(fit, count)
    ends, size = np.empty((2, len(points.t))), max(fit.n, _NEW_ROWS)
    for rows in (
        each[first : first + size] for each in _passes(points) for first in range(0, len(each), size)
    ):
        part, errors = points.take(rows), None if error_variance is None else error_variance[rows]
        baseline = series_of(fit).baseline_at(part)
        mean, deviation = np.hstack([_predictive(share, part, errors, baseline) for share in shares])
        ends[:, rows] = baseline + mixture_quantiles(mean, deviation, tails)
    return ends


def _passes(points: Points) -> list[np.ndarray]:
    """Return the new rows that are predicted together: all, unless their exposures overlap deeply."""
    return [np.arange(len(points.t))] if points.width is None else layers(points.t, points.width)


def _predictive(
    share: Share, part: Points, error_variance: np.ndarray | None, baseline: np.ndarray
) -> np.ndarray:
    """Return the mean above a baseline, and the deviation, under each draw; shape [2, S, M]."""
    series, models, alignments = share.series, share.models, share.alignments
    weights, roots = weights_given(series, models, alignments)
    unit = series.units.values[series.observation.band_of[part.channel]]
    regressors, (mean, variance) = series.regressors(part), np.empty((2, len(models), len(part.t)))
    step = _LANES * max(1, _NUMBERS // ((len(series) + len(part.t)) * (1 + len(regressors)) * _LANES))
    for draws in np.split(np.arange(len(models)), range(step, len(models), step)):
        smoothed, own = _smoothed(
            series, models.take(draws), alignments.take(draws), part, tolerance=_TOLERANCE
        )
        # What the process cannot imitate of each regressor carries the doubt about its weight.
        left = (regressors[:, None] - smoothed[1:]).swapaxes(0, 1)
        mean[draws] = smoothed[0] + (weights[draws, None] @ left)[:, 0]
        variance[draws] = own + np.square(roots[draws] @ left).sum(axis=1)
    if error_variance is not None:
        white = series.observation.white_variances(models.white_variance, alignments)
        scales = alignments.flaws.error_scale[:, None] if alignments.flaws else 1.0
        variance += white[:, part.channel] + np.square(scales / unit) * error_variance
    return np.array([series.baseline_at(part) - baseline + unit * mean, unit * np.sqrt(variance)])


def new_error_variances(fit: FitValues, points: Points, yerr: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the squared error bars [M] of new rows of this shape: as given, or typical of their channels."""
    if yerr is None:
        return typical_error_variances(fit)[points.channel]
    errors = as_numbers(yerr, "yerr")
    if errors.shape not in ((), shape) or not ((errors >= 0) & (errors < np.inf)).all():
        raise InputError(
            f"yerr must be one finite standard deviation, or one for each new row: shape {shape}."
        )
    return np.broadcast_to(errors**2, shape).ravel()


def _smoothed(
    series: StandardSeries, models: ModelBatch, alignments: Alignment, points: Points, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's posterior mean [c, S, M] and the variance [S, M], in the points' own bands."""
    data, model, count = series.observations, series.observation, len(points.t)
    t = np.append(data.t, (points.t - series.units.origin) / series.units.time)
    by_time = np.argsort(t, kind="stable")
    columns, errors = np.pad(data.columns, ((0, 0), (0, count))), np.pad(data.error_variance, (0, count))
    both = replace(model, channel=np.append(model.channel, points.channel)).reordered(by_time)
    width = None
    if data.width is not None or points.width is not None:
        known = np.zeros(len(series)) if data.width is None else data.width
        width = np.append(
            known, np.zeros(count) if points.width is None else points.width / series.units.time
        )[by_time]
    merged, order = both.merged(
        Observations(t[by_time], columns[:, by_time], errors[by_time], width), alignments
    )
    origins = by_time[order]
    means, variance = smooth(models, merged, origins < len(series), **options)
    places = np.empty_like(origins)
    np.put_along_axis(places, origins, np.arange(len(t)), axis=1)
    places, gain = places[:, len(series) :], alignments.amplitude[:, model.band_of[points.channel]]
    means = np.take_along_axis(means, places[None], axis=2)
    return gain * means, gain**2 * np.take_along_axis(variance, places, axis=1)
