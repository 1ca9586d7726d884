"""Spectral peaks and time scales that the models of an ensemble have in common."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpytorch_sde.bayes.ensemble import Ensemble, quantiles
from gpytorch_sde.data.cadence import Cadence

if TYPE_CHECKING:
    import pandas as pd

MIN_PROBABILITY = 0.1
"""Features less probable than this are left out of the tables."""
# A peak stands at least this many times higher than the spectrum on both sides of it.
_PROMINENCE = 1.5
# Averaging over many frequencies reveals a spectrum down to about this share of the white noise.
_VISIBLE = 0.25
# The median, then the ends of the 90% interval.
_LEVELS = [0.5, 0.05, 0.95]
_ENDS = ("", "_lower", "_upper")
# The most features that are tried as the centre of a group.
_CENTRES = 600


@dataclass(frozen=True)
class _Roots:
    """The roots of an ensemble, padded with NaN, and the level under which noise hides each spectrum."""

    ar: np.ndarray
    ma: np.ndarray
    gain: np.ndarray
    share: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble, sampling: Cadence, error_variance: float) -> "_Roots":
        """Work in units of the mean step, so that products of roots stay in range."""
        ar, ma = ensemble.ar_roots() * sampling.mean_step, ensemble.ma_roots() * sampling.mean_step
        # Partial fractions need distinct roots.
        ar = ar + ar.real * 1e-4 * np.arange(ar.shape[1])
        own = ar[:, :, None]
        gaps = np.where(np.eye(ar.shape[1], dtype=bool), 1.0, own - ar[:, None]) * (-own - ar[:, None])
        with np.errstate(invalid="ignore", divide="ignore"):
            residues = (np.nanprod(ma[:, None] ** 2 - own**2, axis=2) / np.nanprod(gaps, axis=2)).real
            residues = np.where(np.isnan(ar), 0.0, residues)
            gain = ensemble.variance / np.abs(residues.sum(axis=1))
            share = residues * (gain / (ensemble.variance + ensemble.white_variance))[:, None]
        return cls(ar, ma, gain, share, _VISIBLE * (ensemble.white_variance + error_variance))

    def spectrum(self, rows: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """Return the two-sided PSD of the models ``rows`` [R], each at its own ``omega`` [R, M]."""
        s = 1j * omega[:, :, None]
        above, below = (np.nanprod(np.abs(s - x[rows, None]) ** 2, axis=2) for x in (self.ma, self.ar))
        return self.gain[rows, None] * above / below


def peak_table(ensemble: Ensemble, sampling: Cadence, error_variance: float = 0.0) -> "pd.DataFrame":
    """Tabulate the spectral peaks, the most probable first.

    A model has a peak at a complex pair of roots if its spectrum there stands 1.5 times higher than on both
    sides, with a quarter of the white noise added. Peaks of different models that overlap are the same peak.

    Args:
        ensemble: The models.
        sampling: The sample times, in the same units.
        error_variance: The typical squared error bar, in the same units.

    Returns:
        A row per peak. ``frequency`` (cycles per unit of time), ``period``, ``quality`` (frequency over
        full width at half maximum) and ``variance_share`` (of the process and its fitted white noise) are
        medians over the models that have the peak; each has a 90% interval in ``*_lower`` and ``*_upper``.
        ``probability`` is the weight of those models. ``rival_of`` is the frequency of a more probable peak
        that hardly ever occurs together with this one, as with aliases; otherwise NaN.
    """
    names = [name + end for name in ("frequency", "period", "quality", "variance_share") for end in _ENDS]
    return _frame(_peak_rows(ensemble, sampling, error_variance), [*names, "probability", "rival_of"])


def timescale_table(ensemble: Ensemble, sampling: Cadence, error_variance: float = 0.0) -> "pd.DataFrame":
    """Tabulate the time scales ``1 / |root|`` at which the spectrum bends, the most probable first.

    Real roots count, and so do pairs too damped to overshoot (quality under 0.71). Bends under the white
    noise or above the highest frequency do not. The arguments are those of `peak_table`.

    Returns:
        A row per time scale: ``timescale`` and ``variance_share`` with their 90% intervals, and
        ``probability``, as in `peak_table`.
    """
    roots = _Roots.of(ensemble, sampling, error_variance)
    rows, columns = np.nonzero((roots.ar.imag >= 0) & (roots.ar.imag <= -roots.ar.real))
    rate = np.abs(roots.ar[rows, columns])
    highest = max(2 * np.pi * sampling.max_frequency, np.pi / sampling.median_step) * sampling.mean_step
    seen = (roots.spectrum(rows, rate[:, None])[:, 0] > roots.floor[rows]) & (rate < highest)
    rows, columns, timescale = rows[seen], columns[seen], sampling.mean_step / rate[seen]
    share = np.clip(roots.share[rows, columns] * np.where(roots.ar[rows, columns].imag > 0, 2, 1), 0, 1)
    weights = ensemble.probabilities[rows]
    table = [
        [*_summary(timescale[group], weights[group]), *_summary(share[group], weights[group]), probability]
        for group, probability in _groups(np.log(timescale), np.ones(len(rows)), 3.0, rows, weights)
    ]
    names = [name + end for name in ("timescale", "variance_share") for end in _ENDS]
    return _frame(table, [*names, "probability"])


def frequency_grid(ensemble: Ensemble, sampling: Cadence, error_variance: float = 0.0) -> np.ndarray:
    """Return sorted frequencies up to the highest searched, which resolve every peak of `peak_table`.

    They are even in the logarithm from half a cycle per record, and crowd together around each peak.
    """
    rows = _peak_rows(ensemble, sampling, error_variance)
    # The paper's search has a limit of its own, which may lie above the sampling's.
    beyond = [1.1 * row[0] for row in rows if row[0] > 1.001 * sampling.max_frequency]
    highest = max(beyond, default=sampling.max_frequency)
    lowest = min(0.5 / sampling.duration, highest / 10)
    parts = [np.geomspace(lowest, highest, 500)]
    for row in rows:
        frequency, lower, upper, quality = row[0], row[1], row[2], row[6]
        # The mean spectrum is as wide as the line or as the doubt about its place, whichever is more.
        half_width = max(frequency / (2 * quality), (upper - lower) / 4)
        reach = np.arcsinh(max(0.1 * frequency / half_width, 3.0))
        parts.append(frequency + half_width * np.sinh(np.linspace(-reach, reach, 2 * int(12 * reach) + 1)))
    f = np.unique(np.concatenate(parts))
    return f[(f >= lowest) & (f <= highest)]


def peak_ranges(ensemble: Ensemble, sampling: Cadence, error_variance: float = 0.0) -> list[list[float]]:
    """Return the interval of the frequency of each peak of `peak_table`."""
    return [row[1:3] for row in _peak_rows(ensemble, sampling, error_variance)]


def _peak_rows(ensemble: Ensemble, sampling: Cadence, error_variance: float) -> list[list[float]]:
    roots = _Roots.of(ensemble, sampling, error_variance)
    rows, columns = np.nonzero(roots.ar.imag > -roots.ar.real)
    # A pair that completes less than a cycle within the record is a trend.
    cycles = roots.ar[rows, columns].imag * sampling.duration / sampling.mean_step / (2 * np.pi)
    stands = (cycles > 1) & _stands_out(roots, rows, roots.ar[rows, columns])
    rows, columns = rows[stands], columns[stands]
    root = roots.ar[rows, columns] / sampling.mean_step
    frequency, quality = root.imag / (2 * np.pi), np.abs(root) / (-2 * root.real)
    share = np.clip(2 * roots.share[rows, columns], 0, 1)
    weights = ensemble.probabilities[rows]
    width = np.minimum(np.maximum(0.6 / quality, 0.5 / (frequency * sampling.duration)), 0.15)

    table: list[list[float]] = []
    holders: list[np.ndarray] = []
    for group, probability in _groups(np.log(frequency), width, 2.0, rows, weights):
        f, q, v = (_summary(values[group], weights[group]) for values in (frequency, quality, share))
        rival = np.nan
        for other, models in zip(table, holders, strict=True):
            together = weights[group][np.isin(rows[group], models)].sum()
            if together < 0.2 * probability * other[-2]:
                rival = other[0]
                break
        table.append([*f, 1 / f[0], 1 / f[2], 1 / f[1], *q, *v, probability, rival])
        holders.append(rows[group])
    return table


def _stands_out(roots: _Roots, rows: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Say which complex roots make a peak in their own model's spectrum."""
    half_widths = np.array([-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8])
    # The floor keeps the sides of a line apart from its centre in floating point.
    damping = np.maximum(-root.real / root.imag, 1e-10)
    omega = root.imag[:, None] * np.exp(np.clip(half_widths * damping[:, None], -1.5, 1.5))
    total = roots.spectrum(rows, omega) + roots.floor[rows, None]
    valley = np.maximum(total[:, :4].min(axis=1), total[:, 7:].min(axis=1))
    return total[:, 4:7].max(axis=1) > _PROMINENCE * valley


