"""Checks on a series, and its standard form, in which a fit is free of origins and units."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpytorch_sde.compiled.carma import Observations
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.trend import Trend, moving_average
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import CHOICES, FitOptions

MIN_POINTS = 3
# Squares and products of values must stay within float64.
_EXTREME = 1e100


@dataclass(frozen=True, eq=False)
class StandardSeries:
    """The usable rows in time order, with a mean step of 1 and, less their trend, a mean square of 1.

    Attributes:
        observations: What the engine takes. After the values come ones, then time from -1/2 to 1/2.
        rows: For each point of the record, its row in the caller's data.
        time_unit: One standard unit of time in the caller's units.
        value_unit: One standard unit of value in the caller's units.
        trend: What was subtracted, in the caller's units.
        shortest_step: The shortest step between distinct times.
        smallest_error: The smallest error bar's variance.
        profiled: Whether the variance is found in closed form, which needs a record without error bars.
        max_frequency: The caller's highest frequency in standard units, or None.
        repeats: How many rows were dropped because they repeat another.
    """

    observations: Observations
    rows: np.ndarray
    time_unit: float
    value_unit: float
    trend: Trend
    shortest_step: float
    smallest_error: float
    profiled: bool
    max_frequency: float | None
    repeats: int

    @property
    def duration(self) -> float:
        """The last time; the first is 0."""
        return float(self.observations.t[-1])

    @cached_property
    def cadence(self) -> Cadence:
        """The time scales of the record."""
        return Cadence.of(self.observations.t, self.max_frequency)

    @cached_property
    def roughness(self) -> float:
        """Half the mean square difference of neighbours, which white noise cannot much exceed."""
        steps = self.observations.columns[0, 1:] - self.observations.columns[0, :-1]
        return max(0.5 * float(steps @ steps) / len(steps), 1e-12)

    def fitted_trend(self, coefficients: np.ndarray) -> Trend:
        """Return the whole trend in the caller's units, given the best weights of the record's columns."""
        level, slope = [*coefficients.tolist(), 0.0, 0.0][:2]
        return Trend(
            self.trend.level + self.value_unit * level,
            self.trend.slope + self.value_unit * slope / (self.duration * self.time_unit),
            self.trend.centre,
            self.trend.knots,
            self.trend.values,
        )


def standardise(data: Inputs, options: FitOptions) -> StandardSeries:
    """Check a series and put it in standard form.

    Raises:
        InputError: The series cannot be fitted. The message names the cause.
    """
    rows, t, y, yerr = _usable_rows(data)
    steps = t[1:] - t[:-1]
    shortest, distinct, repeats = float(steps.min()), len(t), 0
    if shortest <= 0:
        # Ties are sorted too, so that the caller's row order leaves no trace.
        order = np.lexsort((yerr, y, t))
        order = order[_without_repeats(t[order], y[order], yerr[order], options)]
        repeats = len(t) - len(order)
        rows, t, y, yerr = rows[order], t[order], y[order], yerr[order]
        _check_count(len(t), len(data.t))
        steps = np.diff(t)
        shortest, distinct = float(steps[steps > 0].min()), 1 + int(np.count_nonzero(steps))

    duration = float(t[-1] - t[0])
    time_unit = duration / (distinct - 1)
    if not 1 / _EXTREME < time_unit < _EXTREME:
        raise InputError(f"The mean step is {time_unit:.3g}: express t in another unit.")
    times = (t - t[0]) / time_unit
    columns = np.ones((1 + CHOICES["mean"].index(options.mean), len(t)))
    if options.mean == "linear":
        columns[2] = times / times[-1] - 0.5
    columns[0], value_unit, trend = _standard_values(t, y, columns, options)

    largest_error = float(yerr.max())
    if largest_error > _EXTREME * value_unit:
        raise InputError(
            f"The error bars reach {largest_error:.3g}, far beyond the values: check their unit."
        )
    noise = np.square(yerr / value_unit)
    if options.order is not None and len(t) <= options.parameter_count(options.order):
        raise InputError(
            f"{len(t)} points are too few for order {options.order}, which has "
            f"{options.parameter_count(options.order)} parameters."
        )
    return StandardSeries(
        Observations(times, columns, noise),
        rows,
        time_unit,
        value_unit,
        trend,
        shortest / time_unit,
        float(noise.min()),
        not noise.any(),
        options.max_frequency and options.max_frequency * time_unit,
        repeats,
    )


def _usable_rows(data: Inputs) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the numbers of the rows with nothing missing, and their times, values and error bars."""
    t, y = data.t, data.y
    yerr = np.zeros(len(t)) if data.yerr is None else data.yerr
    rows = np.arange(len(t))
    if not (np.isfinite(t).all() and np.isfinite(y).all() and np.isfinite(yerr).all()):
        rows = np.flatnonzero(~(np.isnan(t) | np.isnan(y) | np.isnan(yerr)))
        t, y, yerr = t[rows], y[rows], yerr[rows]
        for name, column in (("t", t), ("y", y), ("yerr", yerr)):
            if np.isinf(column).any():
                row = rows[np.isinf(column)][0]
                raise InputError(f"{name} is infinite at index {row}. Mark a missing entry with NaN.")
    _check_count(len(t), len(data.t))
    if yerr.min() < 0:
        row = rows[np.argmin(yerr)]
        raise InputError(f"yerr is negative at index {row}: it is a standard deviation.")
    return rows, t, y, yerr


