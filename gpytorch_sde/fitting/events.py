"""Points that stand out, but belong to the signal: flares, steps, eclipses that repeat, sharp edges."""

import numpy as np
from scipy.special import gammaln

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.bayes.likelihood import surprises, without_mean
from gpytorch_sde.compiled.carma import Observations
from gpytorch_sde.data.periodogram import strongest_peaks

# In standard deviations: a point beside a run that shows a break by itself, and one that supports a pair.
_BREAK, _SUPPORT = 3.5, 2.0
# A run tapers if one of its ends is under this share of its peak.
_TAPERED = 0.7
# The fewest points that can show an eclipse to repeat, and the log of the odds against chance that they need.
_FEWEST, _BEYOND_CHANCE = 5, 7.0
# The least share of the points within an eclipse that stand out.
_PURITY = 0.6
_TRIED, _POINTS_TIMES_TRIED = 300, 600_000


def in_events(models: ModelBatch, data: Observations, sizes: np.ndarray) -> np.ndarray:
    """Say which points are part of a flare, a dip or a step, or next to one.

    An outlier stands alone, and the series goes on as before. So does a dropout, which begins and ends at its
    full size. An event is a run of one sign that is too long for chance and tapers, or one after which the
    series has not come back.

    Args:
        models: One model.
        data: The series, with a wide noise at the points that stand out.
        sizes: The error of prediction of each of those, and 0 for the others; shape [N].
    """
    forward = without_mean(models, data)
    width = None if data.width is None else data.width[::-1]
    backward = Observations(-data.t[::-1], forward.columns[:, ::-1], data.error_variance[::-1], width)
    after = np.append(surprises(models, forward), 0.0)
    before = np.append(surprises(models, backward)[::-1], 0.0)
    signs = np.sign(sizes)
    edges = np.flatnonzero(np.diff(signs, prepend=0, append=0))
    starts, stops = (ends[signs[edges[:-1]] != 0] for ends in (edges[:-1], edges[1:]))
    rate = max(int(np.sum(stops - starts == 1)), 1) / len(signs)
    too_long = max(3, np.log(0.05 / len(signs)) / np.log(rate))
    found, ordinary = np.zeros(len(signs), bool), np.append(signs == 0, False)
    for start, stop in zip(starts, stops, strict=True):
        beside = np.array([after[stop] * ordinary[stop], before[start - 1] * ordinary[start - 1]])
        supported = stop - start + np.count_nonzero(signs[start] * beside > _SUPPORT) * (stop - start > 1)
        run = np.abs(sizes[start:stop])
        tapers = supported > len(run) or min(run[0], run[-1]) < _TAPERED * run.max()
        if (supported >= too_long and tapers) or np.abs(beside).max() > _BREAK:
            found[max(start - 1, 0) : stop + 1] = True
    return found


def repeating(t: np.ndarray, marked: np.ndarray, highest: float) -> tuple[float, np.ndarray] | None:
    """Find a frequency at which the marked points share a phase that few others have, as eclipses do.

    Returns:
        The frequency, and which points have that phase; or None.
    """
    total, count = len(t), int(marked.sum())
    if count < _FEWEST:
        return None
    tried = int(np.clip(_POINTS_TIMES_TRIED // total, 10, _TRIED))
    f = strongest_peaks(t, marked - count / total, highest, tried)[0]
    f = f[f * np.ptp(t[marked]) > 2]
    if not f.size:
        return None
    turns = np.exp(2j * np.pi * f[:, None] * t)
    distance = np.abs(np.angle(turns * turns[:, marked].sum(axis=1, keepdims=True).conj()))
    nearest = np.argsort(distance, axis=1)[:, : min(2 * count, total // 2)]
    inside, size = marked[nearest].cumsum(axis=1), np.arange(1, nearest.shape[1] + 1)
    chance = _log_choose(size, inside) + _log_choose(total - size, count - inside) - _log_choose(total, count)
    trials = np.log(f[:, None] * (t[-1] - t[0]) * (total / size) ** 2)
    surprise = np.where((inside >= _PURITY * size) & (inside >= _FEWEST), -chance - trials, -np.inf)
    best, last = np.unravel_index(surprise.argmax(), surprise.shape)
    if surprise[best, last] < _BEYOND_CHANCE:
        return None
    return float(f[best]), distance[best] <= 1.3 * distance[best, nearest[best, last]]


def _log_choose(n: np.ndarray | int, k: np.ndarray | int) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(np.maximum(n - k, 0) + 1)


def on_edges(phase: np.ndarray, cycle: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Say which errors are no larger than the cycle's own change among the point's neighbours in phase."""
    by_phase = np.argsort(phase % 1)
    change = np.empty(len(phase))
    change[by_phase] = np.ptp([np.roll(cycle[by_phase], shift) for shift in range(-2, 3)], axis=0)
    return np.abs(errors) < 0.75 * change
