"""The one family of densities that the prior is built from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# Pickles of 0.2.0 look for the adjustable numbers here.
from gpytorch_sde.options import Prior as Prior

WALL = 1e-12
"""The width of a shoulder that ends a plateau at once."""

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
        right: The width of the upper shoulder; `WALL` leaves none.
    """

    low: float | np.ndarray
    high: float | np.ndarray
    left: float | np.ndarray
    right: float | np.ndarray

    def numbers(self) -> np.ndarray:
        """Return the fields, the area of both shoulders, and how many widths they reach; shape [..., 6]."""
        shoulders = _SHOULDER * (self.left + self.right)
        return np.stack(np.broadcast_arrays(*vars(self).values(), shoulders, _EXCESS[-1]), axis=-1)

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
