"""A fast periodogram of irregular samples, for finding the frequencies worth trying in a fit."""

from functools import lru_cache

import numpy as np
from scipy import fft

# The longest Fourier transform, and the most of them: together they bound memory and time.
_BLOCK = 1 << 19
_BLOCKS = 16
# Each sample is spread over this many grid cells on either side, which gives about five digits.
_REACH = 6
_VARIANCE = _REACH / (1.5 * np.pi)
_OVERSAMPLING = 5.0
# Frequencies for each point in a scan that is made many times; Poisson times need about 23.
_REPEATED = 64


def periodogram(
    t: np.ndarray, values: np.ndarray, max_frequency: float, oversampling: float = _OVERSAMPLING
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``|sum(values * exp(-2 pi i f t))|^2 / sum(values^2)`` on an even grid of M frequencies.

    The power has mean 1 if the values are white. The cost is O(N + M log M).

    Args:
        t: Sorted times, shape [N].
        values: Shape [N]. Their mean is not removed.
        max_frequency: The end of the grid, in cycles per unit of ``t``. The grid ends sooner if it would
            pass eight million frequencies.
        oversampling: Frequencies in each ``1 / duration``.

    Returns:
        The frequencies, from 0, and the power; each of shape [M].
    """
    spacing = 1.0 / (oversampling * (t[-1] - t[0]))
    count = int(min(max_frequency / spacing + 1, _BLOCK * _BLOCKS))
    phases = (t - t[0]) * spacing
    power = [
        np.abs(fourier_sums(phases, values, first, min(_BLOCK, count - first))) ** 2
        for first in range(0, count, _BLOCK)
    ]
    total = max(float(values @ values), np.finfo(float).tiny)
    return spacing * np.arange(count), np.concatenate(power) / total


def affordable(t: np.ndarray, max_frequency: float) -> float:
    """Return how far a scan may go that is made many times in a fit.

    Only clustered times are cut short. Their highest frequency is set by minutes and their resolution by
    years, so that one whole scan costs as much as all the likelihoods of a fit.
    """
    return min(max_frequency, (max(_BLOCK, _REPEATED * len(t)) - 1) / (_OVERSAMPLING * float(t[-1] - t[0])))


def strongest_peaks(
    t: np.ndarray, values: np.ndarray, max_frequency: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and powers of the ``count`` highest local maxima of `periodogram`.

    They come strongest first, each refined by a parabola. There may be fewer than ``count``.
    """
    f, power = periodogram(t, values, max_frequency)
    index = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    if not index.size:
        return f[:0], power[:0]
    index = index[np.argpartition(-power[index], min(count, index.size) - 1)[:count]]
    index = index[np.argsort(-power[index], kind="stable")]
    left, centre, right = power[index - 1], power[index], power[index + 1]
    shift = 0.5 * (left - right) / ((left - centre) + (right - centre))
    return f[index] + shift * f[1], centre - 0.25 * (left - right) * shift


def fourier_sums(phases: np.ndarray, values: np.ndarray, first: int, count: int) -> np.ndarray:
    """Return ``sum(values * exp(-2 pi i k phases))`` for ``count`` whole numbers k from ``first``.

    The samples are blurred onto a regular grid by a Gaussian, whose transform is then divided out.
    """
    size = fft.next_fast_len(2 * count + 4 * _REACH)
    middle = first + count // 2
    shifted = values * np.exp(-2j * np.pi * middle * phases)
    position = phases * size
    nearest = np.rint(position).astype(np.int64)
    # Single precision holds the five digits, and halves the cost where that counts.
    grid = np.zeros(size, np.complex64 if count >= _BLOCK else complex)
    for offset in range(-_REACH, _REACH + 1):
        cell = nearest + offset
        np.add.at(grid, cell % size, shifted * np.exp(-0.5 * (cell - position) ** 2 / _VARIANCE))
    return np.roll(fft.fft(grid, overwrite_x=True), count // 2)[:count] / _blur(count, size)


@lru_cache(maxsize=2)
def _blur(count: int, size: int) -> np.ndarray:
    """Return the transform of the Gaussian, at ``count`` whole numbers around zero."""
    k = np.arange(count) - count // 2
    return np.sqrt(2 * np.pi * _VARIANCE) * np.exp(-2 * _VARIANCE * (np.pi * k / size) ** 2)
