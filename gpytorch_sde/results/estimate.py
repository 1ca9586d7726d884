"""The numbers that follow from a fit's values. Each is made on first use, so bulk fits stay cheap."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_sde.algebra.batch import Order
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.grids import as_frequencies, as_lags
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.errors import InputError
from gpytorch_sde.results import flaws, prediction, residuals, tables
from gpytorch_sde.results.amplitudes import line_evidence, peak_table
from gpytorch_sde.results.average import MeanSpectrum
from gpytorch_sde.results.coefficients import coefficient_table
from gpytorch_sde.results.features import Roots
from gpytorch_sde.results.peaks import Peak, find_peaks, frequency_grid
from gpytorch_sde.results.points import (
    as_measured,
    band_place,
    channels,
    fitted_mean,
    new_points,
    typical_covariates,
)
from gpytorch_sde.results.sensitivity import Sensitivity
from gpytorch_sde.results.timescales import timescale_table
from gpytorch_sde.results.values import FitValues, sample_of, series_of, standard_model
from gpytorch_sde.results.verdict import Verdict, judge

if TYPE_CHECKING:
    import pandas as pd

    from gpytorch_sde.results.diagnostics import Diagnostics


class Estimate(FitValues):
    """The spectrum, the mean, predictions and residuals of a fit, in the caller's units and row order."""

    @property
    def t(self) -> np.ndarray:
        """The times of all rows; for dates, days since ``data.origin``."""
        return self.data.t

    @property
    def y(self) -> np.ndarray:
        """The values of all rows."""
        return self.data.y

    @property
    def yerr(self) -> np.ndarray | None:
        """The error bars of all rows, or None. Zeros beside positive ones have been replaced."""
        return self.data.yerr

    @property
    def exposure(self) -> np.ndarray | None:
        """The width over which each row is averaged, in the unit of the times; or None."""
        return self.data.exposure

    @property
    def error_scale(self) -> float:
        """The factor that the chosen model puts on all error bars; 1 unless the data call for another."""
        return flaws.error_scale(self)

    @cached_property
    def outlier_probability(self) -> np.ndarray:
        """For each row, the probability that it is an outlier: 0 if it is slight, NaN for a dropped row."""
        return flaws.outlier_probability(self)

    @property
    def n_dropped(self) -> int:
        """The number of rows that were left out, for a missing entry or as exact repeats."""
        return len(self.t) - self.n

    @property
    def used(self) -> np.ndarray:
        """For each row, whether it was fitted."""
        return np.bincount(series_of(self).rows, minlength=len(self.t)) > 0

    @property
    def sampling(self) -> Cadence:
        """The time scales of the sampling, and the highest frequency of a broad feature."""
        return series_of(self).cadence.rescaled(series_of(self).units.time)

    @property
    def order(self) -> Order:
        """(p, q) of the chosen model; (0, 0) is white noise."""
        return self.model.order

    @property
    def trend(self) -> Trend:
        """The fitted level, slope and moving average; see `mean`."""
        return self.trends[0]

    @property
    def ar_roots(self) -> np.ndarray:
        """The AR roots of the chosen model, in radians per unit of time."""
        return self.model.ar_roots.copy()

    @property
    def ma_roots(self) -> np.ndarray:
        """The MA roots of the chosen model."""
        return self.model.ma_roots.copy()

    @property
    def variance(self) -> float:
        """The variance of the process, without white noise."""
        return self.model.variance

    @property
    def noise_variance(self) -> float:
        """The variance of the fitted white noise, on top of ``yerr**2``; that of the first group and band."""
        return self.model.white_variance + float(self.alignment.excess[0])

    @property
    def noise_level(self) -> float:
        """The one-sided PSD that a typical point's white noise and error bar add at the mean step.

        Where times cluster, the level is lower at high frequencies; the plot of the PSD shows it.
        """
        return float(sensitivity_of(self).noise_psd(0.5 / self.sampling.duration, self.model.white_variance))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the chosen model, not divided by N."""
        return self.model.log_likelihood

    @property
    def aicc(self) -> float:
        """Akaike's criterion of the chosen model, with the small-sample correction."""
        return tables.criteria_of(self).aicc(self.order, self.log_likelihood)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion of the chosen model."""
        return tables.criteria_of(self).bic(self.order, self.log_likelihood)

    @cached_property
    def orders(self) -> "pd.DataFrame":
        """A row for each order tried.

        ``log_likelihood`` is the highest found at that order or at one within it, so it never falls as roots
        are added; ``truncated`` marks the orders that gain nothing of their own. ``probability`` is the
        posterior's or, without one, the order's weight by BIC (by AICc if that selects). The other columns
        are ``p``, ``q``, ``parameters``, ``aicc``, ``bic`` and ``chosen``.
        """
        return tables.order_table(self)

    @property
    def ensemble(self) -> Ensemble:
        """The models behind the intervals: the posterior, or else draws around the chosen maximum."""
        return sample_of(self).ensemble

    @cached_property
    def coefficients(self) -> "pd.DataFrame":
        """The coefficients of the mean, by name: the chosen model's ``estimate``, ``lower`` and ``upper``.

        The interval is the central 90% of the posterior, so it allows for red noise and for doubt about it.
        ``mean`` is the first group's level at mid-record, with all covariates at zero. The others are
        ``slope``; ``offset[label]`` for each further group; ``cos(P)`` and ``sin(P)``, which multiply
        ``cos(2 pi t / P)`` and ``sin(2 pi t / P)``; and each covariate by its name. In a joint fit each band
        has its own, such as ``mean[g]``.
        """
        return coefficient_table(self)

    @cached_property
    def groups(self) -> "pd.DataFrame":
        """A row for each group, indexed by its label (in a joint fit, by band and group); empty without any.

        ``n`` counts its points, and ``mean`` is its level as in `coefficients`. ``noise_variance`` is on top
        of ``yerr**2``, with a 90% interval in ``noise_variance_lower`` and ``noise_variance_upper``.
        """
        return tables.group_table(self)

    @cached_property
    def peaks(self) -> "pd.DataFrame":
        """The spectral peaks, the most probable first.

        ``frequency``, ``period``, ``quality``, ``variance_share`` and ``amplitude`` each have a 90% interval
        in ``*_lower`` and ``*_upper``. The amplitude is that of the sine in this record, or its root mean
        square if it varies. ``probability`` is the chance that the peak is real rather than red noise.
        ``rival_of`` is the frequency of a more probable peak that excludes this one, as an alias does.
        ``harmonic_of`` is that of its fundamental, which precedes it. ``variance_share`` is the peak's share
        of the variance of the process and the fitted noise. Of two broad peaks that overlap, one may hold the
        variance of both: the share and the amplitude of the other are then 0.
        """
        peaks = peak_table(self, self._fundamentals)
        return tables.weigh_by_order(peaks, self) if self.posterior is None else peaks

    @cached_property
    def timescales(self) -> "pd.DataFrame":
        """The time scales at which the spectrum bends, with intervals and probabilities as in `peaks`.

        Where ``bounded`` is false, the record is too short to rule out a far longer time scale.
        """
        return timescale_table(self._roots)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """A grid of frequencies that spans what the sampling resolves, and resolves every peak."""
        return frequency_grid(self._fundamentals, self.sampling)

    def psd(self, f: Any, band: Any = None) -> np.ndarray:
        """Return the one-sided PSD, without white noise, at ``f`` cycles per unit of time (any shape)."""
        f = as_frequencies(f)
        return self._power(band) * (
            self._estimate.psd(f) if self.posterior is None else self._mean_spectrum(f)
        )

    def psd_interval(self, f: Any, level: float = 0.9, band: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of a central interval for the PSD. The amplitude of a band counts as known."""
        f = as_frequencies(f)
        lower, upper = self.ensemble.psd_interval(f, level)
        return self._power(band) * lower, self._power(band) * upper

    def autocovariance(self, lags: Any, noise: bool = False, band: Any = None) -> np.ndarray:
        """Return the autocovariance at lags of any shape; ``noise`` adds the fitted white part at lag 0."""
        lags = as_lags(lags, self.data)
        shared = self._power(band) * self._estimate.autocovariance(lags, noise)
        alignments = self.alignment.take(None) if self.posterior is None else sample_of(self).alignments
        return shared + bool(noise) * (lags == 0) * alignments.excess[:, channels(self, band)].mean()

    def mean(
        self, t_new: Any, band: Any = None, *, covariates: Any = None, group: Any = None, exposure: Any = None
    ) -> np.ndarray:
        """Return the fitted mean, with all its terms, at new rows. The arguments are those of `predict`."""
        points, shape = new_points(
            self, t_new, covariates=covariates, group=group, band=band, exposure=exposure
        )
        return fitted_mean(self, points).reshape(shape)[()]

    def predict(
        self,
        t_new: Any,
        derivative: int = 0,
        band: Any = None,
        *,
        covariates: Any = None,
        group: Any = None,
        exposure: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and standard deviation of the process plus its mean, in O(N + M).

        White noise is not included, and the parameters count as known; `predict_interval` allows for both.

        Args:
            t_new: Times of any shape and order, of the same kind as those of the fit.
            derivative: Predict this derivative in time instead, at constant covariates. CARMA(p, q) has
                p - q - 1 of them.
            band: In a joint fit, a label, or labels beside the times. By default, the reference.
            covariates: Their values at the new rows, by name or in the fit's order. Each is one number or
                stands beside the times.
            group: A label, or labels beside the times. By default, the first group.
            exposure: Predict the average over so long a time, centred on each new time. By default the
                prediction is of an instant, whatever the exposures of the fitted rows.
        """
        covariates = typical_covariates(self) if covariates is None and derivative else covariates
        points, shape = new_points(
            self, t_new, covariates=covariates, group=group, band=band, exposure=exposure
        )
        mean, deviation = prediction.predict(self, points, derivative)
        return mean.reshape(shape)[()], deviation.reshape(shape)[()]

    def predict_interval(
        self,
        t: Any,
        level: float = 0.9,
        noise: bool = False,
        *,
        covariates: Any = None,
        group: Any = None,
        band: Any = None,
        yerr: Any = None,
        exposure: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of a central interval for the process plus its mean, in O(N + M).

        It averages over the parameters, the coefficients and, with ``selection="evidence"``, the orders. So
        it is wider than `predict` suggests, above all for a short record or an extrapolated trend.

        Args:
            t: Times of any shape and order, of the same kind as those of the fit.
            level: The probability within the interval.
            noise: Give the interval of a new measurement: add the white noise of its group, and an error bar.
            covariates: As in `predict`.
            group: As in `predict`.
            band: As in `predict`.
            yerr: With ``noise``, that error bar: one for all, or one each. By default, the median of the
                group's own.
            exposure: As in `predict`. With ``noise``, it is by default the median of the group's own.
        """
        points, shape = new_points(self, t, covariates=covariates, group=group, band=band, exposure=exposure)
        points = as_measured(self, points) if noise else points
        if yerr is not None and not noise:
            raise InputError("yerr belongs to the interval of a measurement: pass noise=True.")
        errors = prediction.new_error_variances(self, points, yerr, shape) if noise else None
        lower, upper = prediction.predict_interval(self, points, level, errors)
        return lower.reshape(shape)[()], upper.reshape(shape)[()]

    def residuals(self) -> np.ndarray:
        """Return each row's error of prediction from all earlier points, over its standard deviation.

        Under the model they are independent N(0, 1). A dropped row has NaN. Lags are taken out first.
        """
        return residuals.one_step_errors(self)

    def diagnostics(self) -> "Diagnostics":
        """Test the residuals for whiteness, constant variance and normality, and look for outliers."""
        from gpytorch_sde.results.diagnostics import diagnose

        return diagnose(self)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        series = series_of(self)
        data, units = series.aligned(standard_model(self)[1]).observations, series.units
        errors, width = float(np.median(data.error_variance)) * units.value**2, series.points.width
        return Sensitivity.of(data.t * units.time, self.sampling, errors, width)

    @cached_property
    def _verdict(self) -> Verdict:
        return judge(self, residuals.errors_of(self))

    @cached_property
    def _roots(self) -> Roots:
        return Roots.of(self.ensemble, self._sensitivity)

    @cached_property
    def _fundamentals(self) -> list[Peak]:
        ties = self.options.seeks_cycles and self.options.harmonics != 1
        stretch = self.ages.stretch if self.ages else 0.0
        return find_peaks(self._roots, partial(line_evidence, self) if ties else None, stretch)

    @cached_property
    def _mean_spectrum(self) -> MeanSpectrum:
        return MeanSpectrum.of(self.ensemble, self.sampling.duration, self._fundamentals)

    @property
    def _estimate(self) -> Ensemble:
        return Ensemble.equally_weighted(self.model.batch) if self.posterior is None else self.posterior

    def _power(self, band: Any) -> float:
        return float(self.alignment.amplitude[band_place(self, band)]) ** 2


def sensitivity_of(fit: Estimate) -> Sensitivity:
    """Return what the record of a fit can show, on the reference's scale."""
    return fit._sensitivity


def verdict_of(fit: Estimate) -> Verdict:
    """Return what ``fit.diagnostics()`` concludes, at less cost."""
    return fit._verdict


def first_peak(fit: Estimate) -> tuple[float, float, float] | None:
    """Return the period, quality and probability of the first of ``fit.peaks``, at less cost."""
    if fit.posterior is not None:
        found = fit._fundamentals[:1]
        return next(
            ((1 / peak.frequency.median, peak.quality.median, peak.probability) for peak in found), None
        )
    if fit.order[0] < 2 or not len(fit.peaks):
        return None
    period, quality, probability = fit.peaks[["period", "quality", "probability"]].iloc[0].tolist()
    return period, quality, probability
