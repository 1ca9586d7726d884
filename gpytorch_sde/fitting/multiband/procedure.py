"""A joint fit from start to end: align the bands, fit them as one series, and repeat while that gains."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.bayes.bounds import Bounds
from gpytorch_sde.compiled.carma import profile
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.errors import FitWarning, SDEWarning
from gpytorch_sde.fitting.ladder import Ladder
from gpytorch_sde.fitting.multiband import search
from gpytorch_sde.fitting.multiband.inputs import BandInputs, BandOptions
from gpytorch_sde.fitting.multiband.likelihood import JointLikelihood
from gpytorch_sde.fitting.multiband.result import BandDraws, MultibandFit
from gpytorch_sde.fitting.multiband.sampler import Draws, sample, split_into_modes
from gpytorch_sde.fitting.multiband.standard import Alignment, StandardBands
from gpytorch_sde.fitting.procedure import fit_series
from gpytorch_sde.fitting.result import SDEFit
from gpytorch_sde.fitting.selection import select
from gpytorch_sde.options import FitOptions

_HANDED_ON = 6
_ROUNDS = 3
# The gain in log-likelihood for which the fit is repeated: by evidence, and by the other selections.
_WORTH_A_SAMPLER, _WORTH_A_LADDER = 2.0, 0.1
# The log of the odds, 20 to 1, under which a band is not shown to follow the others.
_UNCONVINCING = 3.0


@dataclass(frozen=True, eq=False)
class _Review:
    """The bands' parameters, looked at afresh under one model.

    Attributes:
        likelihood: The joint likelihood at the model's order.
        draws: From its posterior.
        resolution: The least distance between modes of a lag, in standard units.
        best: The maximum within the most probable mode of the lags.
        gain: What the alignment in use loses against that; infinite if its mode is improbable.
    """

    likelihood: JointLikelihood
    draws: Draws
    resolution: float
    best: search.Maximum
    gain: float


def fit_bands(data: BandInputs, options: BandOptions) -> tuple[MultibandFit, list[SDEWarning]]:
    """Fit several bands together, and return the warnings for the caller to raise."""
    bands = StandardBands(data, options)
    alignment, known = _rough_alignment(bands)
    worthwhile = _WORTH_A_SAMPLER if options.selection == "evidence" else _WORTH_A_LADDER
    for rounds_left in reversed(range(_ROUNDS)):
        series = bands.series(alignment)
        merged, warnings = fit_series(data, options, options.progress, series, known)
        # White noise has no lags, so the best process stands in for it.
        found = [merged.model] * (merged.order[0] > 0) + _leading(merged.rungs, options, merged.n)
        known = [model.rescaled(1 / series.time_unit, 1 / series.value_unit, merged.n) for model in found]
        review = _review(bands, known[0], alignment)
        if review.gain < worthwhile or not rounds_left:
            break
        alignment = review.likelihood.alignment(review.best.point)
    if review.gain >= _WORTH_A_SAMPLER:
        message = "The bands' parameters and the order have not settled on each other. Try a fixed order."
        warnings.append(FitWarning(message))
    fit = _result(bands, merged, alignment, review)
    warnings += [FitWarning(message) for message in _concerns(fit, review)]
    return replace(fit, warnings=tuple(map(str, warnings))), warnings


def _rough_alignment(bands: StandardBands) -> tuple[Alignment, list[Model]]:
    """Align the bands under a model of the best band, and then under quick models of them all.

    The best models are handed on from each step to the next. One band shows a weak line better than all
    together do if they were observed at once, since most innovations are then only noise between them.
    """
    options, units = bands.options, bands.value_units
    pilot = max(bands.parts, key=lambda part: np.sum(1 / (1 + part.observations.error_variance)))
    alone = replace(options, bands=1, max_order=(options.order or (options.max_order,))[0], order=None)
    known = [
        model.rescaled(pilot.time_unit / bands.time_unit, 1.0, 0) for model in _quick_models(pilot, alone, [])
    ]
    likelihood = JointLikelihood(bands, known[0], Alignment(units / units[0], 0 * units, 0 * units))
    point = search.first_alignment(likelihood)
    for _ in range(_ROUNDS):
        alignment, last = likelihood.alignment(point), likelihood.model_at(point)
        known = _quick_models(bands.series(alignment), options, [last, *known])
        likelihood = JointLikelihood(bands, known[0], alignment)
        if known[0].order == last.order:
            best = search.climb(likelihood, likelihood.start, likelihood.free)
        else:
            best, _ = search.global_maximum(likelihood, likelihood.start)
        point = best.point
        if best.value < likelihood(likelihood.start[None])[0] + _WORTH_A_SAMPLER:
            break
    return likelihood.alignment(point), [likelihood.model_at(point), *known[1:]]


def _quick_models(series: StandardSeries, options: FitOptions, known: list[Model]) -> list[Model]:
    """Return the best models above order 0, from the light ladder that would precede the evidence."""
    light = replace(options, selection="evidence", n_starts=None)
    ladder = Ladder(Bounds(series, light), np.random.default_rng(options.seed))
    ladder.adopt(known)
    ladder.climb(lambda share: None)
    if max(ladder.rungs) == (0, 0):
        ladder.growth_phase((1, 0))
    return _leading(ladder.rungs.values(), options, len(series.rows))


def _leading(models: Iterable[Model], options: FitOptions, count: int) -> list[Model]:
    """Return the best few models above order 0: that of a fixed order, and then by the criterion."""
    rest = {model.order: model for model in models if model.order[0]}
    chosen = [rest.pop(options.order)] if options.order in rest else []
    while rest and len(chosen) < _HANDED_ON:
        chosen.append(rest.pop(select(rest, options, count).order))
    return chosen


def _review(bands: StandardBands, model: Model, alignment: Alignment) -> _Review:
    likelihood = JointLikelihood(bands, model, alignment)
    at, free = likelihood.at, likelihood.free
    # The model may be a mode of the posterior. Its own way to the maximum is no gain of the alignment.
    held = search.climb(likelihood, likelihood.start, free & (np.arange(len(free)) < at.process.stop))
    best, maxima = search.global_maximum(likelihood, held.point)
    draws = sample(likelihood, best, maxima, np.random.default_rng(bands.options.seed))
    resolution = 2 * min(bands.cadence.median_step, likelihood.memory())

    # The highest maximum may be a spike that holds little of the posterior.
    support = np.zeros(2 + len(draws.points))
    for lags in np.vstack([held.point, best.point, draws.points])[:, at.lag].T:
        modes = np.searchsorted(split_into_modes(lags[2:], resolution), lags)
        support += np.log(np.bincount(modes)[modes])
    probable = support > support.max() - np.log(2)
    if not probable[1]:
        start = draws.points[np.where(probable[2:], draws.density, -np.inf).argmax()]
        best = search.climb(likelihood, start, free)
    return _Review(likelihood, draws, resolution, best, best.value - held.value if probable[0] else np.inf)


def _result(bands: StandardBands, merged: SDEFit, alignment: Alignment, review: _Review) -> MultibandFit:
    series, at, units = bands.series(alignment), review.likelihood.at, bands.value_units
    standard = merged.model.rescaled(1 / series.time_unit, 1 / series.value_unit, merged.n)
    trends = bands.trends(profile(standard.batch, series.observations).coefficients[0])
    jacobian = float(bands.counts @ np.log(alignment.amplitude))

    def unscaled(model: Model) -> Model:
        return replace(model, log_likelihood=model.log_likelihood - jacobian)

    points = review.draws.points
    draws = BandDraws(
        np.exp(points[:, at.gain]) * units / units[0],
        points[:, at.lag] * bands.time_unit,
        review.resolution * bands.time_unit,
    )
    return MultibandFit(
        data=bands.data,
        options=bands.options,
        n=merged.n,
        trend=trends[0],
        model=unscaled(merged.model),
        rungs=tuple(map(unscaled, merged.rungs)),
        posterior=merged.posterior,
        warnings=(),
        alignment=alignment,
        trends=trends,
        draws=draws,
    )


def _concerns(fit: MultibandFit, review: _Review) -> Iterator[str]:
    likelihood, labels, limits = review.likelihood, fit.data.labels, fit.options.lags
    strangers = []
    for band in search.movable(likelihood):
        odds = search.gain_by_sharing(likelihood, review.best, band)
        if limits:
            scan = review.draws.scans[band]
            odds += np.log(scan.masses().sum() / np.ptp(scan.lags))
        if odds < _UNCONVINCING:
            strangers.append(band)
            cause = "its lag may put it in their gaps" if limits else "it may be delayed: fit lags"
            yield (
                f"Band {labels[band]!r} fits about as well by itself as with the rest, so it is not shown to "
                f"follow them. It may be unrelated, or move against them (then negate it), or {cause}."
            )
    if not limits:
        return
    step = np.diff(search.lag_grid(likelihood))[0]
    if step > 2 * likelihood.memory():
        yield (
            f"Lags were scanned in steps of {step * likelihood.bands.time_unit:.3g}, within which the "
            "process changes, so the best may have been missed. Narrow the range of lags."
        )
    for band in (band for band in range(1, len(labels)) if band not in strangers):
        modes, lags = fit.modes_of(band), fit.draws.lag[:, band]
        if len(modes) > 1 and modes[0][-1] < 0.9:
            listed = ", ".join(f"{mode[0]:.4g} ({mode[-1]:.0%})" for mode in modes[:3])
            yield f"The lag of band {labels[band]!r} is ambiguous: {listed}{', ...' * (len(modes) > 3)}."
        lower, upper = np.quantile(lags, [0.05, 0.95])
        if min(lower - limits[0], limits[1] - upper) < 0.1 * (upper - lower) < 0.05 * np.ptp(limits):
            yield f"The lag of band {labels[band]!r} reaches the end of its range. Widen the range of lags."
