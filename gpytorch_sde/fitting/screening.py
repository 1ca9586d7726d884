"""Screening the measurements: which points may be outliers, and whether the error bars need a scale.

Outliers hide each other in the white noise of a fit, so the screening starts generously, from a running
median, and simple models then clear what they can explain. A sampler has the last word on what is left.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import log

import numpy as np
from scipy.special import expit

from gpytorch_sde.algebra.batch import VARIANCE, Model, ModelBatch
from gpytorch_sde.bayes.observation_space import Doubts
from gpytorch_sde.bayes.outliers import LEAST_WIDTH, left_out, log_odds, outlying_points
from gpytorch_sde.compiled.carma import maximise, profile
from gpytorch_sde.data.error_bars import rounding_variances
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.observation import Alignment, Flaws, Suspects
from gpytorch_sde.data.periodogram import affordable
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.fitting.cycle_search import Fold
from gpytorch_sde.fitting.events import in_events, on_edges, repeating
from gpytorch_sde.fitting.search import Start, first_start
from gpytorch_sde.maxima.bounds import bounds_for
from gpytorch_sde.maxima.pilot import pilot_models

_LEAST_POINTS = 12
# Distances from the running median, in robust standard deviations, that are set aside at first.
_GENEROUS = 4.5
# The same, from the median of all values.
_ABSURD = 20.0
# More outliers than this share are no outliers, but values that are not Gaussian.
_MOST = 0.15
# The log-odds from which a point is a suspect.
_SUSPECT = log(0.02)
# The gain in log-likelihood from which the scale of the error bars is sampled, and the limits of that scale.
_SCALE_GAIN, _SCALES = 3.0, (0.01, 30.0)
# A change that is worth fitting again: in the sum of the squares of what was set aside, and in the log of the
# scale.
_CHANGED_MISFIT, _CHANGED_SCALE = 50.0, 0.2
_PILOTS, _PASSES = 5, 6


@dataclass(frozen=True, eq=False)
class Screening:
    """What is thought of the measurements so far.

    Attributes:
        series: With its suspects.
        start: With the likeliest flaws.
        doubts: What a sampler should weigh.
        protected: Which points belong to events, and so are no outliers; shape [N].
        repeats: Frequencies at which such events repeat.
        changed: Whether the last review changed enough to call for a new search.
    """

    series: StandardSeries
    start: Start
    doubts: Doubts
    protected: np.ndarray
    repeats: tuple[float, ...] = ()
    changed: bool = False


def screen(data: Inputs, series: StandardSeries) -> Screening:
    """Align a series, and find its gross flaws under simple models."""
    options, flaws = series.options, None
    if _seeks_outliers(series) and len(suspects := _far_from_median(series)):
        series = standardise(data, options, series.suspecting(suspects).callers_suspects)
        flaws = Flaws(np.ones(()), np.ones(len(suspects), bool))
    doubts = Doubts(rounding=rounding_variances(data, series)) if options.doubts_errors else Doubts()
    screening = Screening(series, first_start(data, series, flaws), doubts, np.zeros(len(series), bool))
    too_large = options.doubts_errors and series.typical_error_variances.max() > 0.5 * series.roughness
    for _ in range(_PILOTS if flaws or too_large else 0):
        model = pilot_models(screening.series.aligned(screening.start.alignment))[0]
        screening = _in_new_units(data, reviewed(screening, model.batch, screening.start.alignment))
        if not screening.changed:
            break
    return screening


def reviewed(
    screening: Screening, models: ModelBatch, alignment: Alignment, fold: Fold | None = None
) -> Screening:
    """Judge the error bars and every point afresh, under one model and, if that has a cycle, its fold."""
    series, before = screening.series, alignment.flaws.error_scale if alignment.flaws else 1.0
    scale, free = 1.0, False
    if series.options.doubts_errors and series.observations.error_variance.any():
        scale, free = _error_scale(series, models.model(0), alignment, fold)
    doubts, changed = replace(screening.doubts, error_scale=free), abs(log(scale / before)) > _CHANGED_SCALE
    screening = replace(
        screening, start=replace(screening.start, alignment=alignment), doubts=doubts, changed=changed
    )
    if _seeks_outliers(series):
        screening = _with_outliers(screening, models, fold)
    flaws = screening.start.alignment.flaws
    outlying = flaws.outlying if flaws else np.empty(0, bool)
    flaws = Flaws(np.array(scale), outlying) if free or outlying.size else None
    # The noises that suited other error bars no longer hold.
    excess = alignment.excess * (not changed)
    return replace(
        screening, start=replace(screening.start, alignment=replace(alignment, excess=excess, flaws=flaws))
    )


def _seeks_outliers(series: StandardSeries) -> bool:
    return series.options.seeks_outliers and len(series) >= _LEAST_POINTS + len(series.design.terms)


def _far_from_median(series: StandardSeries) -> Suspects:
    """Return the points that are far from the median of their six neighbours in their own channel."""
    values, errors = series.observations.columns[0], series.observations.error_variance
    offsets, z = np.zeros((2, len(series)))
    for channel in range(len(series.observation.band_of)):
        rows = np.flatnonzero(series.observation.channel == channel)
        if len(rows) >= 7:
            windows = np.lib.stride_tricks.sliding_window_view(np.pad(values[rows], 3, mode="reflect"), 7)
            offsets[rows] = values[rows] - np.median(np.delete(windows, 3, axis=1), axis=1)
            # Unlike the median, this quantile is not zero for coarsely rounded values.
            if scatter := np.quantile(np.abs(offsets[rows]), 0.75) / 1.15:
                z[rows] = np.abs(offsets[rows]) / np.sqrt(
                    scatter**2 + np.maximum(errors[rows] - np.median(errors[rows]), 0)
                )
            # A longer run of absurd values is its own running median.
            away = values[rows] - np.median(values[rows])
            if spread := np.quantile(np.abs(away), 0.75) / 1.15:
                absurd = np.abs(away) > _ABSURD * spread
                offsets[rows[absurd]], z[rows[absurd]] = (
                    away[absurd],
                    np.maximum(z[rows], np.abs(away) / spread)[absurd],
                )
    rows = np.flatnonzero(z > max(_GENEROUS, np.quantile(z, 1 - _MOST)))
    return Suspects(rows, np.abs(offsets[rows]))


def _with_outliers(screening: Screening, models: ModelBatch, fold: Fold | None) -> Screening:
    """Set each point's state from its odds until none changes, and keep the doubtful ones as suspects."""
    series, alignment, protected = screening.series, screening.start.alignment, screening.protected.copy()
    scale, repeats = alignment.flaws.error_scale if alignment.flaws else np.ones(()), screening.repeats
    first = outlying = outlying_points(series, alignment)
    rounding = np.broadcast_to(screening.doubts.rounding, series.observation.band_of.shape)[
        series.observation.channel
    ]
    for remaining in reversed(range(_PASSES)):
        (errors,), (spread,) = left_out(series, models, alignment.take(None))
        spread = np.maximum(spread, np.sqrt(rounding))
        z = np.nan_to_num(errors / spread)
        if fold is not None:
            gain = alignment.amplitude[series.observation.band]
            protected |= on_edges(fold.phase, gain * fold.values, errors) & (np.abs(z) > LEAST_WIDTH)
        odds = np.where(protected, -np.inf, log_odds(z, outlying))
        # A point that stands out drags the predictions of its neighbours with it, so they wait their turn.
        size = np.pad(np.abs(z) * ~outlying * ~protected, 1)
        wanted = (odds > 0) & (outlying | (size[1:-1] >= np.maximum(size[:-2], size[2:])))
        settled, outlying = np.array_equal(wanted, outlying), wanted
        rows = np.flatnonzero(odds > _SUSPECT)
        series = series.suspecting(Suspects(rows, np.maximum(np.abs(errors), LEAST_WIDTH * spread)[rows]))
        alignment = replace(alignment, flaws=Flaws(scale, outlying[rows]))
        if settled or not remaining:
            break
    if outlying.any():
        events, found = _events(series, models, alignment, np.nan_to_num(errors) * outlying)
        protected, repeats = protected | events, repeats + found
    if np.mean(outlying & ~protected) > _MOST:
        protected[:] = True
    kept, own = ~protected[rows], series.observation.suspects
    series, outlying = series.suspecting(Suspects(rows[kept], own.deviations[kept])), outlying & ~protected
    alignment = replace(alignment, flaws=Flaws(scale, outlying[rows[kept]]))
    # The odds are those of one model, so a sampler starts from milder ones.
    doubts = replace(screening.doubts, chances=expit(odds[rows[kept]] / 2).clip(0.05, 1 - 1e-6))
    changed = (
        screening.changed
        or np.square(np.maximum(np.abs(z), LEAST_WIDTH))[outlying != first].sum() > _CHANGED_MISFIT
    )
    return Screening(
        series, replace(screening.start, alignment=alignment), doubts, protected, repeats, changed
    )


