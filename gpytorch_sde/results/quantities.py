"""Numbers that are functions of the spectrum, worked out for each of a fit's draws."""

import math
import warnings
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.algebra.integrals import band_variances
from gpytorch_sde.algebra.power_law import MAX_DECADES, SLOPE_SPREAD, as_bend_count, nearest_power_laws
from gpytorch_sde.bayes.ensemble import central
from gpytorch_sde.compiled.carma import spectrum
from gpytorch_sde.data.grids import as_frequencies
from gpytorch_sde.errors import FitWarning, InputError
from gpytorch_sde.results.estimate import Estimate, sensitivity_of
from gpytorch_sde.results.points import band_place
from gpytorch_sde.results.sensitivity import is_bounded
from gpytorch_sde.results.text import why_unbounded
from gpytorch_sde.results.values import FitValues, sample_of, series_of

if TYPE_CHECKING:
    import pandas as pd

MAX_ENTRIES = 10**8
"""The most draws times frequencies in one array."""

_SLOPE_POINTS, _SHAPE_POINTS, _SHAPE_DRAWS = 256, 96, 400
_SLOPES = (-8.0, 4.0)
# A shape is doubted if, in nineteen draws of twenty, it misses by this much and loses this log-likelihood.
_POOR_MISFIT, _POOR_LOSS = 0.2, 4.0


@dataclass(frozen=True)
class Quantity:
    """A number with its interval.

    Attributes:
        value: The posterior median.
        lower: The lower end of the central interval.
        upper: Its upper end.
        draws: The number under each row of `psd_draws`, from which a ratio or a sum gets its interval.
    """

    value: float
    lower: float
    upper: float
    draws: np.ndarray = field(repr=False, compare=False)

    @classmethod
    def of(cls, draws: np.ndarray, level: float) -> "Quantity":
        """Summarise equally weighted draws."""
        value, lower, upper = np.quantile(draws, [0.5, *central(level)]).tolist()
        return cls(value, lower, upper, draws)

    def __float__(self) -> float:
        return self.value


def resolved_band(fit: Estimate) -> tuple[float, float]:
    """Return the lowest and the highest frequency at which the record can show the spectrum."""
    return max(float(fit.frequencies[0]), fit.sampling.min_frequency), float(fit.frequencies[-1])


def doubt(message: str) -> None:
    """Warn the caller of the method whose function calls this."""
    warnings.warn(message, FitWarning, stacklevel=4)


def psd_draws(fit: FitValues, f: Any, band: Any) -> np.ndarray:
    """Build `SDEFit.psd_draws`."""
    f, draws = as_frequencies(f), _Draws.of(fit, band)
    if (size := f.size * len(draws.models)) > MAX_ENTRIES:
        raise InputError(
            f"{len(draws.models):,} draws at {f.size:,} frequencies are {size:,} numbers; the limit is "
            f"{MAX_ENTRIES:,}. Evaluate f in parts."
        )
    return draws.psd(np.abs(f).ravel()).reshape(len(draws.models), *f.shape)


def band_power(fit: Estimate, low: Any, high: Any, level: float, noise: bool, band: Any) -> Quantity:
    """Build `SDEFit.band_power`."""
    (low, high), draws = as_band(low, high, open_ends=True), _Draws.of(fit, band)
    power = draws.power * band_variances(draws.models, low, high, spectrum)
    if noise:
        nyquist = 0.5 / (fit.sampling.grid_step or fit.sampling.mean_step)
        power += draws.white_variance * (min(high, nyquist) - min(low, nyquist)) / nyquist
    found = Quantity.of(power, level)
    for message in _beyond_the_record(fit, low, high):
        doubt(message)
    if known := [f"{period:.6g}" for period in fit.options.periods if low <= 1 / period <= high]:
        doubt(
            f"The band power leaves out the known period {' and '.join(known)}, which belongs to the mean: "
            "add half the square of its amplitude, which test_periods gives."
        )
    return found


def slope(fit: Estimate, low: Any, high: Any, level: float) -> Quantity:
    """Build `SDEFit.slope`."""
    low, high = as_band(low, high)
    draws, (x, f) = _Draws.of(fit), _log_grid(low, high, _SLOPE_POINTS)
    psd, noise = draws.beside_noise(f, fit)
    slopes = np.log(psd / psd[:, :1]) @ x / (x @ x)
    visible = np.median(np.square(psd / (psd + noise)), axis=0)
    weights = _fourier_counts(fit, draws, f, np.median(psd + noise, axis=0)) * visible + 1e-300
    information = weights @ np.square(x - np.average(x, weights=weights))
    value, lower, upper = _summary(slopes, level, (information + SLOPE_SPREAD**-2) ** -0.5).tolist()
    found = Quantity(value, lower, upper, slopes)
    for message in _beyond_the_record(fit, low, high):
        doubt(message)
    return found


