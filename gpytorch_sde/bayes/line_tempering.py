"""A passing change of the prior that keeps narrow lines in the population while it is annealed.

A line pays the whole price of its exact frequency at once, but earns its likelihood only as beta grows. So it
would die out midway, and come back by luck, with a weight that is wrong several times over. Until beta
reaches 1, the prior of a narrow pair's frequency therefore leans towards the peaks of periodograms.
The first population is drawn without that lean; the moves bring it in.
"""

from dataclasses import dataclass

import numpy as np

from gpytorch_sde.bayes.particles import State
from gpytorch_sde.bayes.sections import FREQUENCY, PAIR, QUALITY
from gpytorch_sde.bayes.space import Space

# The share of narrow pairs that the lean at full strength puts at a peak, and the least log Q of such a pair.
_SHARE, _NARROW = 0.75, np.log(8)
# The width of the lean for a strict line, in radians per record: a quarter of a Fourier bin.
_WIDTH = 1.5


@dataclass(frozen=True)
class LineTempering:
    """Log angular frequencies ``places`` [L] to which narrow pairs are drawn."""

    space: Space
    places: np.ndarray

    def log_factor(self, state: State, beta: np.ndarray | float) -> np.ndarray:
        """Return the log of the factor on the prior of each model. It is 0 at ``beta = 1``."""
        # The likelihood of a line comes late, as its width and the continuum settle: so the lean fades late.
        strength = (1 - np.square(beta)) * (1 + beta)
        if not self.places.size or not np.any(strength):
            return np.zeros(len(state))
        rows, slots = np.nonzero((state.kinds >= PAIR) & (state.x[..., QUALITY] > _NARROW))
        log_omega, log_quality = state.x[rows, slots, FREQUENCY], state.x[rows, slots, QUALITY]
        width = _WIDTH * np.exp(-log_omega) / self.space.duration + 0.3 * np.exp(-log_quality)
        squares = np.minimum(((log_omega[:, None] - self.places) / width[:, None]) ** 2, 100)
        density = np.exp(-0.5 * squares).mean(axis=1) / (np.sqrt(2 * np.pi) * width)
        factors = 1 - _SHARE + _SHARE * density * self.space.band
        return strength * np.bincount(rows, np.log(factors), len(state))
