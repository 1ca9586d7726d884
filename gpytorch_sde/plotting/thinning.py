"""Leaving out what a plot cannot resolve, so that a long record draws as quickly as a short one."""

import numpy as np

COLUMNS = 1500
"""About the width of a plot in pixels."""


def visible_points(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The indices of one point in each occupied cell of a fine grid. Outliers always stay."""
    if len(x) <= 10 * COLUMNS:
        return np.arange(len(x))
    rows = COLUMNS // 8
    return np.unique(_cells(x, COLUMNS // 2) * rows + _cells(y, rows), return_index=True)[1]


def envelope(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, columns: int = COLUMNS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For sorted x, the middle x, the least of `lower` and the greatest of `upper` in each column."""
    starts = np.unique(_cells(x, columns), return_index=True)[1]
    middles = (x[starts] + np.maximum.reduceat(x, starts)) / 2
    middles[[0, -1]] = x[[0, -1]]
    return middles, np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)


def thin_line(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line over sorted x that looks the same, through the extremes of each pixel column."""
    if len(x) <= 4 * COLUMNS:
        return x, y
    x, lowest, highest = envelope(x, y, y)
    return np.repeat(x, 2), np.column_stack([lowest, highest]).ravel()


def _cells(values: np.ndarray, count: int) -> np.ndarray:
    share = (values - values.min()) / (np.ptp(values) or 1.0)
    return np.minimum((share * count).astype(np.int64), count - 1)