def integral_timescale(fit: Estimate, level: float) -> Quantity:
    """Build `SDEFit.integral_timescale`."""
    models, sampling = _Draws.of(fit).models, fit.sampling
    at_zero = spectrum(models, [0.0])[:, 0]
    found = Quantity.of(at_zero / (4 * np.where(models.variance > 0, models.variance, np.inf)), level)
    if sampling.min_frequency:
        doubt("detrend removes the slow variations that make up the integral time scale: fit without it.")
    elif not is_bounded(found.value, sampling.duration, 0.0):
        doubt(f"The integral time scale may be far longer than its interval: {why_unbounded(fit)}.")
    return found


def power_law(
    fit: Estimate, low: Any, high: Any, bends: Any, level: float, slopes: Any, band: Any
) -> "pd.DataFrame":
    """Build `SDEFit.power_law`."""
    import pandas as pd

    (low, high), bends = as_octaves(low, high), as_bend_count(bends)
    limits = slope_limits(slopes, bends)
    draws, (x, f) = _Draws.of(fit, band, _SHAPE_DRAWS), _log_grid(low, high, _SHAPE_POINTS)
    psd, noise = draws.beside_noise(f, fit)
    counts = _fourier_counts(fit, draws, f, np.median(psd + noise, axis=0))
    laws = nearest_power_laws(x, psd, noise, counts, limits)
    ends = _summary(np.column_stack([laws.slopes, laws.bends]), level, laws.resolution[:-1]).T
    rows = {"slope_1": ends[0].clip(*limits[0])}
    for k in range(1, bends + 1):
        rows[f"bend_{k}"] = math.sqrt(low) * math.sqrt(high) * np.exp(ends[bends + k].clip(x[0], x[-1]))
        rows[f"slope_{k + 1}"] = ends[k].clip(*limits[k])
    rows["psd"] = np.exp(_summary(np.log(draws.power) + laws.level, level, laws.resolution[-1]))
    rows["misfit"] = _summary(laws.misfit, level, 0.0)
    for message in _beyond_the_record(fit, low, high):
        doubt(message)
    if np.quantile(laws.misfit, 0.05) > _POOR_MISFIT and np.quantile(laws.loss, 0.05) > _POOR_LOSS:
        doubt(
            f"A power law with {bends} bend{'s' * (bends != 1)} misses the spectrum by a typical factor of "
            f"{math.exp(np.median(laws.misfit)):.2g}: allow another bend, or choose a band without peaks."
        )
    return pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="name"), ["estimate", "lower", "upper"]
    )


def _summary(draws: np.ndarray, level: float, resolution: np.ndarray | float) -> np.ndarray:
    """Return the median and the ends of an interval, each at least as far out as a Gaussian's.

    A CARMA model of low order has few shapes. Where the data allow CARMA(1, 0), nearly all draws have a slope
    of -2, and so are surer of it than the record is.
    """
    value, lower, upper = np.quantile(draws, [0.5, *central(level)], axis=0)
    reach = ndtri(central(level)[1]) * resolution
    return np.array([value, np.minimum(lower, value - reach), np.maximum(upper, value + reach)])


