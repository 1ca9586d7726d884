"""One fit from start to end: standardise, climb the ladder, choose, check."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch, Order
from gpytorch_sde.bayes.bounds import NOISE_FLOORS, Bounds, PaperBounds, bounds_for
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.bayes.evidence import explore
from gpytorch_sde.data.inputs import Inputs, as_arrays
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.errors import FitWarning, InputError, PrecisionWarning, SDEWarning
from gpytorch_sde.fitting.checks import (
    concerns,
    is_deterministic,
    is_on_noise_floor,
    is_too_sharp,
    survives_rounding,
)
from gpytorch_sde.fitting.first_order import first_order_maximum
from gpytorch_sde.fitting.ladder import Ladder
from gpytorch_sde.fitting.optimisation import Stop, evaluate
from gpytorch_sde.fitting.paper.ladder import PaperLadder
from gpytorch_sde.fitting.result import SDEFit
from gpytorch_sde.fitting.selection import NO_GAIN, model_truncation, select
from gpytorch_sde.fitting.starts import limiting_start
from gpytorch_sde.options import FitOptions
from gpytorch_sde.support.progress import progress_bar

_POLISH = Stop(1e-12, 2000)
# About how much of the time of a fit by evidence goes to the ladder.
_LADDER_SHARE = 0.3


@dataclass(frozen=True)
class _Outcome:
    """What a search found, in standard units."""

    model: Model
    rungs: dict[Order, Model]
    posterior: Ensemble | None = None
    warnings: list[SDEWarning] = field(default_factory=list)


def fit_given(
    options: FitOptions, progress: bool | None, t: Any, y: Any = None, yerr: Any = None
) -> tuple[SDEFit, list[SDEWarning]]:
    """As `fit_series`, for a series in whatever form the caller has it. Its conversion may warn too."""
    doubts: list[SDEWarning] = []
    fit, warnings = fit_series(as_arrays(t, y, yerr, doubts), options, progress)
    if doubts:
        fit = replace(fit, warnings=(*map(str, doubts), *fit.warnings))
    return fit, doubts + warnings


def fit_series(
    data: Inputs,
    options: FitOptions,
    progress: bool | None,
    series: StandardSeries | None = None,
    known: Sequence[Model] = (),
) -> tuple[SDEFit, list[SDEWarning]]:
    """Fit one series, and return the warnings for the caller to raise or to keep.

    A joint fit of several bands brings its own standard form, ``series``, and models ``known`` to suit it.
    """
    series = series or standardise(data, options)
    for least_noise in NOISE_FLOORS:
        bounds = bounds_for(series, options, least_noise)
        outcome = _search(bounds, progress, known)
        model, coefficients = _settled(outcome.model, bounds, rescale=outcome.posterior is None)
        if model.order[0] < 2 or _is_sound(model, outcome, bounds):
            break
        # A floor in proportion to the variance would reward a small variance.
        series = replace(series, profiled=False)
    else:
        outcome.warnings.append(
            PrecisionWarning("Rounding moves the log-likelihood of this model. Lower the order.")
        )
    if not isfinite(model.log_likelihood):
        raise InputError(
            "No model within the bounds has a finite likelihood. Allow noise, or widen the bounds."
        )
    rungs = dict(outcome.rungs)
    if outcome.posterior is None or model.log_likelihood > rungs[model.order].log_likelihood:
        rungs[model.order] = model
    warnings = [*outcome.warnings, *concerns(model, bounds)]

    units, count = (series.time_unit, series.value_unit), len(series.rows)
    # Much of the result is computed later, so it must not share arrays with the caller.
    own = replace(
        data, t=data.t.copy(), y=data.y.copy(), yerr=None if data.yerr is None else data.yerr.copy()
    )
    fit = SDEFit(
        data=own,
        options=options,
        n=count,
        trend=series.fitted_trend(coefficients),
        model=model.rescaled(*units, count),
        rungs=tuple(rung.rescaled(*units, count) for rung in rungs.values()),
        posterior=None if outcome.posterior is None else outcome.posterior.rescaled(*units),
        warnings=tuple(str(warning) for warning in warnings),
    )
    return fit, warnings


def _is_sound(model: Model, outcome: _Outcome, bounds: Bounds) -> bool:
    """Tell whether the floor under the noise was high enough."""
    if bounds.series.profiled and is_on_noise_floor(model, bounds):
        return False
    last = outcome.rungs[max(outcome.rungs)]
    return not is_too_sharp(last, bounds) and survives_rounding(model, bounds.series)


def _search(bounds: Bounds, progress: bool | None, known: Sequence[Model]) -> _Outcome:
    options = bounds.options
    if options.order == (1, 0) and options.selection != "evidence":
        first = first_order_maximum(bounds)
        return _Outcome(first, {first.order: first})
    rng = np.random.default_rng(options.seed)
    ladder = (PaperLadder if isinstance(bounds, PaperBounds) else Ladder)(bounds, rng)
    ladder.adopt(known)
    with progress_bar(progress) as report:
        first_part = _LADDER_SHARE if options.selection == "evidence" else 1.0
        ladder.climb(lambda share: report(first_part * share))
        leader = max(ladder.rungs.values(), key=lambda model: model.log_likelihood)
        if options.selection != "evidence":
            outcome = _by_criterion(ladder, bounds)
        elif ladder.exhausted or is_deterministic(leader, bounds.series):
            outcome = _by_criterion(ladder, bounds)
            outcome.warnings.append(
                FitWarning("The data are all but deterministic: BIC stands in for the evidence.")
            )
        else:
            outcome = _by_evidence(
                ladder, bounds, rng, lambda share: report(1 - (1 - first_part) * (1 - share))
            )
        report(1.0)
    return outcome


def _by_criterion(ladder: Ladder, bounds: Bounds) -> _Outcome:
    """Choose a maximum of the likelihood, and run it to the end unless the caller set the tolerance."""
    options, count = bounds.options, len(bounds.series.rows)

    def choose() -> Model:
        rungs = ladder.rungs
        return model_truncation(rungs, options.order) if options.order else select(rungs, options, count)

    polished: set[Order] = set()
    while options.tolerance is None and (order := choose().order) not in polished:
        polished.add(order)
        ladder.polish(order, _POLISH)
    model = choose()
    if options.order is None or model.order == options.order:
        return _Outcome(model, ladder.rungs)
    message = (
        f"Order {options.order} fits no better than {model.order}, so its spare roots cancel or sit on "
        "their bound, far beyond the sampling. Use the lower order."
    )
    limit = evaluate([limiting_start(model, options.order, bounds)], bounds.series)[0][0]
    own = ladder.rungs.get(options.order, limit)
    best = limit if limit.log_likelihood > own.log_likelihood - 1e-6 else own
    return _Outcome(replace(best, converged=model.converged), ladder.rungs, None, [FitWarning(message)])


def _by_evidence(
    ladder: Ladder, bounds: Bounds, rng: np.random.Generator, report: Callable[[float], None]
) -> _Outcome:
    """Explore the posterior from the ladder's models, and let the ladder learn from what was found."""
    series = bounds.series
    seeds = ModelBatch.of(list(ladder.rungs.values()))
    posterior = explore(series.observations, series.cadence, seeds, bounds.options, rng, report)
    best, draws = posterior.best, posterior.ensemble
    model = best.model(0)
    ladder.improve([model], skim=False)
    for order in sorted(draws.order_probabilities().keys() - ladder.rungs.keys()):
        row = int(np.argmax((draws.orders == order).all(axis=1)))
        ladder.improve([draws.model(row)])
    message = (
        "The exploration of the posterior has not converged: probabilities and bands are rough. "
        "Compare with another seed, or lower max_order."
    )
    return _Outcome(model, ladder.rungs, draws, [] if posterior.converged else [FitWarning(message)])


def _settled(model: Model, bounds: Bounds, rescale: bool) -> tuple[Model, np.ndarray]:
    """Evaluate the chosen model, and return it with the best weights of the mean's columns.

    White noise that does nothing is dropped. If having none would matter, it is held at the floor.
    """
    series, least = bounds.series, bounds.floor_of(model)
    if not model.order[0] or not (model.white_variance or least):
        if bounds.options.mean == "zero" and not series.profiled and isfinite(model.log_likelihood):
            return model, np.empty(0)
        (model,), coefficients = evaluate([model], series, rescale)
        return model, coefficients[0]
    levels = (max(model.white_variance, least), least, 0.0)
    trials, coefficients = evaluate(
        [replace(model, white_variance=level) for level in levels], series, rescale
    )
    own, floored, without = (trial.log_likelihood for trial in trials)
    idle = without >= own - 1e-9 or is_on_noise_floor(trials[0], bounds)
    harmless = abs(without - floored) < NO_GAIN and bounds.least_noise == NOISE_FLOORS[0]
    kept = 2 if idle and harmless else 0
    return trials[kept], coefficients[kept]
