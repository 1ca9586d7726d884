"""The amplitude that each peak has in this record, and the table of peaks.

A model gives a line of variance v a cosine and a sine whose coefficients are N(0, v) at any time. With X
their covariance with the points over v, the posterior at mid-record has the mean ``v X' C^-1 y`` and the
covariance ``v - v^2 X' C^-1 X``. A line forgets these coefficients as it decays, and then has the mean square
2 v.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.compiled.carma import profile
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.results.features import Interval, with_intervals
from gpytorch_sde.results.members import shares
from gpytorch_sde.results.peaks import Peak
from gpytorch_sde.results.values import FitValues, series_of

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_MODELS, _MOST_MODELS, _NUMBERS = 8, 64, 1 << 21
_DRAWS = 4096
# Where broad lines overlap, the partial fraction of one can be negative. This variance marks such a line as
# present in its model, but without an amplitude.
_NO_VARIANCE = 1e-30
# A model ties its harmonics to one law, and so has some that the data do not show. One is listed if its own
# amplitude makes it this probable, from even odds.
_LISTED = 0.9
# With more decays than this in the record, one amplitude says little of a line. If it stands out in the
# spectrum, it is given this log Bayes factor at least.
_DRIFTING, _STANDING = 3.0, 5.0
_COLUMNS = [
    *with_intervals("frequency", "period", "quality", "variance_share"),
    "probability",
    "rival_of",
    *with_intervals("amplitude"),
    "harmonic_of",
]


@dataclass(frozen=True, eq=False)
class _Posterior:
    """The K lines of a family in S of its models, in standard units.

    Attributes:
        variance: Each line's v; zero if the model lacks it. Shape [S, K].
        mean: Of its two coefficients, on axes along which they are independent; shape [S, K, 2].
        left: The share of v that the data leave to each, shape [S, K, 2].
        memory: The share of the line's variance over the record that they explain, shape [S, K].
        evidence: The log Bayes factor for the line, shape [S, K].
    """

    variance: np.ndarray
    mean: np.ndarray
    left: np.ndarray
    memory: np.ndarray
    evidence: np.ndarray

    def amplitudes(self, k: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the root mean square amplitude of one line over the record."""
        has = self.variance[:, k] > 0
        v, kept, mean = self.variance[has, k, None], self.memory[has, k, None], self.mean[has, k]
        draws = rng.normal(mean, np.sqrt(v * self.left[has, k]), (_DRAWS // len(v), *mean.shape))
        squares = (kept * draws**2 + (1 - kept) * v) * (v > _NO_VARIANCE)
        return np.sqrt(squares.sum(axis=-1)).ravel()


def peak_table(fit: FitValues, peaks: list[Peak]) -> "pd.DataFrame":
    """Build `SDEFit.peaks`."""
    # Importing pandas takes longer than most fits, and a bulk fit may never ask for a table.
    import pandas as pd

    rows, rng = [], np.random.default_rng(fit.options.seed)
    for first in peaks:
        found = _posterior(fit, first)
        for k, peak in enumerate(first.family):
            has = found.variance[:, k] > 0
            seen = expit(found.evidence[has, k]).sum() / max(has.sum(), 1) if k else 1.0
            if seen >= _LISTED:
                f, sizes = peak.frequency, series_of(fit).units.value * found.amplitudes(k, rng)
                shape = [*f, 1 / f.median, 1 / f.upper, 1 / f.lower, *peak.quality, *peak.share]
                amplitude = Interval.of(sizes, np.ones(len(sizes)))
                parent = first.frequency.median if k else np.nan
                rows.append([*shape, seen * peak.probability, peak.rival_of, *amplitude, parent])
    table = pd.DataFrame(np.reshape(rows, (-1, len(_COLUMNS))), columns=_COLUMNS)
    return table.sort_values("probability", key=lambda p: -p.round(9), kind="stable", ignore_index=True)


def line_evidence(fit: FitValues, fundamental: Peak) -> np.ndarray:
    """Return the `Evidence` of a family. Models that were not evaluated share that of a neighbour."""
    evidence, count = _posterior(fit, fundamental).evidence, len(fundamental.lines.rows)
    return evidence[np.arange(count) * len(evidence) // count]


def _posterior(fit: FitValues, fundamental: Peak) -> _Posterior:
    series, family, holders = series_of(fit), fundamental.family, fundamental.lines.rows
    count = min(
        int(np.clip(_NUMBERS // (fit.n * (2 + 2 * len(family))), _FEWEST_MODELS, _MOST_MODELS)), len(holders)
    )
    rows, shape = holders[np.arange(count) * len(holders) // count], (count, len(family))
    root, variance, stands = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape, bool)
    for k, peak in enumerate(family):
        _, mine, theirs = np.intersect1d(rows, peak.lines.rows, return_indices=True)
        root[mine, k], stands[mine, k] = peak.lines.root[theirs], peak.lines.stands[theirs]
        variance[mine, k] = np.maximum(peak.lines.variance[theirs] / series.units.value**2, _NO_VARIANCE)
    pull, precision, memory = np.empty((*shape, 2)), np.empty((*shape, 2, 2)), np.empty(shape)
    for share in shares(fit, rows):
        own, units = share.places, share.series.units
        found = _projections(share.series, share.models, share.alignments, root[own] * units.time)
        ratio = series.units.value / units.value
        pull[own], precision[own], memory[own] = ratio * found[0], ratio**2 * found[1], found[2]
    root *= series.units.time
    (gains, axes), v = np.linalg.eigh(precision), variance[..., None]
    pull, left = (pull[..., None, :] @ axes)[..., 0, :], np.clip(1 - v * gains, 1e-14, 1)
    # The Savage-Dickey ratio: the prior density of no amplitude over the posterior's.
    evidence = 0.5 * (v * pull**2 / left + np.log(left)).sum(axis=-1)
    evidence = np.where(
        stands & (-root.real * series.duration > _DRIFTING), np.maximum(evidence, _STANDING), evidence
    )
    return _Posterior(variance, v * pull, left, memory, evidence)


def _projections(
    series: StandardSeries, models: ModelBatch, alignments: Alignment, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Project on K lines of each of S models, with the mean integrated out.

    Returns:
        ``X' C^-1 y`` [S, K, 2], the blocks of ``X' C^-1 X`` [S, K, 2, 2], and the share [S, K] of each line's
        variance that its state at mid-record explains.
    """
    first, grams, memory = len(series.observations.columns), [], []
    step = max(1, _NUMBERS // (len(series) * (first + 2 * root.shape[1])))
    for rows in np.split(np.arange(len(models)), range(step, len(models), step)):
        data = series.observation.merged(series.observations, alignments.take(rows))[0]
        lag = (data.t - np.median(data.t, axis=-1, keepdims=True))[..., None, :]
        waves = np.exp(root[rows, :, None].real * np.abs(lag) + 1j * root[rows, :, None].imag * lag)
        memory.append(np.square(np.abs(waves)).mean(axis=-1))
        if data.width is not None:
            waves *= np.sinc(root[rows, :, None].imag * data.width[..., None, :] / (2 * np.pi))
        own = np.broadcast_to(data.columns, (len(rows), first, len(series)))
        columns = np.concatenate([own, waves.real, waves.imag], axis=1)
        grams.append(profile(models.take(rows), replace(data, columns=columns)).gram)
    gram = np.concatenate(grams)
    gram = (
        gram
        - gram[:, :, 1:first] @ np.linalg.pinv(gram[:, 1:first, 1:first], hermitian=True) @ gram[:, 1:first]
    )
    places = first + np.arange(2 * root.shape[1]).reshape(2, -1).T
    return gram[:, 0, places], gram[:, places[:, :, None], places[:, None]], np.concatenate(memory)
