"""How high the sample times can tell a narrow line from its aliases."""

from dataclasses import dataclass

import numpy as np

from gpytorch_sde.data.arrays import inner
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.periodogram import affordable, highest_maxima, periodogram

# Narrow lines are sought up to so many times the limit of broad features.
_WIDER = 50
# The share of a line's power that its alias must miss for the two to be fully distinct, and distinct at all.
_DISTINCT, _SAME = 0.1, 1e-4
_COMBS = 12


@dataclass(frozen=True, eq=False)
class LineBand:
    """The frequencies at which narrow lines are sought, in cycles.

    Attributes:
        broad: The limit of broad features, below which the times are trusted.
        highest: The end of the band.
        edges: Rising frequencies above which lines have a lower alias that is nearly the same.
        misses: The share of the power that this alias misses, for each edge; falling.
    """

    broad: float
    highest: float
    edges: np.ndarray
    misses: np.ndarray

    @classmethod
    def of(cls, t: np.ndarray, broad: float) -> "LineBand":
        """Find the peaks of the spectral window of sorted times. Half of each is a Nyquist frequency."""
        t, highest = t - t[0], affordable(t, _WIDER * broad)
        steps = np.diff(t) * 2 * broad
        if highest <= broad or np.abs(steps - np.rint(steps)).max() < 1e-6:
            return cls(broad, min(highest, broad), np.empty(0), np.empty(0))
        f, power = periodogram(t, np.ones(len(t)), 2 * highest, oversampling=2.5)
        combs, heights = highest_maxima(f, power * (f > broad), 400)
        combs = combs[heights > 0.7 * len(t)]
        combs = np.union1d(combs[:_COMBS], np.sort(combs)[:_COMBS])
        edges = np.maximum(combs / 2, broad)
        misses = np.minimum.accumulate([_miss(t, comb) for comb in combs])
        return cls(broad, float(edges[misses < _SAME].min(initial=highest)), edges, misses)

    def log_weight(self, f: np.ndarray) -> np.ndarray:
        """Return the log of the factor on the prior of lines: the less distinct, the less they are sought."""
        misses = np.append(_DISTINCT, self.misses)[np.searchsorted(self.edges, f)]
        return np.log(np.clip(misses, _SAME, _DISTINCT) / _DISTINCT)


def _miss(t: np.ndarray, frequency: float) -> float:
    """Return one less the squared spectral window, at its peak near this frequency."""
    t = t - t.mean()
    for _ in range(3):
        turns = np.exp(2j * np.pi * frequency * t)
        frequency -= inner((turns * np.exp(-1j * np.angle(turns.mean()))).imag, t) / inner(2 * np.pi * t, t)
    return 1 - abs(np.exp(2j * np.pi * frequency * t).mean()) ** 2


def distinct_harmonics(f: np.ndarray, cadence: Cadence, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how many harmonics cycles [F] may have, and the lowest frequency that repeats in the same steps.

    On a grid, a cycle that makes m turns in P steps has only P / 2 distinct harmonics, and those are the same
    for every m. They all belong to the longest period, so the others get one fewer.
    """
    if cadence.grid_step is None:
        return np.full(len(f), most), f
    turns = f[:, None] * cadence.grid_step * np.arange(1, 2 * most + 2)
    closes = (np.abs(turns - np.rint(turns)) < cadence.grid_step / cadence.duration) & (turns > 0.5)
    steps, repeats = 1 + closes.argmax(axis=1), closes.any(axis=1)
    m = np.where(repeats, np.rint(f * cadence.grid_step * steps), 1).astype(int)
    return np.where(repeats, np.maximum(steps // 2 - (m > 1), 1), most), f / m
