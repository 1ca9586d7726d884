"""The likelihood of a pure SDE in the coordinates and limits of de Waele (2020), climbed by `hager_zhang`."""

from collections.abc import Callable, Sequence
from math import isfinite

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch, slots
from gpytorch_sde.algebra.polynomials import (
    coefficients_from_roots,
    factors_from_roots,
    roots_from_coefficients,
)
from gpytorch_sde.compiled.carma import profile
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.fitting.paper.hager_zhang import minimise_in_box
from gpytorch_sde.maxima.bounds import Bounds

# The paper's least imaginary part of a pair, as a share of its greatest.
_LEAST_IMAGINARY = 1e-5
# A search needs fewer digits than a reported value.
_SEARCH_TOLERANCE = 1e-7


def climb_as_paper(
    starts: Sequence[Model], bounds: Bounds, tolerance: float, iterations: int
) -> tuple[ModelBatch, list[bool]]:
    """Climb from pure SDEs of one order; return the ends, at unit variance, and whether each converged."""
    roots = np.array([start.ar_roots for start in starts])
    climb = _climb_roots if bounds.options.parameterization == "roots" else _climb_coefficients
    # The optimiser steps back from whatever overflows.
    with np.errstate(all="ignore"):
        factors, converged = climb(roots, bounds, tolerance, iterations)
    return _pure(factors, bounds), converged


def _climb_roots(
    roots: np.ndarray, bounds: Bounds, tolerance: float, iterations: int
) -> tuple[np.ndarray, list[bool]]:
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

    ends = minimise_in_box(objective, parts, lower, upper, tolerance, iterations)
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


def _climb_coefficients(
    roots: np.ndarray, bounds: Bounds, tolerance: float, iterations: int
) -> tuple[np.ndarray, list[bool]]:
    """Move the coefficients of S starts, [S, p], all between the same limits; return the ends' factors."""
    start = np.array([coefficients_from_roots(row) for row in roots])
    lower, upper = (np.full(start.shape, limit) for limit in bounds.default_rates)

    def objective(rows: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _misfit(_pure(coefficients, bounds), bounds.series, coefficients=True)

    ends = minimise_in_box(objective, start, lower, upper, tolerance, iterations)
    # Moved into that box, many starts are unstable and lost. If all are, they are returned as they came.
    if ends := [end for end in ends if isfinite(end.value)]:
        roots = np.array([roots_from_coefficients(end.x) for end in ends])
    # A box on coefficients does not limit the roots.
    rates = np.clip(-roots.real, bounds.slowest, bounds.fastest)
    within = -rates + 1j * np.clip(roots.imag, -bounds.highest_peak, bounds.highest_peak)
    converged = [end.converged for end in ends] or [False] * len(roots)
    return np.array([factors_from_roots(row) for row in within]), converged


def _pure(polynomials: np.ndarray, bounds: Bounds) -> ModelBatch:
    """Return pure SDEs of unit variance with these AR parameters, shape [B, p]."""
    count, p = polynomials.shape
    orders, white = np.tile((p, 0), (count, 1)), np.full(count, bounds.floor)
    return ModelBatch.from_factors(orders, polynomials, np.ones(count), white)


def _misfit(
    models: ModelBatch, series: StandardSeries, coefficients: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return minus the log-likelihoods at the best scale, and their gradients in the AR parameters."""
    found = profile(
        models,
        series.observations,
        rescale=True,
        gradient=True,
        coefficients=coefficients,
        tolerance=_SEARCH_TOLERANCE,
    )
    return -found.log_likelihood, -found.gradient.parameters[:, slots(tuple(models.orders[0].tolist())).ar]
