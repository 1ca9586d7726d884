"""A fast periodogram of irregular samples, for finding the frequencies worth trying in a fit."""

import threading
from functools import lru_cache

import finufft
import numpy as np

from gpytorch_sde.data.arrays import inner

# The longest Fourier transform, and the most of them: together they bound memory and time.
_BLOCK = 1 << 19
_BLOCKS = 16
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
    total = max(inner(values, values), np.finfo(float).tiny)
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
    return highest_maxima(*periodogram(t, values, max_frequency), count)


def highest_maxima(f: np.ndarray, power: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what `strongest_peaks` does, of any curve on an even grid from 0."""
    index = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    if not index.size:
        return f[:0], power[:0]
    index = index[np.argpartition(-power[index], min(count, index.size) - 1)[:count]]
    index = index[np.argsort(-power[index], kind="stable")]
    left, centre, right = power[index - 1], power[index], power[index + 1]
    shift = 0.5 * (left - right) / ((left - centre) + (right - centre))
    return f[index] + shift * f[1], centre - 0.25 * (left - right) * shift


def fourier_sums(phases: np.ndarray, values: np.ndarray, first: int, count: int) -> np.ndarray:
    """Return ``sum(values * exp(-2 pi i k phases))`` for ``count`` whole numbers k from ``first``."""
    shifted = values * np.exp(-2j * np.pi * (first + count // 2) * phases)
    plan = _plan(count, threading.get_ident())
    plan.setpts(2 * np.pi * (phases % 1))
    return plan.execute(shifted)


@lru_cache(maxsize=3)
def _plan(count: int, thread: int) -> finufft.Plan:
    """Planning costs as much as a transform, and a fit makes dozens of one length. Threads share none."""
    return finufft.Plan(1, (count,), eps=1e-6, isign=-1, nthreads=1, upsampfac=1.25)