def _fourier_counts(fit: Estimate, draws: "_Draws", f: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return about how many Fourier frequencies show a spectrum ``seen``, around each point of a `_log_grid`.

    Their density is the time covered by the steps that are short enough to resolve f. Each counts less as
    far as the variations that it is too long for act as white noise.
    """
    series = series_of(fit)
    steps = np.sort(series.steps[series.steps > 0]) * series.units.time
    count, steps = len(steps) / series.observation.bands, steps[:: -(1 + len(steps) // 4096), None]
    falling = np.geomspace(10 / steps.min(), 0.5 / steps.max(), _SHAPE_POINTS)
    faster = cumulative_trapezoid(np.median(spectrum(draws.models, falling), axis=0), -falling, initial=0)
    aliases = 2 * steps * np.interp(-0.5 / steps, -falling, faster)
    shares = np.square(seen / (seen + aliases)) / (1 + np.minimum(2 * f * steps, 1e20) ** 4)
    return (count * f * np.mean(steps * shares, axis=0) + 1e-9) * np.log(f[1] / f[0])


def slope_limits(held: Any, bends: int) -> np.ndarray:
    """Return the lowest and the highest value [K + 1, 2] of each slope, given those that are held."""
    given = [None] * (bends + 1) if held is None else list(held) if np.ndim(held) == 1 else []
    lowest, highest = _SLOPES
    if len(given) != bends + 1 or not all(
        each is None or (isinstance(each, Real) and lowest <= float(each) <= highest) for each in given
    ):
        raise InputError(
            f"slopes needs an entry for each of the {bends + 1} slopes: None to fit it, or a number from "
            f"{lowest:g} to {highest:g} to hold it; got {held!r}."
        )
    return np.array([_SLOPES if each is None else (each, each) for each in given], float)


def as_band(low: Any, high: Any, open_ends: bool = False) -> tuple[float, float]:
    """Return the ends of a band of frequencies. With ``open_ends`` they may be 0 and infinity."""
    ends = [
        end.item() if getattr(end, "ndim", 1) == 0 and not hasattr(end, "unit") else end
        for end in (low, high)
    ]
    if not all(isinstance(end, Real) for end in ends):
        raise InputError(
            f"low and high must be plain numbers, in cycles per unit of the times; got {low!r} and {high!r}."
        )
    low, high = map(float, ends)
    if not (0 <= low < high if open_ends else 0 < low < high < math.inf):
        rule = "0 <= low < high" if open_ends else "0 < low < high < infinity"
        raise InputError(f"low and high are frequencies with {rule}; got {low:g} and {high:g}.")
    if not open_ends and high > 10.0**MAX_DECADES * low:
        raise InputError(
            f"The band from {low:g} to {high:g} spans more than {MAX_DECADES} decades, the limit."
        )
    return low, high


def as_octaves(low: Any, high: Any) -> tuple[float, float]:
    """Return the ends of a band that is wide enough for a power law."""
    low, high = as_band(low, high)
    if high < 2 * low:
        raise InputError(f"A power law needs an octave or more; got {low:g} to {high:g}. See slope.")
    return low, high


@dataclass(frozen=True, eq=False)
class _Draws:
    """Equally weighted models, with one band's squared amplitude and whole white variance under each."""

    models: ModelBatch
    power: np.ndarray
    white_variance: np.ndarray
    error_scale: np.ndarray

    @classmethod
    def of(cls, fit: FitValues, band: Any = None, most: float = math.inf) -> "_Draws":
        place, sample, observation = band_place(fit, band), sample_of(fit), series_of(fit).observation
        ensemble, count = sample.ensemble, int(min(len(sample.ensemble), most))
        rows = np.searchsorted(ensemble.probabilities.cumsum(), (np.arange(count) + 0.5) / count)
        models = ensemble.take(rows)
        alignments = sample.alignments.take(rows * len(sample.alignments.lag) // len(ensemble))
        white = observation.white_variances(models.white_variance, alignments)
        scale = alignments.flaws.error_scale if alignments.flaws else np.ones(count)
        return cls(
            models, alignments.amplitude[:, place] ** 2, white[:, observation.first_channels[place]], scale
        )

    def psd(self, f: np.ndarray) -> np.ndarray:
        values = spectrum(self.models, f)
        values *= self.power[:, None]
        return values

    def beside_noise(self, f: np.ndarray, fit: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """Return the reference's PSD and that of its noise. Without a process, white noise stands for it."""
        record, white = sensitivity_of(fit), self.models.white_variance[:, None]
        unit = replace(record, error_variance=0.0).noise_psd(f, 1.0)
        errors = self.error_scale[:, None] ** 2 * record.error_variance
        has_process = self.models.orders[:, :1] > 0
        psd = np.where(has_process, spectrum(self.models, f), white * unit[-1])
        return np.maximum(psd, 1e-300), (errors + has_process * white) * unit


def _log_grid(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the middles of even steps in the logarithm: as logarithms about their mean, and as they are."""
    x = (math.log(high) - math.log(low)) * ((np.arange(count) + 0.5) / count - 0.5)
    return x, math.sqrt(low) * math.sqrt(high) * np.exp(x)


def _beyond_the_record(fit: Estimate, low: float, high: float) -> list[str]:
    lowest, highest = resolved_band(fit)
    # The ends that the message prints must pass.
    if low > 0.99 * lowest and high < 1.01 * highest:
        return []
    unit = fit.data.time_unit or "unit of time"
    return [
        f"The band from {low:.3g} to {high:.3g} reaches beyond what the sampling resolves"
        f"{' after detrend' * bool(fit.options.detrend)}, {lowest:.3g} to {highest:.3g} cycles per {unit}: "
        "out there the result follows the model, and not the data."
    ]
