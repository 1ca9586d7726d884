"""One fit from start to end: standardise, climb the ladder, choose, check."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import isfinite

import numpy as np

from gpytorch_sde.analysis.ensemble import Ensemble
from gpytorch_sde.bayes.evidence import explore
from gpytorch_sde.errors import FitWarning, InputError, SDEWarning
from gpytorch_sde.fitting.bounds import Bounds
from gpytorch_sde.fitting.checks import concerns, is_on_noise_floor
from gpytorch_sde.fitting.inputs import Inputs
from gpytorch_sde.fitting.ladder import Ladder
from gpytorch_sde.fitting.model import Model, as_candidates, model_at
from gpytorch_sde.fitting.optimisation import Stop, evaluate, first_order_maximum
from gpytorch_sde.fitting.options import FitOptions, Order
from gpytorch_sde.fitting.progress import progress_bar
from gpytorch_sde.fitting.result import SDEFit
from gpytorch_sde.fitting.selection import NO_GAIN, model_truncation, select
from gpytorch_sde.fitting.standard import standardise
from gpytorch_sde.fitting.starts import limiting_start

_POLISH = Stop(1e-12, 2000)
_FIRST_ORDER = Stop(1e-9, 200)
# About how much of the time of a fit by evidence goes to the ladder.
_LADDER_SHARE = 0.3


@dataclass(frozen=True)
class _Outcome:
    """What a search found, in standard units."""

    model: Model
    rungs: dict[Order, Model]
    posterior: Ensemble | None = None
    warnings: list[SDEWarning] = field(default_factory=list)


def fit_series(data: Inputs, options: FitOptions, progress: bool | None) -> tuple[SDEFit, list[SDEWarning]]:
    """Fit one series, and return the warnings for the caller to raise or to keep."""
    series = standardise(data, options)
    bounds = Bounds(series, options)
    if options.order == (1, 0) and options.selection != "evidence":
        stop = replace(_FIRST_ORDER, tolerance=options.tolerance) if options.tolerance else _FIRST_ORDER
        first = first_order_maximum(bounds, stop)
        outcome = _Outcome(first, {first.order: first})
    else:
        with progress_bar(progress) as report:
            outcome = _search(bounds, report)

    model, coefficients = _settled(outcome.model, bounds, rescale=outcome.posterior is None)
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


def _search(bounds: Bounds, report: Callable[[float], None]) -> _Outcome:
    options = bounds.options
    rng = np.random.default_rng(options.seed)
    ladder = Ladder(bounds, rng)
    if options.selection != "evidence":
        ladder.climb(report)
        return _by_criterion(ladder, bounds)
    ladder.climb(lambda share: report(_LADDER_SHARE * share))
    return _by_evidence(
        ladder, bounds, rng, lambda share: report(_LADDER_SHARE + (1 - _LADDER_SHARE) * share)
    )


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
    own = ladder.rungs[options.order]
    best = limit if limit.log_likelihood > own.log_likelihood - 1e-6 else own
    return _Outcome(replace(best, converged=model.converged), ladder.rungs, None, [FitWarning(message)])


def _by_evidence(
    ladder: Ladder, bounds: Bounds, rng: np.random.Generator, report: Callable[[float], None]
) -> _Outcome:
    """Explore the posterior from the ladder's models, and let the ladder learn from what was found."""
    series = bounds.series
    seeds = as_candidates(list(ladder.rungs.values()))
    posterior = explore(series.record, series.sampling, seeds, bounds.options, rng, report)
    best, draws = posterior.best, posterior.ensemble
    model = model_at(best.orders, best.parameters, best.noise, 0)
    ladder.improve([model])
    for order in sorted(draws.order_probabilities().keys() - ladder.rungs.keys()):
        row = int(np.argmax((draws.orders == order).all(axis=1)))
        ladder.improve([model_at(draws.orders, draws.parameters, draws.noise, row)])
    message = (
        "The exploration of the posterior has not converged: probabilities and bands are rough. "
        "Compare with another seed, or lower max_order."
    )
    return _Outcome(model, ladder.rungs, draws, [] if posterior.converged else [FitWarning(message)])


def _settled(model: Model, bounds: Bounds, rescale: bool) -> tuple[Model, np.ndarray]:
    """Evaluate the chosen model, and drop white noise that does nothing. Also return the mean's weights."""
    trials = [model]
    if model.order[0] and model.noise:
        trials += [replace(model, noise=0.0)]
        if bounds.floor:
            trials += [
                replace(model, noise=bounds.floor * (1 if bounds.series.has_errors else model.variance))
            ]
    scored, coefficients = evaluate(trials, bounds.series, rescale)
    kept = 0
    if len(trials) > 1:
        own, without, least = (scored[index].log_likelihood for index in (0, 1, -1))
        harmless = abs(without - least) < NO_GAIN
        kept = int(harmless and (without >= own - 1e-9 or is_on_noise_floor(model, bounds)))
    return scored[kept], coefficients[kept]
