"""The fitted rows less their mean: as the reference would show them, and against their predictions."""

from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.bayes.outliers import left_out, outlying_points
from gpytorch_sde.compiled.carma import innovations, smooth
from gpytorch_sde.data.design import Points
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.results.flaws import error_scale
from gpytorch_sde.results.points import fitted_mean
from gpytorch_sde.results.values import FitValues, series_of, standard_model


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of prediction of N points.

    Attributes:
        series: The points, aligned. All else is in their order.
        one_step: From all earlier points, over its standard deviation; an outlier has its wider noise.
        left_out: From all other points, in the caller's units.
        z: The same, over the standard deviation of an ordinary point.
        outlying: Which points the model takes for outliers.
    """

    series: StandardSeries
    one_step: np.ndarray
    left_out: np.ndarray
    z: np.ndarray
    outlying: np.ndarray


@dataclass(frozen=True, eq=False)
class Adjusted:
    """The fitted rows, in the caller's order, as one channel would show them at each covariate's mean.

    Attributes:
        rows: The row of each in the caller's data.
        t: The times, moved by the lags.
        signal: The values less their mean, scaled by the amplitudes.
        mean: The channel's own mean at those times.
        yerr: The error bars, scaled likewise.
    """

    rows: np.ndarray
    t: np.ndarray
    signal: np.ndarray
    mean: np.ndarray
    yerr: np.ndarray


def less_mean(fit: FitValues) -> StandardSeries:
    """Return the standard series with one column, the values less their fitted mean."""
    series = series_of(fit)
    left = fit.data.y[series.rows] - fitted_mean(fit, series.points)
    columns = (left / series.units.values[series.observation.band])[None]
    return replace(series, observations=replace(series.observations, columns=columns))


def adjusted(fit: FitValues, channel: int = 0) -> Adjusted:
    """Put all fitted rows on the clock, the scale and the level of one channel."""
    series, alignment = series_of(fit), fit.alignment
    rows, points = np.sort(series.rows), series.points.take(np.argsort(series.rows))
    band, own = series.observation.band_of[points.channel], series.observation.band_of[channel]
    t = points.t + (alignment.lag[own] - alignment.lag[band])
    scale = alignment.amplitude[own] / alignment.amplitude[band]
    typical = np.broadcast_to(points.covariates.mean(axis=1, keepdims=True), points.covariates.shape)
    signal = scale * (fit.data.y[rows] - fitted_mean(fit, points))
    yerr = 0 * t if fit.data.yerr is None else scale * error_scale(fit) * fit.data.yerr[rows]
    return Adjusted(rows, t, signal, fitted_mean(fit, Points(t, np.full(len(t), channel), typical)), yerr)


def one_step_errors(fit: FitValues) -> np.ndarray:
    """Build `SDEFit.residuals`."""
    errors, residuals = errors_of(fit), np.full(len(fit.data.t), np.nan)
    residuals[errors.series.rows] = errors.one_step
    return residuals


def errors_of(fit: FitValues) -> Errors:
    """Predict each point from the earlier ones, and from all others.

    A value less its prediction from all others is ``(C^-1 y)_n / (C^-1)_nn``, of variance ``1 / (C^-1)_nn``.
    """
    model, alignment = standard_model(fit)
    series = less_mean(fit).aligned(alignment)
    data, gain = series.observations, fit.alignment.amplitude[series.observation.band]
    (mean,), (variance,) = innovations(model.batch, data)
    pull, (precision,) = smooth(model.batch, data, np.ones(len(series), bool))
    error, spread, outlying = -pull[0, 0] / precision, precision**-0.5, outlying_points(series, alignment)
    if outlying.any():
        unit = series.units.values[series.observation.band] / (series.units.value * gain)
        own, ordinary = left_out(less_mean(fit), model.batch, alignment.take(None))
        order = series_of(fit).aligned_order(alignment)
        error, spread = own[0, order] * unit, ordinary[0, order] * unit
    return Errors(
        series,
        (data.columns[0] - mean) / np.sqrt(variance),
        series.units.value * gain * error,
        error / spread,
        outlying,
    )
