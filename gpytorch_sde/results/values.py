"""What a fit found, as plain values in the caller's units. All else about a result is a function of these."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.bayes.fixed_order import FixedOrder
from gpytorch_sde.bayes.laplace import sample_near
from gpytorch_sde.data.ages import Ages
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.observation import NO_SUSPECTS, Alignment, Suspects
from gpytorch_sde.data.standard import StandardSeries, Units, standardise
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.options import FitOptions


@dataclass(frozen=True, eq=False)
class AlignmentDraws(Alignment):
    """Equally weighted draws of the alignment, along the leading axis.

    Attributes:
        resolution: Modes of a lag that are nearer than this count as one.
    """

    resolution: float = 0.0


@dataclass(frozen=True, eq=False)
class Sample:
    """The draws behind every interval.

    Attributes:
        ensemble: The models.
        alignments: That of each model. If their numbers differ, the two were drawn apart.
        is_posterior: Whether they range over all orders, and not only around the chosen maximum.
    """

    ensemble: Ensemble
    alignments: AlignmentDraws
    is_posterior: bool

    @classmethod
    def of(
        cls,
        models: ModelBatch,
        alignments: Alignment,
        units: Units,
        *,
        is_posterior: bool,
        resolution: float = 0.0,
    ) -> "Sample":
        """Convert equally weighted draws from standard units."""
        ensemble = Ensemble.equally_weighted(models).rescaled(units.time, units.value)
        own = AlignmentDraws(**vars(units.of_alignment(alignments)), resolution=resolution * units.time)
        return cls(ensemble, own, is_posterior)

    def thinned(self, count: int, units: Units) -> tuple[ModelBatch, Alignment]:
        """Return at most ``count`` equally weighted draws in standard units, each order in its proportion."""
        ensemble = self.ensemble
        ranked, count = np.lexsort(ensemble.orders.T[::-1]), min(count, len(ensemble))
        rows = ranked[
            np.searchsorted(ensemble.probabilities[ranked].cumsum(), (np.arange(count) + 0.5) / count)
        ]
        return self.in_standard_units(rows, units)

    def in_standard_units(self, rows: np.ndarray, units: Units) -> tuple[ModelBatch, Alignment]:
        """Return the draws with these indices."""
        inverse = units.inverse()
        alignments = self.alignments.take(rows * len(self.alignments.lag) // len(self.ensemble))
        models = self.ensemble.take(rows).rescaled(inverse.time, inverse.value)
        return models, inverse.of_alignment(alignments)


@dataclass(frozen=True, eq=False, repr=False)
class FitValues:
    """The outcome of a fit.

    Attributes:
        data: The series as it was given, dropped rows included, with its units.
        options: The options of the fit.
        n: The number of points that were fitted.
        further_parameters: How many numbers were fitted beyond those that the options count.
        model: The chosen model, as plain numbers.
        rungs: The likeliest model found at each order tried.
        alignment: The amplitudes, lags and noises that go with the chosen model.
        trends: The level, slope and moving average of each band under it.
        effects: Its other coefficients: offsets, sinusoids and covariates.
        sample: Draws from the posterior, if the fit had to make them.
        warnings: What needs a look.
        suspects: The rows that are outliers under some alignment.
        ages: The age models over which the sample is pooled, or None. ``data`` then has their median.
    """

    data: Inputs
    options: FitOptions
    n: int
    further_parameters: int
    model: Model
    rungs: tuple[Model, ...]
    alignment: Alignment
    trends: tuple[Trend, ...]
    effects: np.ndarray
    sample: Sample | None
    warnings: tuple[str, ...]
    suspects: Suspects = NO_SUSPECTS
    ages: Ages | None = None

    @property
    def posterior(self) -> Ensemble | None:
        """With ``selection="evidence"``, draws from the posterior; otherwise None."""
        return self.sample.ensemble if self.sample and self.sample.is_posterior else None

    @cached_property
    def _series(self) -> StandardSeries:
        return standardise(self.data, self.options, self.suspects)

    @cached_property
    def _sample(self) -> Sample:
        if self.sample is not None:
            return self.sample
        problem = FixedOrder(self._series, *standard_model(self))
        points = sample_near(problem, np.random.default_rng(self.options.seed))
        return Sample.of(*problem.unpack(points), self._series.units, is_posterior=False)


def series_of(fit: FitValues) -> StandardSeries:
    """Return the data in standard form, which is made on first use so that bulk fits stay small."""
    return fit._series


def sample_of(fit: FitValues) -> Sample:
    """Return the draws of a fit. If it needed none, they are made around its maximum on first use."""
    return fit._sample


def standard_model(fit: FitValues) -> tuple[Model, Alignment]:
    """Return the chosen model and its alignment in standard units."""
    inverse = series_of(fit).units.inverse()
    return fit.model.rescaled(inverse.time, inverse.value, fit.n), inverse.of_alignment(fit.alignment)


def white_variances(fit: FitValues) -> np.ndarray:
    """Return the variance of each channel's white noise under the chosen model, shape [C]."""
    return series_of(fit).observation.white_variances(fit.model.white_variance, fit.alignment)


def error_variances(fit: FitValues) -> np.ndarray:
    """Return each fitted point's own variance under the chosen model, in time order; caller's units."""
    series = series_of(fit)
    own = series.observation.error_variances(series.observations.error_variance, fit.alignment.flaws)
    return own * series.units.values[series.observation.band] ** 2


def typical_error_variances(fit: FitValues) -> np.ndarray:
    """Return the square of each channel's typical error bar as it was given, shape [C]; caller's units."""
    series = series_of(fit)
    return series.typical_error_variances * series.units.values[series.observation.band_of] ** 2
