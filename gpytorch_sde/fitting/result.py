"""The result of a fit. Nearly all of it is computed on first use, so that bulk fits stay cheap."""

import os
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_sde.algebra.batch import Model, Order
from gpytorch_sde.bayes.bounds import bounds_for
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.compiled.carma import Observations, innovations
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.grids import as_frequencies, as_lags, as_times
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.errors import InputError
from gpytorch_sde.fitting import selection, tables
from gpytorch_sde.fitting.laplace import laplace_ensemble
from gpytorch_sde.options import FitOptions
from gpytorch_sde.results.average import MeanSpectrum
from gpytorch_sde.results.peaks import frequency_grid, peak_table, timescale_table

if TYPE_CHECKING:
    import pandas as pd
    from gpytorch.likelihoods import Likelihood
    from matplotlib.figure import Figure

    from gpytorch_sde.kernels.carma import CARMAKernel
    from gpytorch_sde.models.exact import StateSpaceGP
    from gpytorch_sde.results.diagnostics import Diagnostics


@dataclass(frozen=True, eq=False, repr=False)
class SDEFit:
    """A fitted series. Everything is in the caller's units and row order.

    `kernel`, `predict`, `residuals` and `to_gp` use the one chosen model. With ``selection="evidence"``,
    `psd` and `autocovariance` average over all plausible models, which is more accurate.

    Attributes:
        data: The series as it was given, dropped rows included, with its units.
        options: The options of the fit.
        n: The number of points that were fitted.
        trend: The fitted mean; see `mean`.
        model: The chosen model, as plain numbers.
        rungs: The likeliest model found at each order tried.
        posterior: With ``selection="evidence"``, draws from the posterior; otherwise None.
        warnings: What needs a look.
    """

    data: Inputs
    options: FitOptions
    n: int
    trend: Trend
    model: Model
    rungs: tuple[Model, ...]
    posterior: Ensemble | None
    warnings: tuple[str, ...]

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
        """The error bars of all rows, or None."""
        return self.data.yerr

    @property
    def n_dropped(self) -> int:
        """The number of rows that were left out, for a missing entry or as exact repeats."""
        return len(self.t) - self.n

    @property
    def used(self) -> np.ndarray:
        """For each row, whether it was fitted."""
        return np.bincount(self._series.rows, minlength=len(self.t)) > 0

    @property
    def sampling(self) -> Cadence:
        """The time scales of the sampling, and the highest frequency searched."""
        return self._series.cadence.rescaled(self._series.time_unit)

    @property
    def order(self) -> Order:
        """(p, q) of the chosen model; (0, 0) is white noise."""
        return self.model.order

    @cached_property
    def kernel(self) -> "CARMAKernel":
        """The chosen model as a float64 GPyTorch kernel. Training it does not change this fit."""
        from gpytorch_sde.fitting.prediction import kernel_of

        return kernel_of(self.model)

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
        """The variance of the fitted white noise, on top of ``yerr**2``."""
        return self.model.white_variance

    @property
    def noise_level(self) -> float:
        """The one-sided PSD that the white noise and a typical error bar add at the mean step."""
        return 2 * (self.noise_variance + self._error_variance) * self.sampling.duration / (self.n - 1)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the chosen model, not divided by N."""
        return self.model.log_likelihood

    @property
    def aicc(self) -> float:
        """Akaike's criterion of the chosen model, with the small-sample correction."""
        return selection.aicc(self.log_likelihood, self.options.parameter_count(self.order), self.n)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion of the chosen model."""
        return selection.bic(self.log_likelihood, self.options.parameter_count(self.order), self.n)

    @cached_property
    def orders(self) -> "pd.DataFrame":
        """A row for each order tried.

        ``log_likelihood`` is the highest found at that order or at one within it, so it never falls as roots
        are added; ``truncated`` marks the orders that gain nothing of their own. ``probability`` is the
        posterior's or, without one, the order's weight by BIC (by AICc if that selects). The other columns
        are ``p``, ``q``, ``parameters``, ``aicc``, ``bic`` and ``chosen``.
        """
        return tables.order_table(self)

    @cached_property
    def ensemble(self) -> Ensemble:
        """The models behind the intervals: the posterior, or else draws around the chosen maximum."""
        if self.posterior is not None:
            return self.posterior
        series = self._series
        rng = np.random.default_rng(self.options.seed)
        draws = laplace_ensemble(self._standard_model, bounds_for(series, self.options), rng)
        return draws.rescaled(series.time_unit, series.value_unit)

    @cached_property
    def peaks(self) -> "pd.DataFrame":
        """The spectral peaks, the most probable first.

        ``frequency``, ``period``, ``quality`` and ``variance_share`` each have a 90% interval in ``*_lower``
        and ``*_upper``. ``probability`` is the chance that the peak is real rather than red noise.
        ``rival_of`` is the frequency of a more probable peak that excludes this one, as an alias does.
        """
        peaks = peak_table(self.ensemble, self.sampling, self._error_variance)
        return tables.weigh_by_order(peaks, self) if self.posterior is None else peaks

    @cached_property
    def timescales(self) -> "pd.DataFrame":
        """The time scales at which the spectrum bends, with intervals and probabilities as in `peaks`."""
        return timescale_table(self.ensemble, self.sampling, self._error_variance)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """A grid of frequencies that spans what the sampling resolves, and resolves every peak."""
        return frequency_grid(self.ensemble, self.sampling, self._error_variance)

    def psd(self, f: Any) -> np.ndarray:
        """Return the one-sided PSD, without white noise, at ``f`` cycles per unit of time (any shape)."""
        f = as_frequencies(f)
        return self._estimate.psd(f) if self.posterior is None else self._mean_spectrum(f)

    def psd_interval(self, f: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of a central interval for the PSD at each frequency."""
        f = as_frequencies(f)
        return self.ensemble.psd_interval(f, level)

    def autocovariance(self, lags: Any, noise: bool = False) -> np.ndarray:
        """Return the autocovariance at lags of any shape; ``noise`` adds the fitted white part at lag 0."""
        return self._estimate.autocovariance(as_lags(lags, self.data), noise)

    def mean(self, t_new: Any) -> np.ndarray:
        """Return the fitted mean at any times: level, slope and any moving average."""
        return self.trend(as_times(t_new, self.data))

    def predict(self, t_new: Any, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and standard deviation of the process plus its mean, in O(N + M).

        White noise is not included, and the parameters count as known.

        Args:
            t_new: Times of any shape and order, of the same kind as those of the fit.
            derivative: Predict this derivative in time instead. CARMA(p, q) has p - q - 1 of them.
        """
        t_new, (p, q) = as_times(t_new, self.data), self.order
        if not isinstance(derivative, Integral) or derivative < 0:
            raise InputError(f"derivative must be a whole number from 0, not {derivative!r}.")
        if p and derivative > p - q - 1:
            raise InputError(
                f"CARMA({p}, {q}) is too rough to have derivative {derivative}: fit an order with "
                f"p - q > {derivative}, such as order=({q + derivative + 1}, {q})."
            )
        mean, deviation = self.trend(t_new, derivative), np.zeros(t_new.shape)
        if not p or not t_new.size:
            return mean, deviation
        from gpytorch_sde.fitting.prediction import posterior

        series = self._series
        times = (t_new.ravel() - self.t[series.rows[0]]) / series.time_unit
        moments = posterior(self._standard_model, self._residual_record, times, int(derivative))
        shift, deviation = (
            series.value_unit / series.time_unit**derivative * m.reshape(t_new.shape) for m in moments
        )
        return mean + shift, deviation

    def simulate(self, t_new: Any, seed: int | None = None, noise: bool = True) -> np.ndarray:
        """Draw a new series from the chosen model, with its mean, not conditioned on the data.

        Args:
            t_new: Times of any shape and order.
            seed: Makes the draw repeatable.
            noise: Add the fitted white noise. Error bars are never added.
        """
        from gpytorch_sde.fitting.prediction import prior_draw

        t_new, series = as_times(t_new, self.data), self._series
        times = (t_new.ravel() - self.t[series.rows[0]]) / series.time_unit
        draw = prior_draw(self._standard_model, times, noise, np.random.default_rng(seed))
        return self.trend(t_new) + series.value_unit * draw.reshape(t_new.shape)

    def residuals(self) -> np.ndarray:
        """Return each row's error of prediction from all earlier points, over its standard deviation.

        Under the model they are independent N(0, 1). A dropped row has NaN.
        """
        record = self._residual_record
        mean, variance = innovations(self._standard_model.batch, record)
        residuals = np.full(len(self.t), np.nan)
        residuals[self._series.rows] = (record.columns[0] - mean[0]) / np.sqrt(variance[0])
        return residuals

    def diagnostics(self) -> "Diagnostics":
        """Test the residuals for whiteness, constant variance and normality, and look for outliers."""
        import pandas as pd

        from gpytorch_sde.fitting.prediction import leave_one_out
        from gpytorch_sde.results.diagnostics import diagnose

        rows = self._series.rows
        error, deviation = leave_one_out(self._standard_model, self._residual_record)
        expected = self.y[rows] - self._series.value_unit * error
        points = {
            "row": rows,
            "t": self.t[rows],
            "y": self.y[rows],
            "expected": expected,
            "z": error / deviation,
        }
        table = tables.with_dates(pd.DataFrame(points), self.data)
        return diagnose(self.residuals()[rows], table, len(self.t), self.sampling, sum(self.order))

    def sample_posterior(
        self,
        priors: dict[str, Any] | None = None,
        draws: int = 500,
        warmup: int = 300,
        chains: int = 2,
        seed: int = 0,
        progress: bool = False,
    ) -> Any:
        """Sample the parameters at the chosen order with Pyro's NUTS. This needs the extra ``sampling``.

        Args:
            priors: Torch, Pyro or GPyTorch distributions, in the caller's units, for any of ``variance``,
                ``frequency``, ``quality``, ``ma_frequency``, ``ma_quality``, ``noise_variance``, ``mean`` and
                ``slope``. The others are weak.
            draws: Draws kept from each chain.
            warmup: Steps of each chain before those.
            chains: How many chains to run, one after another, from around the chosen model.
            seed: Makes the draws repeatable. Global random state is left as it was.
            progress: Show Pyro's progress bar.

        Returns:
            ``arviz.InferenceData`` with those parameters and the ``timescale`` of each AR root.
            ``arviz.summary`` gives R-hat and effective sample sizes; poor ones raise a `FitWarning`.
        """
        from gpytorch_sde.bayes.hamiltonian import Problem, sample_posterior

        series, trend = self._series, self.trend
        t = self.t[series.rows]
        regressors = (("mean", np.ones(self.n), trend.level), ("slope", t - trend.centre, trend.slope))
        problem = Problem(
            t,
            self.y[series.rows] - trend(t),
            series.observations.error_variance * series.value_unit**2,
            regressors[: len(series.observations.columns) - 1],
            self.sampling,
            self.order,
            self.model.parameters,
            self.noise_variance if self.options.noise or not self.order[0] else None,
        )
        return sample_posterior(problem, priors, draws, warmup, chains, seed, progress)

    def to_gp(self) -> "tuple[StateSpaceGP, Likelihood]":
        """Return the chosen model as a float64 ``ExactGP`` and its likelihood, both in eval mode.

        It holds the fitted rows, and its predictions equal those of `predict`.
        """
        from gpytorch_sde.fitting.prediction import as_gp

        used = self.used
        yerr = self.yerr[used] if self.yerr is not None and self.yerr[used].any() else None
        return as_gp(self.model, self.trend, Inputs(self.t[used], self.y[used], yerr), self.options.mean)

    def plot(self, **options: Any) -> "Figure":
        """Draw data, spectrum, orders and residuals; see `gpytorch_sde.plotting.plot_fit`."""
        from gpytorch_sde.plotting import plot_fit

        return plot_fit(self, **options)

    def summary(self) -> dict[str, Any]:
        """Return the main results as plain scalars, with None for what does not apply.

        ``timescale`` is the decay time of the slowest root. ``period``, ``quality`` and
        ``peak_probability`` are those of the most probable peak. ``mean`` is that at mid-record.
        """
        return tables.summary_row(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, data and band included, as JSON that `gpytorch_sde.load` reads."""
        from gpytorch_sde.fitting.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return tables.as_text(self)

    def _repr_html_(self) -> str:
        return tables.as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        kept = [field.name for field in fields(self)] + ["ensemble"]
        return {name: value for name, value in vars(self).items() if name in kept}

    def _further_facts(self) -> list[tuple[str, str]]:
        """Return what a subclass adds to the printed form."""
        return []

    @cached_property
    def _series(self) -> StandardSeries:
        return standardise(self.data, self.options)

    @property
    def _standard_model(self) -> Model:
        return self.model.rescaled(1 / self._series.time_unit, 1 / self._series.value_unit, self.n)

    @property
    def _residual_record(self) -> Observations:
        """The standard record, less the fitted mean."""
        series = self._series
        values = (self.y[series.rows] - self.trend(self.t[series.rows])) / series.value_unit
        return Observations(series.observations.t, values[None], series.observations.error_variance)

    @property
    def _error_variance(self) -> float:
        return float(np.median(self._series.observations.error_variance)) * self._series.value_unit**2

    @cached_property
    def _mean_spectrum(self) -> MeanSpectrum:
        return MeanSpectrum.of(self.ensemble, self.sampling, self._error_variance)

    @property
    def _estimate(self) -> Ensemble:
        if self.posterior is not None:
            return self.posterior
        return Ensemble.equally_weighted(self.model.batch)
