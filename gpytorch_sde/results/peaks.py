"""The spectral peaks that the models of an ensemble have in common, and which are harmonics of which."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.results.features import MIN_PROBABILITY, Interval, Roots, groups

# A peak stands at least this many times higher than the spectrum on both sides of it.
_PROMINENCE = 1.5
# A line that is not tied to a lower one is still its harmonic, up to this number, if it is within so many
# Fourier bins of a multiple, and so small a share of the fundamental that chance would rarely put it there.
_HIGHEST_FREE, _BINS, _SHARE = 8, 0.25, 0.02
_NARROW = 10.0
_TIED = 1e-9
# The log Bayes factor from which the data show something of a line; one too faint to see has about 0.
_SHOWN = 0.5


@dataclass(frozen=True, eq=False)
class Lines:
    """R pairs of roots, each in one model.

    Attributes:
        index: The place of each among the pairs of the whole ensemble.
        rows: The models.
        root: The upper root of each pair.
        variance: What it adds to the variance.
        share: The same, as a share of the process and its white noise.
        weights: The probability of the model.
        stands: Whether it stands out in the model's spectrum.
    """

    index: np.ndarray
    rows: np.ndarray
    root: np.ndarray
    variance: np.ndarray
    share: np.ndarray
    weights: np.ndarray
    stands: np.ndarray

    def take(self, which: np.ndarray) -> "Lines":
        """Return some of the pairs."""
        return Lines(*(values[which] for values in vars(self).values()))

    @property
    def frequency(self) -> np.ndarray:
        """In cycles."""
        return self.root.imag / (2 * np.pi)

    @property
    def quality(self) -> np.ndarray:
        """The frequency over the full width at half maximum."""
        return np.abs(self.root) / (-2 * self.root.real)


@dataclass(frozen=True, eq=False)
class Peak:
    """One line in each of the models that have it.

    Attributes:
        lines: By rising model.
        harmonics: Those of a fundamental, by rising frequency.
        rival_of: The frequency of a more probable fundamental that hardly ever occurs with this one, or NaN.
    """

    lines: Lines
    harmonics: list["Peak"] = field(default_factory=list)
    rival_of: float = np.nan

    @cached_property
    def probability(self) -> float:
        """The weight of its models."""
        return min(float(self.lines.weights.sum()), 1.0)

    @cached_property
    def frequency(self) -> Interval:
        """In cycles."""
        return Interval.of(self.lines.frequency, self.lines.weights)

    @cached_property
    def quality(self) -> Interval:
        """See `Lines.quality`."""
        return Interval.of(self.lines.quality, self.lines.weights)

    @cached_property
    def share(self) -> Interval:
        """See `Lines`."""
        return Interval.of(self.lines.share, self.lines.weights)

    @property
    def family(self) -> list["Peak"]:
        """Itself, then its harmonics."""
        return [self, *self.harmonics]


Evidence = Callable[[Peak], np.ndarray]
"""Gives the log Bayes factor [R, K] that the data have for each line of a family, in each of its models."""


def find_peaks(roots: Roots, evidence: Evidence | None = None, stretch: float = 0.0) -> list[Peak]:
    """Return the fundamentals, the most probable first, and among equals the strongest.

    A model has a peak at a complex pair of roots if its spectrum there stands 1.5 times higher than on both
    sides, with a quarter of the white noise added. Peaks of different models that overlap are the same peak.
    Without ``evidence``, every peak is a fundamental. ``stretch`` is the relative error of the clock.
    """
    sampling = roots.record.sampling
    # A pair that completes less than a cycle within the record is a trend.
    f, decay = roots.ar.imag / (2 * np.pi), -roots.ar.real
    # The filter of detrend can make a bump of red noise, but no line that keeps its phase through the record.
    shaped = (f < sampling.min_frequency) & (decay * sampling.duration > 1)
    rows, columns = np.nonzero((roots.ar.imag > decay) & (f * sampling.duration > 1) & ~shaped)
    order = np.lexsort((roots.ar[rows, columns].imag, rows))
    rows, columns = rows[order], columns[order]
    root, weights = roots.ar[rows, columns], roots.ensemble.probabilities[rows]
    parts = roots.variance[rows, columns], roots.share(rows, columns)
    lines = Lines(np.arange(len(rows)), rows, root, *parts, weights, _stands_out(roots, rows, root))
    if evidence is None:
        return _families(lines, lines.index, sampling, stretch)
    parent = _fundamentals(lines, sampling)
    for peak in _families(lines, parent, sampling, stretch):
        if peak.harmonics:
            parent = _without_idle_subharmonics(lines, parent, peak, evidence(peak))
    return _families(lines, parent, sampling, stretch)


def _families(lines: Lines, parent: np.ndarray, sampling: Cadence, stretch: float) -> list[Peak]:
    """Match the fundamentals of different models. ``parent`` is that of each line, or -1 to leave it out."""
    number = np.rint(lines.frequency / lines.frequency[parent])
    heads = np.unique(parent[lines.stands & (parent >= 0)])
    f, quality = lines.frequency[heads], lines.quality[heads]
    width = np.minimum(
        np.maximum(0.6 / quality, np.hypot(0.5 / (f * sampling.duration), 1.5 * stretch)), 0.15
    )
    families = []
    for group, probability in groups(np.log(f), width, 2.0, lines.rows[heads], lines.weights[heads]):
        members = np.flatnonzero(np.isin(parent, heads[group]))
        own = (members[number[members] == k] for k in np.unique(number[members]))
        peaks = [Peak(lines.take(each[np.unique(lines.rows[each], return_index=True)[1]])) for each in own]
        families.append((round(probability, 9), lines.share[members] @ lines.weights[members], peaks))
    found: list[Peak] = []
    for _, _, (first, *rest) in sorted(families, key=lambda family: family[:2], reverse=True):
        rival = next((other.frequency.median for other in found if _exclude(first, other)), np.nan)
        found.append(Peak(first.lines, [peak for peak in rest if peak.probability >= MIN_PROBABILITY], rival))
    return found


def _without_idle_subharmonics(
    lines: Lines, parent: np.ndarray, peak: Peak, evidence: np.ndarray
) -> np.ndarray:
    """Shorten the period of a family in the models where the data show nothing of the longer one.

    Any cycle is also one of twice the period whose odd harmonics are too weak to see.
    """
    numbers = np.rint([each.frequency.median / peak.frequency.median for each in peak.family])
    number, heads, new = np.rint(lines.frequency / lines.frequency[parent]), peak.lines.index, parent.copy()
    for step in (2, 3, 4, 6):
        between = evidence[:, numbers % step > 0]
        idle = np.maximum(between.sum(axis=1), between.max(axis=1)) < _SHOWN
        successors = np.flatnonzero(np.isin(parent, heads[idle]) & (number == step))
        heirs = np.full(len(parent), -1)
        heirs[parent[successors]] = successors
        members = np.flatnonzero((parent >= 0) & (heirs[parent] >= 0))
        new[members] = np.where(number[members] % step, -1, heirs[parent[members]])
    return new


def frequency_grid(peaks: list[Peak], sampling: Cadence) -> np.ndarray:
    """Return sorted frequencies up to the highest searched or found, which resolve every peak.

    They are even in the logarithm from half a cycle per record, and crowd together around each peak.
    """
    peaks = [peak for fundamental in peaks for peak in fundamental.family]
    found = [peak.frequency.median for peak in peaks]
    highest = max(
        [1.1 * f for f in found if f > 1.001 * sampling.max_frequency], default=sampling.max_frequency
    )
    lowest = min(0.5 / sampling.duration, highest / 10)
    parts = [np.geomspace(lowest, highest, 500)]
    for peak in peaks:
        frequency, lower, upper = peak.frequency
        # The mean spectrum is as wide as the line or as the doubt about its place, whichever is more.
        half_width = max(frequency / (2 * peak.quality.median), (upper - lower) / 4)
        reach = np.arcsinh(max(0.1 * frequency / half_width, 3.0))
        parts.append(frequency + half_width * np.sinh(np.linspace(-reach, reach, 2 * int(12 * reach) + 1)))
    f = np.unique(np.concatenate(parts))
    return f[(f >= lowest) & (f <= highest)]


def _exclude(peak: Peak, other: Peak) -> bool:
    """Tell whether two peaks hardly ever occur together."""
    together = peak.lines.weights[np.isin(peak.lines.rows, other.lines.rows)].sum()
    return bool(together < 0.2 * peak.probability * other.probability)


def _fundamentals(lines: Lines, sampling: Cadence) -> np.ndarray:
    """Return the index of each line's fundamental, or its own. Lines are sorted by model and frequency."""
    f, quality, index = lines.frequency, lines.quality, lines.index
    parent, first = index.copy(), np.searchsorted(lines.rows, lines.rows)
    for rank in range(int((index - first).max(initial=0))):
        upper = np.flatnonzero((index - first > rank) & (parent == index))
        lower = first[upper] + rank
        number = np.rint(f[upper] / f[lower])
        miss = np.abs(f[upper] - number * f[lower])
        tied = (miss < _TIED * f[upper]) & (np.abs(quality[upper] / quality[lower] - 1) < _TIED)
        reach = np.minimum(_BINS / sampling.duration + 0.5 * f[upper] / quality[upper], _SHARE * f[lower])
        near = (miss < reach) & (number <= _HIGHEST_FREE) & lines.stands[upper] & lines.stands[lower]
        near &= (np.minimum(quality[upper], quality[lower]) > _NARROW) & (
            lines.variance[lower] > 0.01 * lines.variance[upper]
        )
        joins = (tied | near) & (number > 1) & (parent[lower] == lower)
        parent[upper[joins]] = lower[joins]
    return parent


def _stands_out(roots: Roots, rows: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Say which complex roots make a peak in their own model's spectrum."""
    half_widths = np.array([-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8])
    # The floor keeps the sides of a line apart from its centre in floating point.
    damping = np.maximum(-root.real / root.imag, 1e-10)
    omega = root.imag[:, None] * np.exp(np.clip(half_widths * damping[:, None], -1.5, 1.5))
    total = roots.spectrum(rows, omega) + roots.floor(rows, root.imag[:, None])
    valley = np.maximum(total[:, :4].min(axis=1), total[:, 7:].min(axis=1))
    return total[:, 4:7].max(axis=1) > _PROMINENCE * valley
