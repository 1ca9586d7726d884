"""The least-squares mean of one band, which is taken out before a fit, and its columns made orthonormal."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.data.arrays import inner
from gpytorch_sde.data.design import TREND_KINDS, Points, Term
from gpytorch_sde.data.trend import Trend, moving_average
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import FitOptions

EXTREME = 1e100
"""Squares and products of values must stay within float64."""
# A column is collinear if the others leave less than this share of its variation; float32 leaves 1e-7.
_COLLINEAR = 1e-6
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Baseline:
    """What is left of a band's n values, and what was taken from them.

    Attributes:
        columns: The values that are left, then the c regressors; orthogonal, of mean square 1; [1 + c, n].
        unit: The root mean square that was left, in the caller's units.
        terms: The columns of the design.
        basis: The regressors are this matrix [c, c] times those columns.
        coefficients: Of those columns, by least squares; shape [c].
        trend: What else was subtracted, which a fit does not vary.
        roughness: Half the mean square difference of neighbours among the values that are left.
    """

    columns: np.ndarray
    unit: float
    terms: Sequence[Term]
    basis: np.ndarray
    coefficients: np.ndarray
    trend: Trend
    roughness: float


def baseline(
    points: Points, y: np.ndarray, terms: Sequence[Term], options: FitOptions, trusted: np.ndarray
) -> Baseline:
    """Take the mean out of one band's sorted values, in O(n c^2).

    The mean and the unit are those of the ``trusted`` points alone, if these are enough.

    Raises:
        InputError: Nothing is left of the values, or the data cannot tell a column from the others.
    """
    if trusted.any() and not trusted.all():
        with suppress(InputError):
            part = _least_squares(points.take(trusted), y[trusted], terms, options)
            design = np.reshape([term(points) for term in part.terms], (-1, len(y)))
            left = (y - part.trend(points.t) - part.coefficients @ design) / part.unit
            columns = np.vstack([left, part.basis @ design])
            columns[:, trusted] = part.columns
            return replace(part, columns=columns)
    return _least_squares(points, y, terms, options)


def _least_squares(points: Points, y: np.ndarray, terms: Sequence[Term], options: FitOptions) -> Baseline:
    t, lowest, highest = points.t, float(y.min()), float(y.max())
    if lowest == highest:
        raise InputError(f"y is constant ({lowest:g}): it has no spectrum.")
    size = max(-lowest, highest)
    if not 1 / EXTREME < size < EXTREME:
        raise InputError(f"The values reach {size:.3g}: express y in another unit.")
    if len(t) <= len(terms):
        raise InputError(f"{len(t)} points are too few for a mean with {len(terms)} coefficients.")
    spreads = [_spread(term, points) for term in terms]
    trend = Trend(centre=0.5 * float(t[0] + t[-1]))
    if options.detrend is not None:
        trend, *slow = (_slow_part(t, column, options) for column in (y, *(term(points) for term in terms)))
        terms = [
            term if term.kind in TREND_KINDS else replace(term, slow=own)
            for term, own in zip(terms, slow, strict=True)
        ]
        y = y - trend(t)

    columns, basis = np.empty((1 + len(terms), len(t))), np.eye(len(terms))
    for place, term in enumerate(terms):
        left, weights = _project_out(term(points), columns[1 : 1 + place])
        partners, norm = weights @ basis[:place], _norm(left)
        if not norm > _COLLINEAR * spreads[place]:
            raise _collinear(
                term,
                [
                    other
                    for other, part, spread in zip(terms, partners, spreads, strict=False)
                    if abs(part) * spread > 1e-3 * spreads[place]
                ],
            )
        columns[1 + place], basis[place] = left / norm, (basis[place] - partners) / norm
    left, weights = _project_out(y, columns[1:])
    if (unit := _norm(left)) < 1e-15 * size * max(len(terms), 1):
        about = "its trend" if all(term.kind in TREND_KINDS for term in terms) else "the terms of its mean"
        raise InputError(f"y is constant about {about}, to within rounding: it has no spectrum.")
    columns[0] = left / unit
    steps = columns[0, 1:] - columns[0, :-1]
    roughness = max(0.5 * inner(steps, steps) / len(steps), 1e-12)
    return Baseline(columns, unit, terms, basis, weights @ basis, trend, roughness)


def _slow_part(t: np.ndarray, column: np.ndarray, options: FitOptions) -> Trend:
    """Return the moving average of a column, with the level that remains if a fit has none of its own."""
    knots, values = moving_average(t, column, options.detrend or math.inf)
    level = float((column - np.interp(t, knots, values)).mean()) if options.mean == "zero" else 0.0
    return Trend(level, 0.0, 0.5 * float(t[0] + t[-1]), knots, values)


def _project_out(column: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a column less its parts along orthonormal others, one after another, and their weights."""
    weights = np.empty(len(others))
    for place, other in enumerate(others):
        weights[place] = (column * other).sum() / len(column)
        column = column - weights[place] * other
    return column, weights


def _norm(column: np.ndarray) -> float:
    return math.sqrt(inner(column, column) / len(column))


def _spread(term: Term, points: Points) -> float:
    """Return how much a column varies, or would if the sampling let it."""
    if term.kind == "slope":
        return float(points.t[-1] - points.t[0])
    if term.kind != "covariate":
        return 1.0
    column = term(points)
    size, extent = float(np.abs(column).max()), float(np.ptp(column))
    if extent <= _ROUNDING * size:
        raise InputError(
            f"The covariate {term.name!r} is constant ({column[0]:g}) in the fitted rows: leave it out."
        )
    if not 1 / EXTREME < size < EXTREME:
        raise InputError(f"The covariate {term.name!r} reaches {size:.3g}: express it in another unit.")
    return max(float(column.std()), _ROUNDING * size / _COLLINEAR)


def _collinear(term: Term, partners: list[Term]) -> InputError:
    names = ", ".join(repr(partner.name) for partner in partners)
    if term.kind in ("cos", "sin"):
        cause = f"cannot be told from {names}" if partners else "vanishes"
        return InputError(f"At these times {term.name!r} {cause}: leave out the period {term.argument:.12g}.")
    if not partners:
        return InputError(f"Nothing is left of {term.name!r} after detrend: widen its window.")
    return InputError(
        f"{term.name!r} is collinear with {names}, so their effects cannot be told apart: leave one out."
    )
