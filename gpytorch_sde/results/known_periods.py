"""Tests for sinusoids at periods that are known beforehand, against a fit's own background.

Given one background up to its scale, the test is the F test of generalised least squares. Averaged over the
posterior of the background *with* the sinusoid in the mean, it allows for the doubt about the background.

The fit's draws were made without the sinusoid, and have absorbed what there is of it. A draw that did so by a
narrow line has that line taken out. The others, which may have raised their continuum, get an importance
weight: the likelihood with the sinusoid over that without, about inversely proportional to their own p-value.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chndtrinc, ndtri, softmax

from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.bayes.ensemble import central
from gpytorch_sde.bayes.likelihood import likelihood
from gpytorch_sde.compiled.carma import spectrum
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.grids import as_lags
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.errors import InputError
from gpytorch_sde.results.features import with_intervals
from gpytorch_sde.results.members import Share, thinned_shares
from gpytorch_sde.results.points import band_place
from gpytorch_sde.results.quantities import doubt
from gpytorch_sde.results.values import FitValues, sample_of, series_of

if TYPE_CHECKING:
    import pandas as pd

MAX_TESTS = 1000
"""The most periods in one call."""
COLUMNS = ["period", *with_intervals("amplitude", "phase"), "p_value"]

_FEWEST_DRAWS, _MOST_DRAWS, _POINTS_TIMES_DRAWS = 64, 512, 1 << 19
_TOLERANCE = 1e-7
# In Fourier bins: a line is the sinusoid's own if it is centred within the first of these, beyond its half
# width, and if that is under the second. It is then damped to the third.
_CENTRED, _NARROW, _DAMPED = 0.5, 1.5, 6.0
# A pair with more damping than this is a bend, however few bins it spans.
_BROADEST = 0.15


def period_table(fit: FitValues, periods: Any, level: float, band: Any) -> "pd.DataFrame":
    """Build `SDEFit.test_periods`."""
    import pandas as pd

    periods, place, tail = as_periods(periods, fit.data), band_place(fit, band), central(level)[0]
    rows = [[period, *_sinusoid(fit, period, place).summary(tail)] for period in periods]
    series = series_of(fit)
    sampling = series.cadence.rescaled(series.units.time)
    if long := [f"{period:.6g}" for period in periods if period > sampling.duration]:
        doubt(
            f"The record is {sampling.duration:.6g} long, less than one cycle of {', '.join(long[:5])}: such "
            "a sinusoid can hardly be told from a trend."
        )
    if aliased := [period for period in periods if _folded(1 / period, sampling) != 1 / period]:
        doubt(
            f"The times lie on a grid of step {sampling.grid_step:.6g}, on which a period under two steps "
            f"has a longer alias: {aliased[0]:.6g} can hardly be told from "
            f"{1 / max(_folded(1 / aliased[0], sampling), 1e-300):.6g}."
        )
    return pd.DataFrame(np.reshape(rows, (-1, len(COLUMNS))), columns=COLUMNS)


@dataclass(frozen=True, eq=False)
class _Sinusoid:
    """What the data say of a sinusoid, in the caller's units.

    Attributes:
        amplitude: The length of the mean of the coefficients of the cosine and the sine.
        phase: Its direction.
        along: The standard deviation of the coefficients in that direction.
        across: That at a right angle to it.
        p_value: Of an amplitude of zero.
        drift: The standard deviation of the phase between age models.
    """

    amplitude: float
    phase: float
    along: float
    across: float
    p_value: float
    drift: float = 0.0

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray, p_value: float) -> "_Sinusoid":
        """Convert a Gaussian posterior of the two coefficients."""
        phase = np.arctan2(mean[1], mean[0])
        axes = np.array([[np.cos(phase), np.sin(phase)], [-np.sin(phase), np.cos(phase)]])
        along, across = np.sqrt(np.diag(axes @ covariance @ axes.T))
        return cls(np.hypot(*mean), phase, along, across, p_value)

    @classmethod
    def pooled(cls, members: Sequence["_Sinusoid"]) -> "_Sinusoid":
        """Average over age models. They shift the phase, which must not shrink the amplitude."""
        amplitude, phase, along, across, p_value, _ = np.array([astuple(each) for each in members]).T
        direction = np.angle(np.exp(1j * phase).sum())
        drift = np.sqrt(np.mean(np.angle(np.exp(1j * (phase - direction))) ** 2))
        spreads = np.sqrt([np.mean(along**2) + amplitude.var(), np.mean(across**2)])
        return cls(amplitude.mean(), float(direction), spreads[0], spreads[1], p_value.mean(), drift)

    def summary(self, tail: float) -> list[float]:
        """Return the amplitude and the phase, each with an interval that leaves out ``tail`` at each end.

        Noise adds to an amplitude, so its lower end inverts the Rice distribution. The phases are those
        directions from which the mean is not too far (Fieller), and may be all.
        """
        amplitude, phase, along, across, p_value, drift = astuple(self)
        z = -ndtri(tail)
        if p_value >= tail or amplitude**2 <= -2 * np.log(tail) * along**2:
            lower = 0.0
        elif amplitude > 100 * along:
            lower = amplitude - z * along
        else:
            lower = along * np.sqrt(chndtrinc((amplitude / along) ** 2, 2, 1 - tail))
        own = np.arcsin(z * across / amplitude) if z * max(across, along) < amplitude else np.pi
        reach = min(np.hypot(own, z * drift), np.pi)
        return [amplitude, lower, amplitude + z * along, phase, phase - reach, phase + reach, p_value]


def _sinusoid(fit: FitValues, period: float, place: int) -> _Sinusoid:
    """Put a period into the design of the mean, unless it is there already, and test it."""
    known = [each for each in fit.options.periods if abs(each / period - 1) < 1e-9]
    if not known:
        options = replace(fit.options, periods=(*fit.options.periods, period))
        fit = replace(fit, options=options, sample=sample_of(fit))
    shares = thinned_shares(fit, int(np.clip(_POINTS_TIMES_DRAWS // fit.n, _FEWEST_DRAWS, _MOST_DRAWS)))
    return _Sinusoid.pooled([_regress(share, (*known, period)[0], place, bool(known)) for share in shares])


def _regress(share: Share, period: float, place: int, fitted: bool) -> _Sinusoid:
    """Regress on a sinusoid under each draw, and average. If it was ``fitted``, the draws allow for it.

    Bands share one sinusoid as they share the process, except that a fitted one is each band's own.
    """
    series = share.series
    models, had_line = without_line(share.models, series.units.time / period, series.cadence)
    found = likelihood(series, models, share.alignments, tolerance=_TOLERANCE)
    valid = np.isfinite(found.log_likelihood)
    bands = [place] if fitted else list(range(series.observation.bands))
    own = [
        column
        for column, term in enumerate(series.design.terms)
        if term.kind in ("cos", "sin") and term.argument == period and term.band in bands
    ]
    # Coefficients are in units of the band's scatter, so that their squares stay in range.
    unit = series.units.values[place]
    scales = series.to_coefficients[:, own] / unit
    precision = np.linalg.inv(scales.T @ np.linalg.solve(found.gram[valid, 1:, 1:], scales[None]))
    free = series.coefficients(found.coefficients[valid])[:, own, None] / unit
    views = _views(series, share.alignments.take(valid), period, place)[:, bands].reshape(len(free), -1, 2)
    covariance = np.linalg.inv(views.swapaxes(1, 2) @ precision @ views)
    mean = covariance @ views.swapaxes(1, 2) @ precision @ free
    gain, rest = ((x.swapaxes(1, 2) @ precision @ x)[:, 0, 0] for x in (views @ mean, free - views @ mean))

    freedom = len(series) - len(series.design.terms) + len(own) - 2
    misfit = np.maximum(found.misfit[valid] + rest, 1e-30 * gain)
    log_p = -0.5 * freedom * np.log1p(gain / misfit)
    gained = 0.5 * np.linalg.slogdet(covariance)[1] + np.log(misfit + gain) - log_p
    # A draw that had a line has seen the sinusoid already. The others are reweighted among themselves.
    weights, blind = np.full(len(free), 1 / len(free)), ~(had_line[valid] | fitted)
    if blind.any():
        weights[blind] = blind.mean() * softmax(gained[blind])
    centre = np.tensordot(weights, mean, 1)
    spread = covariance * (misfit / max(freedom - 2, 1))[:, None, None]
    spread += (mean - centre) * (mean - centre).swapaxes(1, 2)
    return _Sinusoid.of(
        unit * centre[:, 0], unit**2 * np.tensordot(weights, spread, 1), weights @ np.exp(log_p)
    )


def _views(series: StandardSeries, alignments: Alignment, period: float, place: int) -> np.ndarray:
    """Return the maps [S, B, 2, 2] from the coefficients of a sinusoid in one band to those in each."""
    own = series.units.of_alignment(alignments)
    angle = 2 * np.pi * (own.lag - own.lag[:, place, None]) / period
    turns = np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], axis=-1)
    return (turns * (own.amplitude / own.amplitude[:, place, None])[..., None]).reshape(*angle.shape, 2, 2)


def without_line(models: ModelBatch, f: float, sampling: Cadence) -> tuple[ModelBatch, np.ndarray]:
    """Return the models without any narrow line at a frequency or at its alias on a grid, and which had one.

    A line on a continuum is an AR pair beside a broader MA pair. Damping both alike cancels the line, and
    leaves the spectrum on either side as it was. A line without such a partner sinks to its own wings.
    """
    ar, ma, fourier_bin = models.ar_roots(), models.ma_roots(), 2 * np.pi / sampling.duration
    omega = 2 * np.pi * np.array([f, _folded(f, sampling)])
    offset = np.abs(np.abs(ar.imag[..., None]) - omega).min(axis=-1)
    is_line = (offset < _CENTRED * fourier_bin - ar.real) & (
        -ar.real < np.minimum(_NARROW * fourier_bin, _BROADEST * np.abs(ar))
    )
    if not len(rows := np.flatnonzero(is_line.any(axis=1))):
        return models, is_line.any(axis=1)
    kept = [models.model(row) for row in range(len(models))]
    for row in rows:
        model = kept[row]
        poles, zeros = ar[row, : model.order[0]], ma[row, : model.order[1]]
        for k in np.flatnonzero(is_line[row] & (ar[row].imag > 0)).tolist():
            zeta = min(_DAMPED * fourier_bin / abs(poles[k]), 0.5)
            distances = np.where(zeros.imag > 0, np.abs(zeros - poles[k]), np.inf)
            if distances.min(initial=np.inf) < zeta * abs(poles[k]):
                _damp(zeros, int(distances.argmin()), zeta)
            _damp(poles, k, zeta)
        kept[row] = Model.from_roots(poles, zeros, model.variance, model.white_variance)
    damped = ModelBatch.of(kept)
    # Damping leaves the transfer function at zero frequency alone, so the PSD there must stay.
    before, after = (spectrum(each.take(rows), [0.0])[:, 0] for each in (models, damped))
    variance = damped.variance
    variance[rows] *= before / after
    return damped.with_variance(variance), is_line.any(axis=1)


def _damp(roots: np.ndarray, upper: int, zeta: float) -> None:
    """Give a damping ratio to the pair that starts at a place, and keep its natural frequency."""
    roots[upper : upper + 2] = abs(roots[upper]) * (-zeta + np.sqrt(1 - zeta**2) * np.array([1j, -1j]))


def _folded(f: float, sampling: Cadence) -> float:
    """Return the lowest frequency that looks like f on the grid of the times, if they have one."""
    return abs(f - round(f * sampling.grid_step) / sampling.grid_step) if sampling.grid_step else f


def as_periods(periods: Any, data: Inputs) -> list[float]:
    """Return periods in the time unit of a series, from numbers or durations."""
    try:
        values = np.atleast_1d(as_lags(periods, data))
    except InputError as error:
        # The conversion is that of times, and advises on those.
        if str(error).startswith("t "):
            raise InputError(f"periods must be numbers or durations; got {periods!r:.60}.") from None
        raise InputError(str(error).replace("lags", "periods")) from None
    if values.ndim > 1 or not (values > 0).all():
        raise InputError(f"periods must be one positive period or a list of them; got {periods!r}.")
    if len(values) > MAX_TESTS:
        raise InputError(
            f"There are {len(values):,} periods; the limit is {MAX_TESTS:,}. For a search, see fit.peaks."
        )
    return values.tolist()
