"""Tests of whether a model's standardised innovations are what they should be: independent N(0, 1)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.periodogram import strongest_peaks

LEVEL = 0.05
"""The chance that a true model fails the verdict. Its four tests share it equally."""

_EACH = LEVEL / 4
_MIN_POINTS = 8
_BLOCKS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How well a model describes its data. A small p-value speaks against it; NaN means too few points.

    Attributes:
        whiteness_p: Are the innovations uncorrelated? A Ljung-Box test in time order, joined with a test of
            the highest peak of their periodogram, which sees what varies faster than the steps.
        variance_p: Is their variance 1 in each quarter of the record?
        normality_p: Are they Gaussian? The Shapiro-Wilk test; D'Agostino's beyond 5,000 points.
        autocorrelation: Of the innovations, at lags of 1, 2, ... points.
        leave_one_out: For each of the caller's rows, its distance from what all other points predict, in
            standard deviations; NaN for a dropped row.
        ranking: Every point, the most surprising first: ``row``, ``t``, ``y``, the ``expected`` value given
            all others, ``z``, and a ``p_value`` that allows for the number of points. A series of dates
            also has their ``date``.
    """

    whiteness_p: float
    variance_p: float
    normality_p: float
    autocorrelation: np.ndarray
    leave_one_out: np.ndarray
    ranking: pd.DataFrame

    @property
    def outliers(self) -> pd.DataFrame:
        """The rows of ``ranking`` that are too far out for chance."""
        return self.ranking[self.ranking["p_value"] < _EACH]

    @property
    def passed(self) -> bool:
        """Whether no test rejects the model."""
        return not self._faults()

    @property
    def verdict(self) -> str:
        """The result in plain words, with what to try."""
        if faults := self._faults():
            return " ".join(faults)
        if np.isnan(self.whiteness_p):
            return "There are too few points to test the residuals."
        return "The model describes the data: its residuals look like Gaussian white noise, without outliers."

    def __repr__(self) -> str:
        return (
            f"{self.verdict}\nwhiteness p = {self.whiteness_p:.2g}, variance p = {self.variance_p:.2g}, "
            f"normality p = {self.normality_p:.2g}, outliers: {len(self.outliers)}"
        )

    def _faults(self) -> list[str]:
        faults = []
        if self.whiteness_p < _EACH:
            faults.append("The residuals are correlated: try a higher order, MA terms or a trend.")
        if self.variance_p < _EACH:
            faults.append(
                "The residuals' scatter is not as predicted: the error bars may be off, or the series may "
                "not be stationary."
            )
        if self.normality_p < _EACH:
            faults.append(
                "The residuals are not Gaussian, so intervals are approximate: try a transform of y."
            )
        if count := len(self.outliers):
            worst = self.outliers.iloc[0]
            when = str(worst["date"].round("s")) if "date" in worst else f"t = {worst['t']:.10g}"
            faults.append(
                f"{'One point is an outlier' if count == 1 else f'{count} points are outliers; the worst is'}"
                f" at {when.removesuffix(' 00:00:00')}, {abs(worst['z']):.1f} standard deviations out."
            )
        return faults


def diagnose(
    innovations: np.ndarray,
    t: np.ndarray,
    points: pd.DataFrame,
    *,
    total_rows: int,
    cadence: Cadence,
    fitted: int,
) -> Diagnostics:
    """Run all tests.

    Args:
        innovations: Standardised one-step errors in time order, shape [N].
        t: Their times, in the unit of the cadence.
        points: In the same order, the columns ``row``, ``t``, ``y``, ``expected`` and ``z``.
        total_rows: The number of the caller's rows, dropped ones included.
        cadence: The scales of the times.
        fitted: How many parameters of the correlation were fitted to these data.
    """
    n = len(innovations)
    z = np.full(total_rows, np.nan)
    z[points["row"]] = points["z"]
    ranking = points.assign(p_value=_any_of(2 * stats.norm.sf(points["z"].abs()), n))
    ranking = ranking.sort_values("z", key=np.abs, ascending=False, kind="stable", ignore_index=True)
    correlation = autocorrelation(innovations, min(20 + fitted, max(1, n // 4)))
    if n < _MIN_POINTS:
        return Diagnostics(np.nan, np.nan, np.nan, correlation, z, ranking)
    smaller = min(ljung_box(correlation, n, fitted), highest_peak_test(t, innovations, cadence))
    normality = stats.shapiro(innovations) if n <= 5000 else stats.normaltest(innovations)
    whiteness = float(_any_of(smaller, 2))
    return Diagnostics(
        whiteness, unit_variance_test(innovations), float(normality.pvalue), correlation, z, ranking
    )


def autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """Return the sample autocorrelation about zero at lags 1 to ``lags``."""
    return np.array([values[lag:] @ values[:-lag] for lag in range(1, lags + 1)]) / (values @ values)


def ljung_box(correlation: np.ndarray, count: int, fitted: int) -> float:
    """Return the p-value of ``N (N + 2) sum(r_k^2 / (N - k))``, less a degree of freedom per parameter."""
    lags = len(correlation)
    statistic = count * (count + 2) * np.sum(correlation**2 / (count - np.arange(1, lags + 1)))
    return float(stats.chi2.sf(statistic, max(lags - fitted, (lags + 1) // 2)))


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
    return float(stats.chi2.sf(statistic, _BLOCKS - 1))


def _any_of(p_value: np.ndarray | float, trials: int) -> np.ndarray:
    """Return the chance of a p-value this small in any of so many independent trials."""
    return -np.expm1(trials * np.log1p(-np.minimum(p_value, 1 - 1e-16)))
