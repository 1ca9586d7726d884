"""Cycles: a fundamental and its tied harmonics, added to the process.

Harmonic k is an oscillator at k times the frequency, with the same quality and a variance that falls as a
power of k. So amplitudes and phases are integrated out, any shape is possible, and the shape can drift.

No sampler finds a narrow line among a million frequencies. A scan lists the candidates, and the sampler
starts with those. The price of their frequencies under the true prior is then paid as the likelihood is
tempered in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.algebra.lines import LinedBatch
from gpytorch_sde.bayes.prior import Plateau

PLACE, DRIFT, POWER, FALL, ODD = COORDINATES = range(5)
"""The offset from the candidate's frequency, in its width; the log of the decay rate, from 0 for a steady
cycle to 1 for the broadest; the log of the variance; its exponent in k; the log of a factor on the odd
harmonics."""

SHAPE = Plateau(
    low=np.array([-0.7, 0.0, np.log(0.01), 1.0, -6.0]),
    high=np.array([0.7, 1.0, np.log(1.5), 4.0, -1.5]),
    left=np.array([0.8, 0.05, 1.5, 0.7, 1.0]),
    right=np.array([0.8, 0.01, 0.6, 1.0, 0.5]),
)
"""The prior of those coordinates; for the first, only the law from which a sampler starts."""
WIDTHS = np.array([0.7, 0.2, 0.8, 0.6, 1.2])
"""Their rough posterior standard deviations."""
RATE = 0.25
"""The Poisson rate of cycles."""
ABSENT = -1

_COUNTS, _ALTERNATING_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24), (2, 4, 8, 12, 16, 24)
# The prior probabilities of a sine, of harmonics, and of two nearly equal halves, as an eclipsing binary has.
_SHARES = (0.35, 0.55, 0.1)
# The log of the decay over the record of a steady cycle, and the least quality of any.
_STEADY, _LEAST_QUALITY = np.log(1e-4), 10.0
_LOWEST, _HIGHEST = np.array([[-np.inf, -1.0, -60.0, -20.0, -30.0], [np.inf, 1.1, 30.0, 30.0, 10.0]])
# White noise that goes with a cycle, as a share of its variance. It keeps exact sines on the fast path.
_NOISE = 1e-10


@dataclass(frozen=True, eq=False)
class Forms:
    """The F forms of a cycle: the count of harmonics, whether the odd ones are weak, and the log prior."""

    counts: np.ndarray
    alternating: np.ndarray
    log_prior: np.ndarray

    @classmethod
    def up_to(cls, most: int) -> "Forms":
        """List the forms with at most so many harmonics. The last of each kind stands for all beyond it."""
        weights: dict[tuple[int, bool], float] = {}
        for kind, counts in enumerate(((1,), _COUNTS, _ALTERNATING_COUNTS)):
            for count, weight in zip(counts, np.power(counts, -0.5), strict=True):
                form = min(count, most), kind == 2 and most > 1
                weights[form] = weights.get(form, 0.0) + _SHARES[kind] * weight / np.power(counts, -0.5).sum()
        counts, alternating = zip(*weights, strict=True)
        return cls(np.array(counts), np.array(alternating), np.log(list(weights.values())))


def harmonic_shares(count: np.ndarray, fall: np.ndarray, odd: np.ndarray, most: int) -> np.ndarray:
    """Return the share [..., most] of a cycle's variance in each harmonic; ``odd`` scales the odd ones."""
    k = np.arange(1, most + 1)
    weights = k ** -fall[..., None] * np.where(k % 2, odd[..., None], 1.0) * (k <= count[..., None])
    return weights / weights.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Candidates:
    """C rival frequencies for one cycle, the best first. A choice is ``candidate * F + form``, or `ABSENT`.

    Attributes:
        forms: The forms.
        omega: In radians, shape [C].
        most: The most harmonics that each can have, whatever its form; shape [C].
        width: The doubt about that of a steady cycle, shape [C].
        log_density: That of the prior of cycles in omega, shape [C].
        chances: How often to propose each candidate in each form, shape [C, F]. What they lack of 1 is
            the chance of no cycle.
        power: The log of the variance that each seems to have, shape [C].
        left: The log of the share of the variance that each leaves, shape [C].
    """

    forms: Forms
    omega: np.ndarray
    most: np.ndarray
    width: np.ndarray
    log_density: np.ndarray
    chances: np.ndarray
    power: np.ndarray
    left: np.ndarray

    @cached_property
    def start_probabilities(self) -> np.ndarray:
        """The probability of each choice in a first population; the last is that of `ABSENT`."""
        return np.append(self.chances, 1 - self.chances.sum())

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of harmonics of each candidate in each form, shape [C, F]."""
        return np.minimum(self.most[:, None], self.forms.counts)

    def split(self, choice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the candidates and the forms of choices; both are 0 for `ABSENT`."""
        return np.divmod(np.maximum(choice, 0), len(self.forms.counts))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw choices as for a first population."""
        choice = np.searchsorted(self.start_probabilities[:-1].cumsum(), rng.random(count), side="right")
        return np.where(choice < self.chances.size, choice, ABSENT)


class CycleSpace:
    """The J cycles that a model may have, each with its candidates; choices are [B, J], shapes [B, J, 5].

    Args:
        slots: The candidates of each.
        duration: That of the record.
        highest: The limit of broad features, in radians. Above it a line must be narrower, and not only
            sharper.
    """

    def __init__(self, slots: Sequence[Candidates], duration: float, highest: float) -> None:
        self.slots, self._duration, self._highest = slots, duration, highest

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def mean_count(self) -> float:
        """The mean number of harmonics, of all cycles together, in a first population."""
        return sum(float((slot.chances * slot.counts).sum()) for slot in self.slots)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw choices and shapes for a first population."""
        choices = np.array([slot.draw(count, rng) for slot in self.slots], np.int64).reshape(-1, count).T
        return choices.copy(), SHAPE.draw(rng, (count, len(self), len(COORDINATES)))

    def counts(self, choices: np.ndarray) -> np.ndarray:
        """Return the number of harmonics of each cycle, shape [B, J]."""
        counts = np.zeros_like(choices)
        for place, slot in enumerate(self.slots):
            counts[:, place] = slot.counts[slot.split(choices[:, place])]
        return counts * (choices != ABSENT)

    def active(self, choices: np.ndarray) -> np.ndarray:
        """Return which coordinates are in use, shape [B, J, 5]."""
        active = np.repeat(choices[..., None] != ABSENT, len(COORDINATES), axis=-1)
        active[..., FALL] = self.counts(choices) > 1
        for place, slot in enumerate(self.slots):
            active[:, place, ODD] &= slot.forms.alternating[slot.split(choices[:, place])[1]]
        return active

    def log_start(self, choices: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Return the log-density [B] under `draw`."""
        total = np.where(self.active(choices), SHAPE.log_density(shapes), 0.0).sum(axis=(1, 2))
        with np.errstate(divide="ignore"):
            for place, slot in enumerate(self.slots):
                total += np.log(slot.start_probabilities[choices[:, place]])
        return total

    def log_price(self, choices: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Return the log [B] of the prior over the density of `draw`, up to a constant."""
        total, offsets = np.zeros(len(choices)), SHAPE.log_density(shapes)[..., PLACE]
        for place, slot in enumerate(self.slots):
            choice = choices[:, place]
            (candidate, form), (omega, width, _) = (
                slot.split(choice),
                self._line(slot, choice, shapes[:, place]),
            )
            prior = (
                slot.log_density[candidate] + slot.forms.log_prior[form] + np.log(width) - offsets[:, place]
            )
            # Each frequency belongs to its nearest candidate alone, or the prior would count it twice.
            own = (np.abs(omega[:, None] - slot.omega).argmin(axis=1) == candidate) & (omega > 0)
            total += np.where(choice == ABSENT, 0.0, np.where(own, prior, -np.inf))
            total -= np.log(slot.start_probabilities[choice])
        return total

    def added_to(self, models: ModelBatch, choices: np.ndarray, shapes: np.ndarray) -> LinedBatch:
        """Return the models with all harmonics of their cycles."""
        # The prior has next to nothing beyond these, but a proposal may land anywhere.
        shapes = shapes.clip(_LOWEST, _HIGHEST)
        counts, odd = self.counts(choices), np.exp(shapes[..., ODD] * self.active(choices)[..., ODD])
        parts = [np.zeros((len(choices), 0, 3))]
        for place, slot in enumerate(self.slots):
            shape, count, most = shapes[:, place], counts[:, place], max(counts[:, place].max(initial=0), 1)
            omega, _, decay = self._line(slot, choices[:, place], shape)
            part = np.empty((len(shape), most, 3))
            shares = harmonic_shares(np.maximum(count, 1), shape[:, FALL], odd[:, place], most)
            part[..., 0] = (np.exp(shape[:, POWER]) * (count > 0))[:, None] * shares
            part[..., 1], part[..., 2] = omega[:, None] * np.arange(1, most + 1), (decay / omega)[:, None]
            parts.append(part)
        lines = np.concatenate(parts, axis=1)
        lines = np.take_along_axis(lines, np.argsort(lines[..., :1] == 0, axis=1, kind="stable"), axis=1)
        white = models.white_variance + _NOISE * lines[..., 0].sum(axis=1)
        return LinedBatch(models.orders, models.parameters, white, lines)

    def _line(self, slot: Candidates, choice: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return omega of the fundamentals, the unit of their offsets, and their decay rates."""
        candidate = slot.split(choice)[0]
        centre = slot.omega[candidate]
        broadest = np.log(np.minimum(centre, self._highest) * self._duration / (2 * _LEAST_QUALITY))
        decay = (
            np.exp(_STEADY + np.minimum(shape[:, DRIFT], _HIGHEST[DRIFT]) * (broadest - _STEADY))
            / self._duration
        )
        width = np.sqrt(slot.width[candidate] ** 2 + decay / self._duration + 0.25 * decay**2)
        return centre + width * shape[:, PLACE], width, decay