def _check_count(usable: int, given: int) -> None:
    if usable < MIN_POINTS:
        lost = f" ({given - usable} more are missing, NaN or repeated)" if given > usable else ""
        raise InputError(f"Too few points: a fit needs at least {MIN_POINTS}, and got {usable}{lost}.")


def _without_repeats(t: np.ndarray, y: np.ndarray, yerr: np.ndarray, options: FitOptions) -> np.ndarray:
    """Return a mask of the sorted rows to keep.

    Where exact values at one time always agree, the likelihood grows without bound as the noise vanishes.
    Such rows are copies, not measurements.
    """
    if t[0] == t[-1]:
        raise InputError("All times are equal: at least two distinct times are needed.")
    exact = np.flatnonzero(yerr == 0)
    tied = np.diff(t[exact]) == 0
    keep = np.ones(len(t), dtype=bool)
    conflicts = np.flatnonzero(tied & (np.diff(y[exact]) != 0))
    if not conflicts.size:
        keep[exact[1:][tied]] = False
    elif not options.noise:
        raise InputError(
            f"There are different values at the same time, t = {t[exact[conflicts[0]]]:.12g}. "
            "Allow noise with noise=True, or give yerr."
        )
    return keep


def _standard_values(
    t: np.ndarray, y: np.ndarray, columns: np.ndarray, options: FitOptions
) -> tuple[np.ndarray, float, Trend]:
    """Return the values less their least-squares trend at unit mean square, that unit, and the trend."""
    lowest, highest = float(y.min()), float(y.max())
    if lowest == highest:
        raise InputError(f"y is constant ({lowest:g}): it has no spectrum.")
    size = max(-lowest, highest)
    if not 1 / _EXTREME < size < _EXTREME:
        raise InputError(f"The values reach {size:.3g}: express y in another unit.")
    knots = values = None
    level = slope = 0.0
    if options.detrend is not None:
        knots, values = moving_average(t, y, options.detrend)
        y = y - np.interp(t, knots, values)
    if options.mean != "zero" or options.detrend is not None:
        level = float(y.sum()) / len(y)
        y = y - level
    if options.mean == "linear":
        middle = float(columns[2].mean())
        ramp = columns[2] - middle
        rise = float(ramp @ y / (ramp @ ramp))
        y = y - rise * ramp
        level, slope = level - rise * middle, rise / float(t[-1] - t[0])
    unit = math.sqrt(float(y @ y) / len(y))
    if unit < 1e-15 * size:
        raise InputError("y is constant about its trend, to within rounding: it has no spectrum.")
    return y / unit, unit, Trend(level, slope, 0.5 * float(t[0] + t[-1]), knots, values)
