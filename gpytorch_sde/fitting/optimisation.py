"""Maximum likelihood at one order from given starts, by the engine's bounded L-BFGS or by the paper's."""

from collections.abc import Callable, Sequence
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
from gpytorch_sde.fitting.descent import minimise_in_box
from gpytorch_sde.fitting.model import Model, as_candidates, model_at
from gpytorch_sde.fitting.options import Order
from gpytorch_sde.fitting.standard import StandardSeries

LANES = 8
"""The engine evaluates this many models in the time of one."""

LONG = 3000
"""From this many points on, a search is sparing: the engine splits a few models over all the lanes."""

# The paper's least imaginary part of a pair, as a share of its greatest.
_LEAST_IMAGINARY = 1e-5
# A search needs fewer digits than a reported value.
_SEARCH_TOLERANCE = 1e-7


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
        return sorted(_climb_as_paper(starts, bounds, stop), key=lambda model: -model.log_likelihood)
    x = coordinates(starts, relative=bounds.series.profiled)
    finalists, steps = (LANES, 20) if len(bounds.series.rows) < LONG else (2, 12)
    if len(x) > finalists:
        screened = _climb(order, x, bounds, replace(stop, iterations=steps))
        x = screened.x[np.argsort(-screened.log_likelihood, kind="stable")[:finalists]]
    maxima = _climb(order, x, bounds, stop)
    if order[0] > 1 and not np.array_equal(bounds.box(order, x), bounds.box(order, maxima.x)):
        # A factor reached the corner of its region, and may go on in the other arm.
        maxima = _climb(order, maxima.x, bounds, stop)
    models, _ = _evaluated(_candidates(order, maxima.x), bounds.series, maxima.converged)
    return sorted(models, key=lambda model: -model.log_likelihood)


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


def _climb_as_paper(starts: Sequence[Model], bounds: Bounds, stop: Stop) -> list[Model]:
    """Run the author's optimiser from pure SDEs of one order, on their roots or their coefficients."""
    roots = np.array([start.ar_roots for start in starts])
    climb = _climb_roots if bounds.options.parameterization == "roots" else _climb_coefficients
    # The optimiser steps back from whatever overflows.
    with np.errstate(all="ignore"):
        factors, converged = climb(roots, bounds, stop)
    return _evaluated(_pure(factors, bounds), bounds.series, converged)[0]


def _climb_roots(roots: np.ndarray, bounds: Bounds, stop: Stop) -> tuple[np.ndarray, list[bool]]:
    """Move the decay rates and imaginary parts of S starts, [S, p]; return the factors at the ends.

    A pair stays a pair, and a real root real. The columns match those of the factors: a quadratic has a rate
    in the place of omega and, in the place of zeta, its imaginary part or its second rate.
    """
    count, p = roots.shape
    first, second, lone = roots[:, 0 : p - 1 : 2], roots[:, 1::2], roots[:, p - p % 2 :]
    paired = first.imag > 0
    parts = np.hstack([-first.real, -lone.real, np.where(paired, first.imag, -second.real)])
    imaginary = np.hstack([np.zeros((count, p - p // 2), bool), paired])
    lower = np.where(imaginary, _LEAST_IMAGINARY * bounds.highest_peak, bounds.slowest)
    upper = np.where(imaginary, bounds.highest_peak, bounds.fastest)

    def objective(rows: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors, pull_back = factors_from_parts(parts, paired[rows])
        values, gradients = _misfit(_pure(factors, bounds), bounds.series)
        return values, pull_back(gradients)

    ends = minimise_in_box(objective, parts, lower, upper, stop.tolerance, stop.iterations)
    return factors_from_parts(np.array([end.x for end in ends]), paired)[0], [end.converged for end in ends]


def factors_from_parts(
    parts: np.ndarray, paired: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the factors of roots, and a function that carries a gradient back from the factors to the parts.

    Args:
        parts: Shape [B, p], laid out as the factors. A quadratic's two entries (a, b) mean the roots
            ``-a +- i b`` if it is paired, and else -a and -b.
        paired: Shape [B, p // 2].
    """
    omegas, zetas = slice(paired.shape[1]), slice(parts.shape[1] - paired.shape[1], None)
    a, b, factors = parts[:, omegas], parts[:, zetas], parts.copy()
    omega = factors[:, omegas] = np.sqrt(np.where(paired, a * a + b * b, a * b))
    zeta = factors[:, zetas] = np.where(paired, a, (a + b) / 2) / omega

    def pull_back(gradient: np.ndarray) -> np.ndarray:
        # By way of the polynomial's coefficients, omega^2 and 2 zeta omega.
        by_sum = gradient[:, zetas] / (2 * omega)
        by_product = (gradient[:, omegas] - 2 * zeta * by_sum) / (2 * omega)
        result = gradient.copy()
        result[:, omegas] = np.where(paired, 2 * (a * by_product + by_sum), b * by_product + by_sum)
        result[:, zetas] = np.where(paired, 2 * b * by_product, a * by_product + by_sum)
        return result

    return factors, pull_back


def _climb_coefficients(roots: np.ndarray, bounds: Bounds, stop: Stop) -> tuple[np.ndarray, list[bool]]:
    """Move the coefficients of S starts, [S, p], all between the same limits; return the ends' factors."""
    start = np.array([coefficients_from_roots(row) for row in roots])
    lower, upper = (np.full(start.shape, limit) for limit in bounds.paper_rates)

    def objective(rows: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _misfit(replace(_pure(coefficients, bounds), coefficients=True), bounds.series)

    ends = minimise_in_box(objective, start, lower, upper, stop.tolerance, stop.iterations)
    # Moved into that box, many starts are unstable and lost. If all are, they are returned as they came.
    if ends := [end for end in ends if isfinite(end.value)]:
        roots = np.array([roots_from_coefficients(end.x) for end in ends])
    # A box on coefficients does not limit the roots.
    rates = np.clip(-roots.real, bounds.slowest, bounds.fastest)
    within = -rates + 1j * np.clip(roots.imag, -bounds.highest_peak, bounds.highest_peak)
    converged = [end.converged for end in ends] or [False] * len(roots)
    return np.array([factors_from_roots(row) for row in within]), converged


def _pure(polynomials: np.ndarray, bounds: Bounds) -> Candidates:
    """Return pure SDEs of unit variance with these AR parameters, shape [B, p]."""
    count, p = polynomials.shape
    parameters = np.column_stack([np.ones(count), polynomials])
    return Candidates(np.tile((p, 0), (count, 1)), parameters, np.full(count, bounds.floor))


def _misfit(candidates: Candidates, series: StandardSeries) -> tuple[np.ndarray, np.ndarray]:
    """Return minus the log-likelihoods at the best scale, and their gradients in the AR parameters."""
    found = profile(candidates, series.record, rescale=True, gradient=True, tolerance=_SEARCH_TOLERANCE)
    return -found.log_likelihood, -found.parameter_gradient[:, 1:]
