"""Whether the residuals of a fit reject its model. Every row of a catalogue asks, so this needs no tables."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.special import ndtr

from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.times import as_dates
from gpytorch_sde.results import residual_tests as tests
from gpytorch_sde.results.residuals import Errors
from gpytorch_sde.results.values import FitValues

LEVEL = 0.05
"""The chance that a true model fails the verdict."""
EACH = LEVEL / 4
"""The share of each of its four tests."""
_MIN_POINTS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """How well a model describes its data. A small p-value speaks against it; NaN means too few points.

    Attributes:
        whiteness_p: Are the innovations uncorrelated? A Ljung-Box test in time order, joined with a test of
            the highest peak of their periodogram, which sees what varies faster than the steps.
        variance_p: Is their variance 1 in each quarter of the record?
        normality_p: Are they Gaussian? The Shapiro-Wilk test; D'Agostino's beyond 5,000 points.
        strays: A sentence on the points that are too far out for the model, if there are any.
        allowed_for: How many points the model itself takes for outliers. The tests leave them out.
    """

    whiteness_p: float
    variance_p: float
    normality_p: float
    _: KW_ONLY
    strays: str = ""
    allowed_for: int = 0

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
        count = "one outlier" if self.allowed_for == 1 else f"{self.allowed_for} outliers"
        outliers = f"apart from {count} that it allows for" if self.allowed_for else "without outliers"
        return f"The model describes the data: its residuals look like Gaussian white noise, {outliers}."

    def _faults(self) -> list[str]:
        faults = []
        if self.whiteness_p < EACH:
            faults.append("The residuals are correlated: try a higher order, MA terms or a trend.")
        if self.variance_p < EACH:
            faults.append(
                "The residuals' scatter is not as predicted: the error bars may be off, or the series may "
                "not be stationary."
            )
        if self.normality_p < EACH:
            faults.append(
                "The residuals are not Gaussian, so intervals are approximate: try a transform of y."
            )
        return faults + [self.strays] * bool(self.strays)


def judge(fit: FitValues, errors: Errors) -> Verdict:
    """Run all tests."""
    ordinary = ~errors.outlying
    innovations = errors.one_step[ordinary]
    t = errors.series.observations.t[ordinary]
    fitted = sum(fit.model.order)
    whiteness = variance = normality = np.nan
    if (n := len(innovations)) >= _MIN_POINTS:
        in_order = tests.ljung_box(correlation_of(fit, errors), n, fitted)
        whiteness = float(
            tests.any_of(min(in_order, tests.highest_peak_test(t, innovations, errors.series.cadence)), 2)
        )
        variance, normality = tests.unit_variance_test(innovations), tests.normality_test(innovations)
    z = np.abs(errors.z) * ordinary
    count = int(np.sum(chance_of(z) < EACH))
    strays = _strays(fit.data, count, errors.series.rows[z.argmax()], z.max()) if count else ""
    return Verdict(whiteness, variance, normality, strays=strays, allowed_for=len(z) - n)


def correlation_of(fit: FitValues, errors: Errors) -> np.ndarray:
    """Return the autocorrelation of the ordinary points' innovations, at the lags that are tested."""
    innovations = errors.one_step[~errors.outlying]
    return tests.autocorrelation(innovations, min(20 + sum(fit.model.order), max(1, len(innovations) // 4)))


def chance_of(z: np.ndarray) -> np.ndarray:
    """Return the chance that any of N standard normal numbers is as far out as each of these."""
    return tests.any_of(2 * ndtr(-np.abs(z)), len(z))


def _strays(data: Inputs, count: int, row: int, z: float) -> str:
    when = f"t = {data.t[row]:.10g}"
    if data.origin is not None:
        import pandas as pd

        when = str(
            pd.Timestamp(as_dates(data.t[[row]], data.origin, data.time_unit)[0]).round("s")
        ).removesuffix(" 00:00:00")
    which = "One point is an outlier" if count == 1 else f"{count} points are outliers; the worst is"
    return f"{which} at {when}, {z:.1f} standard deviations out."
