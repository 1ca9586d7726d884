"""One fit from start to end: standardise, search, choose, check."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import isfinite

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch, Order
from gpytorch_sde.bayes.evidence import Seeds, explore
from gpytorch_sde.bayes.fixed_order import FixedOrder
from gpytorch_sde.bayes.lags import Scan, in_probable_modes
from gpytorch_sde.bayes.laplace import sample_with_lags
from gpytorch_sde.bayes.population import NOT_CONVERGED
from gpytorch_sde.data.error_bars import without_zero_errors
from gpytorch_sde.data.exposure import overlap_notes
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.errors import FitWarning, InputError, PrecisionWarning, SDEWarning
from gpytorch_sde.fitting.alignment import climb
from gpytorch_sde.fitting.band_checks import band_concerns
from gpytorch_sde.fitting.first_run import compile_on_two_cores
from gpytorch_sde.fitting.result import SDEFit, as_fit
from gpytorch_sde.fitting.screening import Screening, screen
from gpytorch_sde.fitting.search import Report, Search, Start, climbed
from gpytorch_sde.fitting.selection import by_criterion
from gpytorch_sde.fitting.survey import Survey, survey
from gpytorch_sde.maxima.bounds import NOISE_FLOORS, Bounds, bounds_for
from gpytorch_sde.maxima.checks import (
    concerns,
    is_on_noise_floor,
    is_too_sharp,
    survives_rounding,
)
from gpytorch_sde.maxima.criteria import NO_GAIN
from gpytorch_sde.maxima.first_order import first_order_maximum
from gpytorch_sde.maxima.optimisation import evaluate
from gpytorch_sde.options import FitOptions
from gpytorch_sde.results.flaws import error_scale_notes, without_cleared_suspects
from gpytorch_sde.results.values import FitValues, Sample
from gpytorch_sde.support.progress import progress_bar

# About how much of the time of a fit by evidence goes to the ladder.
_LADDER_SHARE = 0.3
# What an alignment may lose in log-likelihood against the best without a warning.
_UNSETTLED = 2.0


@dataclass(frozen=True)
class _Outcome:
    """What was chosen, in standard units.

    Attributes:
        model: The chosen model.
        alignment: That of the chosen model.
        rungs: The maxima of each order.
        bounds: Those of the search for the maxima, with the series under their alignment.
        sample: Draws from the posterior, if the choice needed them.
        warnings: What needs a look.
        background: The chosen model without its cycles, if it has any.
    """

    model: Model
    alignment: Alignment
    rungs: dict[Order, Model]
    bounds: Bounds
    sample: Sample | None = None
    warnings: list[SDEWarning] = field(default_factory=list)
    background: Model | None = None


def fit_series(
    data: Inputs, options: FitOptions, progress: bool | None, doubts: Sequence[SDEWarning] = ()
) -> tuple[SDEFit, list[SDEWarning]]:
    """Fit a series, and return the warnings for the caller to raise or to keep.

    Args:
        data: The series. The fit keeps its arrays, and computes from them later.
        options: How to fit.
        progress: See `FitOptions`.
        doubts: Warnings from the conversion of the data, which stand before those of the fit.
    """
    if options.selection == "evidence":
        compile_on_two_cores()
    if options.noise:
        data, notes = without_zero_errors(data)
        doubts = [*doubts, *map(FitWarning, notes)]
    screening = screen(data, standardise(data, options))
    points = screening.series.points
    doubts = [*doubts, *map(FitWarning, overlap_notes(points.t, points.width, points.channel))]
    for least_noise in NOISE_FLOORS:
        screening, outcome = _search_and_choose(screening, least_noise, progress)
        series, averaged = screening.series, outcome.sample is not None and outcome.sample.is_posterior
        bounds = bounds_for(series.aligned(outcome.alignment), options, least_noise)
        model, weights = _settled(outcome.model, bounds, rescale=not averaged)
        if model.order[0] < 2 or outcome.background or _is_sound(model, outcome, bounds):
            break
        # A floor in proportion to the variance would reward a small variance.
        screening = replace(screening, series=replace(series, profiled=False))
    else:
        outcome.warnings.append(
            PrecisionWarning("Rounding moves the log-likelihood of this model. Lower the order.")
        )
    if not isfinite(model.log_likelihood):
        raise InputError(
            "No model within the bounds has a finite likelihood. Allow noise, or widen the bounds."
        )

    warnings = [*doubts, *outcome.warnings, *concerns(outcome.background or model, bounds)]
    rungs = {order: outcome.bounds.series.in_callers_units(rung) for order, rung in outcome.rungs.items()}
    chosen = bounds.series.in_callers_units(model)
    if not averaged or chosen.log_likelihood > rungs[model.order].log_likelihood:
        rungs[model.order] = chosen
    trends, effects = series.mean_of(weights)
    values = FitValues(
        data=data,
        options=options,
        n=len(series),
        further_parameters=series.further_parameters,
        model=chosen,
        rungs=tuple(rungs.values()),
        alignment=series.units.of_alignment(outcome.alignment),
        trends=trends,
        effects=effects,
        sample=outcome.sample,
        warnings=tuple(map(str, warnings)),
        suspects=series.callers_suspects,
    )
    values = without_cleared_suspects(values)
    warnings += map(FitWarning, notes := error_scale_notes(values))
    return as_fit(replace(values, warnings=(*values.warnings, *notes))), warnings


def _search_and_choose(
    screening: Screening, least_noise: float, progress: bool | None
) -> tuple[Screening, _Outcome]:
    series, options = screening.series, screening.series.options
    by_evidence = options.selection == "evidence"
    if options.order == (1, 0) and not (
        by_evidence or options.outliers or series.observation.parameter_count
    ):
        first = first_order_maximum(bounds := bounds_for(series, options, least_noise))
        return screening, _Outcome(first, screening.start.alignment, {first.order: first}, bounds)
    rng, first_part = np.random.default_rng(options.seed), _LADDER_SHARE if by_evidence else 1.0
    with progress_bar(progress) as report:
        seen = survey(screening, rng, least_noise, lambda share: report(first_part * share))
        found, scans = seen.search, seen.search.review.scans() if seen.search.review else []
        if by_evidence and not seen.deterministic:
            outcome = _by_evidence(seen, scans, rng, lambda share: report(1 - (1 - first_part) * (1 - share)))
        else:
            outcome = _by_criterion(seen.screening.series, found, scans, rng)
            if by_evidence:
                outcome.warnings.append(
                    FitWarning("The data are all but deterministic: BIC stands in for the evidence.")
                )
        outcome.warnings.extend(map(FitWarning, seen.alias_concerns()))
        if found.review is not None:
            outcome.warnings.extend(
                map(
                    FitWarning,
                    band_concerns(found.review, scans, outcome.sample, cyclic=outcome.background is not None),
                )
            )
        report(1.0)
    return seen.screening, outcome


def _by_evidence(seen: Survey, scans: Sequence[Scan], rng: np.random.Generator, report: Report) -> _Outcome:
    """Explore the posterior from the ladder's models, and let the ladder learn from what was found."""
    series, found, cycles = seen.screening.series, seen.search, seen.cycle_seeds
    ladder, resolution = found.ladder, found.review.resolution if found.review else 0.0
    maxima, alignment = ModelBatch.of(list(ladder.rungs.values())), seen.screening.start.alignment
    posterior = explore(
        series, Seeds(maxima, alignment, scans, resolution, seen.screening.doubts, cycles), rng, report=report
    )
    background = posterior.background if posterior.background.order != posterior.model.order else None
    if background is None:
        ladder.improve([posterior.model], skim=False)
    else:
        ladder.note([posterior.model])
    for order, rows in posterior.ensemble.by_order().items():
        if cycles is not None:
            ladder.note([posterior.ensemble.model(row) for row in rows[:: 1 + len(rows) // 8]])
        elif order not in ladder.rungs:
            ladder.improve([posterior.ensemble.model(rows[0])])
    sample = Sample.of(
        posterior.ensemble, posterior.alignments, series.units, is_posterior=True, resolution=resolution
    )
    outcome = _Outcome(
        posterior.model, posterior.alignment, ladder.rungs, ladder.bounds, sample, background=background
    )
    if not posterior.converged:
        outcome.warnings.append(FitWarning(NOT_CONVERGED))
    return outcome


def _by_criterion(
    series: StandardSeries, found: Search, scans: Sequence[Scan], rng: np.random.Generator
) -> _Outcome:
    """Choose a maximum of the likelihood. With lags, it must lie in a probable mode of their posterior."""
    model, warnings = by_criterion(found.ladder)
    outcome = _Outcome(model, found.alignment, found.ladder.rungs, found.ladder.bounds, None, warnings)
    if found.review is None:
        return outcome
    if found.review.gain >= _UNSETTLED and model.order[0]:
        message = "The bands' parameters and the order have not settled on each other. Try a fixed order."
        warnings.append(FitWarning(message))
    if not scans:
        return outcome

    problem, resolution = FixedOrder(series, model, found.alignment), found.review.resolution
    points, converged = sample_with_lags(problem, scans, rng)
    lags = points[:, problem.at.lag]
    if model.order[0] and not in_probable_modes(found.alignment.lag[None], lags, resolution)[0]:
        # The highest maximum is a spike that holds little of the posterior.
        inside = points[in_probable_modes(lags, lags, resolution)]
        best = climb(problem, inside[problem(inside).argmax()], problem.free())
        known, alignment = problem.unpack_one(best.point)
        ladder = climbed(series, Start(alignment, [known]), rng, least_noise=found.ladder.bounds.least_noise)
        other, warnings = by_criterion(ladder)
        outcome = _Outcome(other, alignment, ladder.rungs, ladder.bounds, None, warnings)
        if other.order != model.order:
            points, converged = sample_with_lags(problem := FixedOrder(series, other, alignment), scans, rng)
    if not converged:
        message = "The chains of the lags have not converged: their intervals and probabilities are rough."
        warnings.append(FitWarning(f"{message} Compare with another seed, or narrow the range of lags."))
    sample = Sample.of(*problem.unpack(points), series.units, is_posterior=False, resolution=resolution)
    return replace(outcome, sample=sample)


def _is_sound(model: Model, outcome: _Outcome, bounds: Bounds) -> bool:
    """Tell whether the floor under the noise was high enough."""
    if bounds.series.profiled and is_on_noise_floor(model, bounds):
        return False
    last = outcome.rungs[max(outcome.rungs)]
    return not is_too_sharp(last, outcome.bounds) and survives_rounding(model, bounds.series)


def _settled(model: Model, bounds: Bounds, rescale: bool) -> tuple[Model, np.ndarray]:
    """Evaluate the chosen model, and return it with the best weights of the regressors.

    White noise that does nothing is dropped. If having none would matter, it is held at the floor.
    """
    series, least = bounds.series, bounds.floor_of(model)
    if not model.order[0] or not (model.white_variance or least):
        if not (series.design.terms or series.profiled) and isfinite(model.log_likelihood):
            return model, np.empty(0)
        (model,), weights = evaluate([model], series, rescale)
        return model, weights[0]
    levels = (max(model.white_variance, least), least, 0.0)
    trials, weights = evaluate([replace(model, white_variance=level) for level in levels], series, rescale)
    own, floored, without = (trial.log_likelihood for trial in trials)
    idle = without >= own - 1e-9 or is_on_noise_floor(trials[0], bounds)
    harmless = abs(without - floored) < NO_GAIN and bounds.least_noise == NOISE_FLOORS[0]
    kept = 2 if idle and harmless else 0
    return trials[kept], weights[kept]
