"""The prior over models of two series, laid over the time scales of their records.

The series are related with probability 1/2. Unrelated ones may have components that are `ALIKE`, so similar
spectra alone say little for a relation: only a correlation does.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import gammaln

from gpytorch_sde.bayes.pairs.likelihood import Pair
from gpytorch_sde.bayes.pairs.models import (
    ACTIVE,
    ALIKE,
    ANGLES,
    COHERENCE,
    COORDINATES,
    FIRST,
    FREQUENCY,
    KINDS,
    LEVELS,
    QUALITY,
    SECOND,
    SEEN_BY,
    SHARED,
    SLOTS,
    PairModels,
    structure_codes,
)
from gpytorch_sde.bayes.prior import Plateau
from gpytorch_sde.options import FitOptions

# The Poisson rates of the components of one series, and of both.
_OWN_RATE, _BOTH_RATE = 0.2, 2.7
# The probability that a component of two related series is shared, before at least one has to be.
_LINKED = 0.9
_NO_DELAY = 0.1

_LEVEL = Plateau(np.log(0.02), np.log(1.5), 1.8, 0.7)
_LEVEL_GAP = Plateau(-0.7, 0.7, 1.0, 1.0)
# Share, tilt and twist.
_COHERENCE = Plateau(*np.array([[0.0, 3.0, 0.6, 1.2], [-1.0, 1.0, 0.8, 0.8], [-1.0, 1.0, 0.3, 0.3]]).T)
NOISE = Plateau(np.log(1e-4), 0.0, 1.5, 0.3)
"""The prior of the log of a white variance, over that of the values."""
LEAST_NOISE = np.log(1e-10)
"""Below this, white noise is lost in the rounding of the filter."""


@dataclass(frozen=True)
class _Blend:
    """A mixture of the plateaus along the one axis of ``parts``."""

    shares: np.ndarray
    parts: Plateau

    def log_density(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.exp(self.parts.log_density(x[..., None])) @ self.shares)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        return self.parts.draw(rng, (count, len(self.shares)))[np.arange(count), chosen]


@dataclass(frozen=True)
class _Circular:
    """A density of angles: wrapped Cauchy laws of one width at 0 and at pi, and a uniform rest."""

    at_zero: float
    at_pi: float
    width: float

    def log_density(self, angle: np.ndarray) -> np.ndarray:
        cosine, sinh, cosh = np.cos(angle), np.sinh(self.width), np.cosh(self.width)
        peaks = sinh * (self.at_zero / (cosh - cosine) + self.at_pi / (cosh + cosine))
        return np.log((peaks + 1 - self.at_zero - self.at_pi) / (2 * np.pi))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        choice, uniform = rng.random((2, count))
        peaked = self.width * np.tan(np.pi * (uniform - 0.5)) + np.pi * (choice > self.at_zero)
        return np.where(choice < self.at_zero + self.at_pi, peaked, 2 * np.pi * uniform)


# A smooth process needs an angle near 0. Two series often move together, or against each other.
_ANGLE = _Circular(0.125, 0.125, 0.05)
ANGLE_GAP = _Circular(0.18, 0.1, 0.2)
"""The prior of the difference between the two angles of a component."""


class PairPrior:
    """The prior over `PairModels`. A set of components has the product of their densities.

    Args:
        pair: The data, of which only the times count.
        options: Those of a fit. A component counts as 2 against the order.
        lag_range: The lowest and highest delay, in the caller's unit.

    Attributes:
        lag_range: In the pair's unit, as all else.
        step: The shorter of the two median steps.
        highest: The highest natural frequency of a peak, in radians.
        no_delay: The probability that related series have a delay of exactly zero.
    """

    def __init__(self, pair: Pair, options: FitOptions, lag_range: tuple[float, float]) -> None:
        self.lag_range = first, last = lag_range[0] / pair.time_unit, lag_range[1] / pair.time_unit
        self.fit_noise, self._channels = options.noise, len(pair.side_of)
        self.duration, self.count = pair.duration, len(pair)
        self.step = min(cadence.median_step for cadence in pair.cadences)
        limit = options.max_frequency and options.max_frequency * pair.time_unit
        self.highest = 2 * np.pi * (limit or max(cadence.max_frequency for cadence in pair.cadences))
        most = min(-(-options.highest_order // 2), SLOTS)
        self._kinds, self._probabilities, self._log_weights = _structures(most)
        top = np.log(self.highest)
        # Half of the components may lie anywhere, and half from one cycle a record to one in two steps.
        tops = np.array([top, min(top, np.log(np.pi / self.step))])
        bottoms = np.minimum(np.log(np.array([1, 2 * np.pi]) / self.duration), tops - 1)
        self._frequency = _Blend(np.array([0.5, 0.5]), Plateau(bottoms, tops, 0.5, 0.3))
        # Red noise, peaks, and lines up to far beyond what the record resolves.
        edges = np.log([0.25, 0.7, 10.0, max(10 * self.duration, 100.0)])
        self._quality = _Blend(np.array([0.44, 0.47, 0.09]), Plateau(edges[:-1], edges[1:], 0.3, 0.4))
        # Delays are spread evenly up to this unit, and evenly in their logarithm beyond it.
        self._unit = max(2 * self.step, 0.02 * (last - first))
        self._ends = np.arcsinh(np.divide(self.lag_range, self._unit))
        self.no_delay = 1.0 if first == last else _NO_DELAY * (first <= 0 <= last)

    def draw(self, count: int, rng: np.random.Generator) -> PairModels:
        """Return independent models."""
        kinds = rng.choice(self._kinds, count, p=self._probabilities)
        x = self.draw_components(kinds.ravel(), rng).reshape(count, SLOTS, COORDINATES)
        delayed = (kinds == SHARED).any(axis=1) & (rng.random(count) >= self.no_delay)
        noise = NOISE.draw(rng, (count, self._channels)) if self.fit_noise else LEAST_NOISE
        noise = np.broadcast_to(noise, (count, self._channels)).copy()
        return PairModels(kinds, x, self.delay_quantiles(rng.random(count)) * delayed, noise).canonical()

    def log_density(self, models: PairModels) -> np.ndarray:
        """Return the log-density [B] of models, up to a constant."""
        rows, slots = np.nonzero(models.kinds)
        kinds, x = models.kinds[rows, slots], models.x[rows, slots]
        total = np.bincount(rows, self.log_shape(x) + log_readings(kinds, x), len(models))
        total = total + self._log_weights[structure_codes(models.kinds)]
        total += np.where(models.related, self._log_delay(models.delay), 0.0)
        if self.fit_noise:
            total += np.where(models.noise >= LEAST_NOISE, NOISE.log_density(models.noise), -np.inf).sum(
                axis=1
            )
        return total

    def draw_components(self, kinds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the coordinates [M, 9] of components of these kinds, those that they lack included."""
        count = len(kinds)
        x = np.empty((count, COORDINATES))
        x[:, FREQUENCY], x[:, QUALITY] = self._frequency.draw(rng, count), self._quality.draw(rng, count)
        x[:, LEVELS], x[:, ANGLES] = _LEVEL.draw(rng, (count, 1)), _ANGLE.draw(rng, count)[:, None]
        x[:, COHERENCE] = draw_coherence(count, rng)
        leader = np.where(kinds < ALIKE, kinds == SECOND, rng.random(count) < 0.5)
        return with_partner(x, leader.astype(np.int64), rng)

    def log_shape(self, x: np.ndarray) -> np.ndarray:
        """Return the log-density of the frequency and the quality of components [M, 9]."""
        return self._frequency.log_density(x[:, FREQUENCY]) + self._quality.log_density(x[:, QUALITY])

    def delay_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return those of the delays that are not zero."""
        return self._unit * np.sinh(self._ends[0] + levels * (self._ends[1] - self._ends[0]))

    def _log_delay(self, delay: np.ndarray) -> np.ndarray:
        if self.no_delay == 1:
            return np.where(delay == 0, 0.0, -np.inf)
        inside = (delay >= self.lag_range[0]) & (delay <= self.lag_range[1])
        density = (
            (1 - self.no_delay) * inside / ((self._ends[1] - self._ends[0]) * np.hypot(self._unit, delay))
        )
        with np.errstate(divide="ignore"):
            return np.log(np.where(delay == 0, self.no_delay, density))


def with_partner(x: np.ndarray, leader: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return components [M, 9] with the level and the angle of one series drawn, given the ``leader``'s."""
    x, rows = x.copy(), np.arange(len(x))
    for part, law in ((LEVELS, _LEVEL_GAP), (ANGLES, ANGLE_GAP)):
        x[rows, part.start + 1 - leader] = x[rows, part.start + leader] + law.draw(rng, len(x))
    return x


