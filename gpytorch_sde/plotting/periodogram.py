"""The Lomb-Scargle periodogram, scaled so that it can stand behind a one-sided PSD."""

import numpy as np

from gpytorch_sde.data.periodogram import fourier_sums

_MOST_FREQUENCIES = 2**19
_OVERSAMPLING = 4.0


def lomb_scargle(t: np.ndarray, values: np.ndarray, max_frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies from one cycle per record upwards, and the power at each, in O(N + M log M).

    The power is the mean step times the sum of squares that the best sine explains. For white noise of
    variance v its mean is 2 v times the mean step, and on a regular grid it is the usual periodogram.

    Args:
        t: Times in any order, shape [N].
        values: Values of mean zero, shape [N].
        max_frequency: The end of the grid, which is sooner if it would take over half a million frequencies.
    """
    n, duration = len(t), float(np.ptp(t))
    oversampling = float(np.clip(_MOST_FREQUENCIES // (max_frequency * duration), 1, _OVERSAMPLING))
    first = int(oversampling)
    count = min(int(max_frequency * duration * oversampling) - first + 1, _MOST_FREQUENCIES)
    if count < 1:
        return np.empty(0), np.empty(0)
    phases = (t - t.min()) / (oversampling * duration)
    signal = fourier_sums(phases, values, first, count)
    window = fourier_sums(2 * phases, np.ones(n), first, count)
    # Turning by half the window's angle makes the sine and the cosine orthogonal over the sample times.
    turned, imbalance = signal * np.exp(-0.5j * np.angle(window)), np.abs(window)
    # At a grid's Nyquist frequency the sine vanishes at every sample, and explains nothing.
    sine_norm = np.where(n - imbalance > 1e-3 * n, n - imbalance, np.inf)
    explained = 2 * (turned.real**2 / (n + imbalance) + turned.imag**2 / sine_norm)
    return np.arange(first, first + count) / (oversampling * duration), explained * duration / (n - 1)
