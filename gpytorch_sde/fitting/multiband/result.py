"""The result of a joint fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.compiled.carma import Observations
from gpytorch_sde.data.grids import as_lags, as_times
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.errors import InputError
from gpytorch_sde.fitting.multiband.inputs import BandInputs, BandOptions
from gpytorch_sde.fitting.multiband.sampler import split_into_modes
from gpytorch_sde.fitting.multiband.standard import Alignment, JointSeries, StandardBands
from gpytorch_sde.fitting.result import SDEFit
from gpytorch_sde.fitting.tables import with_dates

if TYPE_CHECKING:
    import pandas as pd
    from gpytorch.likelihoods import Likelihood

    from gpytorch_sde.models.exact import StateSpaceGP
    from gpytorch_sde.results.diagnostics import Diagnostics

_LEAST_MODE = 0.02
_ENDS = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class BandDraws:
    """S equally weighted draws from the posterior at the chosen order, in the caller's units.

    Attributes:
        amplitude: Shape [S, B].
        lag: Shape [S, B].
        resolution: Modes of a lag that are nearer than this count as one.
    """

    amplitude: np.ndarray
    lag: np.ndarray
    resolution: float


@dataclass(frozen=True, eq=False, repr=False)
class MultibandFit(SDEFit):
    """Bands that follow one process: band b shows ``mean_b(t) + amplitude_b f(t - lag_b)`` and its own noise.

    Whatever takes a ``band`` describes the reference without it. So do `kernel`, `variance`,
    `noise_variance` and `trend`. A ``band`` is a label or, beside times, an array of labels that broadcasts
    against them.

    Attributes:
        alignment: The best amplitudes, lags and noises; see `bands`.
        trends: Each band's fitted mean; see `mean`.
        draws: The draws behind the intervals of `bands` and `lags`.
    """

    data: BandInputs
    options: BandOptions
    alignment: Alignment
    trends: tuple[Trend, ...]
    draws: BandDraws

    @property
    def band(self) -> np.ndarray:
        """The label of every row, or None where it had none."""
        return np.array([*self.data.labels, None], dtype=object)[self.data.index]

    @cached_property
    def bands(self) -> "pd.DataFrame":
        """A row for each band, indexed by its label, the reference first.

        ``n`` counts its points; ``mean`` is that at mid-record, with its ``slope``; ``noise_variance`` is on
        top of ``yerr**2``. ``amplitude`` and ``lag`` are the values that the fit uses, each with the central
        90% of its marginal posterior in ``*_lower`` and ``*_upper``. That interval may span several modes:
        see `lags`.
        """
        import pandas as pd

        standard = self._bands
        means = [
            trend.level if trend.knots is None else trend(self.t[part.rows]).mean()
            for trend, part in zip(self.trends, standard.parts, strict=True)
        ]
        table = {"n": standard.counts, "mean": means, "slope": [trend.slope for trend in self.trends]}
        for name in ("amplitude", "lag"):
            lower, upper = np.quantile(getattr(self.draws, name), _ENDS, axis=0)
            table |= {name: getattr(self.alignment, name), f"{name}_lower": lower, f"{name}_upper": upper}
        return pd.DataFrame(table | {"noise_variance": self._noises}, pd.Index(self.data.labels, name="band"))

    @cached_property
    def lags(self) -> "pd.DataFrame":
        """The modes of each band's lag, the most probable first; empty if no lags were fitted.

        ``lag`` is the median of a mode, ``lag_lower`` to ``lag_upper`` its own central 90%, and
        ``probability`` its share of the posterior. Modes under 2% are left out.
        """
        import pandas as pd

        labels = self.data.labels if self.options.lags else ()
        rows = [(labels[band], *mode) for band in range(1, len(labels)) for mode in self.modes_of(band)]
        return pd.DataFrame(rows, columns=["band", "lag", "lag_lower", "lag_upper", "probability"])

    @property
    def noise_variance(self) -> float:
        """The variance of the reference band's white noise, on top of ``yerr**2``."""
        return float(self._noises[0])

    @property
    def noise_level(self) -> float:
        """The one-sided PSD that a typical point's noise adds, on the reference's scale."""
        return self._merged.noise_level

    def psd(self, f: Any, band: Any = None) -> np.ndarray:
        """Return the one-sided PSD of one band, without white noise."""
        return self._power(band) * super().psd(f)

    def psd_interval(self, f: Any, level: float = 0.9, band: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return a central interval for the PSD of one band, whose amplitude counts as known."""
        lower, upper = super().psd_interval(f, level)
        return self._power(band) * lower, self._power(band) * upper

    def autocovariance(self, lags: Any, noise: bool = False, band: Any = None) -> np.ndarray:
        """Return the autocovariance of one band; ``noise`` adds its white part at lag 0."""
        shared = self._power(band) * super().autocovariance(lags, noise)
        return (
            shared
            + bool(noise) * (as_lags(lags, self.data) == 0) * self.alignment.excess[self.data.find(band)]
        )

    def mean(self, t_new: Any, band: Any = None) -> np.ndarray:
        """Return a band's fitted mean at any times."""
        return self._trend(*self._points(t_new, band))

    def predict(self, t_new: Any, derivative: int = 0, band: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and standard deviation of a band, given the data of all, in O(N + M).

        White noise is not included, and the parameters, lags too, count as known.
        """
        t, index = self._points(t_new, band)
        amplitude, shifted = self.alignment.amplitude[index], t - self.alignment.lag[index]
        mean, deviation = self._merged.predict(shifted, derivative)
        process = mean - self.trend(shifted, derivative)
        return self._trend(t, index, derivative) + amplitude * process, amplitude * deviation

    def simulate(
        self, t_new: Any, seed: int | None = None, noise: bool = True, band: Any = None
    ) -> np.ndarray:
        """Draw one new path of the process as the given bands show it, not conditioned on the data."""
        t, index = self._points(t_new, band)
        shifted, rng = t - self.alignment.lag[index], np.random.default_rng(seed)
        process = self._merged.simulate(shifted, int(rng.integers(2**63)), noise=False) - self.trend(shifted)
        white = np.sqrt(self._noises[index]) * rng.standard_normal(t.shape) if noise else 0.0
        return self._trend(t, index) + self.alignment.amplitude[index] * process + white

    def diagnostics(self) -> "Diagnostics":
        """Test the residuals of all bands together, in the order of the reference's clock."""
        found = self._merged.diagnostics()
        rows = found.ranking["row"].to_numpy()
        error = (found.ranking["y"] - found.ranking["expected"]) * self.alignment.amplitude[
            self.data.index[rows]
        ]
        own = {
            "t": self.t[rows],
            "y": self.y[rows],
            "expected": self.y[rows] - error,
            "band": self.band[rows],
        }
        return replace(found, ranking=with_dates(found.ranking.assign(**own), self.data))

    def sample_posterior(self, *arguments: Any, **options: Any) -> Any:
        """As for one series, with the bands held as they are, relative to the reference.

        ``noise_variance`` is then the part that all bands have, on the reference's scale.
        """
        return self._merged.sample_posterior(*arguments, **options)

    def to_gp(self) -> "tuple[StateSpaceGP, Likelihood]":
        """Return the fit as an ``ExactGP`` with a `MultibandKernel`, and its likelihood, both in eval mode.

        Its inputs have two columns: the time, and the band's place in `bands`.
        """
        from gpytorch_sde.fitting.multiband.gp import as_gp

        return as_gp(self.model, self.alignment, self.trends, self._bands)

    def _further_facts(self) -> list[tuple[str, str]]:
        unit = f" {self.data.time_unit}" if self.data.time_unit else ""
        facts = [("reference band", str(self.data.labels[0]))]
        for label, band in self.bands.iloc[1:].iterrows():
            text = (
                f"amplitude {band.amplitude:.3g} ({band.amplitude_lower:.3g} to {band.amplitude_upper:.3g})"
            )
            lag = f", lag {band.lag:.4g}{unit} ({band.lag_lower:.4g} to {band.lag_upper:.4g})"
            facts.append((f"band {label}", text + (lag if self.options.lags else "")))
        return facts

    def modes_of(self, place: int) -> list[tuple[float, ...]]:
        """Return the rows of `lags`, without the label, for the band at this place in `bands`."""
        lags = self.draws.lag[:, place]
        modes = np.searchsorted(split_into_modes(lags, self.draws.resolution), lags)
        shares = np.bincount(modes) / len(lags)
        return [
            (*np.quantile(lags[modes == mode], [0.5, *_ENDS]).tolist(), float(shares[mode]))
            for mode in np.argsort(-shares, kind="stable")
            if shares[mode] >= min(_LEAST_MODE, shares.max())
        ]

    @cached_property
    def _bands(self) -> StandardBands:
        return StandardBands(self.data, self.options)

    @cached_property
    def _series(self) -> JointSeries:
        return self._bands.series(self.alignment)

    @cached_property
    def _merged(self) -> "_Merged":
        index, alignment = self.data.index, self.alignment
        amplitude, shifted = alignment.amplitude[index], self.t - alignment.lag[index]
        with np.errstate(invalid="ignore"):
            y = self.trend(shifted) + (self.y - self._trend(self.t, index)) / amplitude
        variance = alignment.excess[index] + (0.0 if self.yerr is None else self.yerr**2)
        data = replace(
            self.data, t=shifted, y=np.where(self.used, y, np.nan), yerr=np.sqrt(variance) / amplitude
        )
        shared = (self.options, self.n, self.trend, self.model, self.rungs, self.posterior, self.warnings)
        return _Merged(data, *shared, self)

    @property
    def _residual_record(self) -> Observations:
        return self._merged._residual_record

    @property
    def _noises(self) -> np.ndarray:
        return self.alignment.excess + self.model.white_variance * self.alignment.amplitude**2

    def _power(self, band: Any) -> float:
        index = self.data.find(band)
        if index.ndim:
            raise InputError("A spectrum or an autocovariance is that of one band: pass a single label.")
        return float(self.alignment.amplitude[index]) ** 2

    def _points(self, t_new: Any, band: Any) -> tuple[np.ndarray, np.ndarray]:
        t, index = as_times(t_new, self.data), self.data.find(band)
        try:
            t, index = np.broadcast_arrays(t, index)
        except ValueError:
            raise InputError(f"band has the shape {index.shape}, but the times have {t.shape}.") from None
        return t, index

    def _trend(self, t: np.ndarray, index: np.ndarray, derivative: int = 0) -> np.ndarray:
        values = np.zeros(t.shape)
        for place, trend in enumerate(self.trends):
            values[index == place] = trend(t[index == place], derivative)
        return values


@dataclass(frozen=True, eq=False, repr=False)
class _Merged(SDEFit):
    """A joint fit as one series: every point as the reference band would have shown it."""

    joint: MultibandFit

    @cached_property
    def ensemble(self) -> Ensemble:
        return self.joint.ensemble

    @cached_property
    def _series(self) -> StandardSeries:
        series, own = self.joint._series, len(self.joint._bands.parts[0].observations.columns)
        return replace(
            series, observations=replace(series.observations, columns=series.observations.columns[:own])
        )


def as_one_series(fit: SDEFit) -> SDEFit:
    """Return a joint fit with all points on the reference's clock and scale; any other fit as it is."""
    return fit._merged if isinstance(fit, MultibandFit) else fit
