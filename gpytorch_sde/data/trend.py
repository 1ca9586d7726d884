"""The deterministic part of a series: a level, a slope and a moving average."""

from dataclasses import dataclass

import numpy as np

from gpytorch_sde.errors import InputError

_HALF_WINDOW = 25
_MAX_KNOTS = 10_000_000


@dataclass(frozen=True, eq=False)
class Trend:
    """The function ``level + slope * (t - centre) + moving average``.

    Attributes:
        level: The value of the straight line at ``centre``.
        slope: Its slope.
        centre: A time amid the data, which keeps the line accurate for large times.
        knots: Sorted times of the moving average, shape [K], or None without one.
        values: The moving average at the knots. It is linear between them and constant beyond them.
    """

    level: float = 0.0
    slope: float = 0.0
    centre: float = 0.0
    knots: np.ndarray | None = None
    values: np.ndarray | None = None

    def __call__(self, t: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Evaluate the function, or one of its derivatives, at times of any shape."""
        if derivative > 1:
            return np.zeros_like(t)
        line = np.full_like(t, self.slope) if derivative else self.level + self.slope * (t - self.centre)
        if self.knots is None or self.values is None:
            return line
        if not derivative:
            return line + np.interp(t, self.knots, self.values)
        slopes = np.pad(np.diff(self.values) / np.diff(self.knots), 1)
        return line + slopes[np.searchsorted(self.knots, t, side="right")]


def moving_average(t: np.ndarray, y: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the knots and values of the moving average with which de Waele (2020) detrends.

    The series is interpolated linearly to a regular grid, so that dense stretches count no more than sparse
    ones, and averaged over a window that shrinks at the ends. The grid has 25 steps in half a window, or
    the multiple of 25 that brings its step nearest to the data's mean step.

    Args:
        t: Sorted times, shape [N].
        y: Values, shape [N].
        width: The full width of the window, in units of ``t``.
    """
    duration = t[-1] - t[0]
    mean_step = duration / (len(t) - 1)
    if width < 2 * mean_step:
        raise InputError(
            f"detrend={width:g} would remove the signal itself: the mean step is {mean_step:.3g}. "
            "It is the width of the window, in units of time."
        )
    width = min(width, 2 * duration)
    half = _HALF_WINDOW * max(1, round(width / (2 * _HALF_WINDOW * mean_step)))
    step = width / (2 * half)
    count = int(duration / step + 1e-9) + 1
    if count > _MAX_KNOTS:
        raise InputError(f"detrend={width:g} needs more than {_MAX_KNOTS:,} grid points: widen the window.")
    index = np.arange(count)
    knots = t[0] + step * index
    offset = y.mean()
    sums = np.concatenate([[0.0], np.cumsum(np.interp(knots, t, y - offset))])
    first, last = np.maximum(index - half, 0), np.minimum(index + half + 1, count)
    return knots, offset + (sums[last] - sums[first]) / (last - first)