def _groups(
    place: np.ndarray, width: np.ndarray, reach: float, rows: np.ndarray, weights: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """Gather features of different models; return each group's indices and weight, the heaviest first."""
    groups = [(g, min(float(weights[g].sum()), 1.0)) for g in _gather(place, width, reach, rows, weights)]
    return sorted((g for g in groups if g[1] >= MIN_PROBABILITY), key=lambda g: -round(g[1], 9))


def _gather(
    place: np.ndarray, width: np.ndarray, reach: float, rows: np.ndarray, weights: np.ndarray
) -> Iterator[np.ndarray]:
    """Find the densest spot, take from each model its nearest feature within ``reach`` widths; repeat."""
    centres = np.argsort(place)[:: 1 + len(place) // _CENTRES]
    distance = np.abs(place[centres, None] - place) / np.minimum(width[centres, None], width)
    overlap = np.maximum(1 - distance**2, 0)
    free = np.ones(len(place), dtype=bool)
    while free[centres].any():
        density = np.where(free[centres], overlap @ (weights * free), 0)
        if density.max() < MIN_PROBABILITY / 4:
            return
        core = free & (overlap[density.argmax()] > 0)
        offset = np.abs(place - np.median(place[core]))
        near = np.flatnonzero(core | (free & (offset < reach * np.sqrt(width * np.median(width[core])))))
        near = near[np.argsort(offset[near])]
        group = near[np.unique(rows[near], return_index=True)[1]]
        free[group] = False
        yield group


def _summary(values: np.ndarray, weights: np.ndarray) -> list[float]:
    return quantiles(values, weights, _LEVELS).tolist()


def _frame(table: list[list[float]], columns: list[str]) -> "pd.DataFrame":
    # Importing pandas takes longer than most fits, and a bulk fit may never ask for a table.
    import pandas as pd

    return pd.DataFrame(np.reshape(table, (-1, len(columns))), columns=columns)
