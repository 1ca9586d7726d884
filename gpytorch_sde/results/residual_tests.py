"""Tests of whether standardised innovations are what they should be: independent N(0, 1)."""

import numpy as np
from scipy.special import chdtrc

from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.periodogram import strongest_peaks

_BLOCKS = 4


def normality_test(values: np.ndarray) -> float:
    """Return the p-value of the Shapiro-Wilk test; of D'Agostino's beyond 5,000 points."""
    # Importing this takes longer than most fits.
    from scipy import stats

    return float((stats.shapiro if len(values) <= 5000 else stats.normaltest)(values).pvalue)


def autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """Return the sample autocorrelation about zero at lags 1 to ``lags``."""
    return np.array([values[lag:] @ values[:-lag] for lag in range(1, lags + 1)]) / (values @ values)


def ljung_box(correlation: np.ndarray, count: int, fitted: int) -> float:
    """Return the p-value of ``N (N + 2) sum(r_k^2 / (N - k))``, less a degree of freedom per parameter."""
    lags = len(correlation)
    statistic = count * (count + 2) * np.sum(correlation**2 / (count - np.arange(1, lags + 1)))
    return float(chdtrc(max(lags - fitted, (lags + 1) // 2), statistic))


def highest_peak_test(t: np.ndarray, values: np.ndarray, cadence: Cadence) -> float:
    """Return the chance that white noise has a periodogram peak as high, by Rice's rate of upcrossings."""
    frequency, _ = strongest_peaks(t, values, cadence.max_frequency, 1)
    if not frequency.size:
        return 1.0
    # The power of a least-squares sine keeps its distribution where sine and cosine are not orthogonal.
    phase = 2 * np.pi * frequency[0] * (t - t[0])
    basis = np.column_stack([np.cos(phase), np.sin(phase)])
    explained = basis @ np.linalg.lstsq(basis, values)[0]
    share, n = min(float(explained @ explained / (values @ values)), 1.0), len(t)
    single = (1 - share) ** (0.5 * (n - 2))
    bandwidth = cadence.max_frequency * np.sqrt(4 * np.pi) * np.std(t)
    crossings = bandwidth * np.sqrt(0.5 * n * share) * (1 - share) ** (0.5 * (n - 3))
    return float(-np.expm1(-single - crossings))


def unit_variance_test(innovations: np.ndarray) -> float:
    """Return the p-value of the likelihood ratio of a variance for each quarter against 1 throughout."""
    blocks = np.array_split(innovations, _BLOCKS)
    variances = np.array([max(np.mean(block**2), 1e-300) for block in blocks])
    statistic = np.array([len(block) for block in blocks]) @ (variances - 1 - np.log(variances))
    # The overall variance was fitted.
    return float(chdtrc(_BLOCKS - 1, statistic))


def any_of(p_value: np.ndarray | float, trials: int) -> np.ndarray:
    """Return the chance of a p-value this small in any of so many independent trials."""
    return -np.expm1(trials * np.log1p(-np.minimum(p_value, 1 - 1e-16)))