def _events(
    series: StandardSeries, models: ModelBatch, alignment: Alignment, sizes: np.ndarray
) -> tuple[np.ndarray, tuple[float, ...]]:
    """Return which points belong to events, and the frequencies at which events repeat."""
    order = series.aligned_order(alignment)
    data, sizes = series.aligned(alignment).observations, sizes[order]
    found, repeats = in_events(models, data, sizes), list[float]()
    highest = (
        affordable(data.t, 10 * series.cadence.max_frequency)
        if series.cadence.grid_step is None
        else series.cadence.max_frequency
    )
    for sign in (-1, 1):
        marked = np.sign(sizes) == sign
        while repeat := repeating(data.t, marked, highest):
            found, marked = found | repeat[1], marked & ~repeat[1]
            repeats.append(repeat[0])
    return found[np.argsort(order)], tuple(repeats)


def _error_scale(
    series: StandardSeries, model: Model, alignment: Alignment, fold: Fold | None
) -> tuple[float, bool]:
    """Return the best scale of the error bars at one model's order, and whether it gains enough.

    The engine finds the best factor on a whole covariance in closed form. With the variance of the process
    free, that is the factor on the squared error bars.
    """
    held, flaws = 1.0, alignment.flaws
    if flaws is not None:
        held, flaws = float(flaws.error_scale), replace(flaws, error_scale=np.ones(()))
    if fold is not None:
        series = series.less(alignment.amplitude[series.observation.band] * fold.values)
    given = series.aligned(replace(alignment, flaws=flaws))
    bare = series.aligned(replace(alignment, excess=0 * alignment.excess, flaws=flaws))
    x = np.tile(model.batch.logs(), (3, 1))
    x[:, -1] = np.log(np.maximum(model.white_variance + np.array([0.0, 0.1, 0.5]) * given.roughness, 1e-12))
    lower, upper = (
        np.broadcast_to(limit, x.shape).copy()
        for limit in bounds_for(given, series.options).box(model.order, x)
    )
    climb = partial(
        maximise, model.order, lower=lower, upper=upper, tolerance=0.01 / len(series), iterations=60
    )
    plain = climb(x.clip(lower, upper), given.observations).log_likelihood.max()
    x[:, [VARIANCE, -1]] -= 2 * log(held)
    lower[0, -1] = upper[0, -1] = log(1e-12)
    scaled = climb(x.clip(lower, upper), bare.observations, rescale=True)
    # Where white noise could stand in for the error bars, their scale is taken without it.
    best = (scaled.log_likelihood + np.array([2.0, 0.0, 0.0])).argmax()
    if not scaled.log_likelihood[best] > plain + _SCALE_GAIN:
        return 1.0, False
    squared = profile(ModelBatch.from_logs(model.order, scaled.x), bare.observations, rescale=True).scale[
        best
    ]
    return float(np.clip(np.sqrt(squared), *_SCALES)), True


def _in_new_units(data: Inputs, screening: Screening) -> Screening:
    """Standardise again, so that just the present suspects have no say in the units."""
    old, start = screening.series, screening.start
    new = standardise(data, old.options, old.callers_suspects)
    alignment = new.units.inverse().of_alignment(old.units.of_alignment(start.alignment))
    models = [model.scaled((old.units.value / new.units.value) ** 2) for model in start.models]
    rounding = (
        screening.doubts.rounding * np.square(old.units.values / new.units.values)[new.observation.band_of]
    )
    return replace(
        screening,
        series=new,
        start=Start(alignment, models),
        doubts=replace(screening.doubts, rounding=rounding),
    )
