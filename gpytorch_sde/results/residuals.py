"""The fitted rows less their mean: as the reference would show them, and against their predictions."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpytorch_sde.compiled.carma import innovations, smooth
from gpytorch_sde.data.design import Points
from gpytorch_sde.data.inputs import as_dates
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.results.points import fitted_mean
from gpytorch_sde.results.values import FitValues, series_of, standard_model

if TYPE_CHECKING:
    from gpytorch_sde.results.diagnostics import Diagnostics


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
    t, scale = (
        points.t + (alignment.lag[own] - alignment.lag[band]),
        alignment.amplitude[own] / alignment.amplitude[band],
    )
    typical = np.broadcast_to(points.covariates.mean(axis=1, keepdims=True), points.covariates.shape)
    signal = scale * (fit.data.y[rows] - fitted_mean(fit, points))
    yerr = 0 * t if fit.data.yerr is None else scale * fit.data.yerr[rows]
    return Adjusted(rows, t, signal, fitted_mean(fit, Points(t, np.full(len(t), channel), typical)), yerr)


def one_step_errors(fit: FitValues) -> np.ndarray:
    """Build `SDEFit.residuals`."""
    model, alignment = standard_model(fit)
    series = less_mean(fit).aligned(alignment)
    mean, variance = innovations(model.batch, series.observations)
    residuals = np.full(len(fit.data.t), np.nan)
    residuals[series.rows] = (series.observations.columns[0] - mean[0]) / np.sqrt(variance[0])
    return residuals


def check_residuals(fit: FitValues) -> "Diagnostics":
    """Build `SDEFit.diagnostics`.

    A value less its prediction from all others is ``(C^-1 y)_n / (C^-1)_nn``, of variance ``1 / (C^-1)_nn``.
    """
    import pandas as pd

    from gpytorch_sde.results.diagnostics import diagnose

    data, (model, alignment) = fit.data, standard_model(fit)
    series = less_mean(fit).aligned(alignment)
    rows, band = series.rows, series.observation.band
    pull, (precision,) = smooth(model.batch, series.observations, np.ones(len(series), bool))
    error = -pull[0, 0] / precision
    expected = data.y[rows] - series.units.value * fit.alignment.amplitude[band] * error
    points = {
        "row": rows,
        "t": data.t[rows],
        "y": data.y[rows],
        "expected": expected,
        "z": error * np.sqrt(precision),
    }
    if data.origin is not None:
        points["date"] = as_dates(data.t[rows], data.origin, data.time_unit)
    points |= {labels.kind: labels.of_rows[rows] for labels in (data.bands, data.groups) if labels}
    errors, clock = one_step_errors(fit)[rows], series.observations.t
    return diagnose(
        errors,
        clock,
        pd.DataFrame(points),
        total_rows=len(data.t),
        cadence=series.cadence,
        fitted=sum(model.order),
    )
