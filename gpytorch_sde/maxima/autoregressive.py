"""Initiation from autoregressive models of resampled data (de Waele 2020, section III-C)."""

import numpy as np

from gpytorch_sde.data.arrays import inner

# A start needs no more; the limit matters where the interval is far below the mean step.
_MOST_SAMPLES = 16_384


def resample(t: np.ndarray, y: np.ndarray, interval: float, method: str) -> np.ndarray:
    """Interpolate a sorted series to a regular grid, by the "nearest" neighbour or "linear"ly.

    Smoother methods would make a spectrum with an artificially wide range, which Burg's method then fits.
    """
    grid = t[0] + interval * np.arange(min(int((t[-1] - t[0]) / interval) + 1, _MOST_SAMPLES))
    if method == "linear":
        return np.interp(grid, t, y)
    return y[np.searchsorted(0.5 * (t[1:] + t[:-1]), grid)]


def decimate(y: np.ndarray, factor: int) -> np.ndarray:
    """Keep every ``factor``-th value of a regular series, after filtering out what would then alias."""
    if factor == 1:
        return y
    # This Kaiser window damps by 60 dB, from a tenth above the new Nyquist frequency on.
    reach = 18 * factor
    taps = np.sinc(np.arange(-reach, reach + 1) / factor) * np.kaiser(2 * reach + 1, 5.65)
    return np.convolve(y, taps / taps.sum())[reach : reach + len(y) : factor]


def burg(y: np.ndarray, max_order: int) -> list[np.ndarray]:
    """Estimate AR models of a regular series by Burg's method, in O(N max_order).

    Returns:
        The polynomials ``[1, a_1, ..., a_p]`` of ``y_n + a_1 y_(n-1) + ... + a_p y_(n-p) = e_n``, for p from
        0 up. The list ends early if the series is too short, or is predicted perfectly.
    """
    forward = backward = y
    polynomials = [np.ones(1)]
    for _ in range(min(max_order, len(y) - 2)):
        forward, backward = forward[1:], backward[:-1]
        power = inner(forward, forward) + inner(backward, backward)
        if not power > 0:
            break
        reflection = -2.0 * inner(forward, backward) / power
        forward, backward = forward + reflection * backward, backward + reflection * forward
        padded = np.append(polynomials[-1], 0.0)
        polynomials.append(padded + reflection * padded[::-1])
    return polynomials


def continuous_roots(polynomial: np.ndarray, interval: float) -> np.ndarray:
    """Return ``log(z) / interval`` for each root z of an AR polynomial that has a continuous counterpart.

    A root on the negative real axis has none: it would be one half of a pair. It is left out.
    """
    z = np.roots(polynomial).astype(complex)
    logs = np.log(z[(z.imag != 0) | (z.real > 0)])
    return (np.minimum(logs.real, -1e-9) + 1j * logs.imag) / interval