def draw_coherence(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return shares, tilts and twists, shape [count, 3]."""
    return _COHERENCE.draw(rng, (count, 3))


def log_partner(x: np.ndarray) -> np.ndarray:
    """Return the log-density of what `with_partner` draws, whichever series leads."""
    levels, angles = (np.diff(x[:, part])[:, 0] for part in (LEVELS, ANGLES))
    return _LEVEL_GAP.log_density(levels) + ANGLE_GAP.log_density(angles)


def log_coherence(kinds: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the log-density of share, tilt and twist of components that have them, and 0 for the others."""
    return np.where(kinds == SHARED, _COHERENCE.log_density(x[:, COHERENCE]).sum(axis=1), 0.0)


def log_readings(kinds: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the log-density of all coordinates of components [M, 9] but the frequency and the quality."""
    first, second = (_LEVEL.log_density(x[:, LEVELS]) + _ANGLE.log_density(x[:, ANGLES])).T
    both = np.logaddexp(first, second) - np.log(2) + log_partner(x) + log_coherence(kinds, x)
    return np.where(kinds == FIRST, first, np.where(kinds == SECOND, second, both))


def dimensions(models: PairModels) -> np.ndarray:
    """Return how many coordinates of its components each model uses."""
    return ACTIVE.sum(axis=1)[models.kinds].sum(axis=1)


@cache
def _structures(most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the allowed kinds [M, S], their probabilities [M], and the log-weight of a set by its code."""
    kinds = np.array(list(combinations_with_replacement(KINDS[::-1], SLOTS)))
    kinds = kinds[(SEEN_BY[kinds].sum(axis=1) <= most).all(axis=1)]
    counts = (kinds[..., None] == KINDS[1:]).sum(axis=1)
    first, second, alike, shared = counts.T
    related, orderings = shared > 0, gammaln(counts + 1).sum(axis=1)
    links = _LINKED**shared * (1 - _LINKED) ** alike / (1 - (1 - _LINKED) ** np.maximum(alike + shared, 1))
    rates = _OWN_RATE ** (first + second) * _BOTH_RATE ** (alike + shared) * np.where(related, links, 1.0)
    probabilities = rates * np.exp(-orderings)
    probabilities /= 2 * np.bincount(related, probabilities)[related.astype(np.int64)]
    log_weights = np.full((SLOTS + 1) ** SHARED, -np.inf)
    log_weights[structure_codes(kinds)] = np.log(probabilities) + orderings
    return kinds, probabilities, log_weights
