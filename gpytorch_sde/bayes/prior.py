"""The adjustable numbers of the prior, and the one family of densities that it is built from."""

from dataclasses import dataclass, fields
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from gpytorch_sde.errors import InputError


@dataclass(frozen=True)
class Prior:
    """What a fit by evidence expects of a spectrum before it sees the values. No field has a unit.

    Attributes:
        poles: The Poisson rate of real AR roots (bends in the spectrum) that have no MA root of their own.
        pairs: The Poisson rate of complex AR pairs (peaks) that have no MA root of their own.
        zeros: How common a root or pair with MA roots of its own is, relative to one without.
        coherent: The probability that a pair is a narrow line, with a quality factor from 10 up to far
            beyond what the record resolves. For a pair with two MA roots the odds are four times higher.
        noise: The probability of white noise on top of the error bars.
    """

    poles: float = 0.8
    pairs: float = 1.5
    zeros: float = 0.25
    coherent: float = 0.15
    noise: float = 0.5

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            limit = 1 if field.name in ("coherent", "noise") else 100
            if not isinstance(value, Real) or not 0 < float(value) < limit:
                raise InputError(f"Prior.{field.name} must be above 0 and below {limit}; got {value!r}.")
            object.__setattr__(self, field.name, float(value))


# The shoulder exp(1 - sqrt(1 + e^2)) on e > 0, tabulated for drawing from it.
_EXCESS = np.linspace(0, 25, 5001)
_HEIGHT = np.exp(1 - np.hypot(1, _EXCESS))
_AREA = np.append(0, np.cumsum(_HEIGHT[1:] + _HEIGHT[:-1]) * _EXCESS[1] / 2)
_SHOULDER = float(_AREA[-1])


@dataclass(frozen=True)
class Plateau:
    """A density that is flat from ``low`` to ``high`` and falls off smoothly, then exponentially, outside.

    At a distance of e shoulder widths outside, it has fallen by the factor ``exp(1 - sqrt(1 + e^2))``.
    The fields broadcast.

    Attributes:
        low: Where the flat part starts.
        high: Where it ends.
        left: The width of the lower shoulder.
        right: The width of the upper shoulder; a tiny one makes a wall.
    """

    low: float | np.ndarray
    high: float | np.ndarray
    left: float | np.ndarray
    right: float | np.ndarray

    def log_density(self, x: ArrayLike) -> np.ndarray:
        """Return the normalised log-density, which is -inf more than 25 shoulder widths outside."""
        x = np.asarray(x)
        excess = np.maximum(np.maximum((self.low - x) / self.left, (x - self.high) / self.right), 0)
        inside = 1 - np.sqrt(1 + excess * excess) - np.log(self._area())
        return np.where(excess <= _EXCESS[-1], inside, -np.inf)

    def draw(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
        """Return independent draws."""
        along = self.low - _SHOULDER * self.left + self._area() * rng.random(shape)
        under, over = (self.low - along) / self.left, (along - self.high) / self.right
        excess = np.interp(np.maximum(under, over), _AREA, _EXCESS)
        return np.clip(along, self.low, self.high) + excess * np.where(under > 0, -self.left, self.right)

    def _area(self) -> float | np.ndarray:
        return self.high - self.low + _SHOULDER * (self.left + self.right)
