"""Maximum likelihood at one order from given starts, by the engine's bounded L-BFGS or by the paper's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from gpytorch_sde.algebra.polynomials import (
    coefficients_from_roots,
    factors_from_roots,
    roots_from_coefficients,
    roots_from_factors,
)
from gpytorch_sde.compiled.carma import Candidates, Maxima, maximise, profile
from gpytorch_sde.fitting.bounds import Bounds
from gpytorch_sde.fitting.model import Model, as_candidates, model_at
from gpytorch_sde.fitting.options import Order
from gpytorch_sde.fitting.paper_climb import climb_as_paper
from gpytorch_sde.fitting.standard import StandardSeries

LANES = 8
"""The engine evaluates this many models in the time of one."""

LONG = 3000
"""From this many points on, a search is sparing: the engine splits a few models over all the lanes."""


@dataclass(frozen=True)
class Stop:
    """When a run ends: at a relative gain under ``tolerance``, or after ``iterations``."""

    tolerance: float
    iterations: int


def maximise_likelihood(starts: Sequence[Model], bounds: Bounds, stop: Stop) -> list[Model]:
    """Climb from starts of one order, and return the maxima, the best first.

    All starts take a few steps; only the best of them run to the end. In the paper's search, each runs once.
    """
    order = starts[0].order
    if bounds.follows_paper and order[0]:
        ends, converged = climb_as_paper(starts, bounds, stop.tolerance, stop.iterations)
        return _best_first(ends, bounds.series, converged)
    x = coordinates(starts, relative=bounds.series.profiled)
    finalists, steps = (LANES, 20) if len(bounds.series.rows) < LONG else (2, 12)
    if len(x) > finalists:
        screened = _climb(order, x, bounds, replace(stop, iterations=steps))
        x = screened.x[np.argsort(-screened.log_likelihood, kind="stable")[:finalists]]
    maxima = _climb(order, x, bounds, stop)
    if order[0] > 1 and not np.array_equal(bounds.box(order, x), bounds.box(order, maxima.x)):
        # A factor reached the corner of its region, and may go on in the other arm.
        maxima = _climb(order, maxima.x, bounds, stop)
    return _best_first(_candidates(order, maxima.x), bounds.series, maxima.converged)


def evaluate(
    models: Sequence[Model], series: StandardSeries, rescale: bool = True
) -> tuple[list[Model], np.ndarray]:
    """Return the models with their log-likelihoods, and the best weights of the mean's columns for each.

    With ``rescale`` and no error bars, variance and noise are also scaled together to their best value.
    """
    return _evaluated(as_candidates(models), series, [model.converged for model in models], rescale)


def coordinates(models: Sequence[Model], relative: bool) -> np.ndarray:
    """Return the optimiser's coordinates of models of one order; ``relative`` divides by the variance."""
    values = np.array([[*model.parameters.tolist(), model.noise] for model in models])
    if not models[0].order[0]:
        values[:, 0] = 1.0
    if relative:
        values[:, -1] /= values[:, 0]
        values[:, 0] = 1.0
    return np.log(np.maximum(values, 1e-300))


def _candidates(order: Order, x: np.ndarray) -> Candidates:
    values = np.exp(x)
    return Candidates(np.tile(order, (len(x), 1)), values[:, :-1].copy(), values[:, -1].copy())


def _best_first(
    ends: Candidates, series: StandardSeries, converged: Sequence[bool] | np.ndarray
) -> list[Model]:
    return sorted(_evaluated(ends, series, converged)[0], key=lambda model: -model.log_likelihood)


def _evaluated(
    candidates: Candidates,
    series: StandardSeries,
    converged: Sequence[bool] | np.ndarray,
    rescale: bool = True,
) -> tuple[list[Model], np.ndarray]:
    result = profile(candidates, series.record, rescale=rescale and series.profiled)
    models = []
    for row, (score, scale) in enumerate(
        zip(result.log_likelihood.tolist(), result.scale.tolist(), strict=True)
    ):
        model = model_at(candidates.orders, candidates.parameters, candidates.noise, row)
        scale = scale if isfinite(score) else 1.0
        model.parameters[0] *= scale
        models.append(Model(model.order, model.parameters, model.noise * scale, score, bool(converged[row])))
    return models, result.coefficients


def _climb(order: Order, x: np.ndarray, bounds: Bounds, stop: Stop) -> Maxima:
    lower, upper = bounds.box(order, x)
    x = np.clip(x, lower, upper)
    record, rescale = bounds.series.record, bounds.series.profiled
    if bounds.options.parameterization == "roots" or order[0] < 2:
        return maximise(order, x, lower, upper, record, rescale, False, stop.tolerance, stop.iterations)

    ar = slice(1, 1 + order[0])
    z = x.copy()
    z[:, ar] = np.log([coefficients_from_roots(roots) for roots in roots_from_factors(np.exp(x[:, ar]))])
    lower, upper = bounds.coefficient_box(order)
    z = np.clip(z, lower, upper)
    maxima = maximise(order, z, lower, upper, record, rescale, True, stop.tolerance, stop.iterations)
    ends = maxima.x.copy()
    for end in ends:
        roots = roots_from_coefficients(np.exp(end[ar]))
        end[ar] = np.log(factors_from_roots(-np.maximum(-roots.real, 1e-100) + 1j * roots.imag))
    # A box on coefficients cannot limit a frequency, so a run may have to be pulled back, or undone.
    ends = np.clip(ends, *bounds.box(order, ends))
    before, after = (profile(_candidates(order, at), record, rescale).log_likelihood for at in (x, ends))
    return Maxima(np.where((after >= before)[:, None], ends, x), np.maximum(before, after), maxima.converged)
